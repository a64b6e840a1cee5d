"""A checksum of rows that is a sum, and so the same however they are cut into partitions.

Each value's bits are added to a key made from its place, and the two halves of that are multiplied.
It tells accidents, such as a file that was saved again; it is no defence against forgery.
"""

import zlib
from collections.abc import Mapping

import numpy as np

from wgc_mpi.native import compiled
from wgc_mpi.rows import Array, Batch, SparseRows, TableRows

MODULUS = 2**64
_GOLDEN, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
_CODES, _TARGETS, _WEIGHTS = 2**61, 2**62, 2**63  # where their places start
_SIDES = {"offset": _TARGETS + 2**61, "exposure": _WEIGHTS + 2**61}


def digest_of(batch: Batch, first_row: int) -> int:
    """Return the checksum of features, targets and weights. `digest_of_sides` has the rest."""
    rows, width = batch.rows, batch.rows.shape[1]
    if isinstance(rows, SparseRows):
        starts = (first_row + np.arange(len(rows))) * width
        total = _mixed(rows.data, np.repeat(starts, np.diff(rows.indptr)) + rows.indices)
    elif isinstance(rows, TableRows):
        total = _of_run(rows.numbers, first_row * len(rows.places))
        total += _of_run(rows.codes.view(np.float32), _CODES + first_row * rows.codes.shape[1])
    else:
        total = _of_run(rows, first_row * width)
    total += _of_run(batch.targets, _TARGETS + first_row)
    if batch.weights is not None:
        total += _of_run(batch.weights, _WEIGHTS + first_row)
    return total % MODULUS


def digest_of_sides(sides: Mapping[str, Array], first_row: int) -> int:
    """Return the checksum of a block's side columns other than the weights.

    They are taken as they were read, because a logarithm's last bit differs between CPUs.
    """
    starts = {side: _SIDES.get(side, zlib.crc32(side.encode()) << 31) for side in sides}
    return sum(_of_run(v, starts[s] + first_row) for s, v in sides.items() if s != "weights")


def _of_run(values: Array, first: int) -> int:
    if compiled:
        return compiled.digest(values, first)
    return _mixed(values.ravel(), np.arange(values.size, dtype=np.uint64) + np.uint64(first))


def _mixed(values: Array, places: Array) -> int:
    keyed = (places.astype(np.uint64) + np.uint64(1)) * _GOLDEN + values.view(f"u{values.itemsize}")
    return int((keyed.astype(np.uint32) * (keyed >> _HALF) + keyed).sum())

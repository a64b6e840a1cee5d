"""A user's arrays as input. They are not copied, unless they are sparse but not CSR."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.readers.blocks import Block
from wgc_mpi.readers.formats.matrices import MatrixReader
from wgc_mpi.readers.labels import Vector
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import Layout, Part
from wgc_mpi.readers.sparse import CsrArrays
from wgc_mpi.rows import Rows, SparseRows
from wgc_mpi.schema import frame_names

_GLANCED_ROWS = 16


class Arrays:
    """A reader. Only a glance at its arrays travels, for each rank to compare with its `own`."""

    group_starts = None

    def __init__(self, own: OwnArrays, expected_glance: int | None = None) -> None:
        self._own, self._expected_glance = own, expected_glance

    def __reduce__(self) -> tuple[Any, ...]:
        return Arrays, (self._own, self._own.glance)

    def as_inputs(self) -> Inputs:
        return Inputs([self], self.layout, ReadOptions(), [0], frame_names(self._own.X))

    @property
    def layout(self) -> Layout:
        return self._reader.layout

    @property
    def rows(self) -> int:
        return self._reader.rows

    @property
    def row_bytes(self) -> float:
        features = self._reader.features
        if isinstance(features, CsrArrays):
            return 8 + 12 * features.data.shape[0] / self.rows
        return self._reader.width * features.dtype.itemsize

    def parts(self) -> Iterator[Part]:
        return self._reader.parts()

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        return self._reader.blocks(start, stop)

    @property
    def _reader(self) -> MatrixReader:
        if self._expected_glance is not None and self._expected_glance != self._own.glance:
            raise InputError(
                "every rank must pass the same arrays, and a worker's differ from rank 0's"
            )
        return self._own.reader


@dataclass(eq=False)
class OwnArrays:
    """They are looked at only on first use, when an error can reach rank 0."""

    X: Any
    y: Any
    weights: Any = None

    @cached_property
    def glance(self) -> int:
        """At the shape and a few rows, which tells most arrays apart without a pass over them."""
        reader = self.reader
        seen: list[Any] = [reader.rows, reader.layout]
        for row in np.linspace(0, reader.rows - 1, _GLANCED_ROWS, dtype=int).tolist():
            for block in reader.blocks(row, row + 1):
                seen += [zlib.crc32(_bytes_of(block.numbers)), block.labels, block.weights]
        return zlib.crc32(repr(seen).encode())

    @cached_property
    def reader(self) -> MatrixReader:
        X, y, weights = map(_unmasked, (self.X, self.y, self.weights))
        try:
            features = CsrArrays.from_scipy(X) if hasattr(X, "tocsr") else np.asarray(X)
            if isinstance(features, np.ndarray) and features.dtype == object:
                features = features.astype(np.float64)
            labels = replace(Vector.of(np.asarray(y), "y"), strings_are_words=True)
            weighting = None if weights is None else Vector.of(np.asarray(weights), "weights")
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use these arrays: {error}") from error
        return MatrixReader("X", features, labels, weighting)


def _unmasked(array: Any) -> Any:
    """A masked value is a missing one."""
    is_masked = hasattr(array, "filled") and np.ma.is_masked(array)
    return array.astype(object).filled(np.nan) if is_masked else array


def _bytes_of(rows: Rows) -> bytes:
    if isinstance(rows, SparseRows):
        return rows.indices.tobytes() + rows.data.tobytes()
    return rows.tobytes()

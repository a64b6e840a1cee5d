"""Finding rows of leverage 1, such as the only row of a level, without a leverage for each row.

The model would fit such a row exactly whatever its target. So a few sets of random targets, the
probes, are regressed on the features, and the rows without a residual in any of them are the ones.
"""

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import predictions, predictions_with_offsets
from wgc_mpi.glm.partition import Partition
from wgc_mpi.glm.row_hash import as_numbers, random_bits
from wgc_mpi.native.one_hot import as_matrix
from wgc_mpi.rows import Array, Batch, tiles

PROBES = 4
_LARGEST_RESIDUAL = 1e-4
_TILE_VALUES = 1 << 17


def probe_sums(
    family: Family, shape: tuple[int, ...], partition: Partition, argument: Array
) -> Array:
    """Return, for each probe u, a table like theta with the sum of weight * curvature * u * x.

    The argument is theta. If the probes' fitted coefficients follow it, only the rows that they fit
    exactly count, each with the root of its weight * curvature.
    """
    theta, fits = np.split(argument, [np.prod(shape)])
    sums = np.zeros((PROBES * shape[0], shape[1]))
    for batch, numbers in zip(partition.batches, partition.row_numbers(), strict=True):
        for cut in tiles(batch.rows, max(_TILE_VALUES, sums.size), _TILE_VALUES // len(sums)):
            rows, probes = batch[cut], _probes(as_numbers(numbers[cut]), shape[0])
            counts = rows.weights_or_ones() > 0
            if fits.size:
                residuals = probes - predictions(rows.rows, fits).reshape(probes.shape)
                residuals -= residuals[..., :1] if shape[0] > 1 else 0
                counts &= np.abs(residuals).max(axis=(1, 2)) < _LARGEST_RESIDUAL
            if not counts.all():
                rows, probes = rows[np.flatnonzero(counts)], probes[counts]
            if len(rows):
                slopes = _weighted(family, rows, theta, probes, takes_root=bool(fits.size))
                sums[:, :-1] += slopes.T @ as_matrix(rows.rows)
                sums[:, -1] += slopes.sum(axis=0)
    return sums.ravel()


def _probes(numbers: Array, outputs: int) -> Array:
    """Return uniform numbers of mean 0 and variance 1, of the shape (rows, probes, outputs)."""
    places = np.arange(count := PROBES * outputs, dtype=np.uint64)
    bits = random_bits(numbers[:, None] * np.uint64(count) + places, 0)
    return (12**0.5 * (bits / 2.0**56 - 0.5)).reshape(-1, PROBES, outputs)


def _weighted(family: Family, rows: Batch, theta: Array, probes: Array, takes_root: bool) -> Array:
    z, weights = predictions_with_offsets(rows, theta), rows.weights_or_ones()
    if takes_root:
        weights = np.sqrt(weights / family.curvature(z, rows.targets).clip(1e-300))
    bent = family.curvature_times(z, rows.targets, probes.swapaxes(1, 2)).swapaxes(1, 2)
    return bent.reshape(len(rows), -1) * weights[:, None]

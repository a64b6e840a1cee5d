"""The gains and harms of a move of the coefficients, which prove or refute separation.

A move that harms no row and lets one gain shows that no finite model is best.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import gradient_and_predictions
from wgc_mpi.glm.partition import Partition
from wgc_mpi.native.one_hot import one_hot
from wgc_mpi.rows import Array, Rows, SparseRows, tiles
from wgc_mpi.threads import Steps


class Margins(NamedTuple):
    """The largest and least gain, and the largest harm, that one move brings to any row.

    `Family.gain_and_harm` defines both.
    """

    gain: float = -np.inf
    least_gain: float = np.inf
    harm: float = -np.inf

    def merge(self, other: "Margins") -> "Margins":
        """Return the extremes over the rows of both."""
        least = min(self.least_gain, other.least_gain)
        return Margins(max(self.gain, other.gain), least, max(self.harm, other.harm))


def margins_of(
    family: Family, moves: Sequence[Array], partition: Partition, threads: int
) -> Steps[list[list[Margins]]]:
    """Return the `Margins` of each move over the partition's rows that have weight.

    The result is a list of one item, so that rank 0 can join them and skip those without weight.
    """
    found = [Margins()] * len(moves)
    for batch in partition.batches:
        counted = batch.weights_or_ones() > 0
        for number, move in enumerate(moves if counted.any() else []):
            z = gradient_and_predictions(batch.with_sides(offsets=None), family, move.ravel())[1]
            gain, harm = family.gain_and_harm(z[counted], batch.targets[counted])
            found[number] = found[number].merge(Margins(gain.max(), gain.min(), harm.max()))
            yield
    return [found]


def harmful_moves(family: Family, outputs: int, partition: Partition, _: Array) -> Array:
    """Find whether raising, or lowering, each coefficient alone would harm a row.

    The answers have the shape (2, outputs, features).
    """
    harms = np.zeros((2, outputs, partition.batches[0].rows.shape[1]), bool)
    for batch in partition.batches:
        counted = batch.weights_or_ones() > 0
        for output, unit in enumerate(np.eye(outputs)):
            moves = np.tile(unit, (len(batch), 1)) if outputs > 1 else np.ones(len(batch))
            up, down = (family.gain_and_harm(m, batch.targets)[1] > 0 for m in (moves, -moves))
            harms[0, output] |= _has_entry(batch.rows, up & counted, down & counted)
            harms[1, output] |= _has_entry(batch.rows, down & counted, up & counted)
    return harms


def _has_entry(rows: Rows, if_positive: Array, if_negative: Array) -> Array:
    """Say for each column whether a row that is marked for a sign has an entry of that sign."""
    found = np.zeros(rows.shape[1], bool)
    for tile in tiles(rows, 1 << 18):
        part, positive, negative = one_hot(rows[tile]), if_positive[tile], if_negative[tile]
        if isinstance(part, SparseRows):
            owners = part.owners()
            marked = (part.data > 0) & positive[owners] | (part.data < 0) & negative[owners]
            found[part.indices[marked]] = True
        else:
            found |= (part[positive] > 0).any(axis=0) | (part[negative] < 0).any(axis=0)
    return found

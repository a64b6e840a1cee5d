"""What can be known of a Hessian that is too large to send: its diagonal, and products with it.

Both are for features that count as `x - shift`, with the intercept last.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from wgc_mpi.glm.row_statistic import PIECE_VALUES, RowStatistic
from wgc_mpi.native.columns import sum_columns
from wgc_mpi.rows import Array, Batch, SparseRows, as_matrix, tiles


@dataclass(frozen=True, kw_only=True, eq=False)
class HessianDiagonal(RowStatistic):
    shift: Array
    outputs: int

    @property
    def size(self) -> int:
        return self.outputs * (len(self.shift) + 1)

    def _of_piece(self, piece: Batch, z: Array) -> Array:
        curvatures = self.family.curvature_by_output(z, piece.targets, self.damping)
        by_output = self._weighted(curvatures, piece)
        return np.concatenate(
            [np.append(sum_columns(piece.rows, w, self.shift)[1], w.sum()) for w in by_output]
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class HessianProducts(RowStatistic):
    """The rows meet the directions first, so a faint curvature keeps digits that a Gram loses."""

    shift: Array
    directions: Array  # of the shape (features + 1, outputs, directions)
    scale: Array | None = None  # on the directions, which can then travel as bytes

    @property
    def size(self) -> int:
        return self.directions.size

    def _cut(self, batch: Batch, parameters: int) -> Iterable[slice]:
        # Each piece makes a whole result, so it must outweigh that.
        most = 8 * PIECE_VALUES // self.directions[0].size
        return tiles(batch.rows, max(PIECE_VALUES, min(2 * self.size, 16 * PIECE_VALUES)), most)

    def _of_piece(self, piece: Batch, z: Array) -> Array:
        table = self.directions.reshape(len(self.directions), -1)
        table = table if self.scale is None else table * self.scale[:, None]
        if isinstance(piece.rows, SparseRows):
            matrix, shift = as_matrix(piece.rows), self.shift
        else:
            matrix, shift = piece.rows - self.shift, np.zeros_like(self.shift)
        moves = matrix @ table[:-1] + (table[-1] - shift @ table[:-1])
        moves = moves.reshape(len(piece), *self.directions.shape[1:])
        bent = self.family.curvature_times(z, piece.targets, moves) + self.floor * moves
        bent = bent.reshape(len(piece), -1) * piece.weights_or_ones()[:, None]
        totals = bent.sum(axis=0)
        return np.vstack([matrix.T @ bent - np.outer(shift, totals), totals]).ravel()

"""Statistics of a Hessian that is too large to send: its diagonal, and products with it.

Both are for features that count as `x - shift`, with the intercept last.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wgc_mpi.glm.row_statistic import TILE_VALUES, RowStatistic, wide_tiles
from wgc_mpi.native.columns import sum_columns
from wgc_mpi.native.one_hot import as_matrix
from wgc_mpi.rows import Array, Batch, Rows, SparseRows, join_rows, tiles
from wgc_mpi.threads import run_all


@dataclass(frozen=True, kw_only=True, eq=False)
class HessianDiagonal(RowStatistic):
    """For each output, the sum over the rows of weight * curvature * x^2."""

    takes_codes = True

    shift: Array
    outputs: int

    @property
    def size(self) -> int:
        return self.outputs * (len(self.shift) + 1)

    def _cut(self, batch: Batch, parameters: int) -> Iterable[slice]:
        return wide_tiles(batch, parameters)

    def _of_tile(self, tile: Batch, z: Array) -> Array:
        curvatures = self.family.curvature_by_output(z, tile.targets, self.damping)
        by_output = self._weighted(curvatures, tile)
        return np.concatenate(
            [np.append(sum_columns(tile.rows, w, self.shift)[1], w.sum()) for w in by_output]
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class HessianProducts(RowStatistic):
    """The products H V of the Hessian with some directions, computed as X' (W (X V)).

    The rows meet the directions first, so a faint curvature keeps digits that a `Gram` loses.
    """

    shift: Array
    directions: Array  # of the shape (features + 1, outputs, directions)
    scale: Array | None = None  # on the directions, which can then travel as bytes

    @property
    def size(self) -> int:
        return self.directions.size

    @cached_property
    def _table(self) -> Array:
        table = self.directions.reshape(len(self.directions), -1)
        return table if self.scale is None else table * self.scale[:, None]

    def _cut(self, batch: Batch, parameters: int) -> Iterable[slice]:
        most = TILE_VALUES // self.directions[0].size
        return tiles(batch.rows, max(TILE_VALUES, 8 * parameters), max(most, 64))

    def _of_tile(self, tile: Batch, z: Array) -> tuple[Rows, Array]:
        """Return the rows X, which are shifted if they are dense, and W (X V)."""
        rows, coefs, intercepts = tile.rows, self._table[:-1], self._table[-1]
        if isinstance(rows, SparseRows):
            intercepts = intercepts - self.shift @ coefs
        else:
            rows = rows - self.shift
        moves = (as_matrix(rows) @ coefs + intercepts).reshape(-1, *self.directions.shape[1:])
        bent = self.family.curvature_times(z, tile.targets, moves) + self.floor * moves
        return rows, bent.reshape(len(tile), -1) * tile.weights_or_ones()[:, None]

    def _fullness(self, result: Any) -> float:
        return (result[0].nbytes + result[1].nbytes) / min(max(4 * self.size, 1 << 20), 64 << 20)

    def _add(self, results: Sequence[Any], factors: Array, out: Array, threads: int) -> None:
        rows, bent = (
            join_rows([rows for rows, _ in results]),
            np.vstack([bent for _, bent in results]),
        )
        totals, tables = bent.sum(axis=0), out.reshape(len(out), len(self.directions), -1)
        is_sparse, width = isinstance(rows, SparseRows), len(self.shift)
        columns = as_matrix(rows).T.tocsr() if is_sparse else as_matrix(rows).T

        def add_features(features: slice) -> None:
            product = columns[features] @ bent
            if is_sparse:
                product -= np.outer(self.shift[features], totals)
            for factor, table in zip(factors, tables, strict=True):
                table[:-1][features] += factor * product

        step = max(TILE_VALUES // len(totals), 256)
        run_all(add_features, [slice(j, j + step) for j in range(0, width, step)], threads)
        tables[:, -1] += np.outer(factors, totals)

"""The Hessian as a coded sum: exact, or sketched so that no heavy row or rare level is missed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wgc_mpi.glm.gram_loops import (
    Sketches,
    add_panel,
    add_sparse_gram,
    ready_to_multiply,
    sketch_rows,
)
from wgc_mpi.glm.panels import Panels
from wgc_mpi.glm.row_statistic import TILE_VALUES, RowStatistic
from wgc_mpi.native.one_hot import one_hot
from wgc_mpi.rows import Array, Batch, Matrix, SparseRows, tiles
from wgc_mpi.threads import run_all

DENSE_SHARE = 0.12  # of non-zeros, from which BLAS is quicker than adding entry by entry
_LEAST_ROWS_OF_TERMS = 256  # that repay a loop over thousands of terms
_SHARED_FLOPS = 2e7  # from which threads pay


@dataclass(frozen=True, kw_only=True, eq=False)
class Gram(RowStatistic):
    """The weighted Gram matrices that make up a Hessian, as a statistic.

    For each term t, the result has the `Panels` of the sum over the rows of weight * c_t * x x'.
    c_t is the family's curvature by contrast, or else by output. x is `(row[columns] - shift) *
    scale`, and then a 1. A dense row counts alone if its weight * c_t * mean(x^2) reaches the
    term's threshold, and is added to its neighbours with a random sign if not: see `sketch_rows`.
    Scattered rows are sampled instead, with a chance of weight * c_t over the threshold.
    """

    columns: Array
    shift: Array
    scale: Array
    thresholds: Array
    most_merged: float = 1.0  # rows in one; 1 gives the exact Hessian
    is_by_output: bool = False
    is_single: bool = False  # whether dense rows are rounded to bfloat16, and added in float32
    is_scattered: bool = False  # whether sparse rows are added entry by entry

    @cached_property
    def panels(self) -> Panels:
        """The layout of one term's matrix, whose last variable is the intercept."""
        return Panels(len(self.columns) + 1)

    @property
    def size(self) -> int:
        return len(self.thresholds) * self.panels.size

    @property
    def _is_one_product(self) -> bool:
        """Whether each row's x x' is made once, and one product weights it for all terms.

        That pays with more terms than variables, as for many classes.
        """
        is_exact = self.most_merged == 1 and not self.is_scattered
        return is_exact and len(self.thresholds) > max(self.panels.order, 8)

    def _cut(self, batch: Batch, parameters: int) -> Iterable[slice]:
        most = max(TILE_VALUES // max(len(self.thresholds), 8), _LEAST_ROWS_OF_TERMS)
        if self._is_one_product:
            most = min(most, max(TILE_VALUES // self.panels.size, _LEAST_ROWS_OF_TERMS))
        elif not self.is_scattered:
            values = TILE_VALUES
            if self.most_merged == 1:  # then each term has a copy of each row
                room = max(TILE_VALUES // 4, min(self.size, 4 * TILE_VALUES))
                values = min(values, room // len(self.thresholds))
            most = min(most, values // self.panels.order)
        return tiles(batch.rows, max(TILE_VALUES, 8 * parameters), max(most, 32))

    def _term_weights(self, tile: Batch, z: Array) -> Array:
        family = self.family
        by_term = family.curvature_by_output if self.is_by_output else family.curvature_by_contrast
        return self._weighted(by_term(z, tile.targets, self.damping), tile)

    def _of_tile(self, tile: Batch, z: Array) -> Any:
        weights = self._term_weights(tile, z)
        if self.is_scattered and self.most_merged > 1:
            return self._sampled(tile, weights)
        rows = one_hot(tile.rows)
        if self.is_scattered:
            return rows, np.ascontiguousarray(weights)
        if isinstance(rows, SparseRows):
            rows = rows.dense_columns(self.columns)
        elif len(self.columns) < rows.shape[1]:
            rows = rows.take(self.columns, axis=1)
        if self._is_one_product:
            return np.column_stack([(rows - self.shift) * self.scale, np.ones(len(rows))]), weights
        weights = np.divide(weights, self.thresholds[:, None], order="C")
        return sketch_rows(rows, self.shift, self.scale, weights, self.most_merged, self.is_single)

    def _sampled(self, tile: Batch, weights: Array) -> tuple[Matrix, Array]:
        """Draw sparse rows by their weight, with the same draw on every holder of the tile."""
        chances = np.fmin(weights / self.thresholds[:, None] + 1 / self.most_merged, 1)
        is_drawn = np.random.default_rng(len(tile)).random(len(tile)) < chances
        chosen = np.flatnonzero(is_drawn.any(axis=0))
        return one_hot(tile.rows[chosen]), (weights * is_drawn / chances).take(chosen, axis=1)

    def _fullness(self, result: Any) -> float:
        """Let rows wait until they outweigh the matrix, as only then is their product quick."""
        if self._is_one_product:
            return len(result[0]) / _LEAST_ROWS_OF_TERMS
        return (result[0].nbytes + result[1].nbytes) / min(max(32 * self.size, 1 << 20), 32 << 20)

    def _add(self, results: Sequence[Any], factors: Array, out: Array, threads: int) -> None:
        by_term = out.reshape(len(out), -1, self.panels.size).swapaxes(0, 1)
        if self.is_scattered:
            self._scatter(results, factors, by_term, threads)
        elif self._is_one_product:
            self._weight_products(results, factors, by_term, threads)
        else:
            self._multiply(results, factors, by_term, threads)

    def _weight_products(
        self, results: Sequence[Any], factors: Array, out: Array, threads: int
    ) -> None:
        first, second = np.triu_indices(self.panels.order)
        places = self.panels.starts[first] + second
        rows, weights = np.vstack([p[0] for p in results]), np.hstack([p[1] for p in results])
        products = rows[:, first] * rows[:, second]

        def add_terms(terms: slice) -> None:
            total = weights[terms] @ products
            out[terms, :, places] += total[:, None] * factors[:, None]

        run_all(add_terms, [slice(t, t + 512) for t in range(0, len(out), 512)], threads)

    def _multiply(
        self, results: Sequence[Sketches], factors: Array, out: Array, threads: int
    ) -> None:
        def add_panels(term: int, sketch: Array, some: Iterable[tuple[slice, slice]]) -> None:
            for rows, place in some:
                add_panel(sketch, rows, factors * self.thresholds[term], out[term][:, place])

        def joined(term: int) -> Array:
            return ready_to_multiply(np.concatenate([result.of(term) for result in results]))

        threads *= sum(len(result.rows) for result in results) * self.panels.size > _SHARED_FLOPS
        if len(out) > 1:
            run_all(lambda t: add_panels(t, joined(t), self.panels), range(len(out)), threads)
        else:
            sketch = joined(0)
            run_all(lambda panel: add_panels(0, sketch, [panel]), list(self.panels), threads)

    def _scatter(self, results: Sequence[Any], factors: Array, out: Array, threads: int) -> None:
        variables = np.full(results[0][0].width, -1, np.int32)
        variables[self.columns] = np.arange(len(self.columns))
        # The intercept is a column of zeros that is shifted.
        shift, scale = np.append(self.shift, -1.0), np.append(self.scale, 1.0)
        layout = variables, shift, scale, self.panels.starts
        is_large = sum(len(rows.data) for rows, _ in results) > 1 << 15
        threads = max(threads * is_large, 1)  # a simulated worker has none

        def add_share(share: int) -> None:
            for rows, weights in results:
                for term_weights, totals in zip(weights, out, strict=True):
                    for factor, total in zip(factors, totals, strict=True):
                        add_sparse_gram(rows, factor * term_weights, *layout, share, threads, total)

        run_all(add_share, range(threads), threads)


def unpack(gram: Gram, packed: Array, center: Array, scale: Array, out: Array) -> None:
    """Write one term's whole matrix, for features that are centred, with each side times `scale`.

    `center` is that of the stored features.
    """
    panels, offset = gram.panels, np.append((center - gram.shift) * gram.scale, 0)
    sums = panels.last_column(packed)
    sums = np.stack([sums - sums[-1] * offset / 2, offset])
    for rows, place in panels:
        panel = packed[place].reshape(rows.stop - rows.start, -1)
        if offset.any():
            panel = panel - sums[:, rows].T @ sums[::-1, rows.start :]
        panel = (panel * scale[rows, None] * scale[rows.start :]).astype(out.dtype, copy=False)
        square = panel[:, : len(panel)]
        square[:] = np.where(np.tri(len(panel), dtype=bool), square.T, square)
        out[rows, rows.start :], out[rows.start :, rows] = panel, panel.T


def centred_diagonals(gram: Gram, packed: Array, center: Array) -> Array:
    """Return for each term the diagonal of what `unpack` would write without a scale."""
    offset = np.append((center - gram.shift) * gram.scale, 0)
    sums = gram.panels.last_column(packed)
    return gram.panels.diagonal(packed) - 2 * offset * sums + offset**2 * sums[:, -1:]

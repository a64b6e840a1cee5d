"""Leverage scores in two passes over the rows: exact, or approximate by sketching.

The scores are the diagonal of the projection onto the columns of A = sqrt(W) [1, X], where the
ones stand for the intercept. The first pass builds a short matrix with (nearly) the Gram matrix of
A. From it comes a `whitener` T such that A T is (nearly) orthonormal, and the second pass takes the
squared row norms of A T.
"""

from typing import Any

import numpy as np
import scipy.sparse

from wgc_mpi.rows import Array, Batch, as_matrix, tiles, to_dense

WIDEST_EXACT = 8192

_EXACT_FLOPS = 2e10
_SKETCHED_COLUMNS = 1024  # wider data is hashed down to this many
_SKETCH_ROWS_PER_COLUMN = 8
_SKETCH_NONZEROS = 4  # with one, two rows of high leverage would often collide
_PROBES = 64  # random directions that stand in for all of A T
_TILE_ENTRIES = 1 << 21


def is_cheap_to_factor(rows: int, width: int) -> bool:
    return width <= _PROBES or (width <= 2048 and rows * width**2 <= _EXACT_FLOPS)


class ExactLeverage:
    """By a QR factorisation in tiles. A Gram matrix would square the condition number."""

    def __init__(self, width: int) -> None:
        self._width = width

    def start(self) -> Array:
        """The summary of no rows."""
        return np.zeros((0, self._width + 1))

    def add(self, summary: Array, batch: Batch, rng: np.random.Generator) -> Array:
        step = max(_TILE_ENTRIES // self._width, 4 * self._width)
        for start in range(0, len(batch), step):
            part = batch[start : start + step]
            matrix = np.column_stack([np.ones(len(part)), to_dense(self._features(part))])
            summary = self.merge(summary, matrix * np.sqrt(part.weights_or_ones())[:, None])
        return summary

    def merge(self, first: Array, second: Array) -> Array:
        return _triangle(np.concatenate([first, second]))

    def whitener(self, summary: Array, rng: np.random.Generator) -> tuple[Array, int]:
        """T, and the rank of A. Columns are scaled first, so that units do not decide the rank."""
        norms = np.linalg.norm(summary, axis=0)
        norms[norms == 0] = np.inf
        _, singular, right = np.linalg.svd(summary / norms, full_matrices=False)
        rank = int((singular > 1e-12 * singular[0]).sum())
        return (right[:rank] / norms).T / singular[:rank], rank

    def scores(self, batch: Batch, whitener: Array) -> Array:
        norms = np.empty(len(batch))
        for tile in tiles(batch.rows, _TILE_ENTRIES, at_most=_TILE_ENTRIES // whitener.shape[1]):
            whitened = self._features(batch[tile]) @ whitener[1:] + whitener[0]
            norms[tile] = np.einsum("ij,ij->i", whitened, whitened)
        return np.minimum(norms * batch.weights_or_ones(), 1)

    def _features(self, batch: Batch) -> Any:
        return as_matrix(batch.rows)


class SketchedLeverage(ExactLeverage):
    """By a sparse sign sketch of the rows, in time proportional to the non-zeros.

    Very wide data is first hashed to fewer columns. If its rank is higher than their number, the
    scores are those of a random part of its column space.
    """

    def __init__(self, variance: Array, rng: np.random.Generator) -> None:
        super().__init__(min(len(variance), _SKETCHED_COLUMNS))
        self._hash = None
        if len(variance) > self._width:
            scale = np.divide(1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0)
            self._hash = _random_signs(scale, self._width, 1, rng)

    def start(self) -> Array:
        return np.zeros((max(_SKETCH_ROWS_PER_COLUMN * self._width, 1024), self._width + 1))

    def add(self, summary: Array, batch: Batch, rng: np.random.Generator) -> Array:
        for tile in tiles(batch.rows, 4 * _TILE_ENTRIES):
            part = batch[tile]
            scale = np.sqrt(part.weights_or_ones())
            sketch = _random_signs(scale, len(summary), _SKETCH_NONZEROS, rng).T.tocsr()
            summary[:, 0] += sketch.sum(axis=1)
            summary[:, 1:] += to_dense(sketch @ self._features(part))
        return summary

    def merge(self, first: Array, second: Array) -> Array:
        return first + second

    def whitener(self, summary: Array, rng: np.random.Generator) -> tuple[Array, int]:
        whitener, rank = super().whitener(_triangle(summary), rng)
        if rank > _PROBES:
            directions = np.linalg.qr(rng.standard_normal((rank, _PROBES)))[0]
            whitener = whitener @ directions * np.sqrt(rank / _PROBES)
        # The inverse of a sketched Gram matrix is too large by this factor, on average.
        return whitener * np.sqrt(1 - rank / len(summary)), rank

    def _features(self, batch: Batch) -> Any:
        matrix = as_matrix(batch.rows)
        if self._hash is None:
            return matrix
        if isinstance(matrix, np.ndarray):
            return matrix @ self._hash
        # The same product, but with duplicates left unsummed, which is several times quicker.
        data = matrix.data * self._hash.data.take(matrix.indices)
        hashed = data, self._hash.indices.take(matrix.indices), matrix.indptr
        return scipy.sparse.csr_array(hashed, shape=(len(batch), self._width))


def _triangle(matrix: Array) -> Array:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _random_signs(scale: Array, width: int, nonzeros: int, rng: np.random.Generator) -> Any:
    """A sparse matrix whose row i has a few entries of random sign and place, and norm scale[i]."""
    count = len(scale) * nonzeros
    values = np.repeat(scale / np.sqrt(nonzeros), nonzeros) * rng.choice([-1.0, 1.0], count)
    places = rng.integers(width, size=count, dtype=np.int32)
    starts = np.arange(0, count + 1, nonzeros, dtype=np.int32)
    return scipy.sparse.csr_array((values, places, starts), shape=(len(scale), width))

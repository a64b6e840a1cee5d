"""Leverage scores in two passes over the rows: exact, or approximate by sketching.

The scores are the diagonal of the projection onto the columns of A = sqrt(W) [1, X], where the
ones stand for the intercept. The first pass builds a short matrix with (nearly) the Gram matrix of
A. From it comes a `whitener` T such that A T is (nearly) orthonormal, and the second pass takes the
squared row norms of A T.
"""

from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.native import compiled
from wgc_mpi.native.one_hot import as_matrix
from wgc_mpi.rows import Array, Batch, tiles, to_dense
from wgc_mpi.sketch.moments import Moments

_WIDEST_EXACT = 8192
_EXACT_FLOPS = 2e10
_SKETCHED_COLUMNS = 1024  # wider data is hashed down to this many
_SKETCH_ROWS_PER_COLUMN = 8
_SKETCH_NONZEROS = 4  # with one, two rows of high leverage would often collide
_PROBES = 64  # random directions that stand in for all of A T
_TILE_ENTRIES, _CACHED_ENTRIES = 1 << 21, 1 << 16
_LEAST_EIGENVALUE = 1e-3  # of correlations whose Gram matrix loses no digit that matters


def is_sketched(method: str, rows: int, width: int) -> bool:
    """Tell whether `--leverage METHOD` approximates the scores of data of this shape."""
    if method == "exact" and width > _WIDEST_EXACT:
        raise InputError(f"--leverage exact takes up to {_WIDEST_EXACT} features, not {width}")
    is_cheap = width <= _PROBES or (width <= 2048 and rows * width**2 <= _EXACT_FLOPS)
    return method == "sketch" or (method == "auto" and not is_cheap)


def make_scorer(
    sketched: bool, width: int, variance: Array | None, rng: np.random.Generator
) -> "ExactLeverage | None":
    """Return the scorer, or None if it needs the columns' variances and they are not given."""
    if not sketched:
        return ExactLeverage(width)
    is_ready = variance is not None or width <= _SKETCHED_COLUMNS
    return SketchedLeverage(width, variance, rng) if is_ready else None


def by_falling_leverage(scores: Array) -> Array:
    """Return the rows' order by falling score, with ties in their first order.

    Scores are compared in float32, so that ties stay ties whatever the rounding of the BLAS.
    """
    if len(scores) >= 2**32:
        return np.argsort(-scores.astype(np.float32), kind="stable")
    # The bits of positive floats sort as they do, and one plain sort is several times quicker.
    keys = (~scores.astype(np.float32).view(np.uint32)).astype(np.uint64) << np.uint64(32)
    keys |= np.arange(len(scores), dtype=np.uint64)
    keys.sort()
    return keys.astype(np.uint32).astype(np.int64)


class ExactLeverage:
    """Exact scores, by a QR factorisation in tiles, or by a Gram matrix where that is safe."""

    name = "exact"

    def __init__(self, width: int) -> None:
        self._width = width

    def start(self) -> Array:
        """Return the summary of no rows. A summary is a short matrix with A's Gram matrix."""
        return np.zeros((0, self._width + 1))

    def add(self, summary: Array, batch: Batch, rng: np.random.Generator) -> Array:
        """Return the summary with the rows of a batch added."""
        if (triangle := _triangle_by_gram(batch)) is not None:
            return self.merge(summary, triangle)
        step = max(_TILE_ENTRIES // self._width, 4 * self._width)
        for start in range(0, len(batch), step):
            part = batch[start : start + step]
            matrix = np.column_stack([np.ones(len(part)), to_dense(self._features(part))])
            summary = self.merge(summary, matrix * np.sqrt(part.weights_or_ones())[:, None])
        return summary

    def merge(self, first: Array, second: Array) -> Array:
        """Return the summary of the rows of two summaries."""
        return _triangle(np.concatenate([first, second]))

    def whitener(self, summary: Array, rng: np.random.Generator) -> tuple[Array, int]:
        """Return T and the rank of A. Columns are scaled, so that units do not decide the rank."""
        norms = np.linalg.norm(summary, axis=0)
        norms[norms == 0] = np.inf
        _, singular, right = np.linalg.svd(summary / norms, full_matrices=False)
        rank = int((singular > 1e-12 * singular[0]).sum())
        return (right[:rank] / norms).T / singular[:rank], rank

    def scores(self, batch: Batch, whitener: Array) -> Array:
        """Return the squared norm of each row of A T."""
        norms, most_rows = np.empty(len(batch)), max(_CACHED_ENTRIES // whitener.shape[1], 256)
        for tile in tiles(batch.rows, _TILE_ENTRIES, at_most=most_rows):
            whitened = self._features(batch[tile]) @ whitener[1:]
            whitened += whitener[0]
            norms[tile] = np.einsum("ij,ij->i", whitened, whitened)
        return np.minimum(norms * batch.weights_or_ones(), 1)

    def _features(self, batch: Batch) -> Any:
        return as_matrix(batch.rows)


class SketchedLeverage(ExactLeverage):
    """Approximate scores from a sparse sign sketch, in time proportional to the non-zeros.

    Very wide data is first hashed to fewer columns. If its rank is higher than their number, the
    scores are those of a random part of its column space.
    """

    name = "sketch"

    def __init__(self, width: int, variance: Array | None, rng: np.random.Generator) -> None:
        super().__init__(min(width, _SKETCHED_COLUMNS))
        self._hash = None
        if width > self._width:
            assert variance is not None
            scale = np.divide(1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0)
            self._hash = _as_sparse(
                *_random_signs(scale, self._width, 1, rng), (width, self._width)
            )

    def start(self) -> Array:
        """Return a sketch of zeros."""
        return np.zeros((max(_SKETCH_ROWS_PER_COLUMN * self._width, 1024), self._width + 1))

    def add(self, summary: Array, batch: Batch, rng: np.random.Generator) -> Array:
        """Add each row, with random signs, to a few random rows of the sketch."""
        for tile in tiles(batch.rows, 4 * _TILE_ENTRIES):
            part = batch[tile]
            scale = np.sqrt(part.weights_or_ones())
            values, places = _random_signs(scale, len(summary), _SKETCH_NONZEROS, rng)
            if compiled and self._hash is None and isinstance(part.rows, np.ndarray):
                order = np.argsort(places.astype(np.uint16), kind="stable")
                entries = order // _SKETCH_NONZEROS, places[order].astype(np.int64), values[order]
                compiled.add_rows(self._width, part.rows, *entries, summary)
                continue
            sketch = _as_sparse(values, places, (len(part), len(summary))).T.tocsr()
            summary[:, 0] += sketch.sum(axis=1)
            summary[:, 1:] += to_dense(sketch @ self._features(part))
        return summary

    def merge(self, first: Array, second: Array) -> Array:
        """Add two sketches."""
        return first + second

    def whitener(self, summary: Array, rng: np.random.Generator) -> tuple[Array, int]:
        """Return T, projected on a few random directions if it is wide, and the rank of A."""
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
        return type(matrix)(hashed, shape=(len(batch), self._width))


def _triangle_by_gram(batch: Batch) -> Array | None:
    """Return R of the batch's QR factorisation from its Gram matrix, which is much quicker.

    That squares the condition number, so the result is None for ill-conditioned rows.
    """
    rows = batch.rows
    if not isinstance(rows, np.ndarray) or len(rows) < 16 * rows.shape[1]:
        return None
    moments, gram = Moments.of(batch), np.zeros((rows.shape[1],) * 2)
    varies = moments.variance > 0
    if not varies.any() or not np.isfinite(moments.variance).all():
        return None
    for tile in tiles(rows, max(_CACHED_ENTRIES, 4 * gram.size)):
        centred = rows[tile] - moments.mean
        if batch.weights is not None:
            centred *= np.sqrt(batch.weights[tile, None])
        gram += centred.T @ centred
    units = np.sqrt(moments.variance[varies] * moments.weight)
    correlation = gram[np.ix_(varies, varies)] / units / units[:, None]
    if not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < _LEAST_EIGENVALUE:
        return None
    triangle = np.zeros((len(units) + 1, len(varies) + 1))
    triangle[0] = np.append(1, moments.mean) * np.sqrt(moments.weight)
    triangle[1:, 1:][:, varies] = np.linalg.cholesky(correlation).T * units
    return triangle


def _triangle(matrix: Array) -> Array:
    """Return R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _random_signs(
    scale: Array, width: int, nonzeros: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw a sparse matrix whose row i has norm scale[i], and return its values and columns."""
    count = len(scale) * nonzeros
    values = np.repeat(scale / np.sqrt(nonzeros), nonzeros) * rng.choice([-1.0, 1.0], count)
    return values, rng.integers(width, size=count, dtype=np.int32)


def _as_sparse(values: Array, places: Array, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    starts = np.arange(0, len(values) + 1, len(values) // shape[0], dtype=np.int32)
    return csr_array((values, places, starts), shape=shape)

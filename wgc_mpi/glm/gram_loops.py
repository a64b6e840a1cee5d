"""The inner loops of a `Gram`, each of which is native and has a twin in NumPy."""

from typing import NamedTuple

import numpy as np

from wgc_mpi.native import compiled
from wgc_mpi.rows import Array, SparseRows, run_starts, tiles

# Of several terms, most rows matter to few. So there, rows below this load are sampled.
_LEAST_TAKEN = 0.25


class Sketches(NamedTuple):
    """The sketches of all terms of a Hessian, one below the other."""

    rows: Array
    bounds: Array  # of each term's rows

    def of(self, term: int) -> Array:
        """Return the sketch of one term."""
        return self.rows[self.bounds[term] : self.bounds[term + 1]]


def measure_rows(rows: Array, shift: Array, scale: Array) -> Array:
    """Return the squared length of each row of `(rows - shift) * scale`."""
    if not compiled:
        return np.concatenate([(rows[t] - shift) ** 2 @ scale**2 for t in tiles(rows, 1 << 15)])
    norms = np.empty(len(rows))
    compiled.measure_rows(np.ascontiguousarray(rows), np.ascontiguousarray(shift), scale, norms)
    return norms


def sketch_rows(
    rows: Array, shift: Array, scale: Array, weights: Array, most_merged: float, is_short: bool
) -> Sketches:
    """For each row w of `weights`, make rows A for which A'A estimates the sum of w * x x'.

    x is `(row - shift) * scale`, and then a 1. A row's load is w * mean(x^2). Neighbours are added
    up, each times sqrt(w) and a random sign, until their loads reach 1 or they are `most_merged`.
    Short rows are bfloat16, whose rounding adds about 1e-6 of the diagonal to A'A.
    """
    rows, norms = np.ascontiguousarray(rows), np.ones(len(rows))
    is_sampled = most_merged > 1 and len(weights) > 1
    least_load, least_taken = (0.0, _LEAST_TAKEN) if is_sampled else (1 / most_merged, 0.0)
    if most_merged > 1 and len(shift):
        norms = (1 + measure_rows(rows, shift, scale) / len(shift)) / 2
    loads = np.nan_to_num(weights @ norms, nan=np.inf) + least_load * len(rows)
    capacity = int(np.minimum(loads + 3, len(rows)).sum())
    out = np.empty((capacity, len(shift) + 1), np.uint16 if is_short else np.float64)
    counts = np.empty(len(weights), np.int64)
    sketch = compiled.sketch_rows if compiled and len(shift) else _sketch_in_numpy
    sketch(rows, shift, scale, norms, weights, least_load, least_taken, out, counts)
    return Sketches(out[: counts.sum()], run_starts(counts))


def _sketch_in_numpy(
    rows: Array,
    shift: Array,
    scale: Array,
    norms: Array,
    weights: Array,
    least_load: float,
    least_taken: float,
    out: Array,
    counts: Array,
) -> None:
    """Sketch without sampling, and start a new sum wherever the loads pass a whole number."""
    standardized = np.column_stack([(rows - shift) * scale, np.ones(len(rows))])
    signs, done = np.random.default_rng(0).choice([-1.0, 1.0], len(rows)), 0
    for term, own in enumerate(weights):
        loads = np.fmin(own * norms + least_load, 1)
        firsts = np.flatnonzero(np.diff(np.floor(loads.cumsum() - loads), prepend=-1))
        signed = standardized * (signs * np.sqrt(own))[:, None]
        sums = np.add.reduceat(signed, firsts)
        if out.dtype == np.uint16:
            sums = (sums.astype(np.float32).view(np.uint32) + 0x8000) >> 16
        out[done : done + len(sums)], counts[term] = sums, len(sums)
        done += len(sums)


def ready_to_multiply(sketch: Array) -> Array:
    """Widen bfloat16 to float32, unless the processor multiplies it as it is."""
    if sketch.dtype != np.uint16 or hasattr(compiled, "add_bfloat_panel"):
        return sketch
    return np.left_shift(sketch, 16, dtype=np.uint32).view(np.float32)


def add_panel(sketch: Array, rows: slice, factors: Array, outs: Array) -> None:
    """To each of `outs`, add its factor times these rows of A'A, from the diagonal on."""
    if sketch.dtype != np.uint16:
        product = (sketch[:, rows].T @ sketch[:, rows.start :]).ravel()
    elif len(outs) == 1:
        compiled.add_bfloat_panel(
            sketch, sketch.shape[1], rows.start, rows.stop, factors[0], outs[0]
        )
        return
    else:
        add_panel(sketch, rows, np.ones(1), (product := np.zeros(outs.shape[1]))[None])
    for factor, out in zip(factors, outs, strict=True):
        out += np.multiply(product, factor, dtype=np.float64)


def add_sparse_gram(
    rows: SparseRows,
    weights: Array,
    variables: Array,
    shift: Array,
    scale: Array,
    starts: Array,
    share: int,
    shares: int,
    out: Array,
) -> None:
    """Add weight * x_a * x_b to `out[starts[a] + b]`, for b >= a and one share of the a.

    `variables` gives each feature's a, or -1, and x is `(row - shift) * scale` in that order.
    """
    if compiled:
        matrix = np.ascontiguousarray(rows.data), rows.indptr, rows.indices
        compiled.add_sparse_gram(
            *matrix, weights, variables, shift, scale, starts, share, shares, out
        )
        return
    from scipy.sparse import coo_array

    owners, places = rows.owners(), variables[rows.indices]
    shifted, kept = np.flatnonzero(shift), places >= 0
    owners = np.concatenate([owners[kept], np.repeat(np.arange(len(rows)), len(shifted))])
    places = np.concatenate([places[kept], np.tile(shifted, len(rows))])
    values = np.concatenate([rows.data[kept], np.tile(-shift[shifted], len(rows))])
    x = coo_array((values, (owners, places)), (len(rows), len(shift))).tocsr().multiply(scale)
    gram = (x.T @ x.multiply(weights[:, None])).tocoo()
    own = (gram.col >= gram.row) & (gram.row % shares == share)
    out[starts[gram.row[own]] + gram.col[own]] += gram.data[own]

"""Loss and gradient of a batch of rows: the native kernel, and its twin in NumPy.

`theta` is flat: for each output (one, or one a class) the coefficients, then the intercept.
A result is laid out in the same way, with the loss as one more entry.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from wgc_mpi.errors import InputError
from wgc_mpi.glm.family import Family
from wgc_mpi.native import INSTRUCTION_SETS, compiled
from wgc_mpi.native.one_hot import as_matrix
from wgc_mpi.rows import (
    STORAGE_TYPES,
    Array,
    Batch,
    Rows,
    SparseRows,
    TableRows,
    stored_values,
    tiles,
)

_CACHE_BYTES = 1 << 19

Buffer: TypeAlias = Array | memoryview


class Folded(Batch):
    """Rows for several models at once, of which model m leaves out fold m.

    Theta is then one model's after the other's, and so is the gradient. Two losses follow for
    each model: that of its own rows, and that of the rows that it leaves out.
    """

    def __init__(self, batch: Batch, folds: Array, models: int) -> None:
        super().__init__(batch.rows, batch.targets, **batch.sides)
        self.folds, self.models = folds.astype(np.float64), models


class Kernel(Protocol):
    """A function that computes the gradient and the loss of the rows that it is bound to."""

    def __call__(self, theta: Buffer, out: Buffer, add: bool = False, /) -> None:
        """Write the result to `out`, or add it. A complex one is its real part, then the rest."""


def best_kernel(family: Family) -> str:
    """Name this processor's fastest instruction set, or `numpy` if no native loop can serve."""
    return INSTRUCTION_SETS[0] if INSTRUCTION_SETS and family.native is not None else "numpy"


def bind_kernel(
    batches: Sequence[Batch],
    family: Family,
    scales: ArrayLike = 1.0,
    kernel: str | None = None,
    threads: int = 1,
    subtotals: Sequence[int] | None = None,
) -> Kernel:
    """Return a kernel for the sum over the batches of scale * (gradient, loss).

    It is tied to its rows, so that they are checked once and not in every round. The native one
    gives the same bits on any number of threads; NumPy's twin takes one. The native one also takes
    positive `subtotals`: batches that share one are first added up apart, as though alone.
    """
    kernel, is_complex = kernel or best_kernel(family), np.iscomplexobj(scales)
    terms = list(zip(np.broadcast_to(scales, len(batches)).tolist(), batches, strict=True))
    for batch in batches:
        _check_layout(batch)
    if kernel == "numpy":
        return partial(_evaluate_in_numpy, terms, family, is_complex)
    described = tuple(
        (scale, subtotal, family.native, family.parameter, *_native_arguments(batch))
        for (scale, batch), subtotal in zip(terms, subtotals or [0] * len(terms), strict=True)
    )
    return compiled.bind(INSTRUCTION_SETS.index(kernel), is_complex, threads, described)


def gradient_and_predictions(batch: Batch, family: Family, theta: Array) -> tuple[Array, Array]:
    """Return the gradient with the loss, and z, from one pass. A row without weight has z = 0."""
    gradient, kernel = np.empty(theta.size + 1), bind_kernel([batch], family)
    if best_kernel(family) == "numpy":
        kernel(theta, gradient)
        z = predictions_with_offsets(batch, theta)
    else:
        by_output = np.empty((theta.size // (batch.rows.shape[1] + 1), len(batch)))
        cast(Callable, kernel)(theta, gradient, False, by_output)
        z = by_output[0] if len(by_output) == 1 else by_output.T
    if batch.weights is not None:
        z[batch.weights == 0] = 0
    return gradient, z


def predictions(rows: Rows, theta: Array) -> Array:
    """Return z = X coef + intercept: a vector for one output, or else a column for each."""
    table = theta.reshape(-1, rows.shape[1] + 1)
    z = np.empty((len(rows), len(table)))
    for tile in _tiles(rows, theta):
        z[tile] = _products(rows[tile], table[:, :-1]) + table[:, -1]
    return z[:, 0] if len(table) == 1 else z


def _products(rows: Rows, coefficients: Array) -> Array:
    """Return X @ coefficients.T. A text column looks its levels' coefficients up."""
    if not isinstance(rows, TableRows):
        return as_matrix(rows) @ coefficients.T
    products = rows.numbers @ coefficients[:, rows.places].T
    for codes in rows.codes.T:
        products += np.where(codes < 0, 0, coefficients[:, codes]).T
    return products


def predictions_with_offsets(batch: Batch, theta: Array) -> Array:
    """Return z = X coef + intercept + offset."""
    z = predictions(batch.rows, theta)
    return z if batch.offsets is None else z + batch.offsets


def divided(table: Array, divisor: float) -> Array:
    """Divide the coefficients but not the intercepts.

    That has the effect of dividing the features, which can then stay uint8.
    """
    if divisor == 1:
        return table
    return np.column_stack([table[:, :-1] / divisor, table[:, -1]])


def _native_arguments(batch: Batch) -> tuple[Any, ...]:
    rows = batch.rows
    indptr, indices = (rows.indptr, rows.indices) if isinstance(rows, SparseRows) else (None, None)
    text = (rows.codes, rows.places) if isinstance(rows, TableRows) else (None, None)
    values = np.ascontiguousarray(stored_values(rows))
    models, folds = (batch.models, batch.folds) if isinstance(batch, Folded) else (1, None)
    columns = batch.targets, batch.weights, batch.offsets, folds
    return models, rows.shape[1], values, indptr, indices, *text, *columns


def _evaluate_in_numpy(
    terms: list[tuple[Any, Batch]],
    family: Family,
    is_complex: bool,
    theta: Buffer,
    out: Buffer,
    add: bool = False,
) -> None:
    theta, out = np.asarray(theta), np.asarray(out)
    if not add:
        out.fill(0)
    for scale, batch in terms:
        if not scale:
            continue
        accumulate: Callable = _accumulate_folds if isinstance(batch, Folded) else _accumulate
        if is_complex:
            gradient = np.zeros(len(out) // 2)
            accumulate(batch, family, theta, gradient, 1.0)
            with np.errstate(over="ignore", invalid="ignore"):
                out += np.outer([scale.real, scale.imag], gradient).ravel()
        else:
            accumulate(batch, family, theta, out, scale)


def _accumulate_folds(
    batch: Folded, family: Family, theta: Array, out: Array, scale: float
) -> None:
    gradients, losses = (part.reshape(batch.models, -1) for part in np.split(out, [theta.size]))
    for model, own in enumerate(theta.reshape(batch.models, -1)):
        is_left_out, results = batch.folds == model, np.zeros((2, own.size + 1))
        kept = batch.with_sides(weights=batch.weights_or_ones() * ~is_left_out)
        _accumulate(kept, family, own, results[0], scale)
        _accumulate(batch[is_left_out], family, own, results[1], scale)
        with np.errstate(over="ignore", invalid="ignore"):
            gradients[model] += results[0, :-1]
            losses[model] += results[:, -1]


def _accumulate(batch: Batch, family: Family, theta: Array, out: Array, scale: float) -> None:
    table = theta.reshape(-1, batch.rows.shape[1] + 1)
    gradient = out[:-1].reshape(table.shape)
    for tile in _tiles(batch.rows, theta):
        part = batch[tile]
        matrix = as_matrix(part.rows)
        weights = scale * part.weights_or_ones()
        z = matrix @ table[:, :-1].T + table[:, -1]
        if part.offsets is not None:
            z += part.offsets[:, None]
        z[weights == 0] = 0  # a row without weight counts for nothing, even if its loss overflows
        with np.errstate(over="ignore", invalid="ignore"):
            values, slopes = family.value_and_slope(z[:, 0] if len(table) == 1 else z, part.targets)
            slopes = np.reshape(slopes, z.shape).T * weights
            gradient[:, :-1] += slopes @ matrix
            gradient[:, -1] += slopes.sum(axis=1)
            out[-1] += weights @ values


def _tiles(rows: Rows, theta: Array) -> Iterator[slice]:
    """Cut rows into runs that fit the cache in float64, yet outweigh the work on theta."""
    return tiles(rows, max(_CACHE_BYTES // 8, 4 * theta.size))


def _check_layout(batch: Batch) -> None:
    """Refuse wrong types and indices, which the native kernel would follow blindly."""
    rows = batch.rows
    columns = batch.targets, *batch.sides.values()
    sound = rows.dtype in STORAGE_TYPES and all(column.dtype == np.float64 for column in columns)
    if not sound or not (isinstance(rows, np.ndarray) or rows.is_sound):
        raise InputError("the rows are damaged: a type, a code or a sparse index is out of place")

"""Arithmetic on columns, held as plain data so that a stored formula can never run as code.

An expression is a number, a column's name, or a list of an operation's name and its operands.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from wgc_mpi.rows import Array

Expression: TypeAlias = float | str | list[Any]

OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "clip": np.clip,
}


def evaluate(expression: Expression, column: Callable[[str], Array]) -> Any:
    """Work out an expression, given a function from a column's name to its numbers."""
    if isinstance(expression, str):
        return column(expression)
    if not isinstance(expression, list):
        return np.float64(expression)
    operation, *operands = expression
    with np.errstate(all="ignore"):  # The caller names a row whose result is not finite.
        return OPERATIONS[operation](*(evaluate(operand, column) for operand in operands))


def columns_in(expression: Expression) -> Iterator[str]:
    """Yield the name of each column that an expression uses."""
    if isinstance(expression, str):
        yield expression
    elif isinstance(expression, list):
        for operand in expression[1:]:
            yield from columns_in(operand)


def spelled(number: float) -> str:
    """Write a number as the name of a level, so 1.0 as 1."""
    return repr(number + 0.0).removesuffix(".0")


def to_float32(numbers: Any) -> Array:
    """Round numbers to float32, in which those that are too large become infinite."""
    with np.errstate(over="ignore"):
        return np.asarray(numbers, np.float32)

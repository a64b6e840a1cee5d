"""One variable of a formula as it is written, such as `bs(log(x), df=5)`.

Python's parser gives its syntax tree, of which only the nodes that are listed here are accepted.
"""

from __future__ import annotations

import ast
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from wgc_mpi.design.formula.expressions import OPERATIONS, Expression, columns_in, evaluate
from wgc_mpi.errors import InputError

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
# The functions that make more than one number of each row, and their further parameters.
_EXPANDING = {"C": ("ref",), "cut": ("edges",), "bs": ("df", "knots"), "hash": ("buckets",)}
_PARAMETERS = dict.fromkeys((*filter(str.isalnum, OPERATIONS), "I"), ()) | _EXPANDING
_PARAMETERS["clip"] = ("lo", "hi")
_FORMS = {
    "C": "C(x) or C(x, ref=LEVEL)",
    "cut": "cut(x, [edges]), with rising numbers as the edges",
    "bs": "bs(x, df=N) with N from 3 to 1000, or bs(x, knots=[...]) with rising numbers",
    "hash": "hash(x, N), with N from 1 to 2147483647",
    "clip": "clip(x, lo, hi), with lo at most hi",
}


def formula_error(problem: str, term: str = "") -> InputError:
    """Make the error for a fault of a formula, or of one of its terms."""
    return InputError(f"--formula{f', in {term}' * bool(term)}: {problem}")


@dataclass(frozen=True)
class Call:
    """A function of `_EXPANDING` on an expression, or with no `function` just the expression."""

    text: str
    expression: Expression
    function: str = ""
    argument: str = ""  # the expression as it is written
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """The names of the columns that it uses."""
        return list(columns_in(self.expression))

    @property
    def is_column(self) -> bool:
        """Whether it is a column as it is."""
        return not self.function and isinstance(self.expression, str)

    @property
    def takes_words(self) -> bool:
        """Whether it uses a column's values only as labels."""
        return self.function in ("C", "hash") and isinstance(self.expression, str)


def read_call(code: str, name_of: Callable[[str], str], as_written: Callable[[str], str]) -> Call:
    """Read a variable whose columns have aliases, given functions that undo those in two ways."""
    text = as_written(code)
    try:
        node = ast.parse(code, mode="eval").body
        call = _Reader(name_of, as_written).call(node, text)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise formula_error("it is no column and no call of a function", text) from None
    except _Refused as problem:
        raise formula_error(str(problem), text) from None
    if not call.columns:
        advice = "; a column of that name goes in backticks" * isinstance(node, ast.Constant)
        raise formula_error(f"it uses no column{advice}", text)
    return call


class _Refused(Exception):
    pass


@dataclass(frozen=True)
class _Reader:
    name_of: Callable[[str], str]
    as_written: Callable[[str], str]

    def call(self, node: ast.expr, text: str) -> Call:
        if not (isinstance(node, ast.Call) and self._function(node) in _EXPANDING):
            return Call(text, self._expression(node))
        function, (argument, given) = self._function(node), self._arguments(node)
        options = {name: self._option(name, value) for name, value in given.items()}
        if None in options.values() or len(options) not in (1, function != "C"):
            raise _Refused(f"write it as {_FORMS[function]}")
        return Call(text, self._expression(argument), function, self._text(argument), options)

    def _expression(self, node: ast.expr) -> Expression:
        if isinstance(node, ast.Name):
            return self.name_of(node.id)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return float(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return [
                "-" if isinstance(node.op, ast.USub) else "+",
                0,
                self._expression(node.operand),
            ]
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return [_OPERATORS[type(node.op)], *map(self._expression, (node.left, node.right))]
        if not isinstance(node, ast.Call):
            advice = "; cut makes bins" * isinstance(node, ast.Compare)
            raise _Refused(f"{self._text(node)} is no arithmetic of + - * / **{advice}")
        if (function := self._function(node)) in _EXPANDING:
            raise _Refused(f"{function} cannot stand within another function")
        argument, given = self._arguments(node)
        if function != "clip":
            operand = self._expression(argument)
            return operand if function == "I" else [function, operand]
        low, high = (self._number(given.get(name)) for name in _PARAMETERS["clip"])
        if not low <= high:
            raise _Refused(f"write it as {_FORMS['clip']}")
        return ["clip", self._expression(argument), low, high]

    def _function(self, node: ast.Call) -> str:
        if (name := self._text(node.func)) in _PARAMETERS:
            return name
        near = get_close_matches(name.rpartition(".")[2].lower(), _PARAMETERS, 1)
        advice = f"did you mean {near[0]}?" if near else f"there are {', '.join(_PARAMETERS)}"
        raise _Refused(f"there is no function {name}; {advice}")

    def _arguments(self, node: ast.Call) -> tuple[ast.expr, dict[str, ast.expr]]:
        """Return a call's first argument, and the others by their parameters' names."""
        names = _PARAMETERS[function := self._function(node)]
        given = dict(zip(names, node.args[1:], strict=False))
        given |= {str(each.arg): each.value for each in node.keywords if each.arg in names}
        if not node.args or len(given) != len(node.args) + len(node.keywords) - 1:
            raise _Refused(f"write it as {_FORMS.get(function, f'{function}(x)')}")
        return node.args[0], given

    def _option(self, name: str, node: ast.expr) -> Any:
        """Return a parameter's value, or None if it is not one that the parameter takes."""
        if name == "ref":
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                return node.value
            return self.name_of(node.id) if isinstance(node, ast.Name) else self._text(node)
        if name in ("df", "buckets"):
            least, most = (3, 1000) if name == "df" else (1, 2**31 - 1)
            count = self._number(node)
            return int(count) if least <= count <= most and not count % 1 else None
        if not isinstance(node, ast.List | ast.Tuple):
            return None
        numbers = [self._number(entry) for entry in node.elts]
        rise = all(a < b for a, b in itertools.pairwise(numbers))
        finite = [number for number in numbers if math.isfinite(number)]
        return finite if rise and (finite or not numbers) else None

    def _number(self, node: ast.expr | None) -> float:
        """Return the value of a constant such as -1, 1 / 3 or inf, and NaN for anything else."""
        expression = math.nan if node is None else self._expression(node)
        return float(evaluate(expression, lambda name: math.inf if name == "inf" else math.nan))  # type: ignore[arg-type, return-value]

    def _text(self, node: ast.expr) -> str:
        return self.as_written(ast.unparse(node))

"""Reading a formula. formulaic expands its operators, and nothing in it is ever evaluated.

Only rank 0 parses, as formulaic imports pandas. Names are first spelled as plain identifiers,
because formulaic takes no others within a call, and mangles some that are in backticks.
"""

from __future__ import annotations

import keyword
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from wgc_mpi.design.formula.calls import Call, formula_error, read_call
from wgc_mpi.readers.formula_columns import FormulaColumns
from wgc_mpi.readers.spelling import tidy

_TOKEN = re.compile(
    r"""(?P<text>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`(?P<quoted>[^`]+)`"""
    r"|(?P<number>\.?\d[\w.]*)|(?P<call>[^\W\d][\w.]*)\s*\(|(?P<keyword>\w+\s*=)"
    r"|(?P<name>[^\W\d][\w.]*)|(?P<sign>\*\*|\S)"
)
_ALIAS = re.compile(r"_wgc_((?:[0-9a-f]{2})+)_")
_OTHERS = "_wgc_others"  # stands for the columns that only a dot brings in
_LONGEST = 100_000


class Formula:
    """A formula as it was written, before its names are matched with any columns."""

    def __init__(self, text: str) -> None:
        self.text, self._mentioned = text.strip(), dict[str, None]()
        if len(text) > _LONGEST:
            raise formula_error(f"it is longer than {_LONGEST} characters")
        self._plain = self._in_identifiers(self.text)
        self.target, self.has_intercept, named = self._parse([])
        self._named = [call for term in named for call in term]

    def terms_among(self, columns: Iterable[str]) -> list[list[Call]]:
        """Return the terms, the simplest first, where a dot stands for these columns."""
        # A column that C or hash makes categories of is not meant as a number beside that.
        taken = {call.expression for call in self._named if call.takes_words}
        terms = self._parse([_alias(name) for name in columns if name not in taken])[2]
        return sorted(terms, key=len)

    @property
    def mentioned(self) -> list[str]:
        """The columns that the formula names, be it only to take them out."""
        refs = {call.options.get("ref") for call in self._named}
        used = {name for call in self._named for name in call.columns}
        return [name for name in self._mentioned if name in used or name not in {*refs, "inf"}]

    def columns(self) -> FormulaColumns:
        """Return what a reader has to know: which columns to read, and which of them as text."""
        terms = self.terms_among([*self.mentioned, _OTHERS])
        calls = [*self._named, *(call for term in terms for call in term)]
        used = {name: call.text for call in reversed(calls) for name in call.columns}
        numbers = {name for call in calls if not call.takes_words for name in call.columns}
        has_dot = used.pop(_OTHERS, None) is not None
        named = {name for call in self._named for name in call.columns}
        return FormulaColumns(
            self.target,
            {name: term for name, term in used.items() if name in named},
            sorted(used.keys() - numbers),
            sorted({call.columns[0] for call in calls if call.function == "hash"}),
            [name for name in self.mentioned if name not in used and name != self.target],
            has_dot,
        )

    def _in_identifiers(self, text: str) -> str:
        calls: list[bool] = []  # for each open bracket, whether it is within a call

        def respell(token: re.Match[str]) -> str:
            sign, is_within = token["sign"], any(calls)
            if name := token["quoted"] or token["name"]:
                self._mentioned[tidy(name)] = None
                return _alias(tidy(name))
            if token["call"] or sign == "(":
                calls.append(bool(token["call"]))
            elif sign == ")" and calls:
                calls.pop()
            elif sign == "^" or (sign in ("**", "/") and not is_within):
                raise _marked(text, token.start(), "write arithmetic as in I(x**2) or I(x / y)")
            elif sign and (sign in "`'\"#" or not (is_within or sign in "+-:*.~)")):
                raise _marked(text, token.start(), f"{sign!r} is out of place")
            return token[0]

        return _TOKEN.sub(respell, " ".join(text.splitlines()))

    def _parse(self, dot: Sequence[str]) -> tuple[str | None, bool, list[list[Call]]]:
        """Return the target, whether there is an intercept, and the other terms."""
        found = self._expand(dot)
        target = None
        if hasattr(found, "lhs"):
            left = [self._calls(term) for term in found.lhs]
            if len(left) != 1 or len(left[0]) != 1 or not left[0][0].is_column:
                raise formula_error(
                    "the left of ~ must be one column as it is. For a logarithm, choose a --loss "
                    "with a log link, such as gamma"
                )
            (target,) = left[0][0].columns
        terms = [self._calls(term) for term in (found.rhs if target else found.root)]
        for call in (call for term in terms for call in term if target in call.columns):
            raise formula_error(f"the target {target!r} cannot also be a feature", call.text)
        return target, not all(terms), [term for term in terms if term]

    def _expand(self, dot: Sequence[str]) -> Any:
        from formulaic.errors import FormulaicError
        from formulaic.parser import DefaultFormulaParser

        parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)
        try:
            with warnings.catch_warnings(action="ignore"):  # of Python's, about odd literals
                context = {"__formulaic_variables_available__": dot}
                return parser.get_terms(self._plain, context=context)
        except FormulaicError as error:
            problem, _, marked = _as_written(re.sub("\x1b.*?m|⧚", "", str(error))).partition("\n\n")
            place = marked.find("⧛")
            raise _marked(marked.replace("⧛", "") or self.text, place, problem) from None
        except SyntaxError as error:
            raise formula_error("it is incomplete", _as_written(error.text or "").strip()) from None
        except (RecursionError, MemoryError, ValueError, LookupError, AttributeError):
            raise formula_error(f"cannot read {self.text[:200]!r}") from None

    def _calls(self, term: Any) -> list[Call]:
        written = [factor.expr for factor in term.factors if factor.expr != "1"]
        return [read_call(code, _name_of, _as_written) for code in written]


def _alias(name: str) -> str:
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain and not _ALIAS.search(name) else f"_wgc_{name.encode().hex()}_"


def _name_of(alias: str) -> str:
    return _ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(), alias)


def _as_written(code: str) -> str:
    def written(alias: re.Match[str]) -> str:
        name = _name_of(alias[0])
        return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"

    return _ALIAS.sub(written, code)


def _marked(text: str, place: int, problem: str) -> Exception:
    """Make an error that shows the formula, with a mark under one place."""
    start = max(place - 60, 0)
    mark = f"\n  {' ' * (place - start)}^" * (place >= 0)
    shown = "".join(c if c.isprintable() else " " for c in text[start : start + 100])
    return formula_error(f"{problem.rstrip('.')}\n  {shown}{mark}")

"""Matching a formula's calls with a design's columns, which gives terms that are still open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from wgc_mpi.design.formula.calls import Call, formula_error
from wgc_mpi.design.formula.factors import Bins, Hashed, NumberLevels, TextLevels
from wgc_mpi.design.formula.numerics import DEGREE, Number, Spline
from wgc_mpi.design.formula.parsing import Formula
from wgc_mpi.design.formula.term import Term
from wgc_mpi.design.formula.terms import Terms
from wgc_mpi.design.formula.variable import Factor, Variable
from wgc_mpi.readers.formula_columns import no_such_column
from wgc_mpi.schema import Column, Schema


def as_they_are(columns: Sequence[Column], rules: int) -> list[Term]:
    """Return a term for each of these columns, which has exactly the column's features."""
    terms = []
    for column in columns:
        variable = _of_column(column, column.name, rules)
        if isinstance(variable, Factor):
            variable = replace(variable, levels=list(range(column.width)))
        terms.append(Term([variable]))
    return terms


def open_terms(formula: Formula, schema: Schema, dropped: Sequence[str]) -> Terms:
    """Return the formula's terms, and last one for each absorbed column."""
    columns = {c.name: c for c in schema.columns or [] if c.name not in dropped}
    sides = {column.name for column in schema.offset_columns.values() if column}
    sides |= {name for name, _ in schema.keys.values()}
    if formula.target not in (None, schema.target or formula.target):
        raise formula_error(f"its target is {formula.target!r}, and not {schema.target!r}")
    known = [*(schema.header or ()), *(column.name for column in schema.columns or ())]
    for name in formula.columns().left_out:
        if name not in known:
            raise formula_error(no_such_column(name, known))
    absorbed = as_they_are([columns[name] for name in schema.absorbed], schema.rules)
    variables = {repr(("C", term.name)): term.variables[0] for term in absorbed}
    products: dict[frozenset[str], list[str]] = {frozenset([key]): [] for key in variables}
    for calls in formula.terms_among(n for n in columns if n not in (*sides, *schema.absorbed)):
        keys = []
        for call in calls:
            for name in (name for name in call.columns if name not in columns):
                raise formula_error(_why_absent(name, list(columns), sides, dropped), call.text)
            variable = _variable_of(call, columns, schema)
            is_plain = isinstance(variable, TextLevels | NumberLevels)
            keys.append(key := repr(("C", call.expression) if is_plain else _meaning(call)))
            variables[key] = _with_reference(variables.get(key, variable), variable)
            if len(calls) > 1 and columns[call.columns[0]].kind == "sparse vector":
                raise formula_error("sparse vectors can only be a term by themselves", call.text)
        products.setdefault(frozenset(keys), list(dict.fromkeys(keys)))
    numbers = {v.name for v in variables.values() if not isinstance(v, NumberLevels)}
    for key, variable in variables.items():
        if isinstance(variable, NumberLevels) and variable.name in numbers:
            variables[key] = replace(variable, name=f"C({variable.name})")
    terms = [Term([variables[key] for key in keys]) for keys in products.values() if keys]
    if not terms:
        raise formula_error("it has no term, and a model needs a feature")
    return Terms([*terms, *(Term([variables[repr(("C", term.name))]]) for term in absorbed)])


def _meaning(call: Call) -> object:
    return call.function, call.expression, call.options


def _why_absent(name: str, columns: list[str], sides: set[str], dropped: Sequence[str]) -> str:
    if name in dropped:
        return f"the column {name!r} is in --drop"
    if name in sides:
        return f"the dataset has {name!r} only as a side column; train on its files instead"
    return no_such_column(name, columns)


def _with_reference(known: Variable, again: Variable) -> Variable:
    """Return one variable for two spellings of it, such as `g` and `C(g, ref='B')`."""
    if not (isinstance(known, Factor) and isinstance(again, Factor) and again.ref is not None):
        return known
    if known.ref not in (None, again.ref):
        raise formula_error(f"{known.text} has chosen another reference", again.text)
    return replace(known, ref=again.ref, text=again.text)


def _of_column(column: Column, text: str, rules: int) -> Variable:
    name = column.name
    if column.categories is None:
        return Number(text, name, name, column.length)
    words, order = column.categories, column.order or []
    return TextLevels(text, name, name, None, None, words, column.has_pool, order, rules)


def _variable_of(call: Call, columns: dict[str, Column], schema: Schema) -> Variable:
    text, expression, options = call.text, call.expression, call.options
    first, rules, in_float32 = columns[call.columns[0]], schema.rules, schema.dtype == "float32"
    if call.is_column:
        return _of_column(first, text, rules)
    for column in (columns[name] for name in call.columns):
        if column.length:
            raise formula_error(f"{column.name!r} holds vectors, which no function takes", text)
        if column.categories is not None and not call.takes_words:
            advice = "--numeric reads codes as numbers"
            raise formula_error(f"{column.name!r} holds text, and not numbers; {advice}", text)
    if call.function == "C":
        ref, name = options.get("ref"), first.name if call.takes_words else call.argument
        if first.categories is None:
            return NumberLevels(text, name, expression, ref, in_float32=in_float32)
        return replace(_of_column(first, text, rules), ref=ref)  # type: ignore[call-arg]
    if call.function == "hash":
        if first.has_pool:  # A prediction could not tell which values were pooled.
            raise formula_error(f"--min-count has pooled the values of {first.name!r}", text)
        return Hashed(text, f"hash({call.argument})", expression, buckets=options["buckets"])
    if call.function == "cut":
        name = f"cut({call.argument})"
        return Bins(text, name, expression, in_float32=in_float32, edges=options["edges"])
    if call.function == "bs":
        search = Spline.search_for(options.get("df", DEGREE))
        return Spline(text, f"bs({call.argument})", expression, options.get("knots", []), search)
    return Number(text, text, expression)

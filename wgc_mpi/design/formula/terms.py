"""All terms of a model, and the form in which a design stores them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from wgc_mpi.design.formula.calls import formula_error
from wgc_mpi.design.formula.expressions import columns_in
from wgc_mpi.design.formula.factors import Bins, Hashed, NumberLevels, OfWords, TextLevels
from wgc_mpi.design.formula.numerics import Number, Spline
from wgc_mpi.design.formula.raw_columns import ColumnPlaces
from wgc_mpi.design.formula.term import Term
from wgc_mpi.design.formula.variable import Variable
from wgc_mpi.readers import limits
from wgc_mpi.schema import Column, Schema, StoredFormula

VARIABLES: dict[str, type[Variable]] = {
    each.kind: each for each in (Number, Spline, TextLevels, NumberLevels, Bins, Hashed)
}


@dataclass(frozen=True)
class Terms:
    """The terms in the order of their features. Those that share a variable share the object."""

    terms: Sequence[Term]

    @property
    def variables(self) -> list[Variable]:
        """Each variable once."""
        return list(dict.fromkeys(v for term in self.terms for v in term.variables))

    @property
    def column_names(self) -> set[str]:
        """The names of the columns that the terms use."""
        return {name for variable in self.variables for name in columns_in(variable.expression)}

    def places_in(self, source: Schema) -> ColumnPlaces:
        """Return where the variables find their columns in rows of this design."""
        return ColumnPlaces(
            source.columns or [], [v for v in self.variables if isinstance(v, OfWords)]
        )

    def design(self, source: Schema, text: str) -> Schema:
        """Return the design whose features are these terms of the source's columns."""
        names, raw = self.column_names, {column.name: column for column in source.columns or []}
        columns = [_column_of(term, raw) for term in self.terms]
        if (width := sum(column.width for column in columns)) > limits.MAX_FEATURES:
            problem = f"it makes {width:,} features, and the limit is {limits.MAX_FEATURES:,}"
            raise formula_error(problem)
        filled = sum(1 if column.categories is not None else column.width for column in columns)
        is_sparse = width >= limits.SPARSE_WIDTH and filled <= limits.SPARSE_SHARE * width
        is_computed = any(
            len(term.numerics) > 1 or not isinstance(v, Number) or isinstance(v.expression, list)
            for term in self.terms
            for v in term.numerics
        )
        # The variables have the levels, so the columns need only say that they hold text.
        inputs = [
            replace(c, categories=c.categories and [], has_pool=False, order=None)
            for c in raw.values()
            if c.name in names
        ]
        return replace(
            source,
            width=width,
            dtype="float64" if is_computed else source.dtype,
            sparse=is_sparse or any(column.kind == "sparse vector" for column in columns),
            columns=columns,
            formula=StoredFormula(text, inputs, self._to_json()),
        )

    def _to_json(self) -> dict[str, Any]:
        places = {variable: place for place, variable in enumerate(self.variables)}
        return {
            "variables": [
                {"kind": v.kind} | {field.name: getattr(v, field.name) for field in fields(v)}
                for v in places
            ],
            "terms": [
                [[places[v] for v in term.variables], term.cells, list(term.references)]
                for term in self.terms
            ],
        }

    @classmethod
    def of(cls, stored: StoredFormula) -> Terms:
        """Return the terms that a design holds."""
        variables = [
            VARIABLES[own["kind"]](**{name: v for name, v in own.items() if name != "kind"})
            for own in stored.terms["variables"]
        ]
        each = stored.terms["terms"]
        return cls([Term([variables[place] for place in places], *rest) for places, *rest in each])


def splines_of(schema: Schema) -> dict[str, Spline]:
    """Return, by their names, those terms of a design that are one spline and nothing else."""
    terms = Terms.of(schema.formula).terms if schema.formula else []
    alone = (term.variables[0] for term in terms if len(term.variables) == 1)
    return {variable.name: variable for variable in alone if isinstance(variable, Spline)}


def _column_of(term: Term, raw: dict[str, Column]) -> Column:
    """A column of numbers that is a term by itself keeps its kind and its unit."""
    first = term.variables[0]
    if len(term.variables) == 1 and isinstance(first, Number) and isinstance(first.expression, str):
        return replace(raw[first.expression], fill=None, term=term.text)
    return term.column()

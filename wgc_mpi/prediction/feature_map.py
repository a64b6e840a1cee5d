"""Matching the features of a dataset, which has a design of its own, with those of a model."""

from collections.abc import Callable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.design.formula.term_encoding import TermEncoder
from wgc_mpi.design.formula.terms import Terms
from wgc_mpi.design.new_rows import Novelties
from wgc_mpi.design.unseen import Unseen
from wgc_mpi.errors import InputError
from wgc_mpi.native.columns import sum_columns
from wgc_mpi.readers.reader import listing
from wgc_mpi.rows import Array, Batch, Rows
from wgc_mpi.schema import Column, Schema


class FeatureMap(NamedTuple):
    """How a dataset's features become a model's."""

    features: (
        Array | None
    )  # for each of the dataset's, the model's feature that it is, or -1 for none
    # By the dataset's name for a column: its levels that the model lacks, and their features.
    unseen: Mapping[str, tuple[Unseen, Array]] = {}
    terms: TermEncoder | None = None  # of a formula, which makes the model's own features instead

    def apply(
        self, batch: Batch, refuse: Callable[[int, str], Exception]
    ) -> tuple[Batch, Novelties]:
        """Return a dataset's rows as they are to be predicted, and what is new in them."""
        if not self.terms:
            return batch, self._novelties_of(batch.rows)
        columns = self.terms.columns_of(batch, refuse)
        novelties = Novelties(unseen=self.terms.unseen(columns))
        return batch.with_rows(self.terms.encode(columns)), novelties

    def _novelties_of(self, rows: Rows) -> Novelties:
        """Count those of the dataset's rows that have levels which the model lacks."""
        if not self.unseen:
            return Novelties()
        counts = sum_columns(rows, np.ones(len(rows)), np.zeros(rows.shape[1]))[0]
        return Novelties(
            unseen={
                name: unseen._replace(rows=int(counts[features].sum()))
                for name, (unseen, features) in self.unseen.items()
            }
        )


def map_features(dataset: Schema, model: Schema, path: Path, console: Console) -> FeatureMap:
    """Match a dataset's features with a model's, or raise if the model cannot be applied."""
    if len(dataset.offset_columns) != len(model.offset_columns):
        now, then = (
            " and ".join(f"--{side}" for side in schema.offset_columns) or "no offset or exposure"
            for schema in (dataset, model)
        )
        raise misfit(path, f"it was made with {now}, and the model was trained with {then}")
    if model.formula:
        return FeatureMap(None, terms=_term_encoder(dataset, model, path, console))
    if dataset.columns is None or model.columns is None:
        return FeatureMap(_by_position(dataset, model, path, console))
    found, refilled = np.full(dataset.width, -1), []
    unseen: dict[str, tuple[Unseen, Array]] = {}
    firsts, by_name = _first_features(dataset.columns), {c.name: c for c in dataset.columns}
    for name, first, column in zip(
        _namesakes(model.columns, dataset.columns, path),
        _first_features(model.columns).values(),
        model.columns,
        strict=True,
    ):
        if _kind(own := by_name[name]) != _kind(column):
            raise misfit(path, f"its {name!r} holds {_kind(own)}, and not {_kind(column)}")
        places = _levels_among(own, column, model.rules)
        if own.has_pool and len(np.unique(places[places >= 0])) < len(column.own_levels):
            problem = f"it pools levels of {name!r} that the model may tell apart"
            raise misfit(path, f"{problem}; predict for the files that it was made from")
        other = first + column.width - 1 if column.has_pool else -1
        found[firsts[name] : firsts[name] + own.width] = np.where(places < 0, other, first + places)
        if own.categories is not None:
            new = np.flatnonzero(places[: own.width - (own.has_pool and column.has_pool)] < 0)
            levels = Unseen([own.categories[level] for level in new], 0, column.pool)
            unseen |= {name: (Unseen().plus(levels), firsts[name] + new)} if len(new) else {}
        elif own.fill is not None and not _are_filled_alike(own, column):
            refilled.append(name)
    if refilled:
        console.warn(f"{path}: any gaps in {listing(refilled, 5)} are not filled as in training")
    return FeatureMap(found, unseen)


def misfit(path: Path, problem: str) -> InputError:
    """Make the error for a dataset that the model cannot be applied to."""
    return InputError(f"the dataset {path} does not fit the model: {problem}")


def _term_encoder(dataset: Schema, model: Schema, path: Path, console: Console) -> TermEncoder:
    assert model.formula
    terms, by_name = Terms.of(model.formula), {c.name: c for c in dataset.columns or []}
    if absent := [column.name for column in model.formula.columns if column.name not in by_name]:
        raise misfit(path, f"it has no feature column {listing(absent)}")
    for column in model.formula.columns:
        own, name = by_name[column.name], column.name
        # Numbers can be spelled as the words that training read.
        if _kind(own) != _kind(column) and (_kind(own), column.categories) != ("numbers", []):
            raise misfit(path, f"its {name!r} holds {_kind(own)}, and not {_kind(column)}")
        if own.categories is None and own.fill is not None and not _are_filled_alike(own, column):
            console.warn(f"{path}: any gaps in {name!r} are not filled as in training")
        words = (getattr(v, "words", None) for v in terms.variables if v.expression == name)
        if own.has_pool and any(each != own.categories for each in words):
            problem = f"it pools levels of {name!r} that the model may tell apart"
            raise misfit(path, f"{problem}; predict for the files that it was made from")
    return TermEncoder(terms, dataset, model)


def _by_position(dataset: Schema, model: Schema, path: Path, console: Console) -> Array:
    if dataset.text_columns() or model.text_columns():
        raise misfit(path, "one has text columns, and the other has no names for its features")
    found = np.arange(dataset.width)
    if dataset.index_base is None:
        if dataset.width != model.width:
            raise misfit(path, f"it has {dataset.width} features, and the model {model.width}")
        return found
    if model.index_base is not None:
        if dataset.index_base < model.index_base:
            raise misfit(path, "its feature indices start at 0, and those of training at 1")
        found += dataset.index_base - model.index_base
    Novelties(widest=int(found[-1]) + 1).tell(path, model, console)
    return np.where(found < model.width, found, -1)


def _first_features(columns: list[Column]) -> dict[str, int]:
    firsts = accumulate((column.width for column in columns), initial=0)
    return {column.name: first for column, first in zip(columns, firsts, strict=False)}


def _namesakes(wanted: list[Column], columns: list[Column], path: Path) -> list[str]:
    """Find each wanted column by its exact name, or else in any letter case."""
    names, taken = {column.name for column in columns}, {column.name for column in wanted}
    folded: dict[str, list[str]] = {}
    for name in names - taken:
        folded.setdefault(name.casefold(), []).append(name)
    found = [[c.name] if c.name in names else folded.pop(c.name.casefold(), []) for c in wanted]
    if absent := [c.name for c, alike in zip(wanted, found, strict=True) if len(alike) != 1]:
        raise misfit(path, f"it has no feature column {listing(absent)}")
    return [name for [name] in found]


def _kind(column: Column) -> str:
    if column.categories is not None:
        return "categories"
    length, unit = f" of length {column.length}", f" in {column.unit}"
    return f"{column.kind or 'number'}s{length * bool(column.length)}{unit * bool(column.unit)}"


def _are_filled_alike(own: Column, column: Column) -> bool:
    """Compare fill values but for their last digits, which depend on how the rows were cut."""
    return np.allclose(np.array(own.fills(), float), np.array(column.fills(), float), 1e-9, 0)


def _levels_among(own: Column, column: Column, rules: int) -> Array:
    """Return each level's place among the model's own levels, or -1, as for a pool."""
    if own.categories is None:
        return np.arange(own.width)
    if own.own_levels == column.own_levels:
        places = np.arange(len(own.own_levels))
    else:
        from wgc_mpi.design.level_index import LevelIndex  # which imports Arrow
        from wgc_mpi.readers.cells import as_strings

        places = LevelIndex(column.own_levels, rules).find(as_strings(own.own_levels))
    return np.append(places, -1) if own.has_pool else places

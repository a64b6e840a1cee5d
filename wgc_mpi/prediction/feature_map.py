"""Matching the features of a dataset, which has a design of its own, with those of a model."""

from itertools import accumulate
from pathlib import Path

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.design.new_rows import Novelties
from wgc_mpi.errors import InputError
from wgc_mpi.readers.reader import listing
from wgc_mpi.rows import Array
from wgc_mpi.schema import Column, Schema


def map_features(dataset: Schema, model: Schema, path: Path, console: Console) -> Array:
    """Return for each feature of a dataset the model's feature that it is, or -1 for none."""
    if len(dataset.offset_columns) != len(model.offset_columns):
        now, then = (
            " and ".join(f"--{side}" for side in schema.offset_columns) or "no offset or exposure"
            for schema in (dataset, model)
        )
        raise misfit(path, f"it was made with {now}, and the model was trained with {then}")
    if dataset.columns is None or model.columns is None:
        return _by_position(dataset, model, path, console)
    found, novelties, refilled = np.full(dataset.width, -1), Novelties(), []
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
        found[firsts[name] : firsts[name] + own.width] = np.where(places < 0, -1, first + places)
        if own.categories is not None:
            unseen = [own.categories[level] for level in np.flatnonzero(places < 0)]
            novelties.add(Novelties(unseen={column.name: unseen}))
        elif own.fill is not None and not _are_filled_alike(own, column):
            refilled.append(name)
    novelties.tell(path, model, console)
    if refilled:
        console.warn(f"{path}: any gaps in {listing(refilled, 5)} are not filled as in training")
    return found


def misfit(path: Path, problem: str) -> InputError:
    """Make the error for a dataset that the model cannot be applied to."""
    return InputError(f"the dataset {path} does not fit the model: {problem}")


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
    if own.categories is None or column.categories is None or own.categories == column.categories:
        return np.arange(own.width)
    from wgc_mpi.design.level_index import LevelIndex  # which imports Arrow
    from wgc_mpi.readers.cells import as_strings

    return LevelIndex(column.categories, rules).find(as_strings(own.categories))

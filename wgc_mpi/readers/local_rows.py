"""Rows that lie spread over the ranks, as one input for each rank that has some."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.supply import Parcel, Store, Supply, rows_lost
from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers.blocks import ParsedBlock
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.formula_columns import FormulaColumns
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.memory import OwnArrays, is_table
from wgc_mpi.readers.opening import Inputs, for_training
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import InputSpec, Reader, listing
from wgc_mpi.readers.splits import Split
from wgc_mpi.threads import Steps, Task


class LocalRows(Store):
    """One rank's own arrays, beside the parcels of rows that it has been sent.

    `arrays` is an error instead if this rank's call was at fault, which rank 0 has to hear of.
    """

    reader: Reader  # once it has been opened

    def __init__(self, courier: Any, arrays: OwnArrays | InputError) -> None:
        super().__init__(courier)
        self.arrays = arrays


@dataclass(frozen=True)
class RankRows:
    """The reader of one rank's rows. Another rank can read just the spans that it was sent."""

    local: LocalRows
    home: int
    spec: InputSpec
    extent: Extent

    def parcel(self, span: Span) -> Parcel:
        """Return the name under which a span travels."""
        return Parcel(self.home, (span.start, span.stop))

    def blocks(self, span: Span) -> Iterator[ParsedBlock]:
        """Yield the rows of a span. Their origin names their home."""
        if self.home != self.local.courier.rank or self.parcel(span) in self.local.parcels:
            yield from self.local.open(self.parcel(span))
            return
        with _naming_rank(self.home):
            for block in self.local.reader.blocks(span):
                origin = replace(block.origin, file=f"rank {self.home}: {block.origin.file}")
                yield replace(block, origin=origin)


@dataclass(frozen=True)
class _Offer:
    """What a rank tells rank 0 of its rows."""

    options: ReadOptions
    names: list[str] | None  # of a table's columns
    spec: InputSpec
    extent: Extent
    notices: list[str]
    is_text: Mapping[str, bool] = field(default_factory=dict)  # of the columns that have values

    @property
    def kinds(self) -> dict[str, Kind]:
        spec = self.spec
        target = {spec.target: spec.target_kind} if spec.target and spec.target_kind else {}
        return {**(spec.features or {}), **target}


def open_local_rows(
    local: LocalRows, formula: FormulaColumns | None, server: Server, timeout: float
) -> Inputs:
    """Have every rank open its rows, and make sure that they fit together."""

    def ask(ranks: Sequence[int] | range, expected: InputSpec | None) -> dict[int, Any]:
        tasks = {rank: partial(_open, local, rank, formula, expected) for rank in ranks}
        return ask_homes(server, tasks, timeout)

    found = {r: own for r, own in ask(range(server.roster.count + 1), None).items() if own}
    if not found:
        raise InputError("X is empty or None on every rank")
    # A few rows can leave a doubt, as of a date's order, that another rank's rows settle.
    offers = {rank: own for rank, own in found.items() if isinstance(own, _Offer)}
    if not offers:
        raise next(iter(found.values()))
    first, model = next(iter(offers.items()))
    _compare(offers)
    if not model.options.includes(_given(_own(local).options)):
        raise InputError(f"rank 0 passes keywords or settings for reading that rank {first} lacks")
    for notice in model.notices:
        server.console.say(notice)
    spec = _common_spec(offers)
    offers |= ask([r for r in found if r not in offers or offers[r].spec != spec], spec)
    _compare(offers)
    if len({offer.spec.word_labels for offer in offers.values()}) > 1:
        _refuse(offers, lambda own: "words as labels" if own.spec.word_labels else "numbers in y")
    dtype = np.result_type(*{offer.spec.dtype for offer in offers.values()}).name
    spec = replace(spec, dtype=dtype, word_labels=offers[first].spec.word_labels)
    request = replace(_own(local).request, options=model.options)
    readers = [RankRows(local, rank, own.spec, own.extent) for rank, own in sorted(offers.items())]
    supply = partial(_supply_of_splits, server, local)
    return Inputs(readers, for_training(spec, request), model.options, supply)


def ask_homes(server: Server, tasks: Mapping[int, Task[Any]], timeout: float) -> dict[int, Any]:
    """Have each rank do a task on its own rows, and stop the fit if one of them is lost."""
    results = server.ask_each(tasks, timeout)
    if lost := sorted(tasks.keys() - results.keys()):
        raise rows_lost(server, lost)
    return results


def _supply_of_splits(
    server: Server, local: LocalRows, partitions: Sequence[Sequence[Split]], scheme: Scheme
) -> Supply:
    splits: dict[Parcel, Split] = {}
    needs: list[list[Parcel]] = [[] for _ in partitions]
    for own, partition in zip(needs, partitions, strict=True):
        for split in partition:
            assert isinstance(split.reader, RankRows)
            own.append(parcel := split.reader.parcel(split.span))
            splits[parcel] = split

    def packer(parcels: Sequence[Parcel]) -> Task[Sequence[Any]]:
        return partial(_parse, [splits[parcel] for parcel in parcels])

    return Supply(server, local, needs, packer, scheme.worker_timeout)


def _parse(splits: Sequence[Split]) -> Steps[list[list[ParsedBlock]]]:
    parsed: list[list[ParsedBlock]] = [[] for _ in splits]
    for blocks, split in zip(parsed, splits, strict=True):
        for block in split.blocks():
            blocks.append(block)
            yield
    return parsed


def _own(local: LocalRows | None) -> OwnArrays:
    if local is None:
        raise InputError("local=True must be passed on every rank or on none")
    if isinstance(local.arrays, InputError):
        raise local.arrays
    return local.arrays


def _open(
    local: LocalRows, rank: int, formula: FormulaColumns | None, expected: InputSpec | None
) -> _Offer | Problems | None:
    """Open this rank's rows, if it has any. Without `expected`, a table's problems are returned."""
    try:
        with _naming_rank(rank):
            if not _has_rows(arrays := _own(local)):
                return None
            arrays.formula = formula
            request = replace(arrays.request, expected=expected, notices=[])
            local.reader = reader = arrays.open(request)
    except Problems as problems:
        if expected:
            raise
        return problems
    offer = _Offer(request.options, None, reader.spec, reader.extent, request.notices)
    if not (is_table(arrays.X) and reader.spec.features):
        return offer
    return replace(offer, names=arrays.table.names, is_text=_filled_columns(arrays, offer))


def _given(options: ReadOptions) -> dict[str, Any]:
    usual = ReadOptions().by_keyword()
    return {name: value for name, value in options.by_keyword().items() if value != usual[name]}


def _has_rows(arrays: OwnArrays) -> bool:
    if not _is_empty(arrays.X):
        return True
    for name, values in {"y": arrays.y, **arrays.sides}.items():
        if not (isinstance(values, str) or _is_empty(values)):
            raise InputError(f"X has no rows, but {name} has values")
    return False


def _is_empty(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return not values
    return values is None or tuple(getattr(values, "shape", ()))[:1] == (0,)


def _filled_columns(arrays: OwnArrays, offer: _Offer) -> dict[str, bool]:
    """Tell of each column in use that has a value on this rank whether its type is text."""
    from wgc_mpi.readers.cells import is_text  # which imports Arrow
    from wgc_mpi.readers.tables.table import ColumnSelection

    table, filled, kinds = arrays.table, {}, offer.kinds
    for position, name in enumerate(table.names):
        blocks = (
            table.all_columns(ColumnSelection([position], table.width)) if name in kinds else ()
        )
        for columns, _ in blocks:
            if (cells := columns[position]).null_count < len(cells):
                filled[name] = is_text(cells)
                break
    return filled


def _compare(offers: Mapping[int, _Offer]) -> None:
    """Raise unless all ranks pass the same kind of rows in the same way."""
    model = next(iter(offers.values()))
    usual, flags = set(model.names or ()), model.options.by_keyword()
    everywhere = usual.intersection(*(offer.names or () for offer in offers.values()))
    varying = [
        k for k in flags if any(o.options.by_keyword()[k] != flags[k] for o in offers.values())
    ]

    def columns(own: _Offer) -> str:
        extra = sorted(set(own.names or ()) - everywhere)
        return f"the columns {listing(extra)}" if extra else "no such columns"

    def keywords(own: _Offer) -> str:
        given = own.options.by_keyword()
        return ", ".join(f"{'y' if k == 'target' else k}={given[k]!r}" for k in varying)

    _refuse(offers, lambda own: own.spec.kind)
    _refuse(offers, columns)
    _refuse(offers, keywords)
    _refuse(offers, lambda own: f"the side columns {sorted(own.spec.sides)}")
    if not (model.spec.features or model.options.dtype):
        _refuse(offers, lambda own: f"features of {own.spec.dtype}")


def _refuse(offers: Mapping[int, _Offer], describe: Callable[[_Offer], str]) -> None:
    """Raise if two ranks' descriptions differ."""
    ranks: dict[str, int] = {}
    for rank, offer in sorted(offers.items()):
        ranks.setdefault(describe(offer), rank)
    if len(ranks) > 1:
        (one, first), (other, second), *_ = ranks.items()
        raise InputError(
            f"the ranks' rows do not fit together: rank {first} has {one}, and rank {second} has "
            f"{other}"
        )


def _common_spec(offers: Mapping[int, _Offer]) -> InputSpec:
    """Return the first rank's spec, in which each column has the kind that most rows suggest."""
    model = next(iter(offers.values()))
    if not model.names:
        return model.spec
    kinds = {name: _common_kind(offers, name) or kind for name, kind in model.kinds.items()}
    features = {name: kinds[name] for name in model.spec.features or ()}
    spec = replace(model.spec, features=features, width=InputSpec.width_of(features))
    if target := kinds.get(spec.target or ""):
        spec = replace(spec, target_kind=target, word_labels=target.is_category)
    return spec


def _common_kind(offers: Mapping[int, _Offer], name: str) -> Kind | None:
    filled = {rank: offer for rank, offer in offers.items() if name in offer.is_text}
    if not all(offer.is_text[name] for offer in filled.values()):  # A type leaves no doubt.
        _refuse(filled, lambda own: f"a {own.kinds[name].name} in column {name!r}")
    votes = Counter[str]()
    for offer in filled.values():
        votes[offer.kinds[name].name] += offer.extent.rows
    kinds = [own.kinds[name] for own in filled.values()]
    return max(
        kinds, key=lambda k: (votes[k.name], bool(k.convention) > k.is_assumed), default=None
    )


@contextmanager
def _naming_rank(rank: int) -> Iterator[None]:
    """Begin the block's errors with the rank. A remedy is not offered, as it has not been tried."""
    try:
        yield
    except Problems as problems:
        raise Problems(*(f"rank {rank}: {line}" for line in problems.args)) from None
    except InputError as error:
        raise InputError(f"rank {rank}: {error}") from None

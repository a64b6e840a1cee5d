"""The one pass of a prediction: any rank does a split, and rank 0 takes the results in order."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from wgc_mpi.design.new_rows import BlockEncoder, NewRows, Novelties
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import CutInQuotes, InputError, RowsChanged, Unreadable
from wgc_mpi.readers import limits
from wgc_mpi.readers.counted_text import counted
from wgc_mpi.readers.extent import Span
from wgc_mpi.readers.reader import Reader, listing
from wgc_mpi.readers.splits import Split, SplitLedger, SplitOutcome, cut_by_size
from wgc_mpi.rows import even_bounds
from wgc_mpi.schema import Schema
from wgc_mpi.threads import Steps, finish

_GROUP_FACTOR = 8  # A cut within a row group decodes its start again, so it is made only late.


@dataclass(frozen=True)
class NewInput:
    """Opened files, with the way to encode their rows for a model of the design `schema`."""

    names: Sequence[Path]
    readers: Sequence[Reader]
    encoder: BlockEncoder
    schema: Schema

    def __post_init__(self) -> None:
        for name, reader in zip(self.names, self.readers, strict=True):
            if set(reader.spec.kept) != set(self.kept):
                raise InputError(
                    f"--keep selects {listing(reader.spec.kept)} in {name}, "
                    f"but {listing(self.kept)} in {self.names[0]}"
                )

    @property
    def kept(self) -> Sequence[str]:
        """The names of the columns that --keep has selected."""
        return self.readers[0].spec.kept if self.readers else ()


def rows_at_once(result_bytes: float) -> int:
    """Return the most rows of one task, given the size of a row's result.

    This bounds the results that wait on rank 0 behind a slow task.
    """
    return max(int(limits.PIECE_BYTES / 4 / result_bytes), 1)


def pass_over(
    new: NewInput,
    apply: Callable[[NewRows], Any],
    result_bytes: float,
    consume: Callable[[Any], object],
    server: Server,
) -> None:
    """Apply a function to every block of rows, and pass its results on in the input's order.

    The cuts follow from the sizes alone, so no result depends on the threads or the ranks.
    """
    work, most = partial(_do_split, new.encoder, apply), rows_at_once(result_bytes)
    splits = [s for file, reader in enumerate(new.readers) for s in _cut(reader, file, most)]
    ledger, novelties = SplitLedger(partial(_raise_error, work)), [Novelties() for _ in new.readers]
    done, rest = 0, Span(0, 0)

    def enter(result: _SplitResult) -> None:
        nonlocal done, rest
        split = splits[done]
        try:
            line = ledger.enter(split, result.outcome).span.first_line
        except CutInQuotes:
            if split.reader.extent.text:
                rest = ledger.rest_of_file(split, result.outcome)
            raise
        novelties[split.file].add(result.novelties, (line or 1) - 1)
        for each in result.results:
            consume(each)
        if (done := done + 1) == len(splits) or splits[done].file != split.file:
            novelties[split.file].tell(new.names[split.file], new.schema, server.console)

    while done < len(splits):
        try:
            server.run([partial(work, split) for split in splits[done:]], enter)
        except CutInQuotes:
            if not (bad := splits[done]).reader.extent.text:  # Its rows were counted already.
                raise
            exact: list[Reader] = server.map([partial(counted, bad.reader, rest)])
            later = [split for split in splits[done:] if split.file != bad.file]
            splits[done:] = [*_cut(exact[0], bad.file, most), *later]


class _SplitResult(NamedTuple):
    outcome: SplitOutcome
    novelties: Novelties
    results: list[Any]


def _do_split(
    encoder: BlockEncoder, apply: Callable[[NewRows], Any], split: Split
) -> Steps[_SplitResult]:
    lines, novelties, results = 0, Novelties(), []
    try:
        for block in split.blocks():
            if rows := encoder.encode(block, split.reader.spec, novelties):
                results.append(apply(rows))
            lines += block.origin.lines
            yield
    except (Unreadable, RowsChanged):  # Another rank may have better luck.
        raise
    except InputError as error:
        return _SplitResult(SplitOutcome(lines, error), Novelties(), [])
    return _SplitResult(SplitOutcome(lines), novelties, results)


def _raise_error(work: Callable[[Split], Steps[_SplitResult]], split: Split) -> None:
    if error := finish(work(split)).outcome.error:
        raise error


def _cut(reader: Reader, file: int, most_rows: int) -> Iterator[Split]:
    """Cut by the size of the input, and further where the results would be too large."""
    extent = reader.extent
    if extent.text:
        most = most_rows * extent.row_bytes  # in bytes, like its spans
    else:
        most = most_rows * (1 if extent.group_starts is None else _GROUP_FACTOR)
    splits = [split for run in cut_by_size([reader]) for split in run]
    for split in splits or [Split(reader, file, extent.whole)]:
        start, stop, *_ = split.span
        bounds = start + even_bounds(stop - start, max(math.ceil((stop - start) / most), 1))
        for ends in pairwise(bounds.tolist()):
            yield replace(split, file=file, span=Span(*ends))

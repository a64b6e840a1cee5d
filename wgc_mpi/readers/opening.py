"""Opening the inputs, each with the reader of its format."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.readers.counted_text import counted
from wgc_mpi.readers.files import NoRows
from wgc_mpi.readers.known_formats import FORMATS, binary_format
from wgc_mpi.readers.labels import with_label_file
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import InputSpec, Reader, Request

if TYPE_CHECKING:
    from wgc_mpi.engine.placement import Lineup
    from wgc_mpi.engine.scheme import Scheme
    from wgc_mpi.readers.splits import Split
    from wgc_mpi.readers.tables.table import Table

_Opened = TypeVar("_Opened")


@dataclass(frozen=True)
class Inputs:
    """Training input, opened and found to fit together."""

    readers: Sequence[Reader]
    spec: InputSpec
    options: ReadOptions
    # Where not every rank can read every row, this gives what brings the workers their splits.
    supply: Callable[[list[list[Split]], Scheme], Callable[[Lineup], None]] | None = None

    def counted(self, server: Server) -> Inputs:
        """Return the same inputs, with the rows of all text counted."""
        tasks = [partial(counted, reader) for reader in self.readers]
        return replace(self, readers=server.map(tasks)) if self.has_text else self

    @property
    def has_text(self) -> bool:
        """Whether some input goes by bytes, so that its number of rows is only an estimate."""
        return any(reader.extent.text for reader in self.readers)

    @property
    def is_linked(self) -> bool:
        """Whether some values lie in other files than those that were named."""
        return any(reader.spec.is_linked for reader in self.readers)


def open_inputs(requests: Sequence[Request], server: Server) -> Inputs:
    """Open all inputs. The first with rows settles the columns and their kinds for the others."""
    requests = [replace(request, will_be_split=True) for request in requests]
    first, reader, others = open_first(requests, server.console)
    opened = [(first, reader)]
    outcomes = server.map([partial(open_with_notices, request) for request in others])
    for request, (reader_or_none, notices) in zip(others, outcomes, strict=True):
        opened += [(request, reader_or_none)] if reader_or_none else []
        for notice in notices:
            server.console.say(notice)
    return Inputs([reader for _, reader in opened], _common_spec(opened), first.options)


def open_first(
    requests: Sequence[Request], console: Console
) -> tuple[Request, Reader, list[Request]]:
    """Open the first input that has rows, and return the rest as requests for its spec."""
    for number, request in enumerate(requests):
        others = requests[number + 1 :]
        reader, notices = open_with_notices(replace(request, others=others), bool(others))
        for notice in notices:
            console.say(notice)
        if reader:
            break
    assert reader
    spec = replace(reader.spec, rules=request.rules)
    return request, reader, [replace(other, expected=spec) for other in others]


def each_reader(requests: Sequence[Request]) -> Iterator[Reader]:
    """Open the inputs one after the other in this process, without printing their notices."""
    _, first, others = open_first(requests, Console(warnings=False))
    return chain([first], filter(None, (open_with_notices(other)[0] for other in others)))


def format_of(request: Request) -> str:
    """Name a file's format by its content, and refuse a `--format` that contradicts it."""
    found, named = binary_format(request.content, request.path), request.options.format
    if found is None:
        fits = named is None or FORMATS[named].signature is None
    else:
        fits = named in (None, found, FORMATS[found].also)
    if not fits:
        raise InputError(f"--format {named} does not fit {request.path}: it is {found or 'text'}")
    return found or named or _text_format(request)


def open_reader(request: Request) -> Reader:
    """Open one file of any format."""
    if not FORMATS[name := format_of(request)].is_table:
        if request.folder_keys and request.expected is None:
            request.notice("only tables take columns from the names of their folders")
        reader = _imported(FORMATS[name].opener)(request)
        if request.keep and not reader.spec.kept:
            raise InputError(f"--keep does not apply to {request.path}, which has no named columns")
        return reader
    from wgc_mpi.readers.tables.planning import plan_reading

    table, others = open_table(request, name), each_table(request.others)
    reader = plan_reading(request, table, others)
    if request.keep:
        from wgc_mpi.readers.keeping import with_kept_columns

        reader = with_kept_columns(reader, table, request)
    return with_label_file(reader, request)


def open_table(request: Request, format_name: str) -> Table:
    """Open a file of a table format, with the columns that the names of its folders add."""
    from wgc_mpi.readers.tables.folder_columns import with_folder_columns

    return with_folder_columns(_imported(FORMATS[format_name].opener)(request), request)


def each_table(requests: Iterable[Request]) -> Iterator[Table]:
    """Open those of the files that are tables with rows, without keeping their notices."""
    for request in requests:
        with suppress(NoRows):
            if FORMATS[name := format_of(request)].is_table:
                yield open_table(request.for_a_glance(), name)


def _imported(function: str) -> Callable[..., Any]:
    return pkgutil.resolve_name(f"wgc_mpi.readers.formats.{function}")


def _text_format(request: Request) -> str:
    """Name the first format that recognises the text. All other text is taken for CSV."""
    from wgc_mpi.readers.text import open_text

    lines = open_text(request.for_a_glance()).sample()
    fitting = (n for n, f in FORMATS.items() if f.recogniser and _imported(f.recogniser)(lines))
    return next(fitting, "csv")


def open_with_notices(
    request: Request, may_be_empty: bool = True
) -> tuple[Reader | None, list[str]]:
    """Open one file on any rank, and return its reader, or None if it is empty, and its notices."""
    request = replace(request, notices=[])
    return unless_empty(open_reader, request, may_be_empty), request.notices


def unless_empty(
    open_file: Callable[[Request], _Opened], request: Request, may_be_empty: bool
) -> _Opened | None:
    """Open a file, or return None and leave a notice if it has no rows and may be passed over."""
    try:
        return open_file(request)
    except NoRows as empty:
        if request.labels_path or not may_be_empty:
            raise
        request.notices[:] = [f"{empty}, so it adds nothing"]
        return None


def _common_spec(opened: list[tuple[Request, Reader]]) -> InputSpec:
    request, first = opened[0][0], opened[0][1].spec
    for other, reader in opened:
        spec = reader.spec
        if spec.kind != first.kind:
            raise InputError(f"{other.path} is {spec.kind}, but {request.path} is {first.kind}")
        if spec.word_labels != first.word_labels:
            raise InputError(
                f"of {request.path} and {other.path}, one has words as labels and one has numbers"
            )
    dtypes = [reader.spec.dtype for _, reader in opened]
    return for_training(replace(first, dtype=np.result_type(*set(dtypes)).name), request)


def for_training(spec: InputSpec, request: Request) -> InputSpec:
    """Return the spec with the rules of this run, and a type that can hold filled-in means."""
    least = "float32" if request.options.missing == "mean" else "uint8"  # a mean is rarely whole
    return replace(spec, dtype=np.result_type(spec.dtype, least).name, rules=request.rules)

"""Opening the inputs, each with the reader of its format."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.readers.known_formats import FORMATS, binary_format
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import Layout, Reader, Request
from wgc_mpi.readers.tally import Count, Vocabulary, build_schema
from wgc_mpi.registry import Registry
from wgc_mpi.schema import Column, Schema

_OPENERS: Registry[Callable[[Request], Reader]] = Registry(
    "wgc_mpi.readers.formats", {name: entry.opener for name, entry in FORMATS.items()}
)


@dataclass(frozen=True)
class Inputs:
    """Training input, opened and found to fit together."""

    readers: Sequence[Reader]
    layout: Layout
    options: ReadOptions
    file_bytes: Sequence[int]
    names: list[str] | None = None  # of a data frame's columns

    @property
    def is_linked(self) -> bool:
        return any(reader.layout.is_linked for reader in self.readers)

    def schema(self, count: Count, vocabulary: Vocabulary, console: Console) -> Schema:
        schema = build_schema(self.layout, count, vocabulary, self.options, console)
        if self.names is None:
            return schema
        return replace(schema, columns=list(map(Column, self.names)), header=self.names)


def open_inputs(
    paths: Sequence[Path], options: ReadOptions, scratch: Path, server: Server
) -> Inputs:
    """The first file settles the columns and their kinds, and the others follow it.

    Whatever has to be unpacked goes to `scratch`, which must outlive the result.
    """
    first, *others = requests = requests_for(paths, options, scratch)
    opened = [_open_with_notices(first)]
    others = [replace(request, expected=opened[0][0].layout) for request in others]
    opened += server.map([partial(_open_with_notices, request) for request in others])
    for _, notices in opened:
        for notice in notices:
            server.console.say(notice)
    readers = [reader for reader, _ in opened]
    sizes = [request.path.stat().st_size for request in requests]
    return Inputs(readers, _common_layout(requests, readers), options, sizes)


def requests_for(paths: Sequence[Path], options: ReadOptions, scratch: Path) -> list[Request]:
    if not paths:
        raise InputError("no input files were given")
    if options.labels and len(options.labels) != len(paths):
        raise InputError(
            f"give --labels once for each input: there are {len(paths)} inputs "
            f"and {len(options.labels)} label files"
        )
    if options.labels and options.target is not None:
        raise InputError("--target and --labels both say where the targets are; give only one")
    return [
        Request(Path(path), options, scratch, labels_path and Path(labels_path))
        for path, labels_path in zip_longest(paths, options.labels)
    ]


def open_reader(request: Request) -> Reader:
    found, named = binary_format(request.path), request.options.format
    if found is None:
        fits = named is None or FORMATS[named].signature is None
    else:
        fits = named in (None, found, FORMATS[found].also)
    if not fits:
        raise InputError(f"--format {named} does not fit {request.path}: it is {found or 'text'}")
    return _OPENERS[found or named or _text_format(request)](request)


def _text_format(request: Request) -> str:
    from wgc_mpi.readers.formats.libsvm import looks_like_libsvm
    from wgc_mpi.readers.text import open_text

    sample = open_text(replace(request, notices=[])).sample()
    return "libsvm" if looks_like_libsvm(sample) else "csv"


def _open_with_notices(request: Request) -> tuple[Reader, list[str]]:
    request = replace(request, notices=[])
    return open_reader(request), request.notices


def _common_layout(requests: list[Request], readers: list[Reader]) -> Layout:
    layouts = [reader.layout for reader in readers]
    first, first_path = layouts[0], requests[0].path
    for request, layout in zip(requests, layouts, strict=True):
        if layout.kind != first.kind:
            raise InputError(f"{request.path} is {layout.kind}, but {first_path} is {first.kind}")
        if layout.word_labels != first.word_labels:
            raise InputError(
                f"of {first_path} and {request.path}, one has words as labels and one has numbers"
            )
    dtypes = {layout.dtype for layout in layouts}
    if requests[0].options.missing == "mean":
        dtypes.add("float32")  # a mean is rarely a whole number
    return replace(first, dtype=np.result_type(*dtypes).name)

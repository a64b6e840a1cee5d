"""Opening the files that a model is to predict for."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from wgc_mpi.console import Console
from wgc_mpi.design.choosing import with_fill
from wgc_mpi.design.diagnosis import listing_problems
from wgc_mpi.design.new_rows import ModelEncoder, Novelties
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.prediction.ordered_pass import NewInput
from wgc_mpi.readers import limits
from wgc_mpi.readers.gathering import requests_for
from wgc_mpi.readers.opening import open_with_notices
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import InputSpec, Reader, Request
from wgc_mpi.readers.side_columns import lacking_side
from wgc_mpi.schema import Schema

_GAP_ADVICE = "the value is missing (empty or NaN); fill it in, or pass --missing zero"


@contextmanager
def opened_for_model(
    paths: Sequence[Path],
    options: ReadOptions,
    keep: Sequence[str],
    schema: Schema,
    scratch: Path,
    server: Server,
) -> Iterator[NewInput]:
    """Open files for a model. A problem that is met within the block is raised with all others."""
    if options.missing in ("drop", "mean"):
        raise InputError(f"--missing {options.missing} applies only to training")
    expected = InputSpec.of(schema, with_weights=True)
    requests = [
        replace(request, expected=expected, predicting=True, keep=tuple(keep))
        for request in requests_for(paths, options, scratch, server.console)
    ]
    with listing_problems(partial(_rehearse, requests, schema), options):
        encoder, names, readers = _encoder_for(schema, options), [], []
        splittable = [replace(request, will_be_split=True) for request in requests]
        opened = server.map([partial(open_with_notices, r, len(requests) > 1) for r in splittable])
        for request, (reader, notices) in zip(requests, opened, strict=True):
            for notice in notices:
                server.console.say(notice)
            if reader:
                _check(reader, request, schema, encoder, server.console)
                names.append(request.path)
                readers.append(reader)
        yield NewInput(names, readers, encoder, schema)


def _encoder_for(schema: Schema, options: ReadOptions) -> ModelEncoder:
    if options.missing is not None:
        schema = with_fill(schema, 0.0 if options.missing == "zero" else None)
    return ModelEncoder(schema, options, _GAP_ADVICE)


def _check(
    reader: Reader, request: Request, schema: Schema, encoder: ModelEncoder, console: Console
) -> None:
    if lack := lacking_side(schema, reader.spec.sides):
        role, problem = lack
        raise InputError(
            f"{request.path}: {problem}; to predict, a table or a file of named arrays "
            f"must hold it, and --{role} can name it"
        )
    encoder.check_input(reader.spec, request, console)


def _rehearse(requests: Sequence[Request], schema: Schema, options: ReadOptions) -> list[str]:
    """Read the first rows with other options, to find the problems that those leave."""
    encoder, cells = _encoder_for(schema, options), 0
    for request in (replace(request, options=options) for request in requests):
        if reader := open_with_notices(request)[0]:
            _check(reader, request, schema, encoder, Console(warnings=False))
            for block in reader.blocks(reader.extent.whole):
                encoder.encode(block, reader.spec, Novelties())
                cells += len(block) * (reader.spec.width or schema.width)
                if cells > limits.EXAMINED_CELLS:
                    return []
    return []

"""After a first problem, finding the others, so that one run tells them all.

The input is read again by the same code, each time with the options that got past the problems so
far. So a remedy that is offered has been tried, on as many rows as are examined.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.design.choosing import choose_design, totals_found
from wgc_mpi.design.selection import keep_classes, refuse_infinities
from wgc_mpi.design.tally import Count, Vocabulary, screen
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import ParsedBlock
from wgc_mpi.readers.gathering import requests_for
from wgc_mpi.readers.memory import Arrays
from wgc_mpi.readers.opening import Inputs, each_reader, open_inputs
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import InputSpec, Reader, Request
from wgc_mpi.readers.side_columns import needed_sides
from wgc_mpi.schema import Schema

# Reads the input with some options, and returns what else there is to say: remarks on its gaps, and
# problems that do not stop a run but that no command may be offered with.
Remarks = Sequence[str | Problems]
Rehearsal = Callable[[ReadOptions], Remarks]


@contextmanager
def opened_inputs(
    paths: Sequence[Path],
    options: ReadOptions,
    scratch: Path,
    server: Server,
    earlier: Schema | None = None,
) -> Iterator[Inputs]:
    """Open files. A problem that is met within the block is raised with all others."""
    requests = requests_for(paths, options, scratch, server.console, earlier)
    with listing_problems(partial(rehearse_files, requests), options):
        yield open_inputs(requests, server)


@contextmanager
def opened_arrays(arrays: Arrays, console: Console) -> Iterator[Inputs]:
    """Open rows in memory. A problem that is met within the block is raised with all others."""

    def rehearse(options: ReadOptions) -> Remarks:
        return rehearse_training([arrays.read_with(options)], options)

    with listing_problems(rehearse, arrays.options):
        yield arrays.as_inputs(console)


@contextmanager
def listing_problems(rehearse: Rehearsal, options: ReadOptions) -> Iterator[None]:
    """Turn a problem that is met within the block into the list of all problems."""
    try:
        yield
    except Problems as first:
        if not first.remedy:
            raise
        raise all_problems(first, rehearse, options) from None


def all_problems(first: Problems, rehearse: Rehearsal, options: ReadOptions) -> Problems:
    """Apply each problem's remedy and read again, until the input passes or no remedy is left."""
    found = [first]
    findings: Remarks = []
    while (remedy := found[-1].remedy) and options.can_take(remedy):
        options = options.amended(remedy)
        try:
            findings = rehearse(options)
            break
        except InputError as error:
            found.append(error if isinstance(error, Problems) else Problems(str(error)))
    else:
        found[-1].offers_remedy = False
    remarks = [finding for finding in findings if isinstance(finding, str)]
    found += [finding for finding in findings if isinstance(finding, Problems)]
    for problems in found:
        if "missing" in problems.remedy and remarks:
            problems.args = ("; ".join([*problems.args, *remarks]),)
    return Problems.together(found)


def rehearse_files(requests: Sequence[Request], options: ReadOptions) -> Remarks:
    """Read the first rows of these files as training would, with other options."""
    readers = each_reader([replace(request, options=options) for request in requests])
    return rehearse_training(readers, options)


def rehearse_training(readers: Iterable[Reader], options: ReadOptions) -> Remarks:
    """Survey the first rows in this process. Raise their first problem, or return remarks."""
    spec, counts, cells, gaps = None, [], 0, Counter[str]()
    for spec_here, block in _blocks(readers):
        if spec is None:
            spec, vocabulary = spec_here, Vocabulary(spec_here, options)
        gaps += _gaps_of(keep_classes(block, options), spec)
        kept, count = screen(block, vocabulary)
        refuse_infinities(kept, spec.number_names)
        counts.append(count)
        if (cells := cells + len(block) * (spec.width or 100)) > limits.EXAMINED_CELLS:
            break
    if spec is None:
        return []
    choose_design(count := Count.total(counts), vocabulary, Console(warnings=False))
    found = totals_found(count, vocabulary)
    totals = [Problems(f"{finding}; if it is, delete the row") for finding in found]
    extent = f" in the first {count.rows} rows" * (cells > limits.EXAMINED_CELLS)
    counted = ", ".join(f"{name!r} {count}" for name, count in gaps.most_common(100))
    remark = f"missing values{extent}: {counted}{', ...' * (len(gaps) > 100)}"
    return [remark, *totals] if gaps else totals


def _blocks(readers: Iterable[Reader]) -> Iterator[tuple[InputSpec, ParsedBlock]]:
    return ((r.spec, block) for r in readers for block in r.blocks(r.extent.whole))


def _gaps_of(block: ParsedBlock, spec: InputSpec) -> Counter[str]:
    counts = {name: int(gaps.sum()) for name, gaps in block.other_gaps().items()}
    if spec.number_names and isinstance(block.numbers, np.ndarray):
        counts |= zip(spec.number_names, np.isnan(block.numbers).sum(0).tolist(), strict=True)
    if spec.target and block.labels is not None:
        counts[spec.target] = int(block.labels.missing().sum())
    for side, name in needed_sides(spec.side_names).items():
        counts[name] = int(np.isnan(block.sides[side]).sum())
    return +Counter(counts)

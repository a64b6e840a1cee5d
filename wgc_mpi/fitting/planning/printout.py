"""A job's plan as `--dry-run` prints it."""

from collections.abc import Iterator
from contextlib import suppress

from wgc_mpi.coding import CODES
from wgc_mpi.console import Console
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.partition_counts import choose_partitions
from wgc_mpi.fitting.planning.footprint import PROGRAM_BYTES, Footprint, Traffic
from wgc_mpi.fitting.planning.planner import Planner
from wgc_mpi.fitting.planning.room import Fit
from wgc_mpi.fitting.planning.shape import DataShape
from wgc_mpi.fitting.planning.workload import Workload, likely_family
from wgc_mpi.fitting.setup import check_settings
from wgc_mpi.sizes import format_size

_OTHER_CODES = ("reed-solomon", "binary", "staggered")
_FITS = {Fit.WHOLE: "yes", Fit.PAGED: "paged", Fit.TIGHT: "barely", Fit.NONE: "no"}


def print_plan(shape: DataShape, context: Context) -> None:
    """Print what the job would take. If it would be refused, raise that error afterwards."""
    check_settings(shape.schema, likely_family(shape, context), context)
    if not shape.is_estimate:
        choose_partitions(context, shape.rows)  # which refuses too many
    planner, console = Planner(context), context.server.console
    first = planner.footprint(shape, Workload.of(shape, context), context.scheme.stragglers)
    chosen = planner.choose(first)
    facts = {
        "data": [_data(shape, shape.absorbed_levels(context.settings.absorb))]
        + ["these are the columns, before --formula or --drop is applied"]
        * bool(context.formula or context.settings.drop),
        "cluster": [_cluster(chosen, planner)],
        "reading": [_reading(chosen)],
        "memory": _memory(chosen, planner),
        "traffic": _traffic(chosen, planner),
        "Hessian": [chosen.workload.hessian],
    }
    lines = [
        f"{'' if number else name + ':':9}{line}"
        for name, own in facts.items()
        for number, line in enumerate(own)
    ]
    if context.workers > 1:
        lines += ["", *_comparison(chosen, [first, *planner.with_fewer_stragglers(first)], planner)]
    Console("plain").say("\n".join(lines))  # whatever --progress says
    planner.refuse_unless_fitting(chosen)
    for warning in planner.warnings(first, chosen):
        console.warn(warning)


def _data(shape: DataShape, absorbed: int) -> str:
    schema, about = shape.schema, "about " * shape.is_estimate
    width = f"{'very roughly ' if shape.has_unseen_levels else ''}{schema.width - absorbed}"
    levels = f" and {absorbed} absorbed levels" * bool(absorbed)
    form = f"{'sparse' if schema.sparse else 'dense'} {schema.dtype}"
    basis = ", going by a sample" * shape.is_estimate
    return f"{about}{shape.rows} rows x {width} features{levels}, {form}{basis}"


def _cluster(footprint: Footprint, planner: Planner) -> str:
    code, threads = footprint.code, footprint.threads
    size = "one process" if planner.is_one_process else f"n = {code.workers}, s = {code.stragglers}"
    return f"{size}; {code.name}; {threads} thread{'s' * (threads > 1)} on each rank"


def _reading(footprint: Footprint) -> str:
    each = footprint.held_rows * footprint.shape.stored_bytes
    text = f"{format_size(footprint.read_bytes)} in all, and {format_size(each)} on a worker"
    return text + ", of shards that the job prepares first" * footprint.shape.is_prepared_first


def _memory(footprint: Footprint, planner: Planner) -> Iterator[str]:
    worker, server = footprint.worker, footprint.server
    maps = f", of which {format_size(worker.mapped)} are mapped pages that a host's ranks share"
    maps *= worker.mapped > 0
    if planner.is_one_process:
        yield f"{format_size(worker.total + server.total - PROGRAM_BYTES)}{maps}"
    else:
        yield f"rank 0 takes {format_size(server.total)}"
        yield f"a worker takes {format_size(worker.total)}{maps}"
    if pool := planner.room.judge(footprint).pool:
        yield f"where it is tightest, {pool.describe(footprint)}"
    else:
        yield "give --memory to check that against what a rank has"


def _traffic(footprint: Footprint, planner: Planner) -> Iterator[str]:
    def describe(traffic: Traffic) -> str:
        sizes = map(format_size, traffic)
        return "rank 0 {} in and {} out, a worker {} in and {} out".format(*sizes)

    load = footprint.workload
    if planner.is_one_process:
        yield "none in one process; --workers N plans a job of N workers"
        return
    yield f"a round: {describe(footprint.traffic(load.gradient_bytes))}"
    if load.largest_sum_bytes > load.gradient_bytes:
        yield f"with a Hessian: {describe(footprint.traffic(load.largest_sum_bytes))}"


def _comparison(chosen: Footprint, same_code: list[Footprint], planner: Planner) -> list[str]:
    """Tabulate the plan, the same code with other s, and other codes with the same s."""
    stragglers = chosen.code.stragglers
    others = [other for other in same_code if other.code.stragglers != stragglers]
    others = others if len(others) <= 5 else [*others[:2], *others[-3:]]
    if not others:  # Show the price of some tolerance.
        stragglers = 1
    for name in _OTHER_CODES if stragglers else ():
        if name != chosen.code.name or not chosen.code.stragglers:
            with suppress(InputError):
                shape, load = chosen.shape, chosen.workload
                others.append(planner.footprint(shape, load, stragglers, code=CODES[name]))

    def figures(footprint: Footprint) -> tuple[float, ...]:
        shape, sent = footprint.shape, footprint.traffic(footprint.workload.gradient_bytes)
        computed = footprint.computed_share * footprint.rows * shape.stored_bytes
        return footprint.worker.total, footprint.read_bytes, computed, sent.server_in

    def row(footprint: Footprint) -> list[str]:
        code, cells = footprint.code, []
        for own, planned in zip(figures(footprint), figures(chosen), strict=True):
            change = f" ({own / planned - 1:+.0%})" * (abs(own / planned - 1) >= 0.005)
            cells.append(format_size(own) + change)
        fits = _FITS[planner.room.judge(footprint).fit] if planner.room.pools else ""
        return [f"--code {code.name} --stragglers {code.stragglers}", *cells, fits]

    heading = ["this plan, and others", "worker's memory", "read in all", "worker's pass"]
    rows = [[*heading, "into rank 0", "fits" * bool(planner.room.pools)]]
    rows += map(row, [chosen, *others])
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in rows]

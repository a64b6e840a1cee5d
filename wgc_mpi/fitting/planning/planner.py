"""Choosing an s with which a job fits its memory, or else refusing the job."""

from bisect import bisect_left
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from wgc_mpi.coding import CODES
from wgc_mpi.coding.code import GradientCode
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.partition_counts import choose_pieces, usual_partitions
from wgc_mpi.fitting.planning.footprint import PROGRAM_BYTES, Footprint
from wgc_mpi.fitting.planning.room import Fit, Pool, Room
from wgc_mpi.fitting.planning.shape import DataShape
from wgc_mpi.fitting.planning.workload import Workload
from wgc_mpi.sizes import format_size, parse_size

SMALL_BYTES = 32e6  # For a rank that needs less, no worker is asked what it has.
_MOST_WORKERS = 1 << 16  # that are ever advised


class Planner:
    """Plans the job of one context. It keeps what the ranks had before they loaded anything."""

    def __init__(self, context: Context) -> None:
        self._context, self._settings = context, context.settings
        self._warned: set[Fit] = set()
        is_remote = context.server.roster.is_remote
        self.is_one_process = context.workers == 1 and not (is_remote or self._settings.workers)

    @cached_property
    def room(self) -> Room:
        """The memory of the ranks. That of a job which is yet to be submitted may be unknown."""
        context = self._context
        if size := parse_size(self._settings.memory):
            return Room.given(size, is_one_process=self.is_one_process)
        if self._settings.workers:
            return Room()
        return Room.measured(context.server, context.scheme.stragglers)

    def footprint(
        self,
        shape: DataShape,
        workload: Workload,
        stragglers: int,
        workers: int | None = None,
        code: type[GradientCode] | None = None,
    ) -> Footprint:
        """Return what the job takes with this s, and any other workers or code."""
        context, settings = self._context, self._settings
        n, scheme = (
            workers or context.workers,
            replace(context.scheme, code=code or context.scheme.code),
        )
        k = settings.partitions or usual_partitions(context, n, shape.rows)
        each = max(int(shape.rows / settings.rho / k), 1)
        k *= choose_pieces(scheme, n, k, each, shape.schema.width, shape.row_bytes)
        rows = shape.rows / (1 if settings.resample else settings.rho) + shape.held_test_rows
        threads = int(settings.threads or (1 if settings.workers else context.server.threads))
        is_alone = self.is_one_process and workers is None
        return Footprint(shape, workload, scheme.code(n, k, stragglers), rows, threads, is_alone)

    def fit_to_memory(self, shape: DataShape) -> bool:
        """Lower the context's s until the job fits, or raise. Return whether s has changed."""
        context = self._context
        # What follows from a width that is only guessed is left until the survey has counted it.
        workload = Workload() if shape.has_unseen_levels else Workload.of(shape, context)
        first = self.footprint(shape, workload, context.scheme.stragglers)
        most = max(first.worker.total, first.server.total) - PROGRAM_BYTES
        if most < SMALL_BYTES and not self._settings.memory:
            return False
        chosen = self.choose(first)
        self.refuse_unless_fitting(chosen)
        for warning in self.warnings(first, chosen):
            context.server.console.warn(warning)
        context.scheme = replace(context.scheme, stragglers=chosen.code.stragglers)
        return chosen is not first

    def choose(self, first: Footprint) -> Footprint:
        """Return the footprint of the largest s that fits as well as any. A user's own s stays."""
        if self._settings.stragglers is not None or self.room.judge(first).fit == Fit.WHOLE:
            return first
        options = [first, *self.with_fewer_stragglers(first)]
        best = min(self.room.judge(option).fit for option in options)
        suited = [option for option in options if self.room.judge(option).fit == best]
        return suited[-1] if best >= Fit.TIGHT else suited[0]

    def with_fewer_stragglers(self, footprint: Footprint) -> list[Footprint]:
        """Return the footprints of each lower s, the largest first."""
        found = []
        for stragglers in reversed(range(footprint.code.stragglers)):
            with suppress(InputError):  # a user's code need not exist for every s
                found.append(self.footprint(footprint.shape, footprint.workload, stragglers))
        return found

    def warnings(self, first: Footprint, chosen: Footprint) -> list[str]:
        """Say that s has come down, and once that the job fits only in part."""
        found, (fit, pool) = [], self.room.judge(chosen)
        if chosen is not first and (short := self.room.judge(first).pool):
            before, now = first.code.stragglers, chosen.code.stragglers
            found.append(
                f"lowered s from {before} to {now} to save memory: with s = {before}, "
                + short.describe(first)
            )
        if pool and fit == Fit.PAGED and fit not in self._warned:
            found.append(f"rows will be read again in each round: {pool.describe(chosen)}")
        if pool and fit == Fit.TIGHT and fit not in self._warned:
            found.append(f"memory may run out: {pool.describe(chosen, with_maps=False)}")
        self._warned.add(fit)
        return found

    def refuse_unless_fitting(self, footprint: Footprint) -> None:
        """Raise an error that says what would fit, unless this does."""
        fit, pool = self.room.judge(footprint)
        if not pool or fit != Fit.NONE:
            return
        fit_alone, own_pool = self.room.without_workers().judge(footprint)
        if own_pool and fit_alone == Fit.NONE:
            cause, advice = own_pool.describe(footprint), _advice_for_server(footprint, own_pool)
        else:
            cause = f"with s = {footprint.code.stragglers}, " * (not self.is_one_process)
            cause += pool.describe(footprint, with_maps=False)
            advice = self._advice_for_workers(footprint, pool)
        override = "" if pool.is_given else ". If that is wrong, say what a rank has with --memory"
        raise InputError(f"the job does not fit in memory: {cause}. {advice}{override}")

    def _advice_for_workers(self, footprint: Footprint, pool: Pool) -> str:
        is_shared = pool.workers + pool.has_server > 1
        # Workers that share a pool may fit as they are, once rank 0 is elsewhere.
        if count := self._fewest_workers(footprint, footprint.code.workers + (not is_shared)):
            advice = f"It would fit on {count} worker{'s' * (count > 1)}"
            if is_shared:
                advice += f" with {format_size(pool.free / pool.workers + PROGRAM_BYTES)} each"
                advice += ", and rank 0 apart from them"
        else:
            rest = format_size(footprint.worker.total - footprint.held_bytes)
            advice = f"No number of workers would fit, as each needs {rest} beside its rows"
            if self._settings.partitions:
                advice += f", and holds one of the {self._settings.partitions} --partitions or more"
        lower = self.with_fewer_stragglers(footprint)
        if fitting := [other for other in lower if self.room.judge(other).fit <= Fit.PAGED]:
            advice += f". It would fit as it is with --stragglers {fitting[0].code.stragglers}"
        return advice

    def _fewest_workers(self, footprint: Footprint, least: int) -> int | None:
        """Return how many workers it takes from `least` on, if each has what one has now."""
        room, code = self.room.spread_out(), type(footprint.code)
        # A user's code need not exist in other sizes, and may take long to make in large ones.
        code = code if isinstance(self._settings.code, str) else CODES["binary"]

        def fits(workers: int) -> bool:
            shape, load, s = footprint.shape, footprint.workload, footprint.code.stragglers
            return room.judge(self.footprint(shape, load, s, workers, code)).fit <= Fit.PAGED

        low = high = least
        while not fits(high):
            low, high = high + 1, 2 * high
            if high > _MOST_WORKERS:
                return None
        return low + bisect_left(range(low, high), True, key=fits)


def _advice_for_server(footprint: Footprint, pool: Pool) -> str:
    load = footprint.workload
    advice = "That is rank 0's own need, which more workers do not lower: give it more memory"
    if pool.free <= 0:  # not even for the program
        return advice
    if load.error_bytes:
        return f"{advice}, or leave out --standard-errors"
    return f"{advice}, or use fewer features" + " or --folds" * (load.models > 1)

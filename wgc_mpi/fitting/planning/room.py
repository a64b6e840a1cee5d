"""The memory that the ranks have, and whether a fit's needs are within it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

from wgc_mpi.engine.memory import MemoryLimit, own_limits
from wgc_mpi.engine.server import Server
from wgc_mpi.fitting.planning.footprint import PROGRAM_BYTES, Footprint
from wgc_mpi.sizes import format_size

# An estimate may be a quarter too high, which alone must not turn away a job that would work.
_SURE_SHARE = 0.75
_ONE_PROCESS = "the process"


class Fit(IntEnum):
    """How well a job's needs fit, from best to worst."""

    WHOLE = 0
    PAGED = 1  # Mapped rows do not stay in memory, and are read again in each round.
    TIGHT = 2  # The estimate is above the limit, but by less than its own error.
    NONE = 3


@dataclass(frozen=True)
class Pool:
    """Memory that some ranks share, beyond what their programs have taken already."""

    source: str
    free: float
    workers: int
    has_server: bool
    place: str  # the name of one of its ranks
    counts_maps: bool = True
    is_given: bool = False  # by --memory

    def demand(self, footprint: Footprint, *, with_maps: bool = True) -> float:
        """Return what its ranks need together. They hold a mapped page only once."""
        own = self.workers * footprint.worker.own + self.has_server * footprint.server.own
        mapped = min(self.workers * footprint.worker.mapped, footprint.mapped_bytes)
        return own + mapped * (with_maps or self.counts_maps)

    def fit(self, footprint: Footprint) -> Fit:
        """Judge a job's needs against this pool."""
        if self.demand(footprint) <= self.free:
            return Fit.WHOLE
        if (needed := self.demand(footprint, with_maps=False)) <= self.free:
            return Fit.PAGED
        return Fit.TIGHT if _SURE_SHARE * needed <= self.free and not self.is_given else Fit.NONE

    def describe(self, footprint: Footprint, *, with_maps: bool = True) -> str:
        """Say who needs how much, and what there is."""
        demand = self.demand(footprint, with_maps=with_maps)
        if self.is_given:
            has = f"--memory gives it {format_size(self.free + PROGRAM_BYTES)}"
            return f"{self.place} needs about {format_size(demand + PROGRAM_BYTES)}, and {has}"
        ranks = self.workers + self.has_server
        who = f"{self.place} needs"
        if ranks > 1 and self.place != _ONE_PROCESS:
            who = f"{self.place} and {ranks - 1} more of its host's ranks together need"
        has = f"{format_size(max(self.free, 0))} is free, going by {self.source}"
        return f"{who} about {format_size(demand)} more, and {has}"


class Judgement(NamedTuple):
    """How well a job fits, and the pool in which it fits worst, if there is any."""

    fit: Fit
    pool: Pool | None


@dataclass(frozen=True)
class Room:
    """All the pools of a job. Without any, nothing is known and every job fits."""

    pools: Sequence[Pool] = ()

    @classmethod
    def given(cls, size: int, *, is_one_process: bool) -> "Room":
        """Return the room of ranks that have so many bytes each, in which maps count in full."""
        pool = Pool("--memory", size - PROGRAM_BYTES, 1, True, _ONE_PROCESS, is_given=True)
        if is_one_process:
            return cls([pool])
        server = replace(pool, workers=0, place="rank 0")
        return cls([server, replace(pool, has_server=False, place="a worker")])

    @classmethod
    def measured(cls, server: Server, stragglers: int) -> "Room":
        """Ask the ranks for their limits. A worker that is silent is not waited for."""
        roster = server.roster
        if not roster.is_remote:
            if roster.count > 1:  # Simulated workers stand for other machines.
                return cls()
            return cls([_pool([limit], 1, True, _ONE_PROCESS) for limit in own_limits()])
        sharers = defaultdict[tuple[str, str], dict[int, MemoryLimit]](dict)
        answers = {-1: own_limits(), **server.poll(own_limits, stragglers)}
        for worker, limits in sorted(answers.items()):
            for limit in limits:
                sharers[limit.source, limit.key][worker] = limit
        pools = []
        for own in sharers.values():
            first, has_server = min(own), -1 in own
            place = "rank 0" if has_server else roster.name(first)
            pools.append(_pool([*own.values()], len(own) - has_server, has_server, place))
        return cls(pools)

    def judge(self, footprint: Footprint) -> Judgement:
        """Return how the job fits the pool that suits it worst."""

        def strain(pool: Pool) -> tuple[Fit, float]:
            return pool.fit(footprint), pool.demand(footprint) / max(pool.free, 1)

        worst = max(self.pools, key=strain, default=None)
        return Judgement(worst.fit(footprint) if worst else Fit.WHOLE, worst)

    def without_workers(self) -> "Room":
        """Return the room that rank 0 would have to itself."""
        return Room(
            [replace(pool, workers=0, place="rank 0") for pool in self.pools if pool.has_server]
        )

    def spread_out(self) -> "Room":
        """Return the room of any number of workers that each have what a worker has here."""
        each = [
            replace(pool, free=pool.free / pool.workers, workers=1, has_server=False)
            for pool in self.pools
            if pool.workers
        ]
        least = {}
        for pool in sorted(each, key=lambda pool: -pool.free):
            least[pool.counts_maps] = pool
        return Room([*self.without_workers().pools, *least.values()])


def _pool(limits: Sequence[MemoryLimit], workers: int, has_server: bool, place: str) -> Pool:
    free = min(limit.free for limit in limits) - math.fsum(limit.own_use for limit in limits)
    return Pool(limits[0].source, free, workers, has_server, place, limits[0].counts_maps)

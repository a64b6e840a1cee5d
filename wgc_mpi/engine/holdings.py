"""The partitions that one worker holds, and their loading."""

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from wgc_mpi.engine.protocol import Assignment, Failure, Stage, is_local_failure
from wgc_mpi.threads import Steps, Task, side_by_side, steps_of

T = TypeVar("T")


@dataclass(frozen=True)
class Glanceable:
    """A partition's only stage, with a cheaper stand-in for when a back-up is just compared.

    What `glance` gives may be unchecked. It serves one fingerprint, and is then dropped.
    """

    load: Callable[[None, int], Any]
    glance: Callable[[], Steps[Any]]

    def __call__(self, _: None, threads: int) -> Any:
        return self.load(None, threads)


class Holdings:
    """Takes each assigned partition through its stages, at once or when it is first used.

    `attempt` runs a task, and returns a `Failure` in place of an error. A partition whose content
    is at fault is held as its failure. One that the node may be to blame for is returned, with the
    partition's number, and then nothing is held any more.
    """

    def __init__(
        self, attempt: Callable[[Task[Any]], Steps[Any]], threads: int, now: Callable[[], float]
    ) -> None:
        self._attempt, self._threads, self._now = attempt, threads, now
        self._chains: dict[int, Sequence[Stage]] = {}
        self._stages_done: dict[int, Any] = {}  # by the serial of a partition's last stage
        self._loaded: dict[int, Any] = {}  # the same, by partition
        self._under_way: dict[int, Steps[Any]] = {}  # loads whose order was cancelled
        self.usual_seconds = 0.0  # that one thread takes for all stages of a partition

    def __getitem__(self, partition: int) -> Any:
        """Return a partition's data or its `Failure`, or if it is not loaded its last stage."""
        return self._loaded.get(partition, self._chains[partition][-1].run)

    def assign(self, assignment: Assignment) -> Steps[Failure | None]:
        """Drop what is no longer needed, and then load the partitions that are not spare."""
        self.abandon_loads()
        self._chains, self._loaded, started = assignment.stages, {}, self._now()
        wanted = {stage.serial for chain in self._chains.values() for stage in chain}
        self._stages_done = {s: data for s, data in self._stages_done.items() if s in wanted}
        needed = [j for j in self._chains if j not in assignment.spare]
        failure = yield from self._load(needed)
        turns = math.ceil(len(needed) / max(self._threads, 1))
        self.usual_seconds += (self._now() - started) / max(turns, 1)
        return failure

    def ensure_loaded(
        self, partitions: Iterable[int], announce: Callable[[], T], may_glance: bool = False
    ) -> Generator[T | None, None, Failure | None]:
        """Load those of these partitions that are still spare, unless a glance will do.

        If any is spare, this first yields the result of `announce`.
        """
        if not (spare := [j for j in partitions if j not in self._loaded]):
            return None
        yield announce()
        missing = [j for j in spare if not (may_glance and isinstance(self[j], Glanceable))]
        failure = yield from self._load(missing)
        if not failure:
            yield None  # The round may have ended meanwhile.
        return failure

    def abandon_loads(self) -> None:
        """End the loads that were cut short, which may have open files and threads."""
        while self._under_way:
            self._under_way.popitem()[1].close()

    def _load(self, partitions: Sequence[int]) -> Steps[Failure | None]:
        threads_each = max(1, self._threads // max(len(partitions), 1))
        loads: list[Task[None]] = [
            partial(self._begin_or_resume, j, threads_each) for j in partitions
        ]
        yield from side_by_side(loads, self._threads)
        for j in partitions:
            if is_local_failure(outcome := self._loaded[j]):
                self.abandon_loads()
                self._loaded, self._stages_done = {}, {}
                return outcome._replace(partition=j)
        return None

    def _begin_or_resume(self, partition: int, threads: int) -> Steps[None]:
        """Go on from where a cancelled order left off, as a load may outlast many rounds."""
        task = partial(self._finish_stages, self._chains[partition], threads)
        steps = self._under_way.setdefault(partition, self._attempt(task))
        try:
            while True:
                yield next(steps)  # `yield from` would close the load with this generator
        except StopIteration as end:
            self._loaded[partition] = end.value
        del self._under_way[partition]

    def _finish_stages(self, chain: Sequence[Stage], threads: int) -> Steps[Any]:
        done = self._stages_done
        start = next((i + 1 for i, stage in enumerate(chain) if stage.serial in done), 0)
        data = done.pop(chain[start - 1].serial) if start else None
        for stage in chain[start:]:
            data = yield from steps_of(partial(stage.run, data, threads))
        done[chain[-1].serial] = data
        return data

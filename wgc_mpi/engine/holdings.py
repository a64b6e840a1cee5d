"""The partitions that one worker holds, and their loading."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from wgc_mpi.engine.protocol import Assignment, Failure, Stage, is_local_failure
from wgc_mpi.threads import Steps, Task, side_by_side, steps_of


class Holdings:
    """Takes each assigned partition through its stages, at once or when it is first used.

    `attempt` runs a task, and returns a `Failure` in place of an error. A partition whose content
    is at fault is held as its failure. One that the node may be to blame for is returned, with the
    partition's number, and then nothing is held any more.
    """

    def __init__(self, attempt: Callable[[Task[Any]], Steps[Any]], threads: int) -> None:
        self._attempt, self._threads = attempt, threads
        self._chains: dict[int, Sequence[Stage]] = {}
        self._stages_done: dict[int, Any] = {}  # by the serial of a partition's last stage
        self._loaded: dict[int, Any] = {}  # the same, by partition
        self._under_way: dict[int, Steps[Any]] = {}  # loads whose order was cancelled

    def __getitem__(self, partition: int) -> Any:
        """Return a partition's data or its `Failure`, or None if it is not loaded."""
        return self._loaded.get(partition)

    def assign(self, assignment: Assignment) -> Steps[Failure | None]:
        """Drop what is no longer needed, and then load the partitions that are not spare."""
        self.abandon_loads()
        self._chains, self._loaded = assignment.stages, {}
        wanted = {stage.serial for chain in self._chains.values() for stage in chain}
        self._stages_done = {s: data for s, data in self._stages_done.items() if s in wanted}
        needed = [j for j in self._chains if j not in assignment.spare]
        threads_each = max(1, self._threads // max(len(needed), 1))
        loads = [partial(self._load, j, threads_each) for j in needed]
        self._loaded = dict(
            zip(needed, (yield from side_by_side(loads, self._threads)), strict=True)
        )
        return self._local_failure(needed)

    def ensure_loaded(self, partitions: Iterable[int]) -> Steps[Failure | None]:
        """Load those of these partitions that are still spare.

        A load that is cut short goes on from there the next time, as it may outlast many rounds.
        """
        for j in partitions:
            if j in self._loaded:
                continue
            steps = self._under_way.setdefault(j, self._load(j, self._threads))
            try:
                while True:
                    yield next(steps)  # `yield from` would close the load with this generator
            except StopIteration as end:
                self._loaded[j] = end.value
            del self._under_way[j]
            if failure := self._local_failure([j]):
                return failure
            yield
        return None

    def abandon_loads(self) -> None:
        """End the loads that were cut short, which may have open files and threads."""
        while self._under_way:
            self._under_way.popitem()[1].close()

    def _load(self, partition: int, threads: int) -> Steps[Any]:
        return self._attempt(partial(self._finish_stages, self._chains[partition], threads))

    def _finish_stages(self, chain: Sequence[Stage], threads: int) -> Steps[Any]:
        done = self._stages_done
        start = next((i + 1 for i, stage in enumerate(chain) if stage.serial in done), 0)
        data = done.pop(chain[start - 1].serial) if start else None
        for stage in chain[start:]:
            data = yield from steps_of(partial(stage.run, data, threads))
        done[chain[-1].serial] = data
        return data

    def _local_failure(self, partitions: Iterable[int]) -> Failure | None:
        for j in partitions:
            if is_local_failure(outcome := self._loaded[j]):
                self.abandon_loads()
                self._loaded, self._stages_done = {}, {}
                return outcome._replace(partition=j)
        return None

"""What all rounds over placed partitions have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.engine.placement import Lineup
from wgc_mpi.engine.protocol import SIZE
from wgc_mpi.engine.roster import Replies, Roster
from wgc_mpi.engine.statistic import unequal_shapes
from wgc_mpi.rows import Array

_NOBODY = np.empty(0, np.int64)


class Timings(NamedTuple):
    """For each of some workers."""

    workers: Array = _NOBODY
    seconds: Array = _NOBODY  # from its tasks to their answers
    compute_seconds: Array = _NOBODY
    shares: Array = _NOBODY  # that it computed, where a share is an nth of the partitions


@dataclass
class RoundRecord:
    seconds: float = 0.0
    decode_seconds: float = 0.0
    residual: float = 0.0
    error_bound: float = 0.0
    replied: Timings = Timings()  # noqa: RUF009
    # By worker, the seconds from a task to its answer, for those that came in and were dropped.
    late: dict[int, float] = field(default_factory=dict)

    @property
    def compute_seconds(self) -> float:
        """Of the busiest worker whose reply was used."""
        return max(self.replied.compute_seconds.tolist(), default=0.0)


class Question(NamedTuple):
    round_id: int
    argument: Array
    lineup: Lineup
    roster: Roster
    give: Callable[[Array, memoryview], None]  # an order to idle workers
    asked_at: float


class Round(ABC):
    total: Any  # once it is complete
    doubted: Array | None = None  # for each worker, whether it is of no more use in this round

    def __init__(self, question: Question) -> None:
        self.question, self.record = question, RoundRecord()
        self.deadline = math.inf  # for the next `advance`, should nothing come in
        self.is_lost = False  # whether it has to be asked again in another way

    @abstractmethod
    def employ(self, workers: Array, now: float) -> None:
        """These are idle, and have not answered in this round."""

    @abstractmethod
    def accept(self, replies: Replies) -> None:
        """Final answers."""

    def note(self, replies: Replies) -> None:  # noqa: B027
        """Words from workers that go on with their tasks."""

    @abstractmethod
    def advance(self, now: float) -> bool:
        """Act on what has come in and on the time, and say whether the round is complete."""

    def drags_at(self, last_arrival: float, missing: int) -> float:
        asked_at, are_few = self.question.asked_at, missing <= self.question.lineup.code.stragglers
        return asked_at + lull_end(last_arrival - asked_at, are_few)


def lull_end(last_arrival: Any, are_few: bool) -> Any:
    """When a silence shows stragglers. With more than s missing, the work may just be long."""
    return 1.3 * last_arrival + 1e-3 if are_few else 2 * last_arrival + 1e-2


def shape_of(replies: Replies, parts: int = 1) -> tuple[int, ...]:
    """Of their results, which must agree. A flat one comes without an attachment."""
    sizes = replies.headers[:, SIZE].tolist()
    if not replies.attachments and sizes.count(sizes[0]) == len(sizes):
        return (int(sizes[0]) // parts,)
    shapes = [
        replies.attachments.get(worker, (int(size) // parts,))
        for worker, size in zip(replies.workers.tolist(), sizes, strict=True)
    ]
    if len(set(shapes)) > 1:
        raise unequal_shapes(shapes)
    return shapes[0]

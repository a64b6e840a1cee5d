"""Which partitions of a collected round were handed out, and which are in."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wgc_mpi.coding.code import GradientCode
from wgc_mpi.engine.protocol import Failure


class InOrder:
    """Passes numbered results on in the order of their numbers, whoever sent them and whenever.

    So totals are the same bit for bit, and of several failures it is always the first that shows.
    """

    def __init__(self, consume: Callable[[Any], None]) -> None:
        self._consume = consume
        self._early: dict[int, Any] = {}
        self.passed = 0

    def __contains__(self, number: int) -> bool:
        return number < self.passed or number in self._early

    def enter(self, number: int, result: Any) -> None:
        self._early[number] = result
        while self.passed in self._early:
            if isinstance(result := self._early.pop(self.passed), Failure):
                raise result.error
            self._consume(result)
            self.passed += 1


class Ledger:
    def __init__(self, code: GradientCode, merge: Callable[[Any, Any], Any]) -> None:
        self._code, self._merge = code, merge
        self._copies = np.zeros(code.partitions)  # infinite once a partition is in
        self._most_copies = 1
        self._results = InOrder(self._add)
        self.total: Any = None

    @property
    def complete(self) -> bool:
        return self._results.passed == self._code.partitions

    def claim_own(self, worker: int) -> bool:
        """Hand a worker all the partitions it owns, unless others have started on them."""
        share = self._code.shares[worker]
        owned = share.partitions[: share.owned]
        if not share.owned or np.count_nonzero(self._copies[owned]):
            return False
        self._copies[owned] = 1
        return True

    def claim_backup(self, worker: int) -> int | None:
        """Hand a worker the partition that is most in want of one, if any is."""
        held = self._code.shares[worker].partitions
        if not len(held):
            return None
        partition = int(held[self._copies[held].argmin()])
        if self._copies[partition] >= self._most_copies:
            return None
        self._copies[partition] += 1
        return partition

    def allow_another_copy(self) -> None:
        self._most_copies += 1

    def enter(self, partition: int, result: Any) -> bool:
        """Take a result, which must not change afterwards, and say whether it was new."""
        if partition in self._results:
            return False
        self._copies[partition] = np.inf
        self._results.enter(partition, result)
        return True

    def _add(self, result: Any) -> None:
        self.total = self._merge(self.total, result) if self._results.passed else result

"""Results that arrive in any order, passed on in the order of their numbers."""

from collections.abc import Callable
from typing import Any

from wgc_mpi.engine.protocol import Failure


class InOrder:
    """Passes numbered results to `consume` in their order, whoever sent them and whenever.

    So totals are the same bit for bit, and of several failures it is always the first that shows.
    """

    def __init__(self, consume: Callable[[Any], object]) -> None:
        self._consume = consume
        self._early: dict[int, Any] = {}
        self.passed = 0

    def enter(self, number: int, result: Any) -> None:
        """Take a result that was not entered before. A `Failure` is raised when its turn comes."""
        self._early[number] = result
        while self.passed in self._early:
            if isinstance(result := self._early.pop(self.passed), Failure):
                raise result.error
            self._consume(result)
            self.passed += 1

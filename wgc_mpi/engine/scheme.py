"""How partitions are placed and stragglers are met."""

import math
from dataclasses import dataclass
from numbers import Integral

from wgc_mpi.coding.code import GradientCode
from wgc_mpi.engine.delays import Delays
from wgc_mpi.errors import InputError

# A worker holds s + 1 shares, so an s that grew with n would undo the gain of more workers.
_MOST_BY_DEFAULT = 5


@dataclass(frozen=True)
class Scheme:
    """The code, its s, and the settings that say how long to wait for workers."""

    code: type[GradientCode]
    stragglers: int
    earliest: bool = False
    worker_timeout: float = 60.0
    delays: Delays = Delays()  # noqa: RUF009


def check_counts(least: int, **counts: object) -> None:
    """Raise unless each of a user's arguments is a whole number of at least `least`."""
    for name, count in counts.items():
        if not (isinstance(count, Integral) and int(count) >= least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {count!r}")


def choose_stragglers(code: type[GradientCode], wanted: int | None, workers: int, name: str) -> int:
    """Return s, by default a tenth of the workers and at most 5. Errors call it `name`."""
    if code.waits_for_all:
        return 0
    if wanted is None:
        return min(math.ceil(workers / 10), _MOST_BY_DEFAULT, workers - 1)
    if wanted >= workers:
        raise InputError(
            f"{name} {wanted} must be below the number of workers, which is {workers}: "
            f"rank 0 is the server, so start at least {wanted + 2} ranks"
        )
    return wanted

"""How partitions are placed and stragglers are met."""

import math
from dataclasses import dataclass

from wgc_mpi.coding import CODES
from wgc_mpi.coding.code import Code
from wgc_mpi.engine.delays import Delays
from wgc_mpi.errors import InputError


@dataclass(frozen=True)
class Scheme:
    code: type[Code]
    stragglers: int
    earliest: bool = False
    worker_timeout: float = 60.0
    delays: Delays = Delays()  # noqa: RUF009


def choose_stragglers(code: str, wanted: int | None, workers: int, name: str) -> int:
    """By default a tenth of the workers. `name` is what the user calls the setting."""
    if CODES[code].waits_for_all:
        return 0
    if wanted is None:
        return min(math.ceil(workers / 10), workers - 1)
    if wanted >= workers:
        raise InputError(
            f"{name} {wanted} must be below the number of workers, which is {workers}: "
            f"rank 0 is the server, so start at least {wanted + 2} ranks"
        )
    return wanted

"""The memory, reading and traffic of a fit on so many workers under one scheme.

The factors here are measured ones: `benchmarks/memory_plan.py` compares the result with real peaks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wgc_mpi.coding.code import GradientCode
from wgc_mpi.engine.relay.limits import least_large_bytes
from wgc_mpi.fitting.planning.shape import DataShape
from wgc_mpi.fitting.planning.workload import Workload
from wgc_mpi.readers.limits import PIECE_BYTES

PROGRAM_BYTES = 60e6  # of a rank that has started and loaded nothing
_PARSER_BYTES = 40e6  # of Arrow's libraries
_PREPARING_BYTES = 200e6  # for each thread that writes shards
_LEVEL_BYTES = 150  # for a level's name and its place in an index
_SOLVER_VECTORS, _WORKER_VECTORS = 40, 8  # each as long as the coefficients
# Rank 0's memory for a factored Hessian, as a multiple of its size in a sum. That of dense rows
# with one output is mostly kept in float32.
_FACTORED, _FACTORED_DENSE = 4, 2
_INVERTED = 7  # the matrices of P x P numbers that standard errors take


class Need(NamedTuple):
    """The bytes that a rank takes beyond `PROGRAM_BYTES`."""

    own: float
    mapped: float = 0.0  # Ranks of one host share these pages, and the system can evict them.

    @property
    def total(self) -> float:
        """All that the rank holds, with the program."""
        return PROGRAM_BYTES + self.own + self.mapped


class Traffic(NamedTuple):
    """The bytes through the links of rank 0 and of a worker in one round."""

    server_in: float
    server_out: float
    worker_in: float
    worker_out: float


@dataclass(frozen=True)
class Footprint:
    """What a fit takes under one code. A worker's figures are those of the fullest one."""

    shape: DataShape
    workload: Workload
    code: GradientCode
    rows: float  # that are held, in one copy
    threads: int  # of each rank
    is_one_process: bool = False  # which is both rank 0 and the worker

    @property
    def held_rows(self) -> float:
        """The number of rows on a worker."""
        return self.rows * int(self.code.held.max()) / self.code.partitions

    @property
    def held_bytes(self) -> float:
        """The size of those rows, copied or mapped."""
        return self.held_rows * (self.shape.copied_bytes + self.shape.mapped_bytes)

    @property
    def copies(self) -> float:
        """How many workers hold a row, on average."""
        return int(self.code.held.sum()) / self.code.partitions

    @property
    def computed_share(self) -> float:
        """The share of the rows that a worker goes through in a round without stragglers."""
        return int(self.code.loads.max()) / self.code.partitions

    @property
    def read_bytes(self) -> float:
        """What all workers read together."""
        return self.copies * self.rows * self.shape.stored_bytes

    @property
    def mapped_bytes(self) -> float:
        """The size of all rows that are mapped, in one copy."""
        return self.rows * self.shape.mapped_bytes

    @property
    def worker(self) -> Need:
        """A worker's peak: its rows, and the larger of its buffers for reading and for sums."""
        shape, load, rows = self.shape, self.workload, self.held_rows
        copied = rows * shape.copied_bytes
        reading = min(copied, PIECE_BYTES * self.threads)
        summing = (2 + self._parts) * load.largest_sum_bytes
        summing += (_WORKER_VECTORS + self.threads) * load.gradient_bytes
        own = max(copied + max(reading, summing), self._preparing)
        return Need(own + self._parser, rows * shape.mapped_bytes)

    @property
    def server(self) -> Need:
        """Rank 0's peak: the solver's vectors, a sample of the rows, the sums and the matrices."""
        load = self.workload
        factor = _FACTORED if self.shape.schema.sparse or load.outputs > 1 else _FACTORED_DENSE
        fitting = factor * max(load.hessian_bytes * load.models, load.sample_hessian_bytes)
        errors = _INVERTED * 8 * load.parameters**2 + load.error_bytes if load.error_bytes else 0
        own = _SOLVER_VECTORS * load.gradient_bytes + 2 * load.sample_bytes + max(fitting, errors)
        if self.is_one_process:  # What both sides need is in the worker's figure.
            return Need(own)
        own += self.traffic(load.largest_sum_bytes).server_in
        return Need(max(own, self._preparing) + self._parser)

    def traffic(self, sum_bytes: float) -> Traffic:
        """Return the traffic of a round whose sum has this size.

        A large message passes rank 0 once, and workers relay it. A small one goes straight.
        """
        n, argument = self.code.workers, self.workload.gradient_bytes
        reply, large = sum_bytes * self._parts, least_large_bytes(n)
        spread = (argument, argument) if argument >= large else (n * argument, 0)
        if sum_bytes >= large:
            return Traffic(sum_bytes, spread[0], argument + sum_bytes, spread[1] + sum_bytes)
        return Traffic(n * reply, spread[0], argument, spread[1] + reply)

    @property
    def _parts(self) -> int:
        return 2 if np.iscomplexobj(self.code.coefficients) else 1

    @property
    def _parser(self) -> float:
        levels = sum(self.shape.levels.values())
        return _PARSER_BYTES * self.shape.is_parsed + _LEVEL_BYTES * levels

    @property
    def _preparing(self) -> float:
        size = self.shape.rows * self.shape.stored_bytes * self.shape.is_prepared_first
        return min(size, _PREPARING_BYTES * min(self.threads, 4))

"""A worker: holds its partitions, and answers one order at a time."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from wgc_mpi.cluster import protocol
from wgc_mpi.cluster.protocol import REPLY_HEADER, Assignment
from wgc_mpi.dataset.store import Dataset
from wgc_mpi.errors import InputError, WgcError, crash_report
from wgc_mpi.model.kernel import Kernel, best_kernel, bind_kernel
from wgc_mpi.model.losses import BUILT_IN, Loss
from wgc_mpi.rows import Array

# What a worker asks of its transport: send this reply; sleep so many seconds; or, with None, look
# whether the order still stands. A reply's memory is reused after the next step.
Step: TypeAlias = Array | float | None

_SCRATCH_ENTRIES = 1 << 17


@dataclass(frozen=True)
class _Partition:
    kernel: Kernel
    weight: float
    rows: int


class Worker:
    def __init__(self, rank: int, loss: Loss | None = None) -> None:
        self._rank, self._custom_loss = rank, loss
        self._partitions: dict[int, _Partition] = {}
        self._round = 0
        self.rows_processed = 0
        self.heartbeat_seconds = np.inf

    def answer(self, order: Array, attachment: Any) -> Iterator[Step]:
        """Carry out an assignment or a task. To give up, drop the iterator after a None."""
        kind, round_id, subject = map(int, order[: protocol.ORDER_HEADER].tolist())
        try:
            if kind == protocol.ASSIGN:
                yield from self._load(attachment)
                return
            is_new, self._round = round_id != self._round, round_id
            if is_new and (seconds := self._assignment.job.delays.seconds(self._rank, round_id)):
                yield float(seconds)
            theta = order[protocol.ORDER_HEADER :]
            yield from self._sum(theta) if kind == protocol.SUM else self._itemize(theta, subject)
        except WgcError as error:
            yield self._failure(error)
        except Exception:
            yield self._failure(crash_report(self._rank))

    def note(self, kind: int, subject: int = 0) -> Array:
        """A reply without a payload."""
        return self._stamp(np.empty(REPLY_HEADER), kind, subject, 0.0)

    def _load(self, assignment: Assignment) -> Iterator[Step]:
        job = assignment.job
        self.heartbeat_seconds = job.heartbeat_seconds
        dataset, loss = Dataset(job.dataset), self._custom_loss or BUILT_IN[job.loss]
        if dataset.manifest.fingerprint != job.fingerprint:
            raise InputError(
                f"rank {self._rank} finds another dataset at {job.dataset} than rank 0"
            )
        self._held = [holding.partition for holding in assignment.holdings]
        self._partitions = {j: self._partitions[j] for j in self._held if j in self._partitions}
        for holding in assignment.holdings:
            if holding.partition not in self._partitions:
                selection = dataset.select(holding.block)
                batch = dataset.allocate(selection)
                yield from dataset.fill(batch, selection, classes=job.classes)
                kernel = bind_kernel(batch, loss)
                self._partitions[holding.partition] = _Partition(kernel, holding.weight, len(batch))
        self._assignment = assignment
        self._make_buffers(job.parameters + 1, assignment.coefficients)
        yield self.note(protocol.READY, best_kernel(loss) != "numpy")

    def _make_buffers(self, size: int, coefficients: Array) -> None:
        self._size, self._scratch = size, None
        if np.iscomplexobj(coefficients):
            at_once = max(1, min(len(coefficients), _SCRATCH_ENTRIES // size))
            self._scratch = np.empty((at_once, size))
            self._real_and_imaginary = np.stack([coefficients.real, coefficients.imag])
        self._reply = np.empty(REPLY_HEADER + size * (1 if self._scratch is None else 2))

    def _sum(self, theta: Array) -> Iterator[Step]:
        """sum_j B[i, j] * weight_j * g_j; if complex, its real part and then the imaginary."""
        started, total = time.perf_counter(), self._reply[REPLY_HEADER:]
        total.fill(0)
        if self._scratch is None:
            for j, coefficient in zip(self._held, self._assignment.coefficients, strict=True):
                yield None
                self._accumulate(j, theta, total, coefficient)
        else:
            # Complex arithmetic on each row is several times slower, so partitions stay real.
            for first in range(0, len(self._held), len(self._scratch)):
                group = self._held[first : first + len(self._scratch)]
                gradients = self._scratch[: len(group)]
                gradients.fill(0)
                for j, gradient in zip(group, gradients, strict=True):
                    yield None
                    self._accumulate(j, theta, gradient, 1.0)
                coefficients = self._real_and_imaginary[:, first : first + len(group)]
                with np.errstate(over="ignore", invalid="ignore"):
                    total += coefficients.dot(gradients).ravel()
        yield self._stamp(self._reply, protocol.RESULT, 0, time.perf_counter() - started)

    def _itemize(self, theta: Array, subject: int) -> Iterator[Step]:
        own = self._held[: self._assignment.owned]
        partitions = own if subject == protocol.OWN_PARTITIONS else [subject]
        reply = self._reply[: REPLY_HEADER + self._size]
        for j in partitions:
            yield None
            started = time.perf_counter()
            reply.fill(0)
            self._accumulate(j, theta, reply[REPLY_HEADER:], 1.0)
            kind = protocol.RESULT if j == partitions[-1] else protocol.ITEM
            yield self._stamp(reply, kind, j, time.perf_counter() - started)

    def _accumulate(self, j: int, theta: Array, out: Array, coefficient: float) -> None:
        partition = self._partitions[j]
        partition.kernel(theta, out, coefficient * partition.weight)
        self.rows_processed += partition.rows

    def _stamp(self, reply: Array, kind: int, subject: int, seconds: float) -> Array:
        reply[:REPLY_HEADER] = kind, self._round, subject, seconds, self.rows_processed, 0
        return reply

    def _failure(self, error: WgcError) -> Array:
        header = self.note(protocol.FAILED, error.exit_status)
        return np.concatenate([header, protocol.pack_text(str(error))])

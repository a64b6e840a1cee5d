"""A worker: holds its partitions, and answers one order at a time.

Where ranks share a core, each task starts with cold caches and a NumPy call costs as much as a
message. So tasks use only memory views and kernels that were made beforehand.
"""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wgc_mpi.cluster import protocol
from wgc_mpi.cluster.protocol import ORDER_HEADER, REPLY_HEADER, Assignment, stamp_reply
from wgc_mpi.dataset.store import Dataset
from wgc_mpi.errors import InputError, WgcError, crash_report
from wgc_mpi.model.kernel import Kernel, best_kernel, bind_kernel
from wgc_mpi.model.losses import BUILT_IN, Loss
from wgc_mpi.rows import Array, Batch, stored_values

# What a worker asks of its transport: send this reply; sleep so many seconds; or, with None, look
# whether the order still stands. A reply's memory is reused after the next step.
Step: TypeAlias = memoryview | float | None


class _Work(NamedTuple):
    kernel: Kernel
    rows: int


class Worker:
    """Partitions that store under `stint` values between them are summed without a look up."""

    def __init__(self, rank: int, loss: Loss | None = None, stint: int = 1 << 18) -> None:
        self._rank, self._custom_loss, self._stint = rank, loss, stint
        self._batches: dict[int, Batch] = {}
        self._round = 0
        self.rows_processed = 0
        self.heartbeat_seconds = np.inf

    def answer(self, order: memoryview, attachment: Any) -> Iterator[Step]:
        """Carry out an assignment or a task. To give up, drop the iterator after a None."""
        kind, round_id = order[0], order[1]
        try:
            if kind == protocol.ASSIGN:
                yield from self._load(attachment)
                return
            is_new, self._round = round_id != self._round, round_id
            if self._delays and is_new:
                yield float(self._delays.seconds(self._rank, int(round_id)))
                yield None
            theta = order[ORDER_HEADER:]
            yield from self._sum(theta) if kind == protocol.SUM else self._itemize(theta, order[2])
        except WgcError as error:
            yield self._failure(error)
        except Exception:
            yield self._failure(crash_report(self._rank))

    def note(self, kind: int, subject: int = 0, text: str | None = None) -> memoryview:
        """A reply without a gradient."""
        payload = np.empty(0) if text is None else protocol.pack_text(text)
        reply = np.concatenate([np.empty(REPLY_HEADER), payload]).data
        stamp_reply(reply, 0, kind, self._round, subject, 0, self.rows_processed)
        return reply

    def _load(self, assignment: Assignment) -> Iterator[Step]:
        job = assignment.job
        self.heartbeat_seconds = job.heartbeat_seconds
        self._delays = job.delays if job.delays.affects(self._rank) else None
        dataset, loss = Dataset(job.dataset), self._custom_loss or BUILT_IN[job.loss]
        if dataset.manifest.fingerprint != job.fingerprint:
            raise InputError(
                f"rank {self._rank} finds another dataset at {job.dataset} than rank 0"
            )
        held = [holding.partition for holding in assignment.holdings]
        self._owned = held[: assignment.owned]
        # Kernels hold on to their rows, which must go before the new ones come.
        self._items: dict[int, _Work] = {}
        self._stints: list[_Work] = []
        self._batches = {j: self._batches[j] for j in held if j in self._batches}
        for holding in assignment.holdings:
            if holding.partition not in self._batches:
                selection = dataset.select(holding.block)
                batch = dataset.allocate(selection)
                yield from dataset.fill(batch, selection, classes=job.classes)
                self._batches[holding.partition] = batch
        self._plan_work(held, assignment, loss)
        yield self.note(protocol.READY, best_kernel(loss) != "numpy")

    def _plan_work(self, held: list[int], assignment: Assignment, loss: Loss) -> None:
        def bind(partitions: list[int], scales: Array) -> _Work:
            batches = [self._batches[j] for j in partitions]
            return _Work(bind_kernel(batches, loss, scales), sum(map(len, batches)))

        weights = np.array([holding.weight for holding in assignment.holdings])
        scales, size = assignment.coefficients * weights, assignment.job.parameters + 1
        first = values = 0
        for i, j in enumerate(held):
            self._items[j] = bind([j], weights[i])
            values += stored_values(self._batches[j].rows).size + size
            if values >= self._stint or j == held[-1]:
                self._stints.append(bind(held[first : i + 1], scales[first : i + 1]))
                first, values = i + 1, 0
        self._stints = self._stints or [bind([], scales)]
        self._reply = np.empty(REPLY_HEADER + size * (2 if np.iscomplexobj(scales) else 1)).data
        self._item_reply = self._reply[: REPLY_HEADER + size]

    def _sum(self, theta: memoryview) -> Iterator[Step]:
        """sum_j B[i, j] * weight_j * g_j"""
        started, reply, add = time.perf_counter(), self._reply, False
        for kernel, rows in self._stints:
            if add:
                yield None
            kernel(theta, reply[REPLY_HEADER:], add)
            self.rows_processed += rows
            add = True
        seconds = time.perf_counter() - started
        stamp_reply(reply, 0, protocol.RESULT, self._round, 0, seconds, self.rows_processed)
        yield reply

    def _itemize(self, theta: memoryview, subject: float) -> Iterator[Step]:
        partitions = self._owned if subject == protocol.OWN_PARTITIONS else [int(subject)]
        for j in partitions:
            started, reply, (kernel, rows) = time.perf_counter(), self._item_reply, self._items[j]
            kernel(theta, reply[REPLY_HEADER:])
            self.rows_processed += rows
            kind = protocol.RESULT if j == partitions[-1] else protocol.ITEM
            seconds = time.perf_counter() - started
            stamp_reply(reply, 0, kind, self._round, j, seconds, self.rows_processed)
            yield reply
            if kind == protocol.ITEM:
                yield None

    def _failure(self, error: WgcError) -> memoryview:
        return self.note(protocol.FAILED, error.exit_status, str(error))

"""Rows that lie spread over the ranks, for the fits that pick blocks by their leverage."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from wgc_mpi.dataset.dataset import Blocks, Classes
from wgc_mpi.dataset.encoded_rows import EncodedRows, Encoding
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.partitioning import Partitioning, Stage
from wgc_mpi.dataset.ranked import RankedArrays, partition_of, take_rows
from wgc_mpi.dataset.survey import Survey, survey
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.supply import Parcel, Store, Supply
from wgc_mpi.glm.partition import Partition
from wgc_mpi.native import kernel_problem
from wgc_mpi.readers.local_rows import ask_homes
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.splits import Split
from wgc_mpi.rows import Array, Batch, join_batches, run_starts
from wgc_mpi.threads import Steps, Task, run_stages

_SAMPLE_PATIENCE_SECONDS = 5.0  # for rows that serve only to check the result


class AtHome(Partitioning):
    """Each rank's rows are one partition, which only that rank reads, anew for each pass."""

    def __init__(self, inputs: Inputs, server: Server, timeout: float) -> None:
        readers: Sequence[Any] = inputs.readers
        splits = [[Split(reader, n, reader.extent.whole)] for n, reader in enumerate(readers)]
        super().__init__(inputs, splits, server)
        self.homes, self._timeout = [reader.home for reader in readers], timeout
        self._chains: list[list[Stage]] = [[rows.open] for rows in self._rows]

    def refine(self, stages: Sequence[Stage]) -> None:
        self._chains = [[*chain, stage] for chain, stage in zip(self._chains, stages, strict=True)]

    def each(self, function: Stage, consume: Callable[[Any], object]) -> None:
        tasks: list[Task[Any]] = [partial(run_stages, [*chain, function]) for chain in self._chains]
        results = ask_homes(self.server, dict(zip(self.homes, tasks, strict=True)), self._timeout)
        for home in self.homes:
            consume(results.pop(home))


class RankedLocalRows(RankedArrays):
    """Each rank scores its own rows, and sends those of the chosen blocks to their holders.

    Rank 0 keeps two numbers for each row.
    """

    def __init__(
        self, inputs: Inputs, layout: Layout, server: Server, store: Store, timeout: float
    ) -> None:
        self._store, self._timeout = store, timeout
        super().__init__(inputs, layout, server)

    def _survey(self, inputs: Inputs, layout: Layout, server: Server) -> Survey:
        cut = partial(AtHome, server=server, timeout=self._timeout)
        surveyed = survey(inputs, layout, cut, server.console)
        readers: Sequence[Any] = inputs.readers
        self._inputs = {r.home: replace(inputs, readers=[r], supply=None) for r in readers}
        counts: list[int] = []
        surveyed.partitioning.each(_count_kept_rows, counts.append)
        self._starts = run_starts(counts)
        return surveyed

    def place(self, server: Server, blocks: Blocks, scheme: Scheme, classes: Classes) -> None:
        store, own_rows, needs, loads = self._store, dict[Parcel, Array](), [], []
        for j, (rows, tests) in enumerate(self._rows_of(blocks)):
            parcels = {Parcel(home, j): own for home, own in self._by_home(rows).items()}
            own_rows |= parcels
            needs.append(list(parcels))
            loads.append(partial(_load, store, needs[-1], classes, rows, tests))

        def packer(parcels: Sequence[Parcel]) -> Task[Sequence[Any]]:
            inputs = self._inputs[parcels[0].home]
            return partial(_take_each, inputs, self._encoding, [own_rows[p] for p in parcels])

        supply = Supply(server, store, needs, packer, self._timeout)
        server.place(loads, scheme, kernel_problem, supply)

    def _take_sample(
        self, server: Server, rows: Array, weights: Array, chances: Array
    ) -> list[Batch]:
        """Take rows from their holders, and those of blocks that were left out from their homes."""
        parts: list[tuple[Array, Batch]] = server.collect(partial(_rows_among, rows), operator.add)
        others = self._by_home(np.setdiff1d(rows, np.concatenate([own for own, _ in parts])))
        tasks: dict[int, Task[Batch]] = {
            home: partial(take_rows, self._inputs[home], self._encoding, own)
            for home, own in others.items()
        }
        taken = server.ask_each(tasks, min(self._timeout, _SAMPLE_PATIENCE_SECONDS))
        starts = dict(zip(self._inputs, self._starts, strict=False))
        parts += [(starts[home] + others[home], batch) for home, batch in taken.items()]
        if silent := ", ".join(map(str, sorted(tasks.keys() - taken.keys()))):
            server.console.warn(f"the check of the sample lacks rows of rank {silent}")
        found, firsts = np.unique(np.concatenate([own for own, _ in parts]), return_index=True)
        batch, places = (
            join_batches([batch for _, batch in parts])[firsts],
            rows.searchsorted(found),
        )
        return [batch.with_sides(weights=weights[places], chances=chances[places])]

    def _by_home(self, rows: Array) -> dict[int, Array]:
        """Split ascending numbers of rows into those of each rank, counted from its first."""
        parts = np.split(rows, rows.searchsorted(self._starts[1:-1]))
        each = zip(self._inputs, parts, self._starts, strict=False)
        return {home: own - start for home, own, start in each if len(own)}


def _count_kept_rows(rows: EncodedRows, threads: int) -> int:
    return sum(place.rows for place in rows.places.values())


def _take_each(inputs: Inputs, encoding: Encoding, lists: Sequence[Array]) -> Steps[list[Batch]]:
    """Return the rows of each list, from one pass over this rank's rows."""
    batch = yield from take_rows(inputs, encoding, every := np.unique(np.concatenate(lists)))
    return [batch[every.searchsorted(rows)] for rows in lists]


@dataclass(frozen=True, kw_only=True)
class _SentPartition(Partition):
    stored: Batch  # with its targets as they are stored, and not as class numbers
    numbers: Array  # of its rows


def _load(
    store: Store,
    parcels: Sequence[Parcel],
    classes: Classes,
    rows: Array,
    tests: Array,
    _: None,
    threads: int,
) -> Partition:
    batch = join_batches([store.open(parcel) for parcel in parcels])
    plain = partition_of(batch.with_class_numbers(classes), rows, tests)
    return _SentPartition(**vars(plain), stored=batch, numbers=rows)


def _rows_among(
    wanted: Array, partition: _SentPartition, threads: int
) -> list[tuple[Array, Batch]]:
    is_wanted = np.isin(partition.numbers, wanted)
    return [(partition.numbers[is_wanted], partition.stored[is_wanted])]

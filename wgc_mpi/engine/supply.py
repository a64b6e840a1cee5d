"""Bringing data that lies in the ranks' own memory to the workers that are to hold it.

It travels in parcels. Each has a home, the rank that can pack it. Any rank that has received a
parcel can pass it on, so after a rebuild one living holder is enough.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wgc_mpi.engine.placement import Lineup
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import StoppedEarly, Unreadable
from wgc_mpi.threads import Steps, Task, steps_of

if TYPE_CHECKING:
    from wgc_mpi.engine.transports.mpi.courier import Courier, Routes

_serials = itertools.count()


class Parcel(NamedTuple):
    """The name of some data: its home's rank, and what tells it from that rank's other parcels."""

    home: int
    label: Any


# Given some parcels of one home, this returns the task that makes their contents there.
Packer = Callable[[Sequence[Parcel]], Task[Sequence[Any]]]


class Store:
    """The parcels that one rank has. It is a resident, so a task finds that of its own rank."""

    def __init__(self, courier: Courier) -> None:
        self.courier, self.parcels = courier, dict[Parcel, Any]()

    def open(self, parcel: Parcel) -> Any:
        """Return a parcel's content, or raise if this rank does not have it."""
        if parcel not in self.parcels:
            raise Unreadable(f"it was not sent these rows of rank {parcel.home}")
        return self.parcels[parcel]


class Supply:
    """Rank 0's record of who has which parcel. Call it to provide for a line-up's members.

    `needs` lists the parcels of each partition.
    """

    def __init__(
        self,
        server: Server,
        store: Store,
        needs: Sequence[Sequence[Parcel]],
        packer: Packer,
        timeout: float,
    ) -> None:
        self._server, self._store, self._needs, self._packer = server, store, needs, packer
        self._timeout, self._keepers = timeout, defaultdict[Parcel, set[int]](set)

    def __call__(self, lineup: Lineup) -> None:
        roster = self._server.roster
        wanted = {
            worker + 1: [p for j in lineup.share_of(worker).partitions for p in self._needs[j]]
            for worker in lineup.members.tolist()
        }
        living = self._living()
        while lacking := self._lacking(wanted, living):
            self._deliver(lacking, living)
            before, living = living, living & self._living()
            # Those who have waited for a lost sender get another try.
            for rank in self._lacking(wanted, before - living or living):
                if not roster.is_lost[rank - 1]:
                    roster.bar(rank - 1, "has not received its rows")
                living.discard(rank)
        self._choose_senders([parcel for own in self._needs for parcel in own], living)

    def _living(self) -> set[int]:
        is_stuck = self._server.roster.find_stuck(self._server.now(), self._timeout)
        return {0, *(np.flatnonzero(~is_stuck) + 1).tolist()}

    def _lacking(self, wanted: Routes, ranks: set[int]) -> dict[int, list[Any]]:
        keepers: Any = self._keepers
        lists = {r: [p for p in wanted.get(r, ()) if r not in keepers[p]] for r in sorted(ranks)}
        return {rank: parcels for rank, parcels in lists.items() if parcels}

    def _choose_senders(self, parcels: Sequence[Parcel], living: set[int]) -> list[int]:
        """Return a living rank that has each parcel or can pack it, or else stop the fit."""
        senders = [
            min(self._keepers[parcel] & living or {parcel.home} & living, default=-1)
            for parcel in parcels
        ]
        if homes := {p.home for p, sender in zip(parcels, senders, strict=True) if sender < 0}:
            raise rows_lost(self._server, sorted(homes))
        return senders

    def _deliver(self, lacking: Mapping[int, Sequence[Parcel]], living: set[int]) -> None:
        """Have the homes pack, and then the ranks exchange.

        As all wait for the packing, a fault in the data leaves no message half sent.
        """
        to_pack = defaultdict[int, dict[Parcel, None]](dict)
        outgoing, incoming = (defaultdict[int, Any](partial(defaultdict, list)) for _ in range(2))
        for rank, parcels in lacking.items():
            for parcel, sender in zip(parcels, self._choose_senders(parcels, living), strict=True):
                if sender not in self._keepers[parcel]:
                    to_pack[sender][parcel] = None
                if sender != rank:
                    outgoing[sender][rank].append(parcel)
                    incoming[rank][sender].append(parcel)
        pack = partial(_pack, self._store, not any(self._keepers.values()))
        packing: dict[int, Task[Any]] = {}
        for rank in {*lacking, *outgoing}:
            own = list(to_pack[rank])
            packing[rank] = partial(pack, own, self._packer(own) if own else tuple)
        ready, serial = self._server.ask_each(packing, self._timeout), next(_serials)
        exchanges: dict[int, Task[Any]] = {}
        for rank in ready:
            sent, received = (
                {peer: parcels for peer, parcels in routes[rank].items() if peer in ready}
                for routes in (outgoing, incoming)
            )
            exchange = partial(_exchange, self._store, serial, sent, received, self._timeout)
            wanted = lacking.get(rank, [])
            exchanges[rank] = partial(exchange, wanted, list(to_pack[rank].keys() - set(wanted)))
        arrivals: dict[int, Any] = self._server.ask_each(exchanges, self._timeout)
        for rank, arrived in arrivals.items():
            for parcel in arrived:
                self._keepers[parcel].add(rank)


def rows_lost(server: Server, homes: Sequence[int]) -> StoppedEarly:
    """Return the error for when some of these ranks' rows are in no living rank's memory."""
    names = ", ".join(server.roster.name(rank - 1) for rank in homes[:8]) + ", ..." * (
        len(homes) > 8
    )
    return StoppedEarly(
        f"rows of {names} are lost: every rank that held them is dead, faulty, or silent past "
        "--worker-timeout"
    )


def _pack(
    store: Store, is_first: bool, parcels: Sequence[Parcel], contents: Task[Sequence[Any]]
) -> Steps[None]:
    if is_first:  # Any parcels are those of an earlier placement.
        store.parcels.clear()
    store.parcels.update(zip(parcels, (yield from steps_of(contents)), strict=True))


def _exchange(
    store: Store,
    serial: int,
    outgoing: Routes,
    incoming: Routes,
    timeout: float,
    wanted: Sequence[Parcel],
    passing: Sequence[Parcel],
) -> Steps[list[Parcel]]:
    """Exchange parcels, drop those that were only `passing`, and return the wanted that came."""
    yield from store.courier.exchange(serial, store.parcels, outgoing, incoming, timeout)
    for parcel in passing:
        del store.parcels[parcel]
    return [parcel for parcel in wanted if parcel in store.parcels]

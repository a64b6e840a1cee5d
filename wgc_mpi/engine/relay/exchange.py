"""One rank's part in a plan of transfers. Rank 0 and the workers run the same code."""

import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from wgc_mpi.engine.relay import plan
from wgc_mpi.engine.relay.checksums import checksum, segment_bounds
from wgc_mpi.rows import Array
from wgc_mpi.threads import Steps


class Peers(Protocol):
    """A rank's links to all others. Nothing waits, and messages with one tag keep their order."""

    def send(self, peer: int, tag: int, values: Array) -> None:
        """Start to send values, which must never change afterwards."""

    def receive(self, peer: int, tag: int, room: Array) -> Callable[[], bool]:
        """Start to receive, and return a test of whether a message has filled the room."""


class Waiting(NamedTuple):
    """The slices that a rank has not got yet."""

    level: int
    senders: list[int]


class _Transfer(NamedTuple):
    level: int
    sender: int
    receiver: int
    start: int
    stop: int
    source: int
    target: int
    run: int
    real: float
    imaginary: float
    checksum: float
    leeway: float


class Exchange:
    """Sends, receives, checks and adds the slices of one message of `size` numbers or words.

    `sources` are this rank's own messages, each with a row for its real and any imaginary part.
    """

    def __init__(
        self,
        me: int,
        peers: Peers,
        tag: int,
        rows: Array,
        sources: Mapping[int, Array],
        size: int,
        dtype: type,
    ) -> None:
        self._me, self._peers, self._tag, self._sources = me, peers, tag, sources
        self._size, self._dtype = size, dtype
        wholes, reals = rows[:, : plan.REAL].astype(int).tolist(), rows[:, plan.REAL :].tolist()
        self._transfers = [_Transfer(*a, *b) for a, b in zip(wholes, reals, strict=True)]
        self._unsent = [each for each in self._transfers if each.sender == me]
        self._slices: dict[_Transfer, Array] = {}  # that come in
        self._tests: dict[_Transfer, Callable[[], bool]] = {}  # of those that have not come
        self._partial_sums: dict[tuple[int, int], Array] = {}  # by group and start
        self._level = 0
        self.whole: Array = np.empty(0, dtype)  # the message, if this rank is to get it
        self.wrong_senders: list[int] = []  # of slices that failed their checksums

    def steps(self) -> Steps[None]:
        """Do this rank's part, with a pause whenever it has to wait. A wrong slice ends it."""
        try:
            self._post_receives()
            for level, transfers in itertools.groupby(self._transfers, lambda each: each.level):
                self._level = level
                self._send()
                incoming = [each for each in transfers if each.receiver == self._me]
                for each in incoming:
                    while not self._has_arrived(each):
                        yield
                    self._check(each)
                if self.wrong_senders:
                    return
                self._add(incoming)
        finally:
            # Each receive gets a message, if only an empty one, so none ever needs cancelling.
            for each in self._unsent:
                if each.receiver != self._me:
                    self._peers.send(each.receiver, self._tag, np.empty(0, self._dtype))

    def waiting(self) -> Waiting:
        """Return what holds this rank up."""
        due = [each for each in self._tests if each.level == self._level]
        return Waiting(self._level, [each.sender for each in due if not self._has_arrived(each)])

    def _post_receives(self) -> None:
        incoming = [each for each in self._transfers if each.receiver == self._me]
        if any(each.target == plan.WHOLE for each in incoming):
            self.whole = np.empty(self._size, self._dtype)
        # One block for all costs far fewer page faults than an array for each.
        inner = [each for each in incoming if each.target != plan.WHOLE]
        block: Array = np.empty(sum(each.stop - each.start for each in inner), self._dtype)
        for each in incoming:
            if each.target == plan.WHOLE:
                room = self.whole[each.start : each.stop]
            else:
                room, block = np.split(block, [each.stop - each.start])
            self._slices[each] = room
            if each.sender != self._me:
                self._tests[each] = self._peers.receive(each.sender, self._tag, room)

    def _has_arrived(self, each: _Transfer) -> bool:
        if each in self._tests and self._tests[each]():
            del self._tests[each]
        return each not in self._tests

    def _send(self) -> None:
        while self._unsent and self._unsent[0].level == self._level:
            values = self._values_of(each := self._unsent[0])
            if each.receiver == self._me:
                self._slices[each][:] = values
            else:
                self._peers.send(each.receiver, self._tag, values)
            del self._unsent[0]

    def _values_of(self, each: _Transfer) -> Array:
        if each.level:
            return self._partial_sums[each.source, each.start]
        real, *imaginary = self._sources[each.source][:, each.start : each.stop]
        with np.errstate(over="ignore", invalid="ignore"):
            values: Array = real if each.real == 1 else each.real * real
            return values + each.imaginary * imaginary[0] if imaginary else values

    def _check(self, each: _Transfer) -> None:
        found = checksum(self._slices[each], int(segment_bounds(self._size)[1]))
        # A sum that is not finite in truth cannot be checked, and the server looks into that.
        if np.isfinite(each.checksum + each.leeway) and not (
            abs(found - each.checksum) <= each.leeway
        ):
            self.wrong_senders.append(each.sender)

    def _add(self, incoming: list[_Transfer]) -> None:
        runs: dict[tuple[int, int], dict[int, Array]] = {}
        with np.errstate(over="ignore", invalid="ignore"):
            for each in incoming:
                own, values = runs.setdefault((each.target, each.start), {}), self._slices.pop(each)
                if each.run in own:
                    own[each.run] += values
                else:
                    own[each.run] = values
            for place, own in runs.items():
                self._partial_sums[place], *others = own.values()
                for values in others:
                    self._partial_sums[place] += values

"""Which workers are in the code, and rebuilding it as they are lost or come back."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from wgc_mpi.coding.binary import Binary
from wgc_mpi.coding.code import GradientCode, Share
from wgc_mpi.coding.hosts import interleave
from wgc_mpi.engine.protocol import Failure
from wgc_mpi.engine.roster import Roster
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.errors import InputError, OutOfMemory, StoppedEarly, Unreadable, WgcError
from wgc_mpi.rows import Array

TICK_SECONDS = 0.1  # between looks at silent workers and at signals
_LAST_HOPE_SECONDS = 10.0  # least extra wait, once every worker is past its time-out


class Lineup:
    """A code, and the workers that stand for its rows, which are its members."""

    def __init__(self, code: GradientCode, members: Array, everyone: int) -> None:
        self.code, self.members = code, members
        self.row_of = np.full(everyone, -1)  # for each worker; -1 if it is left out
        self.row_of[members] = np.arange(len(members))
        self._used: set[tuple[int, int]] = set()  # workers, with partitions they were asked for
        self.share = code.partitions / everyone  # in partitions, as the cluster was started

    def share_of(self, worker: int) -> Share:
        """Return the partitions that a member holds."""
        return self.code.shares[self.row_of[worker]]

    def can_spare(self, is_missing: Array) -> bool:
        """Return whether a round can end without these workers: s of them, or those of s hosts."""
        code, is_missing = self.code, is_missing[self.members]
        if np.count_nonzero(is_missing) <= code.stragglers:
            return True
        are_few = len(np.unique(code.hosts[is_missing])) <= code.stragglers
        return code.spans_hosts and are_few and code.covers(np.flatnonzero(~is_missing))

    def note_use(self, worker: int, partitions: Iterable[int]) -> None:
        """Note that a member has been asked for these partitions, and so loads them."""
        self._used.update((worker, j) for j in partitions)

    def has_loaded(self, worker: int, partition: int) -> bool:
        """Return whether a holder owns a partition or has been asked for it."""
        return worker == self.holders[partition, 0] or (worker, partition) in self._used

    def spare_of(self, worker: int) -> frozenset[int]:
        """Return the back-ups that a member need not load until they are used.

        One that owns nothing has nothing better to do, and loads them at once.
        """
        if not self.code.steals_work or not (own := self.code.loads[self.row_of[worker]]):
            return frozenset()
        return frozenset(self.share_of(worker).partitions[own:].tolist())

    @cached_property
    def holders(self) -> Array:
        """The workers that hold each partition, its owner first."""
        return self.members[self.code.holders]

    @cached_property
    def run_owners(self) -> Array:
        """The worker that owns each run."""
        return self.holders[self.code.run_bounds[:-1], 0]

    @cached_property
    def run_of(self) -> Array:
        """The run to which each partition belongs."""
        return np.repeat(np.arange(len(self.run_owners)), np.diff(self.code.run_bounds))

    @cached_property
    def first_run_of(self) -> Array:
        """The first run that each worker owns, or -1."""
        runs = np.full(len(self.row_of), -1)
        owners, firsts = np.unique(self.run_owners, return_index=True)
        runs[owners] = firsts
        return runs


class Placement:
    """Keeps a line-up with which rounds can be completed."""

    def __init__(
        self, roster: Roster, scheme: Scheme, partitions: int, warn: Callable[[str], None]
    ) -> None:
        self._roster, self._scheme, self._warn, n = roster, scheme, warn, roster.count
        self._losses_seen = 0
        self._write_offs, self._barred_until = np.zeros((2, n))
        names = roster.hosts() if scheme.stragglers else [""] * n
        self._hosts = np.unique(names, return_inverse=True)[1]
        self._looked_at = self._hopeful_at = roster.now()
        members = interleave(self._hosts)
        self._first = scheme.code(n, partitions, scheme.stragglers, self._hosts[members])
        self.lineup = Lineup(self._first, members, n)

    @property
    def stragglers(self) -> int:
        """The s of the code as it is now."""
        return self.lineup.code.stragglers

    def rebuild_if_stuck(
        self, can_be_read: Callable[[int], bool], now: float, doubted: Array | None
    ) -> bool:
        """Rebuild the code if the round cannot be completed, and return whether that was so.

        The `doubted` workers stay in the code, but are of no use in this round.
        """
        roster, timeout = self._roster, self._scheme.worker_timeout
        if roster.losses == self._losses_seen and now < self._looked_at + TICK_SECONDS:
            return False
        # Time in which the server itself did not listen, as in a suspended job, is not silence.
        if (deaf := now - self._looked_at - 10 * TICK_SECONDS) > 0:
            self._hopeful_at += deaf
            roster.excuse_silence(deaf)
        self._looked_at, self._losses_seen = now, roster.losses
        self._refuse_lack_of_memory()
        if (is_stuck := roster.find_stuck(now, timeout)).all():
            if roster.is_lost.all():
                self._refuse_unreadable(is_stuck, lambda _: False)
                raise StoppedEarly(f"every worker has {'failed' if roster.faults else 'died'}")
            if now - self._hopeful_at > max(timeout, _LAST_HOPE_SECONDS):
                raise StoppedEarly(
                    f"every worker is dead or silent past --worker-timeout {timeout:g}"
                )
            return False
        self._hopeful_at, lineup = now, self.lineup
        if not len(stuck := lineup.members[is_stuck[lineup.members]]):
            return False
        is_useless = is_stuck if doubted is None else is_stuck | doubted
        if len(stuck) <= self.stragglers and not is_useless[lineup.holders].all(axis=1).any():
            return False
        self._refuse_unreadable(is_stuck, can_be_read)
        roster.announce_faults(self._warn)
        if (is_stuck := is_stuck | roster.is_lost).all():
            return True
        # A worker that keeps timing out would otherwise cost a rebuild each time it answers.
        self._barred_until[stuck] = now + timeout * (4 ** self._write_offs[stuck] - 1)
        self._write_offs[stuck] += 1
        how = "lost" if roster.faults else "dead or silent"
        reason = f"{len(stuck)} of {len(lineup.members)} workers are {how}"
        self._rebuild(np.flatnonzero(~is_stuck), reason)
        return True

    def readmit(self) -> None:
        """Rebuild the code if workers that were left out have answered since."""
        roster, members = self._roster, self.lineup.members
        if len(members) == roster.count:
            return
        now, free = roster.now(), roster.free()
        if len(back := free[(self.lineup.row_of[free] < 0) & (self._barred_until[free] <= now)]):
            staying = members[~roster.find_stuck(now, self._scheme.worker_timeout)[members]]
            ranks = ", ".join(map(str, back + 1))
            self._rebuild(np.union1d(back, staying), f"back again: rank {ranks}")

    def _refuse_lack_of_memory(self) -> None:
        """Raise once most workers have run out of memory, as a rebuild gives the rest more rows."""
        faults = self._roster.faults.values()
        if 2 * sum(fault.endswith(OutOfMemory.CAUSE) for fault in faults) > self._roster.count:
            raise self._lack_of_memory()

    def _lack_of_memory(self) -> OutOfMemory:
        if not self._roster.is_remote:
            return OutOfMemory("ran out of memory: use more memory, or workers on several hosts")
        fewer = "fewer --stragglers, " if self._scheme.stragglers else ""
        return OutOfMemory(
            f"the workers ran out of memory: use {fewer}more workers or more memory. With "
            "--memory, the job is planned for what each rank has"
        )

    def _refuse_unreadable(self, is_stuck: Array, can_be_read: Callable[[int], bool]) -> None:
        """Raise the first failure that is the data's fault, as nobody else can do better."""

        def suspicion(failure: Failure) -> tuple[bool, int]:
            j = failure.partition
            return j is not None and bool(is_stuck[self.lineup.holders[j]].all()), -(j or 0)

        # A partition's other holders may not have tried yet, as back-ups are loaded when used.
        failures = filter(None, self._roster.unannounced.values())
        telling = [each for each in failures if is_stuck.all() or each.partition is not None]
        failure = max(telling, key=suspicion, default=None)
        if failure and (failure.partition is None or not can_be_read(failure.partition)):
            if isinstance(failure.error, OutOfMemory):
                raise self._lack_of_memory()
            raise _as_fault_of_data(failure.error, self._roster.count)

    def _rebuild(self, workers: Array, reason: str) -> None:
        """Make the code over these workers, with the same share of stragglers as at the start."""
        n, everyone = len(workers), self._roster.count
        s = min(math.ceil(self._scheme.stragglers * n / everyone), n - 1)
        members = workers[interleave(self._hosts[workers])]
        try:
            code = self._first.rebuilt(n, s, self._hosts[members])
        except InputError as refusal:  # a user's code need not exist in every size
            self._warn(f"{refusal}; binary stands in")
            code = Binary(n, self._first.partitions, s, self._hosts[members])
        self.lineup = Lineup(code, members, everyone)
        self._warn(f"{reason}; rebuilt the code with n = {n}, s = {code.stragglers}")


def _as_fault_of_data(error: Exception, workers: int) -> Exception:
    is_input = isinstance(error, InputError)
    blamed = error if isinstance(error, Unreadable) else Unreadable()
    blamed.args = (f"no worker can read part of the data: {error}" if workers > 1 else str(error),)
    blamed.exit_status = InputError.exit_status if is_input else WgcError.exit_status
    return blamed

"""Who holds up a plan of transfers, and who has spoiled one."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from wgc_mpi.engine.relay.exchange import Waiting
from wgc_mpi.engine.relay.plan import SERVER

_MOST_PLANS = 4  # that the same two workers may spoil


def find_suspects(reports: Mapping[int, Waiting], silent: set[int]) -> set[int]:
    """Return few workers who explain all that the ranks wait for, and the silent ones.

    A missing slice is the fault of its sender or of its receiver, unless the sender is itself
    waiting for an earlier one. So this is a vertex cover, which is found greedily.
    """
    missing = [
        (sender, receiver)
        for receiver, (level, senders) in reports.items()
        for sender in senders
        if not (sender in reports and reports[sender].level < level)
    ]
    others: dict[int, set[int]] = defaultdict(set)
    for sender, receiver in missing:
        if not (sender in silent or receiver in silent):
            others[sender].add(receiver)
            others[receiver].add(sender)
    suspects, sent = silent | others.pop(SERVER, set()), Counter(sender for sender, _ in missing)
    for worker in sorted(others, key=lambda each: (-len(others[each]), -sent[each])):
        if others[worker] - suspects - {SERVER}:
            suspects.add(worker)
    return suspects


class Disputes:
    """Slices that failed their checksums, for which the sender or the receiver is to blame."""

    def __init__(self) -> None:
        self._plans: Counter[tuple[int, int]] = Counter()  # spoiled, by sender and receiver

    def accusers(self) -> list[int]:
        """Return the receivers whose complaints are still open."""
        return [receiver for _, receiver in self._plans]

    def settle(self, complaints: Mapping[int, list[int]], most_wrong: int) -> list[int]:
        """Note whom each receiver of one plan complains of, and return those found to be wrong.

        That is whoever is at odds with itself, with rank 0, or with more workers than can be wrong.
        If two keep spoiling plans and nobody can judge between them, one has to go as well.
        """
        for receiver, senders in complaints.items():
            self._plans.update({(sender, receiver) for sender in senders})
        culprits = []
        while (culprit := self._find_culprit(most_wrong)) is not None:
            culprits.append(culprit)
            for pair in [pair for pair in self._plans if culprit in pair]:
                del self._plans[pair]
        return culprits

    def _opponents(self) -> dict[int, set[int]]:
        opponents: dict[int, set[int]] = defaultdict(set)
        for sender, receiver in self._plans:
            opponents[receiver].add(sender)
            opponents[sender].add(receiver)
        opponents.pop(SERVER, None)
        return opponents

    def _find_culprit(self, most_wrong: int) -> int | None:
        opponents = self._opponents()
        certain = [worker for worker, others in opponents.items() if others & {worker, SERVER}]
        outvoted = [worker for worker, others in opponents.items() if len(others) > most_wrong]
        # On a tie the receiver goes, as a wrong sender is usually caught by rank 0.
        pairs = [pair for pair, plans in self._plans.items() if plans >= _MOST_PLANS]
        endless = [worker for sender, receiver in pairs for worker in (receiver, sender)]
        return max(certain or outvoted or endless, key=lambda w: len(opponents[w]), default=None)

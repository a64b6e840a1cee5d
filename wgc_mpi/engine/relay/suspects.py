"""Who holds up a plan of transfers, and who has spoiled one."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from wgc_mpi.engine.relay.exchange import Waiting
from wgc_mpi.engine.relay.plan import SERVER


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
        self._opponents: dict[int, set[int]] = defaultdict(set)

    def add(self, receiver: int, senders: list[int]) -> list[int]:
        """Note a receiver's complaint, and return those who are now known to be wrong.

        That is whoever is at odds with itself, with rank 0, or with two others who are not.
        """
        opponents = self._opponents
        for sender in senders:
            opponents[sender].add(receiver)
            opponents[receiver].add(sender)
        culprits = []
        for worker in dict.fromkeys([*senders, receiver]):
            if worker != SERVER and (
                len(opponents[worker]) > 1 or opponents[worker] & {worker, SERVER}
            ):
                culprits.append(worker)
                for other in opponents.pop(worker) - {worker}:
                    opponents[other].discard(worker)
        return culprits

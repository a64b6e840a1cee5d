"""Who sends which slice of a large message to whom, as a table with a row for each transfer.

The workers form groups of at most 16, those form larger groups, and so on up to rank 0. Each group
has a *hub* for each slice. To add, every member sends each slice to its hub, which adds them in
order and sends the result up. To spread, the slices take the same ways down. So at each level,
every link carries the message about once.
"""

from typing import NamedTuple

import numpy as np

from wgc_mpi.engine.relay.checksums import TOLERANCE, checksum, segment_bounds
from wgc_mpi.engine.relay.limits import GROUP, most_slices
from wgc_mpi.rows import Array

# A transfer carries the entries from START to STOP. At LEVEL 0 they are those of the sender's own
# message number SOURCE, times REAL and IMAGINARY for its two parts. Above that, they are what the
# sender got for the group SOURCE. The receiver adds those for one TARGET, first those of one RUN.
LEVEL, SENDER, RECEIVER, START, STOP, SOURCE, TARGET, RUN = range(8)
REAL, IMAGINARY, CHECKSUM, LEEWAY = range(8, COLUMNS := 12)
SERVER = -1  # as a sender or a receiver
WHOLE = -1  # as a target: the message itself
_MOST_SLICE_BYTES = 1 << 30


class Addends(NamedTuple):
    """The large sums that workers have kept, in the order in which they are to be added."""

    workers: Array
    keys: Array  # under which they are kept
    runs: Array  # counted from 0. The addends of a run are added first, and then the runs
    factors: Array  # of the real and of the imaginary part
    notes: Array  # see `describe_sum`
    shape: tuple[int, ...]

    def senders_of_nan(self) -> list[int]:
        """Return the workers whose sums are not finite."""
        checksums = self.notes.reshape(len(self.notes), 3, -1)[:, :2]
        return np.unique(self.workers[~np.isfinite(checksums).all(axis=(1, 2))]).tolist()


def plan_adding(addends: Addends, size: int, hubs: Array) -> Array:
    """Return the transfers that bring the total of these addends to rank 0."""
    bounds, firsts = _slices(size, len(hubs))
    notes = np.add.reduceat(addends.notes.reshape(len(addends.notes), 3, -1), firsts, axis=2)
    real, imaginary = addends.factors.T[:, :, None]
    levels = _tree(addends.workers, addends.runs, bounds, hubs)
    levels[0][..., SOURCE], levels[0][..., RUN] = addends.keys[:, None], addends.runs[:, None]
    levels[0][..., REAL], levels[0][..., IMAGINARY] = real, imaginary
    with np.errstate(all="ignore"):
        leeway = TOLERANCE * (abs(real) + abs(imaginary)) * notes[:, 2]
        checks = np.stack([real * notes[:, 0] + imaginary * notes[:, 1], leeway], axis=2)
        for level in levels:
            level[..., CHECKSUM:] = checks
            groups = np.unique(level[:, 0, TARGET], return_index=True)[1]
            checks = np.add.reduceat(checks, groups)
    return np.concatenate(levels).reshape(-1, COLUMNS)


def plan_spreading(words: Array, workers: Array, hubs: Array) -> Array:
    """Return the transfers that bring these 64-bit words from rank 0 to these workers."""
    bounds, _ = _slices(len(words), len(hubs))
    levels = _tree(workers, np.arange(len(workers)), bounds, hubs)
    levels[0][..., SOURCE] = WHOLE
    table = np.concatenate(levels[::-1])
    table[..., LEVEL] = len(levels) - 1 - table[..., LEVEL]
    table[..., [SENDER, RECEIVER, SOURCE, TARGET]] = table[..., [RECEIVER, SENDER, TARGET, SOURCE]]
    table[..., CHECKSUM] = [checksum(part, 0) for part in np.split(words, bounds[1:-1])]
    return table.reshape(-1, COLUMNS)


def rows_by_rank(table: Array) -> dict[int, Array]:
    """Return the transfers of each worker and of the server, in the table's order."""
    ends = table[:, [SENDER, RECEIVER]].astype(np.int64)
    rows, sides = np.nonzero(np.column_stack([np.ones(len(ends), bool), ends[:, 0] != ends[:, 1]]))
    order = np.argsort(takers := ends[rows, sides], kind="stable")
    takers, firsts = np.unique(takers[order], return_index=True)
    return dict(zip(takers.tolist(), np.split(table[rows[order]], firsts[1:]), strict=True))


def _slices(size: int, hubs: int) -> tuple[Array, Array]:
    """Return the bounds of the slices, and the first segment of each."""
    segments = len(bounds := segment_bounds(size)) - 1
    count = max(min(hubs, most_slices(8 * size)), -(-8 * size // _MOST_SLICE_BYTES))
    firsts = np.unique(np.arange(count) * segments // count)
    return np.append(bounds[firsts], size), firsts


def _tree(leaves: Array, runs: Array, bounds: Array, hubs: Array) -> list[Array]:
    """Return the transfers towards rank 0, by level, sender and slice.

    The groups depend on the number of runs alone, and so does the order of every addition.
    """
    slices, levels, groups_so_far = len(bounds) - 1, list[Array](), 0
    senders, sources = leaves[:, None], np.zeros(len(leaves), int)
    while True:
        level = np.zeros((len(runs), slices, COLUMNS))
        level[..., LEVEL], level[..., SENDER] = len(levels), senders
        level[..., SOURCE], level[..., RUN] = sources[:, None], runs[:, None]
        level[..., START], level[..., STOP], level[..., REAL] = bounds[:-1], bounds[1:], 1
        if levels and len(runs) == 1:
            level[..., RECEIVER], level[..., TARGET] = SERVER, WHOLE
            return [*levels, level]
        count = -(-(members := int(runs[-1]) + 1) // GROUP)
        sources = groups_so_far + np.arange(count)
        senders = hubs[(sources[:, None] * slices + np.arange(slices)) % len(hubs)]
        groups = runs * count // members
        level[..., RECEIVER], level[..., TARGET] = senders[groups], sources[groups, None]
        levels.append(level)
        runs, groups_so_far = np.arange(count), groups_so_far + count

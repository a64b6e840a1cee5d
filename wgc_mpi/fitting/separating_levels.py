"""Dropping the rows that absorbed levels separate, alone or with those of one other column.

Such levels have no finite effect, and their rows say nothing of the features. Left in, they would
make the levels' matrix ever closer to singular, and a solve would take thousands of rounds.
"""

from functools import partial
from itertools import combinations, cycle
from typing import NamedTuple

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.glm.absorbed import AbsorbedRows, LevelCounts
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.level_graph import LevelGraph
from wgc_mpi.rows import Array
from wgc_mpi.solvers.absorption import Summer

_LIMIT = 30.0  # stands for the infinite effect of a level that separates
_DEEPEST_SEARCH = 30  # rounds


class Drop(NamedTuple):
    """What was dropped. Arrays have an entry like theta's."""

    counts: Array  # each level's rows that are left, and last all of those
    limits: Array  # the effects of the levels that separate alone, and 0 elsewhere
    rows: int  # in all
    paired_rows: int  # those of them that took the levels of two columns to separate


def drop_separated(
    passes: Passes, count: Summer, rows: AbsorbedRows, family: Family, columns: list[slice]
) -> Drop:
    """Take the weight from separated rows on the workers. `count` sums whole numbers.

    Once some rows are gone, others may be separated, so the search goes on until nothing changes.
    """
    statistic = LevelCounts(rows, family if family.may_separate else None)

    def count_rows() -> Array:
        return count(statistic, np.zeros(rows.size)).reshape(-1, rows.size)

    limits, table, pairs = (
        np.zeros(rows.size),
        count_rows(),
        list(combinations(range(len(columns)), 2)),
    )
    at_first, paired, turns, unchecked = table[0, -1], 0, cycle(pairs), len(pairs)
    while family.may_separate and table[0, -1]:
        counts, by_fall, by_rise = table
        if (signs := 1.0 * (by_fall > 0) - (by_rise > 0)).any():
            # The levels of a later turn run away more slowly, so their limits are smaller.
            limits += np.sign(limits) + signs
            passes.refine(partial(rows.without_levels, np.packbits(signs != 0)))
            table, unchecked = count_rows(), len(pairs)
        elif unchecked and (table[1:, :-1] < counts[:-1]).any():
            graph, unchecked = LevelGraph(rows, family, next(turns)), unchecked - 1
            levels = columns[graph.pair[0]]
            components = _components(
                passes, count, graph, levels.start + int(counts[levels].argmax())
            )
            if components is not None:
                passes.refine(partial(graph.within_components, components))
                table, unchecked = count_rows(), len(pairs) - 1
                paired += counts[-1] - table[0, -1]
        else:
            break
    if not table[0, -1]:
        raise InputError(
            "the absorbed levels separate all rows, as the targets never vary within them, so "
            "nothing is left to fit: absorb fewer columns"
        )
    return Drop(table[0], _LIMIT * limits, int(at_first - table[0, -1]), int(paired))


def _components(passes: Passes, count: Summer, graph: LevelGraph, hub: int) -> Array | None:
    """Number the strongly connected components, or return None if no edge lies between two.

    Nearly all levels are usually in that of the `hub`, which sums can find. Only the edges outside
    of it go to rank 0.
    """
    marks = np.zeros((2, size := graph.rows.size), bool)
    marks[:, hub] = True
    for _ in range(_DEEPEST_SEARCH):
        found = count(graph, 1.0 * marks.ravel()).reshape(2, -1) > 0
        if not (found & ~marks).any():
            break
        marks |= found
    core = marks[0] & marks[1]
    tails, heads = np.hstack(passes.collect(partial(graph.edges_beside, np.packbits(core), hub)))
    if not len(tails):
        return None
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    edges = coo_array((np.ones(len(tails)), (tails, heads)), (size, size))
    components = connected_components(edges, connection="strong")[1]
    components[core] = components[hub]
    return components if (components[tails] != components[heads]).any() else None

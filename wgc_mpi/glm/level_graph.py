"""The workers' side of finding rows that the levels of two absorbed columns separate together.

Raise each level a of one column by t(a), and lower each level b of the other by t(b). A row that a
rise of z harms then needs t(a) <= t(b), which is an edge from a to b, and one that a fall harms
gives the opposite edge. So t is constant on each strongly connected component of the graph. The
rows between two components can gain for ever, and are separated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wgc_mpi.glm.absorbed import AbsorbedRows, harms_of
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.partition import Partition
from wgc_mpi.glm.partition_sum import PartitionSum
from wgc_mpi.rows import Array, Batch


@dataclass(frozen=True, eq=False)
class LevelGraph(PartitionSum):
    """The graph of two columns. As a statistic, it takes one step of a search in both directions.

    The argument has two rows that mark levels. The result is positive in its first row where an
    edge comes from a mark of the first, and in its second where one goes to a mark of the second.
    """

    rows: AbsorbedRows
    family: Family
    pair: tuple[int, int]  # the columns' places among the absorbed ones

    def size(self, argument: Array) -> int:
        return len(argument)

    def edges_beside(self, core: Array, hub: int, partition: Partition, _: int) -> list[Array]:
        """Return the edges that are left if the levels that packed bits mark are merged into one.

        They come in a list of one array, for a `collect`.
        """
        edges = self._prepared(partition)
        edges[np.unpackbits(core).view(bool)[edges]] = hub
        return [self._distinct(*edges[:, edges[0] != edges[1]])]

    def within_components(self, components: Array, partition: Partition, _: int) -> Partition:
        """Take the weight from the rows whose two levels' components differ. This is a stage."""

        def kept(batch: Batch) -> Batch:
            first, second = components[self.rows.codes(batch)[:, self.pair].T]
            return batch.without_weight(np.flatnonzero(first != second))

        return replace(partition, batches=list(map(kept, partition.batches)))

    def _prepared(self, partition: Partition) -> Array:
        """Return the distinct edges: their tails in one row, and their heads in the other."""
        edges = [np.empty((0, 2), np.int32)]
        for batch in partition.batches:
            codes, (by_fall, by_rise) = (
                self.rows.codes(batch)[:, self.pair],
                harms_of(self.family, batch),
            )
            edges += [codes[by_rise], codes[by_fall, ::-1]]
        return self._distinct(*np.concatenate(edges).T)

    def _distinct(self, tails: Array, heads: Array) -> Array:
        keys = np.sort(tails.astype(np.int64) * self.rows.size + heads)
        return np.array(np.divmod(keys[np.diff(keys, prepend=-1) > 0], self.rows.size), np.int32)

    def _add(
        self, scaled: Sequence[tuple[Any, float]], argument: Array, out: Array, threads: int
    ) -> Iterator[None]:
        (reached, reaching), (forward, backward) = argument.reshape(2, -1) > 0, out.reshape(2, -1)
        for (tails, heads), scale in scaled:
            forward[heads[reached[tails]]] += scale
            backward[tails[reaching[heads]]] += scale
            yield

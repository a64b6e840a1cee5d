"""A statistic that tells which rare features of sparse rows go together with others."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgc_mpi.glm.row_statistic import RowStatistic, wide_tiles
from wgc_mpi.native.one_hot import one_hot
from wgc_mpi.rows import Array, Batch, SparseRows

PROBES = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Couplings(RowStatistic):
    """The products of X'WX, without its diagonal, with `PROBES` vectors of random signs.

    X has these `columns` times `scale`, and W has the rows' weights. The mean square of a
    column's products estimates the sum of squares of its row of that matrix (Hutchinson).
    """

    takes_codes = True

    columns: Array
    scale: Array
    rate: float  # the share of the rows that are drawn

    @property
    def size(self) -> int:
        return PROBES * len(self.columns)

    @cached_property
    def _probes(self) -> Array:
        return np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(self.columns)))

    def _cut(self, batch: Batch, parameters: int) -> Iterable[slice]:
        return wide_tiles(batch, parameters)

    def _of_tile(self, tile: Batch, z: Array) -> Array:
        drawn = np.flatnonzero(np.random.default_rng(len(tile)).random(len(tile)) < self.rate)
        rows = one_hot(tile.rows[drawn])
        assert isinstance(rows, SparseRows)
        places = np.full(rows.width, -1, np.int32)
        places[self.columns] = np.arange(count := len(self.columns))
        entries = np.flatnonzero((found := places.take(rows.indices)) >= 0)
        owners, found = np.searchsorted(rows.indptr, entries, "right") - 1, found[entries]
        values = rows.data[entries] * self.scale[found]
        weighted = values * (tile.weights_or_ones()[drawn] / self.rate)[owners]
        products = []
        for probe in self._probes:
            own = values * probe[found]
            others = np.bincount(owners, own)[owners] - own
            products.append(np.bincount(found, weighted * others, count))
        return np.concatenate(products, dtype=np.float64)

"""Which rows are test rows: those that a column marks, whole groups, or the shuffle's last ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.design.keys import KeyEncoder
from wgc_mpi.errors import InputError
from wgc_mpi.readers.reader import InputSpec
from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Holdout:
    """The rule that tells the test rows. With a `side`, that side column of a batch decides."""

    shuffle: Shuffle
    side: str | None = None
    is_test: Array | None = None  # for each value of that side column

    @classmethod
    def of(cls, rows: int, layout: Layout, spec: InputSpec, keys: KeyEncoder) -> Holdout:
        """Make the rule for so many rows, from the flags."""
        shuffle = Shuffle(rows, layout)
        if "test_column" in spec.sides:
            return cls(shuffle, "is_test", np.array([False, True]))
        if "groups" in spec.sides and layout.test_rows:
            return cls(shuffle, "groups", _test_groups(keys.rows_of_values("groups"), layout))
        return cls(shuffle)

    def test_rows_among(self, first: int, count: int, sides: Callable[[], Mapping]) -> Array:
        """Return the test rows among `count` rows from `first` on, counted from there."""
        if self.is_test is None:
            return self.shuffle.test_rows_among(first, first + count)
        return np.flatnonzero(self.is_test[sides()[self.side].astype(np.intp)])


def check_holdout(layout: Layout, spec: InputSpec) -> None:
    """Refuse two ways of choosing the test rows."""
    if layout.test_rows and "test_column" in spec.sides:
        raise InputError("--test-rows and --test-column both choose the test rows; give only one")


def _test_groups(sizes: Array, layout: Layout) -> Array:
    """Mark random groups, whose rows come as near to `layout.test_rows` as one more would."""
    if len(sizes) < 2:
        raise InputError("all rows are in one of the --groups, so none can be held out")
    order = np.random.default_rng(layout.seed).permutation(len(sizes))
    count = 1 + np.abs(sizes[order[:-1]].cumsum() - layout.test_rows).argmin()
    return order.argsort() < count

"""`plan.h5`: the blocks of rows that a run trains on, and the factor on each block's loss."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Plan:
    """The data term is the sum over the partitions j of factors[j] times the summed loss of j."""

    bounds: Array  # of all K blocks
    leverage: Array  # each block's share of the total; all zero where the rows have no scores
    blocks: Array  # the block that each partition is
    counts: Array  # how often it was drawn
    factors: Array

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Plan":
        """Make the plan from the arrays of a file."""
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})

    @property
    def rows(self) -> int:
        """The number of rows that are trained on."""
        return int(np.diff(self.bounds)[self.blocks].sum())

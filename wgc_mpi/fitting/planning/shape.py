"""The sizes of a dataset that decide what a fit of it takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wgc_mpi.dataset.dataset import Dataset, Order
from wgc_mpi.schema import Schema

_SHARD_ONLY_BYTES = 16  # of a row in a shard: its leverage and its position, which are not held


@dataclass(frozen=True)
class DataShape:
    """The numbers of rows and features, and the bytes of a mean row in each of its forms."""

    schema: Schema
    rows: int  # for training
    row_bytes: float  # in one-hot form, as the solvers' cost model takes it
    stored_bytes: float  # in the files
    copied_bytes: float  # in a worker's own memory
    mapped_bytes: float = 0.0  # in pages of a file, which the ranks of a host share
    passed_bytes: float = 0.0  # in arrays that the caller holds anyway
    held_test_rows: int = 0
    levels: Mapping[str, int] = field(default_factory=dict)  # of each text column
    is_parsed: bool = False  # whether workers parse a table or text
    is_prepared_first: bool = False  # whether the job writes shards before it trains
    is_estimate: bool = False  # whether it comes from a sample of the rows
    has_unseen_levels: bool = False  # if so, the width is only a guess

    @classmethod
    def of(cls, dataset: Dataset, order: Order = "stored") -> "DataShape":
        """Return the shape of a dataset whose partitions are runs of rows in this order."""
        manifest, schema = dataset.manifest, dataset.manifest.schema
        stored = dataset.row_bytes - schema.one_hot_bytes()
        shape = cls(
            schema,
            manifest.rows,
            dataset.row_bytes,
            stored,
            stored - _SHARD_ONLY_BYTES * bool(manifest.shards),
            levels=levels_of(schema),
        )
        return shape._with_numbers_mapped() if manifest.shards and order == "stored" else shape

    def _with_numbers_mapped(self) -> "DataShape":
        schema = self.schema
        if schema.sparse and not schema.keeps_codes:
            return self
        numbers = schema.width - sum(self.levels.values()) * schema.keeps_codes
        mapped = min(numbers * np.dtype(schema.dtype).itemsize, self.copied_bytes)
        return replace(self, copied_bytes=self.copied_bytes - mapped, mapped_bytes=mapped)

    def absorbed_levels(self, also: Sequence[str]) -> int:
        """Count the levels of the columns that the design absorbs, and of these others."""
        return sum(self.levels.get(name, 0) for name in {*self.schema.absorbed, *also})

    def as_shards(self) -> "DataShape":
        """Return the shape that raw rows will have once the job has prepared them."""
        held = min(self.copied_bytes + self.mapped_bytes + self.passed_bytes, self.row_bytes)
        return replace(
            self,
            stored_bytes=held + _SHARD_ONLY_BYTES,
            copied_bytes=held,
            mapped_bytes=0.0,
            passed_bytes=0.0,
            held_test_rows=0,
            is_prepared_first=True,
        )

    def corrected(self, surveyed: "DataShape") -> "DataShape":
        """Return this estimate with the rows and features that a survey has counted."""
        return replace(
            surveyed,
            stored_bytes=self.stored_bytes,
            copied_bytes=self.copied_bytes,
            mapped_bytes=self.mapped_bytes,
            held_test_rows=self.held_test_rows,
            is_parsed=self.is_parsed,
        )


def levels_of(schema: Schema) -> dict[str, int]:
    """Return the number of levels of each text column."""
    return {c.name: c.width for c in schema.columns or () if c.categories is not None}

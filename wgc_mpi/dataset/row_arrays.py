"""A batch as named arrays, which is how shards and piles store any kind of rows."""

from collections.abc import Mapping

import numpy as np

from wgc_mpi.rows import Array, Batch, Rows, SparseRows, TableRows
from wgc_mpi.schema import Schema

FEATURE_ARRAYS = ("X", "codes", "indptr", "indices", "data")


def batch_arrays(batch: Batch) -> dict[str, Array]:
    """Return the targets, the side columns and the features, in the order of stored checksums."""
    rows, arrays = batch.rows, {"y": batch.targets, **batch.sides}
    if isinstance(rows, SparseRows):
        return arrays | {"indptr": rows.indptr, "indices": rows.indices, "data": rows.data}
    if isinstance(rows, TableRows):
        return arrays | {"X": rows.numbers, "codes": rows.codes}
    return arrays | {"X": rows}


class RowForm:
    """The part of a schema that is needed to make a batch from its named arrays."""

    def __init__(self, schema: Schema) -> None:
        self.width, self._is_sparse = schema.width, schema.sparse
        self._places = np.array(schema.numeric_features() * schema.keeps_codes, np.int32)

    def batch_of(self, arrays: Mapping[str, Array]) -> Batch:
        """Undo `batch_arrays`."""
        rows: Rows
        if "indptr" in arrays:
            rows = SparseRows(arrays["indptr"], arrays["indices"], arrays["data"], self.width)
        elif "codes" in arrays:
            rows = TableRows(
                arrays["X"], arrays["codes"], self._places, self.width, self._is_sparse
            )
        else:
            rows = arrays["X"]
        sides = {name: a for name, a in arrays.items() if name not in ("y", *FEATURE_ARRAYS)}
        return Batch(rows, arrays["y"], **sides)

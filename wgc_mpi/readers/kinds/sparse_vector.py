"""Wide vectors that are mostly zero, which stay sparse. They are written like any other vector."""

from __future__ import annotations

import pyarrow as pa

from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Origin, Vectors
from wgc_mpi.readers.cells import Cells
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.kinds.vector import VectorHandler, to_vectors


class SparseVectorHandler(VectorHandler):
    """Takes the columns of vectors whose first cells store few of their entries."""

    def of_size(self, length: int, stored: int, cells: int) -> Kind | None:
        is_thin = length >= limits.SPARSE_WIDTH and stored <= limits.SPARSE_SHARE * length * cells
        return Kind("sparse vector", length) if is_thin else None

    def convert(self, cells: Cells, origin: Origin, name: str, kind: Kind, rules: int) -> Vectors:
        return to_vectors(cells, origin, name, kind)

    def stored_type(self, declared: pa.DataType) -> str:
        return "float64"

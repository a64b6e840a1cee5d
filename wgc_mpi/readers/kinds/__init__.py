"""The kinds of column, each with a `Handler` in a file of its own. This package imports Arrow."""

from wgc_mpi.readers.kinds.category import Category
from wgc_mpi.readers.kinds.date import Date
from wgc_mpi.readers.kinds.duration import Duration
from wgc_mpi.readers.kinds.handler import Handler
from wgc_mpi.readers.kinds.number import Number
from wgc_mpi.readers.kinds.sparse_vector import SparseVector
from wgc_mpi.readers.kinds.time_of_day import TimeOfDay
from wgc_mpi.readers.kinds.vector import Vector

# By `Kind.name`, which models store. The first to recognise a column gets it. The last two take any
# text between them, so a new kind goes above those.
KINDS: dict[str, Handler] = {
    "date": Date(),
    "time": TimeOfDay(),
    "duration": Duration(),
    "sparse vector": SparseVector(),
    "vector": Vector(),
    "category": Category(),
    "number": Number(),
}

"""The kinds of column, each with a `Handler` in a file of its own. This package imports Arrow."""

from wgc_mpi.readers.kinds.category import CategoryHandler
from wgc_mpi.readers.kinds.date import DateHandler
from wgc_mpi.readers.kinds.duration import DurationHandler
from wgc_mpi.readers.kinds.handler import Handler
from wgc_mpi.readers.kinds.number import NumberHandler
from wgc_mpi.readers.kinds.sparse_vector import SparseVectorHandler
from wgc_mpi.readers.kinds.time_of_day import TimeOfDayHandler
from wgc_mpi.readers.kinds.vector import VectorHandler

# By `Kind.name`, which models store. The first to recognise a column gets it. The last two take any
# text between them, so a new kind goes above those.
KINDS: dict[str, Handler] = {
    "date": DateHandler(),
    "time": TimeOfDayHandler(),
    "duration": DurationHandler(),
    "sparse vector": SparseVectorHandler(),
    "vector": VectorHandler(),
    "category": CategoryHandler(),
    "number": NumberHandler(),
}

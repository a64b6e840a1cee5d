"""Gradient codes: who holds what, how a worker encodes and how the server decodes."""

from wgc_mpi.coding.baselines import Ignore, Uncoded
from wgc_mpi.coding.binary import Binary
from wgc_mpi.coding.code import Code
from wgc_mpi.coding.reed_solomon import ReedSolomon
from wgc_mpi.coding.staggered import Staggered

CODES: dict[str, type[Code]] = {
    "reed-solomon": ReedSolomon,
    "binary": Binary,
    "staggered": Staggered,
    "uncoded": Uncoded,
    "ignore": Ignore,
}

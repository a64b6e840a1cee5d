"""Gradient codes: who holds what, how a worker encodes and how the server decodes."""

from typing import TYPE_CHECKING

from wgc_mpi.registry import Registry

if TYPE_CHECKING:
    from wgc_mpi.coding.code import GradientCode

CODES: "Registry[type[GradientCode]]" = Registry(
    __name__,
    {
        "reed-solomon": "reed_solomon:ReedSolomon",
        "binary": "binary:Binary",
        "staggered": "staggered:Staggered",
        "uncoded": "baselines:Uncoded",
        "ignore": "baselines:Ignore",
        "expander": "expander:Expander",
    },
)
INEXACT_CODES = ("ignore", "expander")  # by name, as settings are checked before NumPy is imported

"""Gradient codes: who holds what, how a worker encodes and how the server decodes."""

from typing import TYPE_CHECKING

from wgc_mpi.registry import Registry

if TYPE_CHECKING:
    from wgc_mpi.coding.code import Code

CODES: "Registry[type[Code]]" = Registry(
    __name__,
    {
        "reed-solomon": "reed_solomon:ReedSolomon",
        "binary": "binary:Binary",
        "staggered": "staggered:Staggered",
        "uncoded": "baselines:Uncoded",
        "ignore": "baselines:Ignore",
    },
)

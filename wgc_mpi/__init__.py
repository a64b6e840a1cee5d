"""Linear and logistic models on an MPI cluster, without waiting for slow or dead nodes.

The names below are the whole public interface; the modules behind them may change.
"""

import importlib
from typing import TYPE_CHECKING

from wgc_mpi.errors import InputError, StoppedEarly, WgcError

if TYPE_CHECKING:
    from wgc_mpi.api import (
        Code,
        CodedSum,
        Loss,
        Model,
        Settings,
        compare_codes,
        fit,
        fit_arrays,
        load_model,
        prepare_arrays,
    )

__version__ = "0.1.0"
__all__ = [
    "Code",
    "CodedSum",
    "InputError",
    "Loss",
    "Model",
    "Settings",
    "StoppedEarly",
    "WgcError",
    "compare_codes",
    "fit",
    "fit_arrays",
    "load_model",
    "prepare_arrays",
]


def __getattr__(name: str) -> object:
    # On demand: the commands must cap the BLAS threads before NumPy is imported.
    if name in __all__:
        return getattr(importlib.import_module("wgc_mpi.api"), name)
    raise AttributeError(f"module 'wgc_mpi' has no attribute {name!r}")

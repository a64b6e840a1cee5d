"""Variables of MATLAB v5 to v7 files, which SciPy reads. Version 7.3 is HDF5."""

import multiprocessing
import signal
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from wgc_mpi.errors import InputError, WgcError
from wgc_mpi.readers.arrays import FileArray, spill
from wgc_mpi.readers.files import reading
from wgc_mpi.readers.sparse import CsrArrays

# SciPy does not check what it reads, so damage shows up as all sorts of errors.
_DAMAGE = (io.matlab.MatReadError, TypeError, LookupError, ArithmeticError, UnboundLocalError)


def variable_names(path: Path, name: Path) -> list[str]:
    """List the variables of a MATLAB file."""
    with reading(name, *_DAMAGE):
        return [key for key, *_ in io.whosmat(path, appendmat=False)]


def stage_variable(path: Path, name: Path, scratch: Path, key: str) -> FileArray | CsrArrays:
    """Copy a variable to scratch, in a child process since damage can crash SciPy's reader."""
    context = multiprocessing.get_context("spawn")  # MPI libraries do not always survive a fork
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send_staged, args=(sender, path, name, scratch, key))
    with receiver:
        with sender:
            _start_without_ctrl_c(child)
        try:
            outcome = receiver.recv()
        except EOFError:
            outcome = None
        except BaseException:
            child.kill()
            raise
        finally:
            child.join()
    if child.exitcode in (-signal.SIGSEGV, -signal.SIGBUS, -signal.SIGABRT):
        raise InputError(f"{name} is corrupt: SciPy's reader crashed on {key!r}")
    if outcome is None:
        raise WgcError(
            f"reading {key!r} of {name} ended with status {child.exitcode}; it must fit in memory"
        )
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _start_without_ctrl_c(child: BaseProcess) -> None:
    """Start a child that ignores Ctrl-C, which the terminal sends to both processes."""
    resource_tracker.ensure_running()  # its start would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        child.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _send_staged(sender: Connection, path: Path, name: Path, scratch: Path, key: str) -> None:
    try:
        sender.send(_stage(path, name, scratch, key))
    except Exception as error:
        sender.send(error)


def _stage(path: Path, name: Path, scratch: Path, key: str) -> FileArray | CsrArrays:
    with reading(name, *_DAMAGE):
        value = io.loadmat(path, variable_names=[key], appendmat=False)[key]
        if sparse.issparse(value):
            return CsrArrays.from_scipy(value, scratch)
    if value.dtype == object and all(_is_text(cell) for cell in value.flat):
        value = np.array(["".join(cell) for cell in value.flat])
    if value.dtype.hasobject:
        raise InputError(f"{name}: {key!r} is neither a matrix nor a cell array of text")
    return spill(value, scratch)


def _is_text(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size <= 1

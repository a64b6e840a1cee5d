"""The Python interface. Imports that only rank 0 needs are made where they are used."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from wgc_mpi.blas import one_blas_thread
from wgc_mpi.code_comparison import compare_codes
from wgc_mpi.coded_sum import CodedSum
from wgc_mpi.coding.own import Code
from wgc_mpi.console import Console
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.engine.cores import own_cores
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.session import count_ranks, session
from wgc_mpi.engine.transports.local import LocalTransport
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.settings import COLUMNS, Settings
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.families.own import Loss, check_loss
from wgc_mpi.keywords import check_paths, check_switches, in_keywords, naming_keywords
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.side_columns import by_side
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.runs.model import Model, load_model

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from wgc_mpi.readers.local_rows import LocalRows
    from wgc_mpi.readers.memory import OwnArrays

__all__ = [
    "Code",
    "CodedSum",
    "Loss",
    "Model",
    "Settings",
    "compare_codes",
    "fit",
    "fit_arrays",
    "load_model",
    "prepare_arrays",
]


class _Reading(TypedDict, total=False):
    """The flags for reading files that apply to rows in memory."""

    drop: Sequence[str]
    categorical: Sequence[str]
    numeric: Sequence[str]
    absorb: Sequence[str]
    missing: str
    dates: str
    decimal: str
    classes: Sequence[object]
    exact_labels: bool
    min_count: int
    dtype: str


@naming_keywords()
def prepare_arrays(
    X: Any,
    y: Any,
    out: str | os.PathLike[str],
    *,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    groups: Any = None,
    test_column: Any = None,
    test_rows: int = 0,
    divide_by: float = 1.0,
    shuffle: bool = True,
    leverage: str = "auto",
    seed: int = 0,
    overwrite: bool = False,
    **reading: Unpack[_Reading],
) -> Path:
    """Write a dataset from arrays, in this process alone, and return its folder.

    Parameters
    ----------
    X : array, SciPy sparse matrix, or pandas, Polars or Arrow table
        A table is read as a file would be, and its columns are matched by name in prediction.
    y : array of shape (rows,), or the name of a column
        Numbers, or strings as class labels.
    weights : array of shape (rows,) or the name of a column, optional
        The loss is then a weighted mean.
    offset, exposure : array of shape (rows,) or the name of a column, optional
        The offset and the logarithm of the exposure are added to each linear prediction.
    cluster : array of shape (rows,) or the name of a column, or a list of two, optional
        Text or numbers that mark the clusters, for `standard_errors="cluster"`.
    groups : array of shape (rows,) or the name of a column, optional
        The rows of a group stay in one fold, and on one side of `test_rows`.
    test_column : array of shape (rows,) or the name of a column, optional
        The rows in which it is true or 1 are the test rows.

    The other parameters are the flags of `wgc prepare`.
    """
    from wgc_mpi.dataset.preparing import prepare_from_memory
    from wgc_mpi.readers.memory import Arrays, OwnArrays

    check_paths(out=out)
    check_switches(shuffle=shuffle, overwrite=overwrite)
    layout = Layout(test_rows, divide_by, bool(shuffle), leverage, seed)
    sides = {"weights": weights, "offset": offset, "exposure": exposure}
    sides |= by_side({"cluster": cluster, "groups": groups, "test_column": test_column})
    arrays = Arrays(OwnArrays(X, y, sides, ReadOptions.from_keywords(reading)))
    server = Server(LocalTransport(), own_cores(), Console(reword=in_keywords))
    prepare_from_memory(arrays, layout, Path(out), server, overwrite=overwrite)
    return Path(out)


@naming_keywords()
def fit(
    dataset: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    comm: Intracomm | None = None,
    custom_loss: Loss | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
) -> Model:
    """Minimise `mean loss + l2/2 |coef|^2 + l1 |coef|_1` over a prepared dataset.

    With `dry_run` in the settings, it only prints the job's plan, and returns None.

    Parameters
    ----------
    dataset : path
        A folder from `prepare_arrays` or `wgc prepare`, which every rank can read.
    comm : mpi4py communicator, optional
        All its ranks call `fit`, and all get the model or the error. Its rank 0 is the server.
        Without it, training runs in this process and needs no MPI.
    custom_loss : Loss, optional
        In place of `settings.loss`. Every rank passes its own copy.
    out : path, optional
        The folder for the model, the summary and checkpoints. Without it nothing is kept.
    """
    settings = Settings() if settings is None else settings
    if not isinstance(dataset, str | os.PathLike) or not isinstance(settings, Settings):
        raise InputError(
            "fit takes a dataset's folder, as from prepare_arrays, and a Settings; "
            "for arrays there is fit_arrays"
        )
    check_paths(out="" if out is None else out)
    check_switches(resume=resume, overwrite=overwrite)
    if resume and (out is None or overwrite):
        raise InputError("resume needs `out`, and excludes `overwrite`")

    def lead(server: Server) -> Model | None:
        from wgc_mpi.fitting.context import Context
        from wgc_mpi.fitting.sources import from_folder
        from wgc_mpi.fitting.training import train

        folder = RunFolder(Path(out)) if out else None
        if settings.dry_run:
            from wgc_mpi.fitting.dry_run import plan_folder

            plan_folder(Path(dataset), Context(server, settings, folder, resume, custom_loss))
            return None
        with ExitStack() as stack:
            if folder:
                stack.enter_context(folder.claim(resume=resume, overwrite=overwrite))

            def find_room() -> RunFolder:
                beside = Path(dataset).resolve().parent if comm else None  # all ranks see that
                beside = beside if beside and os.access(beside, os.W_OK) else None
                temporary = partial(tempfile.TemporaryDirectory, prefix=".wgc-", dir=beside)
                return folder or RunFolder(Path(stack.enter_context(temporary())))

            context = Context(server, settings, folder, resume, custom_loss)
            return train(from_folder(Path(dataset), context, find_room), context)

    _check_call(settings, custom_loss, verbose)
    return _on_ranks(lead, comm, settings, [custom_loss], verbose)


@naming_keywords()
def fit_arrays(
    X: Any,
    y: Any = None,
    settings: Settings | None = None,
    weights: Any = None,
    offset: Any = None,
    *,
    exposure: Any = None,
    cluster: Any = None,
    groups: Any = None,
    test_column: Any = None,
    comm: Intracomm | None = None,
    local: bool = False,
    custom_loss: Loss | None = None,
    verbose: bool = False,
    **reading: Unpack[_Reading],
) -> Model:
    """Like `fit`, on rows in memory. It writes nothing.

    Parameters
    ----------
    X : array, SciPy sparse matrix, or pandas, Polars or Arrow table
        An array is not copied if it is in C order, or CSR, and of float64, float32 or uint8.
        A table is read as a file would be.
    y : array of shape (rows,), or the name of a column
        Numbers, or strings as class labels. It may be left out if a formula names the target.
    weights : array of shape (rows,) or the name of a column, optional
    offset, exposure : array of shape (rows,) or the name of a column, optional
        The offset and the logarithm of the exposure are added to each linear prediction.
    cluster : array of shape (rows,) or the name of a column, or a list of two, optional
        Text or numbers that mark the clusters, for `standard_errors="cluster"`.
    groups, test_column : array of shape (rows,) or the name of a column, optional
        The rows of a group stay in one fold. Those whose `test_column` is true or 1 are test rows.
    comm : mpi4py communicator, optional
        Every rank passes the same arrays. They may be memory-mapped, as a worker reads only the
        rows that it holds.
    local : bool
        Each rank of `comm`, rank 0 too, passes only its own rows, or None for X and y. The model
        is that of all rows in the order of the ranks.

    The other parameters, such as `absorb` and `missing`, are the flags for reading files.
    """
    from wgc_mpi.readers.memory import Arrays, OwnArrays

    settings = Settings() if settings is None else settings
    arrays: OwnArrays | InputError
    try:
        if not isinstance(settings, Settings):
            raise InputError("fit_arrays takes X, y and a Settings")
        check_switches(local=local)
        _check_call(settings, custom_loss, verbose)
        if settings.min_count and reading.get("min_count") is None:
            reading["min_count"] = settings.min_count
        sides = {"weights": weights, "offset": offset, "exposure": exposure}
        sides |= by_side({"cluster": cluster, "groups": groups, "test_column": test_column})
        options = ReadOptions.from_keywords(reading)
        options = options.amended({name: getattr(settings, name) for name in COLUMNS})
        arrays, settings = OwnArrays(X, y, sides, options), replace(settings, absorb=(), drop=())
    except InputError as error:
        if local is not True or count_ranks(comm) == 1:
            raise
        # The other ranks' calls may be sound, so this one joins them, and rank 0 tells them all.
        arrays, settings, custom_loss, verbose = error, Settings(), None, False

    def lead(server: Server) -> Model | None:
        from wgc_mpi.fitting.context import Context
        from wgc_mpi.fitting.sources import from_arrays, from_local_rows
        from wgc_mpi.fitting.training import train

        context = Context(server, settings, custom_loss=custom_loss)
        if local_rows and settings.dry_run:
            from wgc_mpi.fitting.dry_run import plan_local_rows

            plan_local_rows(local_rows, context)
            return None
        if local_rows:
            return train(from_local_rows(local_rows, context), context)
        assert isinstance(arrays, OwnArrays)
        if settings.dry_run:
            from wgc_mpi.fitting.dry_run import plan_arrays

            plan_arrays(Arrays(arrays, context.formula_columns), context)
            return None
        return train(from_arrays(Arrays(arrays, context.formula_columns), context), context)

    with _local_rows(comm, arrays if local else None) as local_rows:
        return _on_ranks(lead, comm, settings, [custom_loss, arrays, local_rows], verbose)


@contextmanager
def _local_rows(
    comm: Intracomm | None, arrays: OwnArrays | InputError | None
) -> Iterator[LocalRows | None]:
    """Give this rank's own rows, if it passes such, with a communicator on which they travel.

    Every rank duplicates `comm`, so that ranks which differ in `local` get an error and no hang.
    """
    if count_ranks(comm) == 1 or comm is None:
        yield None
        return
    own = comm.Dup()
    try:
        if arrays is None:
            yield None
        else:
            from wgc_mpi.engine.transports.mpi.courier import Courier
            from wgc_mpi.readers.local_rows import LocalRows

            yield LocalRows(Courier(own), arrays)
    finally:
        own.Free()


def _check_call(settings: Settings, custom_loss: Loss | None, verbose: bool) -> None:
    check_loss(custom_loss)
    check_switches(verbose=verbose)
    if custom_loss is not None and (settings.loss or custom_loss.name in FAMILIES):
        raise InputError("a custom loss needs a name of its own, and no `loss` in the settings")


def _on_ranks(
    lead: Callable[[Server], Model | None],
    comm: Intracomm | None,
    settings: Settings,
    residents: Sequence[object],
    verbose: bool,
) -> Any:
    threads = int(settings.threads or own_cores())
    console = Console("auto" if verbose else "none", reword=in_keywords)
    with one_blas_thread(), session(comm, threads, residents, console) as role:
        return lead(role) if isinstance(role, Server) else role.farewell

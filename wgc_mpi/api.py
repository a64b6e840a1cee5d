"""The Python interface. Imports that only rank 0 needs are made where they are used."""

from __future__ import annotations

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wgc_mpi.cluster.crew import Crew
from wgc_mpi.cluster.local import LocalTransport
from wgc_mpi.cluster.serving import serve
from wgc_mpi.cluster.team import Team
from wgc_mpi.cluster.worker import Worker
from wgc_mpi.console import Console
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.store import Dataset
from wgc_mpi.errors import InputError, WgcError, crash_report
from wgc_mpi.model.losses import BUILT_IN, Loss
from wgc_mpi.run.fitted import Model, load_model
from wgc_mpi.run.folder import RunFolder
from wgc_mpi.run.settings import Settings

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

__all__ = ["Loss", "Model", "Settings", "fit", "load_model", "prepare_arrays"]


def prepare_arrays(
    X: Any,
    y: Any,
    out: str | os.PathLike[str],
    *,
    weights: Any = None,
    test_rows: int = 0,
    divide_by: float = 1.0,
    shuffle: bool = True,
    leverage: str = "auto",
    seed: int = 0,
    overwrite: bool = False,
) -> Path:
    """Write a dataset from arrays, in this process alone, and return its folder.

    Parameters
    ----------
    X : array or SciPy sparse matrix, of shape (rows, features)
        A data frame's column names are kept, and matched again in prediction.
    y : array of shape (rows,)
        Numbers, or strings as class labels.
    weights : array of shape (rows,), optional
        The loss is then a weighted mean.

    The other parameters are the flags of `wgc prepare`.
    """
    from wgc_mpi.dataset.build import build_dataset
    from wgc_mpi.dataset.inputs.source import scan_arrays

    layout = Layout(test_rows, divide_by, bool(shuffle), leverage, seed)
    source = scan_arrays(X, y, weights)
    build_dataset(lambda _: source, Path(out), layout, Team(), Console(), overwrite=overwrite)
    return Path(out)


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
        raise InputError("fit takes a dataset's folder, as from prepare_arrays, and a Settings")
    if custom_loss is not None and (settings.loss or custom_loss.name in BUILT_IN):
        raise InputError("a custom loss needs a name of its own, and no `loss` in the settings")
    if resume and (out is None or overwrite):
        raise InputError("resume needs `out`, and excludes `overwrite`")

    def lead(crew: Crew) -> Model:
        from wgc_mpi.run.training import Context, train

        with ExitStack() as stack:
            folder = RunFolder(Path(out or stack.enter_context(tempfile.TemporaryDirectory())))
            stack.enter_context(folder.claim(resume=resume, overwrite=overwrite))
            context = Context(crew, folder, Console("auto" if verbose else "none"))
            prepared = Dataset(Path(dataset))
            return train(prepared, settings, context, resume=resume, custom_loss=custom_loss)

    if comm is None or comm.size == 1:
        return lead(Crew(LocalTransport(custom_loss)))

    from wgc_mpi.cluster.mpi import MpiLink, MpiTransport

    private = comm.Dup()  # so that no message meets one of the caller's
    if private.rank:
        outcome = serve(MpiLink(private), Worker(private.rank, custom_loss))
        private.Free()
        if isinstance(outcome, WgcError):
            raise outcome
        return outcome
    transport = MpiTransport(private)
    crew = Crew(transport)
    try:
        return lead(crew)
    except BaseException as error:
        crew.dismiss(error if isinstance(error, WgcError) else crash_report(0))
        raise
    finally:
        transport.close()
        if not crew.unresponsive:
            private.Free()

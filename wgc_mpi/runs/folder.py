"""The folder of a run: its files, and the right to write them."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from wgc_mpi.errors import InputError
from wgc_mpi.runs.progress import RunProgress
from wgc_mpi.storage.lease import Lease


class RunFolder:
    """The paths of a run's files, and the lease that lets one job write them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.model = path / "model.h5"
        self.summary = path / "summary.json"
        self.rounds = path / "rounds.csv"
        self.plan = path / "plan.h5"
        self.checkpoint = path / "checkpoint.h5"
        self.coefficients = path / "coefficients.csv"
        self.penalty_path = path / "path.csv"
        results = self.model, self.summary, self.coefficients, self.penalty_path
        self.files = (*results, self.rounds, self.plan, self.checkpoint)
        self.dataset = path / "dataset"  # what train makes of raw files
        self._aside, self._moving = path / ".earlier-run", path / ".earlier-run.moving"
        self._lease: Lease | None = None
        self._stage: str | None = None  # as last shown

    @contextmanager
    def claim(self, *, resume: bool, overwrite: bool) -> Iterator[None]:
        """Hold the folder for one job. One that the job made and left empty is removed again."""
        with ExitStack() as stack:
            if not self.path.exists():
                stack.callback(self._remove_if_empty)
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                self._lease = stack.enter_context(Lease(self.path, RunProgress()))
            except OSError as error:
                cause = "it is a file" if self.path.is_file() else error.strerror
                raise InputError(f"cannot use {self.path} as the run's folder: {cause}") from error
            self._settle_earlier_run()  # of a job that was killed
            for path in self.files:
                for leftover in self.path.glob(f".{path.name}.*.partial"):
                    leftover.unlink()
            if not overwrite:
                self._refuse_to_replace(resume)
            stack.callback(self._settle_earlier_run)
            self._clear_spools()  # of a job that was killed
            stack.callback(self._clear_spools)
            yield

    def show_progress(self, progress: RunProgress) -> None:
        """Let `wgc info` see how far the job has come: a new stage at once, else within 1 s."""
        if self._lease:
            self._lease.set_note(progress, at_once=progress.stage != self._stage)
            self._stage = progress.stage

    def new_spool(self) -> Path:
        """Make a folder for unpacked input, which workers may read until the job ends."""
        (spool := self.path / f".spool-{uuid.uuid4().hex}").mkdir()
        return spool

    def _clear_spools(self) -> None:
        for spool in self.path.glob(".spool-*") if self._lease and self._lease.is_held else ():
            shutil.rmtree(spool, ignore_errors=True)

    def check_claim(self) -> None:
        """Raise an error if another job has taken the folder over."""
        if self._lease:
            self._lease.check()

    def set_earlier_run_aside(self, *, with_dataset: bool = False) -> None:
        """Hide an earlier run until the new one ends. It returns if that leaves no checkpoint."""
        self.check_claim()
        if self.checkpoint.exists() or self.model.exists() or self.summary.exists():
            self._wrap_aside()
            paths = (self.dataset, *self.files) if with_dataset else self.files
            # The checkpoint leaves first and returns last, so a kill at any point loses nothing.
            for path in reversed(paths):
                with suppress(FileNotFoundError):
                    path.replace(self._aside / path.name)

    def _wrap_aside(self) -> None:
        """Make room for a run to be set aside, and nest in it any that is aside already."""
        with suppress(FileNotFoundError):
            self._aside.replace(self._moving)
        self._aside.mkdir()
        with suppress(FileNotFoundError):
            self._moving.replace(self._aside / self._aside.name)

    def mention_earlier_run(self) -> str:
        """Return the end of a message that says where a run was set aside, if one was."""
        if not self._aside.exists():
            return ""
        return f"; the run that --overwrite set aside is in {self._aside}"

    def _settle_earlier_run(self) -> None:
        if not (self._aside.exists() and self._lease and self._lease.is_held):
            return
        if not self.checkpoint.exists():
            if (self._aside / self.dataset.name).exists():
                shutil.rmtree(self.dataset, ignore_errors=True)
            for path in (self.dataset, *self.files):
                with suppress(FileNotFoundError):
                    (self._aside / path.name).replace(path)
            with suppress(FileNotFoundError):
                (self._aside / self._aside.name).replace(self._moving)
        elif not self.summary.exists():
            return
        shutil.rmtree(self._aside)
        with suppress(FileNotFoundError):
            self._moving.replace(self._aside)

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            self.path.rmdir()

    def _has_rounds(self) -> bool:
        """Tell whether the run has logged a round, without which it has nothing to lose."""
        with suppress(FileNotFoundError), self.rounds.open("rb") as log:
            return bool(log.readline() and log.readline())
        return True

    def _refuse_to_replace(self, resume: bool) -> None:
        if resume and self.checkpoint.exists():
            return
        if self.summary.exists() or self.model.exists():
            raise InputError(
                f"{self.path} holds a finished run: choose another --out, or pass --overwrite"
            )
        if self.checkpoint.exists() and self._has_rounds():
            raise InputError(
                f"{self.path} holds an unfinished run: pass --resume to go on, or --overwrite"
            )

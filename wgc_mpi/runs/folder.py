"""The folder of a run: its files, and the right to write them."""

import errno
import fcntl
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wgc_mpi.errors import InputError

_LOCK_SECONDS = 5  # a job that is being killed may hold the lock a moment longer


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.model = path / "model.h5"
        self.summary = path / "summary.json"
        self.rounds = path / "rounds.csv"
        self.plan = path / "plan.h5"
        self.checkpoint = path / "checkpoint.h5"
        self.files = (self.model, self.summary, self.rounds, self.plan, self.checkpoint)
        self.dataset = path / "dataset"  # where a raw file is prepared
        self._aside = path / ".earlier-run"

    @contextmanager
    def claim(self, *, resume: bool, overwrite: bool) -> Iterator[None]:
        """Hold the folder for one job. One that the job made and left empty is removed again."""
        is_new = not self.path.exists()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            cause = "it is a file" if self.path.is_file() else error.strerror
            raise InputError(f"cannot use {self.path} as the run's folder: {cause}") from error
        try:
            self._lock(descriptor)
            self._settle_earlier_run()  # of a job that was killed
            for path in self.files:
                for leftover in self.path.glob(f".{path.name}.*.partial"):
                    leftover.unlink()
            if not overwrite:
                self._refuse_to_replace(resume)
            try:
                yield
            finally:
                self._settle_earlier_run()
        finally:
            os.close(descriptor)
            if is_new:
                with suppress(OSError):
                    self.path.rmdir()

    def set_earlier_run_aside(self, *, with_dataset: bool = False) -> None:
        """It comes back if the new run ends without a checkpoint."""
        if self.checkpoint.exists() or self.model.exists() or self.summary.exists():
            self._aside.mkdir()
            paths = (self.dataset, *self.files) if with_dataset else self.files
            # The checkpoint leaves first and returns last, so a kill at any point loses nothing.
            for path in reversed(paths):
                with suppress(FileNotFoundError):
                    path.replace(self._aside / path.name)

    def mention_earlier_run(self) -> str:
        """The end of a message about a folder without a model."""
        if not self._aside.exists():
            return ""
        return f"; the run that --overwrite set aside is in {self._aside}"

    def _settle_earlier_run(self) -> None:
        if not self._aside.exists():
            return
        if not self.checkpoint.exists():
            if (self._aside / self.dataset.name).exists():
                shutil.rmtree(self.dataset, ignore_errors=True)
            for path in (self.dataset, *self.files):
                with suppress(FileNotFoundError):
                    (self._aside / path.name).replace(path)
        shutil.rmtree(self._aside)

    def _refuse_to_replace(self, resume: bool) -> None:
        if resume and self.checkpoint.exists():
            return
        if self.summary.exists() or self.model.exists():
            raise InputError(
                f"{self.path} holds a finished run: choose another --out, or pass --overwrite"
            )
        if self.checkpoint.exists():
            raise InputError(
                f"{self.path} holds an unfinished run: pass --resume to go on, or --overwrite"
            )

    def _lock(self, descriptor: int) -> None:
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            try:
                return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno != errno.EWOULDBLOCK:
                    return None  # many cluster file systems have no locks
            if time.monotonic() > deadline:
                raise InputError(f"another job is writing to {self.path}")
            time.sleep(0.1)

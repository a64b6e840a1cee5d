"""The folder of a run: its files, and the right to write them."""

import errno
import fcntl
import os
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
            if not overwrite:
                self._refuse_to_replace(resume)
            for leftover in self.path.glob(".checkpoint.h5.*.partial"):
                leftover.unlink()
            yield
        finally:
            os.close(descriptor)
            if is_new:
                with suppress(OSError):
                    self.path.rmdir()

    def forget_earlier_run(self) -> None:
        for path in (self.summary, self.model, self.checkpoint):
            path.unlink(missing_ok=True)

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

"""The right to write a folder, which holds across nodes and lapses when its holder dies.

File locks reach only one node on NFS, and often on Lustre. So the holder keeps rewriting a small
file, and another job may take over once that stands still. No clocks are compared.
"""

import itertools
import json
import os
import platform
import secrets
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from wgc_mpi.errors import InputError, WgcError
from wgc_mpi.processes import is_running, process_table_id, start_of

_BEAT_SECONDS, _STILL_SECONDS = 1.0, 15.0
_DYING_SECONDS = 5  # a job that is being killed may hold on a moment longer
_SETTLE_SECONDS = 0.2  # in which another job that takes over at the same time shows
_WATCH_SECONDS = 4.0  # for a beat from another host, by one who only looks
_FILE, _LENGTH = ".lease", 512  # Its content is padded, as it is rewritten in place.


class Lease:
    """A `with` block in which this job alone may write to a folder.

    The lease carries a note, which is anything that JSON takes, for others to read.
    """

    def __init__(self, folder: Path, note: object = None) -> None:
        self._folder, self._path, self._done = folder, folder / _FILE, threading.Event()
        self._note, self._began, self._writing = note, time.monotonic(), threading.Lock()
        self._beat_count = itertools.count(1)
        self._holder = {
            "token": secrets.token_hex(8),
            "host": platform.node(),
            "table": process_table_id(),
            "pid": os.getpid(),
            "start": start_of(os.getpid()),
            "job": os.environ.get("SLURM_JOB_ID"),
            "restarts": os.environ.get("SLURM_RESTART_COUNT"),
        }
        self._beats = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> "Lease":
        while not self._create():
            if (stale := self._await_end()) is not None and self._read() == stale:
                self._path.unlink(missing_ok=True)
                if self._create():
                    time.sleep(_SETTLE_SECONDS)
                    if self.is_held:
                        break
        self._beats.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._beats.join()
        if self.is_held:
            self._path.unlink(missing_ok=True)

    @property
    def is_held(self) -> bool:
        """Whether the lease is still this job's. One that cannot be read just now counts as so."""
        found = self._read()
        return found is not None and found.get("token") in (None, self._holder["token"])

    def check(self) -> None:
        """Raise if the lease is lost, as that of a job that was suspended for long may be."""
        if not self.is_held:
            raise WgcError(f"another job has taken over {self._folder}, or it has been removed")

    def set_note(self, note: object, *, at_once: bool) -> None:
        """Replace the note. It is written with the next beat, or else `at_once`."""
        self._note = note
        if at_once:
            self._rewrite()

    def _create(self) -> bool:
        try:
            with self._path.open("x") as file:
                file.write(self._content(0))
        except FileExistsError:
            return False
        return True

    def _content(self, beat: int) -> str:
        held = round(time.monotonic() - self._began, 1)
        changing = {"beat": f"{beat:012}", "seconds": held, "note": self._note}
        return json.dumps(self._holder | changing).ljust(_LENGTH)

    def _read(self) -> dict[str, Any] | None:
        return _read_lease(self._path)

    def _await_end(self) -> dict[str, Any] | None:
        """Wait for the holder, and return its lease if it has died or None if it gave it back."""
        started, seen, is_alive = time.monotonic(), self._read(), False
        while (now := self._read()) is not None:
            waited, is_alive = time.monotonic() - started, is_alive or bool(seen and now != seen)
            seen, own = now or seen, self._holder
            if now.get("job") and now["job"] == own["job"] and now["restarts"] != own["restarts"]:
                return now  # this job before its requeue
            is_here = own["table"] and now.get("table") == own["table"]
            if is_here and not (is_alive := is_running(now["pid"], now["start"])):
                return now
            if is_alive and waited >= _DYING_SECONDS:
                where = f", from {now['host']}" if now else ""
                raise InputError(f"another job is writing to {self._folder}{where}")
            if waited >= _STILL_SECONDS:
                return now
            time.sleep(0.1)
        return None

    def _beat(self) -> None:
        while not self._done.wait(_BEAT_SECONDS):
            self._rewrite()

    def _rewrite(self) -> None:
        with self._writing, suppress(OSError, ValueError), self._path.open("r+") as file:
            if self._holder["token"] in json.loads(before := file.read() or "{}").values():
                file.seek(0)
                file.write(self._content(next(self._beat_count)).ljust(len(before)))


class Holder(NamedTuple):
    """The job that holds a folder's lease, or that has left it behind."""

    is_alive: bool
    is_sure: bool  # A job on another host that gives no sign may be only suspended.
    host: str | None
    seconds: float | None  # for which it has held the lease; earlier releases do not say
    note: Any


def read_note(folder: Path) -> Any:
    """Return the note of a folder's lease, or None if there is none."""
    return (_read_lease(folder / _FILE) or {}).get("note")


def find_holder(folder: Path) -> Holder | None:
    """Look at a folder's lease, if it has one. That of another host is watched until it beats."""
    started, first = time.monotonic(), None
    while (now := _read_lease(folder / _FILE)) is not None:
        first = first or now
        is_here = bool(now.get("table")) and now["table"] == process_table_id()
        has_beaten = bool(now) and now != first
        if is_here or has_beaten or time.monotonic() - started >= _WATCH_SECONDS:
            is_alive = is_running(now["pid"], now["start"]) if is_here else has_beaten
            last, is_sure = now or first, is_here or has_beaten
            return Holder(
                is_alive, is_sure, last.get("host"), last.get("seconds"), last.get("note")
            )
        time.sleep(0.1)
    return None


def _read_lease(path: Path) -> dict[str, Any] | None:
    """Return a lease's content, or None. Each read opens it anew, so NFS looks again."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, TypeError):  # as it is being written
        return {}

"""A command in which some ranks are faulty: `bad_nodes.py RANK=FAULT,... COMMAND ARGUMENT...`."""

import errno
import importlib
import itertools
import math
import os
import signal
import sys
from unittest import mock

from wgc_mpi.engine import launcher

BAD_NODES = __file__


def fail_to_open(error):
    """HDF5 files and arrays alike."""

    def refuse(path, *_, **__):
        raise MemoryError if error is None else OSError(error, os.strerror(error), str(path))

    mock.patch("h5py.File", refuse).start()
    mock.patch("wgc_mpi.readers.arrays.map_bytes", lambda file, *_: refuse(file.name)).start()


def spoil_sums(change):
    """On their way out, once they are computed."""
    import numpy as np

    from wgc_mpi.engine import outbox

    def stamp(reply, *fields, stamp=outbox.stamp_reply):
        stamp(reply, *fields)
        payload = np.asarray(reply)[outbox.REPLY_HEADER :]
        payload[:] = change(payload)

    outbox.stamp_reply = stamp


def while_preparing(number):
    """In mid-task, when its rows are on the disk already."""
    from wgc_mpi.dataset import piles

    def deal(*arguments, deal=piles.Piles.deal):
        dealt = deal(*arguments)
        os.kill(os.getpid(), number)
        return dealt

    piles.Piles.deal = deal


def while_relaying(step, harm, after=6):
    """In the middle of a large message, once so many have gone well."""
    from wgc_mpi.engine.relay.exchange import Exchange

    right, tags = getattr(Exchange, step), set()

    def harmful(self, *arguments):
        right(self, *arguments)
        tags.add(self._tag)
        if len(tags) > after:
            harm(self)

    setattr(Exchange, step, harmful)


def add_wrongly(exchange):
    for values in exchange._partial_sums.values():
        if values.dtype == float:
            values *= 1.001


def hear_everyone(first=1, polls=math.inf):
    """On rank 0: replies arrive all together, with that rank's ahead, however the ranks are run.

    Otherwise a short fit may rightly end before a worker has said anything, be it right or wrong.
    """
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    from wgc_mpi.engine.protocol import Arrivals
    from wgc_mpi.engine.transports.mpi.server_end import MpiTransport

    awaited, count = set(), itertools.count()

    def expect(self, workers, expect=MpiTransport.expect):
        awaited.update(workers)
        expect(self, workers)

    def poll(self, timeout, poll=MpiTransport.poll):
        if not awaited or next(count) >= polls:
            return poll(self, timeout)
        heard = Arrivals([], {}, [])
        while awaited:
            if more := poll(self, 1):
                heard.workers.extend(more.workers)
                heard.attachments.update(more.attachments)
                heard.deaths.extend(more.deaths)
                awaited.difference_update(more.workers, more.deaths)
        heard.workers.sort(key=lambda worker: (worker + 1 != first, worker))
        return heard

    MpiTransport.expect, MpiTransport.poll = expect, poll


def sleep_until_overtaken():
    """An injected sleep ends with the next order, so its task is always stale by then."""
    from wgc_mpi.engine.worker import Worker

    def attend(self, answer, attend=Worker._attend):
        def stretched():
            for step in answer:
                yield step
                while isinstance(step, float) and not self._link.has_order():
                    yield step

        return attend(self, stretched())

    Worker._attend = attend


FAULTS = {
    "hears-2-first": lambda: hear_everyone(first=2),
    "awaits-loading": lambda: hear_everyone(polls=1),
    "overtaken": sleep_until_overtaken,
    "unmounted": lambda: fail_to_open(errno.ENOENT),
    "io-error": lambda: fail_to_open(errno.EIO),
    "no-memory": lambda: fail_to_open(None),
    "biased": lambda: spoil_sums(lambda sums: 1.001 * sums + 1e-3),
    "nan": lambda: spoil_sums(lambda sums: sums * float("nan")),
    "no-mpi": lambda: os.environ.update(MPI4PY_LIBMPI="no-such-library"),
    "dies-preparing": lambda: while_preparing(signal.SIGKILL),
    "dies-spreading": lambda: while_relaying(
        "_post_receives", lambda _: os.kill(os.getpid(), signal.SIGKILL)
    ),
    "dies-adding": lambda: while_relaying(
        "_send", lambda _: os.kill(os.getpid(), signal.SIGKILL), 7
    ),
    "freezes-relaying": lambda: while_relaying(
        "_send", lambda _: os.kill(os.getpid(), signal.SIGSTOP)
    ),
    "adds-wrongly": lambda: while_relaying("_add", add_wrongly),
    "freezes-preparing": lambda: while_preparing(signal.SIGSTOP),
}

if __name__ == "__main__":
    launcher.cap_blas_threads()
    faults, command, *arguments = sys.argv[1:]
    own = dict(fault.split("=") for fault in faults.split(",") if fault).get
    if command == "prepare":  # many tasks, so that every rank gets some
        from wgc_mpi.dataset import build
        from wgc_mpi.readers import limits

        build.SHARD_BYTES, limits.PIECE_BYTES, limits.TEXT_CHUNK_BYTES = 8000, 2000, 4000
    launch = launcher.find_launch()
    FAULTS.get(own(str(launch and launch.rank)), lambda: None)()
    sys.exit(importlib.import_module(f"wgc_mpi.{command}").main(arguments))

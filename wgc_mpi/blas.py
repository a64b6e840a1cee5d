"""Keeping BLAS to one thread while fits run, in a program that has loaded NumPy already."""

import functools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

_lock, _shared_limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS within the block, as its threads would fight with the package's own.

    Some libraries have a count for each thread. Others have one for the process, which the first
    of several overlapping blocks must note and the last must restore.
    """
    global _users
    with _lock:
        if not _users:
            _limit_the_process()
        _users += 1
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _shared_limit.close()


def _limit_the_process() -> None:
    """Set the limit from a thread of its own, as only the thread that set it may lift it."""
    keeper, limit = _shared_limit.enter_context(ThreadPoolExecutor(1)), ExitStack()
    _shared_limit.callback(lambda: keeper.submit(limit.close).result())
    keeper.submit(lambda: limit.enter_context(_blas().limit(limits=1))).result()


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")

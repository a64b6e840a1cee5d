"""Work on several threads of one process, with results that do not depend on their number."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import partial
from types import GeneratorType
from typing import Any, TypeAlias, TypeVar

S = TypeVar("S")
T = TypeVar("T")

# Long work is a generator, which pauses wherever it has got further and could be given up.
Steps: TypeAlias = Generator[None, None, T]
Task: TypeAlias = Callable[[], Steps[T] | T]

_GLANCE_SECONDS = 0.05


def steps_of(task: Task[T]) -> Steps[T]:
    """Run a task as a generator, whether or not the task itself pauses."""
    result: Any = task()
    return (yield from result) if isinstance(result, GeneratorType) else result


def run_stages(stages: Sequence[Callable[[Any, int], Any]]) -> Steps[Any]:
    """Run functions on one thread, each on the result of the one before, and return the last."""
    data = None
    for stage in stages:
        data = yield from steps_of(partial(stage, data, 1))
    return data


def finish(steps: Steps[T]) -> T:
    """Run long work to its end without minding its pauses."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


class TaskThreads:
    """A pool of threads for tasks that can be given up, which counts their `pauses`.

    Leaving the `with` block ends unfinished tasks at their next pause, and waits for that.
    """

    def __init__(self, count: int) -> None:
        self._pool, self._given_up = ThreadPoolExecutor(count), threading.Event()
        self._unfinished: set[Future] = set()
        self.pauses = 0

    def __enter__(self) -> "TaskThreads":
        return self

    def __exit__(self, *_: object) -> None:
        """Wait for the tasks even after Ctrl-C, as a thread inside h5py hangs Python's exit."""
        self._given_up.set()
        interrupt = None
        while waiting := [future for future in list(self._unfinished) if not future.done()]:
            try:
                wait(waiting)
            except KeyboardInterrupt as error:
                interrupt = error
        self._pool.shutdown(wait=False)
        if interrupt:
            raise interrupt

    def submit(self, task: Task[T]) -> Future[T]:
        """Start a task once a thread is free. If it is given up, its result is None."""
        future = self._pool.submit(self._run, task)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def _run(self, task: Task[T]) -> Any:
        steps = steps_of(task)
        try:
            while not self._given_up.is_set():
                next(steps)
                self.pauses += 1
        except StopIteration as end:
            return end.value
        return steps.close()


def side_by_side(tasks: Sequence[Task[T]], threads: int) -> Steps[list[T]]:
    """Run tasks on threads, and return their results in order.

    This pauses only when a task has got further, so a rank whose tasks all hang stays silent.
    """
    if min(threads, len(tasks)) <= 1:
        results: list[T] = []
        for task in tasks:
            if results:
                yield
            results.append((yield from steps_of(task)))
        return results
    with TaskThreads(threads) as pool:
        futures = [pool.submit(task) for task in tasks]
        running, pauses = set(futures), 0
        while running:
            ended, running = wait(running, _GLANCE_SECONDS, FIRST_COMPLETED)
            if running and (ended or pool.pauses != pauses):
                pauses = pool.pauses
                yield
        return [future.result() for future in futures]


def map_in_order(function: Callable[[S], T], items: Iterable[S], threads: int) -> Iterator[T]:
    """Map on threads that run only a little ahead, so that few results wait in memory."""
    if threads <= 1 or (isinstance(items, Sequence) and len(items) <= 1):
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        ahead: deque[Future[T]] = deque()
        for item in items:
            ahead.append(pool.submit(function, item))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


def run_all(function: Callable[[S], object], items: Sequence[S], threads: int) -> None:
    """Call a function on each item, on threads. Each call must write to a place of its own."""
    if min(threads, len(items)) <= 1:
        for item in items:
            function(item)
        return
    with ThreadPoolExecutor(threads) as pool:
        # Each gets this thread's context, and with it NumPy's handling of overflow.
        for future in [pool.submit(copy_context().run, function, item) for item in items]:
            future.result()

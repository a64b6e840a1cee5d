"""Several solvers that are written for rounds of their own, and share them instead.

Each runs on a thread, and waits there for its answers. Only the calling thread talks to MPI.
"""

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, NamedTuple


class _Abandoned(BaseException):
    """Ends a task whose answer will never come."""


class _End(NamedTuple):
    error: BaseException | None


class SharedRounds:
    """Runs several tasks on threads, and has their requests answered together."""

    def __init__(self, count: int) -> None:
        self._requests: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self._answers: list[SimpleQueue[Any]] = [SimpleQueue() for _ in range(count)]

    def ask(self, number: int, request: Any) -> Any:
        """Send a request from the task with this number, and wait for the answer."""
        self._requests.put((number, request))
        if isinstance(answer := self._answers[number].get(), _Abandoned):
            raise answer
        return answer

    def run(
        self,
        tasks: Sequence[Callable[[], object]],
        answer: Callable[[dict[int, Any]], dict[int, Any]],
    ) -> None:
        """Run the tasks to their ends. After an error, this object cannot be used again.

        `answer` is called whenever all tasks wait, and may leave some requests for later.
        """
        waiting: dict[int, Any] = {}
        running = len(tasks)
        try:
            for number, task in enumerate(tasks):
                threading.Thread(target=self._run_task, args=(number, task), daemon=True).start()
            while running:
                number, news = self._requests.get()
                if not isinstance(news, _End):
                    waiting[number] = news
                elif news.error:
                    raise news.error
                else:
                    running -= 1
                if waiting and len(waiting) == running:
                    for number, result in answer(dict(sorted(waiting.items()))).items():
                        del waiting[number]
                        self._answers[number].put(result)
        except BaseException:
            for queue in self._answers:
                queue.put(_Abandoned())
            raise

    def _run_task(self, number: int, task: Callable[[], object]) -> None:
        try:
            task()
            self._requests.put((number, _End(None)))
        except BaseException as error:
            self._requests.put((number, _End(error)))

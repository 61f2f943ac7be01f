"""Calls on a user's executor, none of whose results is lost to an error or to Ctrl-C."""

import contextlib
import functools
import queue
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

# A wait with no end would miss Ctrl-C on Windows, or when another thread gets the signal.
_SECONDS_BETWEEN_LOOKS = 0.1

Arguments = tuple[Hashable, ...]
# Takes a call's position in the batch, and what returns its result or raises its error.
Finish = Callable[[int, Callable[[], Any]], None]


class Pool:
    """Python raises `KeyboardInterrupt` in the main thread alone, so that thread only waits.

    A helper thread submits the calls, and each result is handed on by its future's callback.
    """

    def __init__(self, executor: Executor) -> None:
        self.executor = executor
        self._under_way: dict[Arguments, threading.Event] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._under_way)

    def run(self, call: Callable[..., Any], rows: Sequence[Arguments], finish: Finish) -> None:
        """The first error is raised at once. Calls that have begun go on, and the rest never do."""
        errors: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        is_over = threading.Event()

        def on_done(at: int, future: Future[Any]) -> None:
            error = None
            try:
                if future.cancelled():
                    raise _shut_down("cancelled a run")
                finish(at, future.result)
            except BaseException as caught:
                error = caught
            self._under_way.pop(rows[at]).set()
            errors.put(error)

        def submit_all() -> None:
            futures = []
            try:
                for at, row in enumerate(rows):
                    if is_over.is_set():
                        break
                    futures.append(self._submitted(call, row))
                    futures[-1].add_done_callback(functools.partial(on_done, at))
            except BaseException as error:
                errors.put(error)
            is_over.wait()
            for future in futures:
                future.cancel()

        with ThreadPoolExecutor(1) as helper:
            try:
                helper.submit(submit_all)
                for _ in rows:
                    if (error := _next(errors)) is not None:
                        raise error
            finally:
                is_over.set()

    def wait_for(self, rows: Sequence[Arguments]) -> None:
        """Until none of these calls is under way."""
        for row in rows:
            if is_done := self._under_way.get(row):
                while not is_done.wait(_SECONDS_BETWEEN_LOOKS):
                    pass

    def _submitted(self, call: Callable[..., Any], row: Arguments) -> Future[Any]:
        try:
            future = self.executor.submit(call, *row)
        except RuntimeError as error:
            raise _shut_down(f"takes no more runs ({error})") from error
        self._under_way[row] = threading.Event()
        return future


def _next(items: queue.SimpleQueue[Any]) -> Any:
    while True:
        with contextlib.suppress(queue.Empty):
            return items.get(timeout=_SECONDS_BETWEEN_LOOKS)


def _shut_down(symptom: str) -> RuntimeError:
    return RuntimeError(
        f"`executor` {symptom}, as when it is shut down. To go on, make a box with a new executor "
        "and the same `store`, or `add` this box's `points` and `values` to it."
    )

"""Calls on a user's executor, none of whose results is lost to an error or to Ctrl-C."""

import contextlib
import functools
import queue
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

# A wait with no end would miss Ctrl-C on Windows, or when another thread gets the signal.
_SECONDS_BETWEEN_LOOKS = 0.1

Arguments = tuple[Hashable, ...]
# Takes a call's position in the batch, and what returns its result or raises its error.
Finish = Callable[[int, Callable[[], Any]], None]


class Pool:
    """Python raises `KeyboardInterrupt` in the main thread alone, so that thread only waits.

    A helper thread submits the calls, and each result is handed on by its future's callback. They
    share no `Event` or `Condition`, which an interrupt can leave locked.
    """

    def __init__(self, executor: Executor) -> None:
        self.executor = executor
        self._under_way: dict[Arguments, Future[Any]] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._under_way)

    def run(self, call: Callable[..., Any], rows: Sequence[Arguments], finish: Finish) -> None:
        """The first error is raised at once. Calls that have begun go on, and the rest never do."""
        errors: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        futures: list[Future[Any]] = []
        submitting = threading.Lock()
        is_over = False

        def on_done(at: int, future: Future[Any]) -> None:
            error = None
            try:
                _check_ran(future)
                finish(at, future.result)
            except BaseException as caught:
                error = caught
            self._under_way.pop(rows[at], None)
            errors.put(error)

        def submit_all() -> None:
            try:
                for at, row in enumerate(rows):
                    with submitting:
                        if is_over:
                            return
                        futures.append(self._submitted(call, row))
                        futures[-1].add_done_callback(functools.partial(on_done, at))
            except BaseException as error:
                errors.put(error)

        try:
            threading.Thread(target=submit_all, daemon=True).start()
            for _ in rows:
                error = _next(errors)
                if error is not None:
                    raise error
        except BrokenExecutor:
            # It fails its futures itself. On Python 3.11, a cancelled one would make it hang.
            raise
        except BaseException:
            is_over = True
            with submitting:
                for future in futures:
                    future.cancel()
            raise

    def wait_for(self, rows: Sequence[Arguments]) -> None:
        """Until none of these calls is under way."""
        for row in rows:
            while self._is_under_way(row):
                time.sleep(_SECONDS_BETWEEN_LOOKS)

    def _is_under_way(self, row: Arguments) -> bool:
        future = self._under_way.get(row)
        # A second Ctrl-C may have come between a cancellation and its callback.
        return future is not None and not future.cancelled()

    def _submitted(self, call: Callable[..., Any], row: Arguments) -> Future[Any]:
        try:
            future = self.executor.submit(call, *row)
        except BrokenExecutor:
            raise
        except RuntimeError as error:
            raise _shut_down(f"takes no more runs ({error})") from error
        self._under_way[row] = future
        return future


def _check_ran(future: Future[Any]) -> None:
    """Raise what is the executor's fault, and not that of this call."""
    if future.cancelled():
        raise _shut_down("cancelled a run")
    error = future.exception()
    if isinstance(error, BrokenExecutor):
        raise error


def _next(items: queue.SimpleQueue[Any]) -> Any:
    while True:
        with contextlib.suppress(queue.Empty):
            return items.get(timeout=_SECONDS_BETWEEN_LOOKS)


def _shut_down(symptom: str) -> RuntimeError:
    return RuntimeError(
        f"`executor` {symptom}, as when it is shut down. To go on, make a box with a new executor "
        "and the same `store`, or `add` this box's `points` and `values` to it."
    )

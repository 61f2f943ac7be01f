"""Getting runs into a store that cannot always be written."""

import atexit
import collections
import contextlib
import itertools
import threading
import time
import warnings
from typing import NamedTuple

from ..._kernels.warnings import FitWarning
from .lock import CopyableLock
from .runs import Form, FormError, Runs
from .store import Store

# Seconds to wait for a lock. It outlasts another box's write, or a quick query.
_PATIENCE = 2.0
_SECONDS_BETWEEN_TRIES = 1.0
# Bounds the work of a write that fails, however long the queue has grown.
_MOST_PER_TRANSACTION = 64


class _Change(NamedTuple):
    """`form` is the box's after the change."""

    form: Form
    runs: Runs | None = None
    deletes_failed: bool = False


class Writer:
    """Makes each change to a store at once if it can. If not, it warns, and the change waits.

    It is tried again with the next change, every second, and when Python exits.

    Args:
        form: that of the runs in the file.
    """

    def __init__(self, store: Store, form: Form) -> None:
        self._store = store
        self._form = form
        self._lock = CopyableLock()
        self._queue: collections.deque[_Change] = collections.deque()
        self._is_behind = False
        self._has_warned = False

    def checked(self, form: Form, subject: str) -> Form:
        """With what the file tells. If it cannot be read now, a write will find any mismatch."""
        with self._lock:
            try:
                stored = self._store.form(self._patience)
            except (OSError, ValueError):
                return form
        return stored.merged(form, self._store.label, subject)

    def append(self, runs: Runs, form: Form) -> None:
        self._make(_Change(form, runs))

    def delete_failed(self) -> None:
        self._make(_Change(self._form, deletes_failed=True))

    def describe(self, form: Form) -> None:
        """For names that came with no new run."""
        if form != self._form:
            self._make(_Change(form))

    def flush(self) -> None:
        """Write what waits, or warn again."""
        with self._lock:
            obstacle = self._try(_PATIENCE)
            if obstacle:
                self._warn(obstacle)

    @property
    def _patience(self) -> float:
        """A reader that stays is waited for once."""
        return 0 if self._has_warned else _PATIENCE

    def _make(self, change: _Change) -> None:
        try:
            self._queue.append(change)
            self._form = change.form
            with self._lock:
                obstacle = self._try(self._patience)
                if obstacle and not self._has_warned:
                    self._warn(obstacle)
        except KeyboardInterrupt:
            self._fall_behind()
            raise

    def _try(self, patience: float) -> Exception | None:
        """Empty the queue, or return what is in the way."""
        try:
            while self._queue:
                self._write_oldest(patience)
        except FormError:
            # No later try would do better. The box keeps the runs.
            self._queue.clear()
            self._catch_up()
            raise
        except (OSError, ValueError) as obstacle:
            self._fall_behind()
            return obstacle
        self._catch_up()
        return None

    def _write_oldest(self, patience: float) -> None:
        """Changes leave the queue only once they are on disk."""
        if self._queue[0].deletes_failed:
            self._store.delete_failed(patience)
            self._queue.popleft()
            return
        # By index, since other threads append meanwhile.
        oldest = [self._queue[at] for at in range(min(len(self._queue), _MOST_PER_TRANSACTION))]
        changes = list(itertools.takewhile(lambda change: not change.deletes_failed, oldest))
        log = [change.runs for change in changes if change.runs]
        self._store.write(log, changes[-1].form, patience)
        for _ in changes:
            self._queue.popleft()

    def _fall_behind(self) -> None:
        if self._is_behind:
            return
        self._is_behind = True
        atexit.register(self.flush)
        # No thread starts while Python exits, and the last try follows anyway.
        with contextlib.suppress(RuntimeError):
            threading.Thread(target=self._keep_trying, daemon=True).start()

    def _catch_up(self) -> None:
        self._has_warned = False
        if self._is_behind:
            self._is_behind = False
            atexit.unregister(self.flush)

    def _keep_trying(self) -> None:
        while self._is_behind:
            time.sleep(_SECONDS_BETWEEN_TRIES)
            with self._lock:
                self._try(patience=0)

    def _warn(self, obstacle: Exception) -> None:
        self._has_warned = True
        count = sum(len(change.runs.points) for change in self._queue.copy() if change.runs)
        warnings.warn(
            f"{obstacle} Runs that are not written yet: {count:,}. The box keeps them, and writes "
            "them as soon as it can, if Python is still running. To put all runs into another "
            "file, call `add(box.points, box.values)` on a box with that `store`.",
            FitWarning,
            stacklevel=2,
        )

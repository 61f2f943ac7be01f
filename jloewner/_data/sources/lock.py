"""The lock of a black box and its parts."""

import threading
from typing import Any


class CopyableLock(type(threading.RLock())):  # pyright: ignore[reportGeneralTypeIssues]
    """A reentrant lock whose owner can be copied and pickled. The copy is a new lock.

    It wraps none, since Ctrl-C in a wrapper's `__enter__` would leave the lock held.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return CopyableLock, ()

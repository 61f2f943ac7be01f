"""Holding BLAS to one thread while the host works on small matrices.

NumPy and SciPy each bring a pool whose threads spin between calls. On thousands of small
factorisations they only get in each other's way, and the rounding depends on their number.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: set[int] = set()
# The setting is the whole process's, and threadpoolctl lets only the thread that changed it change
# it back. So one thread at a time has a limit, which it lifts itself.
_limits: dict[int, contextlib.ExitStack] = {}


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(*, single: bool) -> Iterator[None]:
    """One BLAS thread within the block; or, inside such a block, the caller's own number again."""
    was_single = threading.get_ident() in _holders
    try:
        _hold(single)
        yield
    finally:
        _hold(was_single)


def _hold(single: bool) -> None:
    thread = threading.get_ident()
    with _lock:
        if single:
            _holders.add(thread)
        else:
            _holders.discard(thread)

        if single and not _limits:
            _limits[thread] = contextlib.ExitStack()
            _limits[thread].enter_context(_blas().limit(limits=1))
        elif not single and thread in _limits:
            _limits.pop(thread).close()

"""Refusing work that cannot fit in memory, before anything is allocated."""

import math
import os
from pathlib import Path

import jax

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
# Below this, asking the system would cost more than the work itself.
_ALWAYS_FITS = 2**28


class TooLargeError(MemoryError, ValueError):
    """The result would not fit in memory. The message gives its size and a way out."""


def format_bytes(count: int) -> str:
    """A size such as `1.5 GB`."""
    units = ("bytes", "kB", "MB", "GB", "TB", "PB")
    exponent = int(math.log10(max(count, 1)))
    if exponent >= 3 * len(units):
        return f"{count / 10**exponent:.1f}e{exponent} bytes"
    return f"{count / 1000 ** (exponent // 3):.3g} {units[exponent // 3]}"


def host_memory() -> int:
    """Bytes of memory of this machine or container; 16 GiB where the system does not tell."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 2**34
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return total


def device_memory() -> int:
    """Bytes of memory of the default device."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def require_memory(needed: int, what: str, advice: str, *, on_host: bool = False) -> None:
    """Raise `TooLargeError` unless `needed` bytes fit on one device, or on the host."""
    if needed <= _ALWAYS_FITS:
        return
    available = host_memory() if on_host else device_memory()
    if needed > available:
        raise TooLargeError(
            f"{what} is too large: it needs {format_bytes(needed)} of memory, and there is "
            f"{format_bytes(available)}. {advice}"
        )

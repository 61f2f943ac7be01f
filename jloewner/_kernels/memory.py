"""Refusing work that cannot fit in memory, before anything is allocated."""

import contextlib
import math
import os
from pathlib import Path

import jax
import jax.export

from .devices import default_device

_MACHINE = Path("/proc/meminfo")
_CONTAINER = Path("/sys/fs/cgroup")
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
    """Bytes that this machine or container can still give; 16 GiB where it does not tell."""
    try:
        free = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        free = 2**34
    with contextlib.suppress(OSError, ValueError, KeyError):
        free = 1024 * _counts(_MACHINE)["MemAvailable:"]
    with contextlib.suppress(OSError, ValueError, KeyError):
        limit, used = (int((_CONTAINER / f"memory.{f}").read_text()) for f in ("max", "current"))
        # Cached files count as used, but give way.
        counts = _counts(_CONTAINER / "memory.stat")
        free = min(free, limit - used + counts["active_file"] + counts["inactive_file"])
    return max(free, 0)


def _counts(path: Path) -> dict[str, int]:
    return {name: int(count) for name, count, *_ in map(str.split, path.read_text().splitlines())}


def device_memory() -> int:
    """Free bytes on the default device."""
    stats = default_device().memory_stats() or {}
    if not stats.get("bytes_limit"):
        return host_memory()
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0)


def require_memory(needed: int, what: str, advice: str, *, on_host: bool = False) -> None:
    """Raise `TooLargeError` unless `needed` bytes fit on one device, or on the host."""
    if jax.export.is_symbolic_dim(needed) or needed <= _ALWAYS_FITS:
        return
    available = host_memory() if on_host else device_memory()
    if needed > available:
        raise TooLargeError(
            f"{what} is too large: it needs {format_bytes(needed)} of memory, and "
            f"{format_bytes(available)} is free. {advice}"
        )

"""What work costs: the paper's flop and memory counts, and refusing what cannot fit in memory."""

import contextlib
import itertools
import math
import operator
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.export
import numpy as np
from numpy.typing import DTypeLike

from .placement import default_device


class Cost(NamedTuple):
    """What one null vector costs, decoupled and in full. Memory is in bytes."""

    flops: int
    memory: int
    full_flops: int
    full_memory: int


def cost(degrees: Sequence[int], dtype: DTypeLike = np.complex128) -> Cost:
    """Count as the paper does, with the variables decoupled in the order given.

    A k-by-k null space costs `k**3` flop, and memory is that of the largest Loewner matrix.
    Decreasing degrees are the cheapest order, which `fit` and `interpolate` take by themselves.

    Example:
        >>> import jloewner as jl
        >>> jl.cost((1, 1, 2)).flops, jl.cost((2, 1, 1)).flops, jl.cost((2, 1, 1)).full_flops
        (132, 99, 1728)
    """
    counts = [operator.index(degree) + 1 for degree in degrees]
    if not counts or min(counts) < 1:
        raise ValueError(f"`degrees` must hold a count of 0 or more per variable, got {degrees}.")
    flops = sum(count**3 * math.prod(counts[:at]) for at, count in enumerate(counts))
    entry, total = np.dtype(dtype).itemsize, math.prod(counts)
    return Cost(flops, entry * max(counts) ** 2, total**3, entry * total**2)


_MACHINE = Path("/proc/meminfo")
_CONTAINER, _GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CGROUP_FILES = ("", "max", "current", ""), ("memory", "limit_in_bytes", "usage_in_bytes", "total_")
# Below this, asking the system would cost more than the work itself.
_ALWAYS_FITS = 2**28


class TooLargeError(MemoryError, ValueError):
    """The result would not fit in memory. The message gives its size and a way out."""


def format_bytes(count: int) -> str:
    """A size such as `1.5 GB`."""
    units = ("bytes", "kB", "MB", "GB", "TB", "PB")
    exponent = int(math.log10(max(count, 1)))
    if exponent >= 3 * len(units):
        return f"about 1e{exponent} bytes"
    return f"{count / 1000 ** (exponent // 3):.3g} {units[exponent // 3]}"


def host_memory() -> int:
    """Bytes that this machine or container can still give; 16 GiB where it does not tell."""
    try:
        free = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        free = 2**34
    with contextlib.suppress(OSError, ValueError, KeyError):
        free = 1024 * _counts(_MACHINE)["MemAvailable:"]
    # A batch job's limit is on its own cgroup or one above it, in version 2 or 1.
    own = re.findall(r"(?m)^\d+:(?:memory)?:/(.*)", _GROUPS.read_text() if _GROUPS.exists() else "")
    groups = {folder for path in map(Path, ["", *own]) for folder in (path, *path.parents)}
    for group, (root, *files, prefix) in itertools.product(groups, _CGROUP_FILES):
        with contextlib.suppress(OSError, ValueError, KeyError):
            folder = _CONTAINER / root / group
            limit, used = (int((folder / f"memory.{name}").read_text()) for name in files)
            # Cached files count as used, but give way.
            counts = _counts(folder / "memory.stat")
            cached = counts[f"{prefix}active_file"] + counts[f"{prefix}inactive_file"]
            free = min(free, limit - used + cached)
    return max(free, 0)


def _counts(path: Path) -> dict[str, int]:
    return {name: int(count) for name, count, *_ in map(str.split, path.read_text().splitlines())}


def device_memory() -> int:
    """Free bytes on the default device."""
    stats = default_device().memory_stats() or {}
    limit = stats.get("bytes_limit")
    return limit - stats.get("bytes_in_use", 0) if limit else host_memory()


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

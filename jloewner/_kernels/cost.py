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
    entry = np.dtype(dtype).itemsize
    total = math.prod(counts)
    return Cost(
        flops=flops,
        memory=entry * max(counts) ** 2,
        full_flops=total**3,
        full_memory=entry * total**2,
    )


class _CgroupVersion(NamedTuple):
    """Where one version of Linux's cgroups keeps its memory accounts."""

    root: str
    limit_file: str
    usage_file: str
    stat_prefix: str


_MACHINE = Path("/proc/meminfo")
_CONTAINER = Path("/sys/fs/cgroup")
_GROUPS = Path("/proc/self/cgroup")
_CGROUP_V2 = _CgroupVersion(
    root="", limit_file="memory.max", usage_file="memory.current", stat_prefix=""
)
_CGROUP_V1 = _CgroupVersion(
    root="memory",
    limit_file="memory.limit_in_bytes",
    usage_file="memory.usage_in_bytes",
    stat_prefix="total_",
)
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
    free = _machine_memory()
    for group, version in itertools.product(_own_cgroups(), (_CGROUP_V2, _CGROUP_V1)):
        with contextlib.suppress(OSError, ValueError, KeyError):
            free = min(free, _cgroup_memory(group, version))
    return max(free, 0)


def _machine_memory() -> int:
    """Available bytes where the system tells them, or else all that it has."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        return 1024 * _counts(_MACHINE)["MemAvailable:"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 2**34


def _own_cgroups() -> set[Path]:
    """This process's cgroups and those above them: a batch job's limit may be on any."""
    listing = _GROUPS.read_text() if _GROUPS.exists() else ""
    groups = {Path()}
    for name in re.findall(r"(?m)^\d+:(?:memory)?:/(.*)", listing):
        group = Path(name)
        groups.update([group, *group.parents])
    return groups


def _cgroup_memory(group: Path, version: _CgroupVersion) -> int:
    """Bytes left under one cgroup's limit. Raises where it has none."""
    folder = _CONTAINER / version.root / group
    limit = int((folder / version.limit_file).read_text())
    used = int((folder / version.usage_file).read_text())
    # Cached files count as used, but give way.
    counts = _counts(folder / "memory.stat")
    prefix = version.stat_prefix
    cached = counts[f"{prefix}active_file"] + counts[f"{prefix}inactive_file"]
    return limit - used + cached


def _counts(path: Path) -> dict[str, int]:
    counts = {}
    for line in path.read_text().splitlines():
        name, count, *_ = line.split()
        counts[name] = int(count)
    return counts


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

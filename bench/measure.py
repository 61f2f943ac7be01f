"""Timing, fresh processes and tables."""

import importlib.metadata
import multiprocessing
import os
import platform
import re
import resource
import statistics
import sys
import textwrap
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jloewner as jl

REPEATS = 3


class Result(NamedTuple):
    """What a section prints, and what it writes between its markers in the manual.

    `manual` is for users: figures beside the peers', with no targets and no host. The prose
    around it names the losses, so read that again after a run. A section that only prints returns
    a plain string.
    """

    printed: str
    manual: str


def configure():
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", jl.FitWarning)


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def median_times(*functions, repeats=7):
    """After one call to warm up. The functions take turns, so a slow spell falls on all alike."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats + 1)]
    return [statistics.median(column) for column in zip(*rounds[1:], strict=True)]


def median_time(function, repeats=7):
    return median_times(function, repeats=repeats)[0]


def peak_gigabytes():
    """This process's own peak: `ru_maxrss` on Linux would include its parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _serve(connection, prepare, arguments):
    configure()
    work = prepare(*arguments)
    connection.send("prepared")
    connection.send(work())


def in_fresh_process(prepare, *arguments, limit=None):
    """`prepare(*arguments)()`, or None if that last call outlasts `limit` seconds or dies."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, prepare, arguments))
    process.start()
    theirs.close()
    try:
        ours.recv()
        if not ours.poll(limit):
            return None
        result = ours.recv()
        process.join(10)
        return result
    except EOFError:
        if limit is None:
            raise
        return None
    finally:
        process.kill()
        process.join()


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def paragraph(*sentences):
    return textwrap.fill(" ".join(sentences), 100, break_on_hyphens=False)


def target_row(work, measured, target, holds):
    return [work, measured, target, "met" if holds else "**missed**"]


def targets_table(rows):
    return table(["work", "measured", "target", ""], rows)


def setting():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = []
    for package in ("jax", "numpy", "scipy", "pymor", "teneva"):
        versions += [
            f"{package} {d.version}" for d in importlib.metadata.distributions(name=package)
        ]
    return (
        f"Backend: {jax.default_backend()} ({jax.devices()[0].device_kind}). Host: "
        f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores. "
        f"Python {sys.version.split()[0]}, {', '.join(versions)}."
    )

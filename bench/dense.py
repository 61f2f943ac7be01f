"""The paper's 20-variable example with every weight, beside the NumPy baseline."""

import statistics

import numpy as np

import jloewner as jl

from . import baseline
from .functions import TWENTY_DEGREES, interlaced_points, twenty
from .measure import (
    REPEATS,
    Result,
    in_fresh_process,
    paragraph,
    peak_gigabytes,
    target_row,
    targets_table,
    timed,
)

RIGHT, LEFT = interlaced_points(TWENTY_DEGREES)
POINTS = np.random.default_rng(0).uniform(1, 2, (20, 1000))


def error_of(model):
    return np.abs(np.asarray(model(*POINTS)) - twenty(*POINTS)).max() / twenty(*POINTS).max()


def prepare_ours():
    def work():
        first = timed(lambda: jl.interpolate(twenty, RIGHT, LEFT))[0]
        second, (model, _) = timed(lambda: jl.interpolate(twenty, RIGHT, LEFT))
        return first, second, error_of(model), peak_gigabytes()

    return work


def prepare_baseline():
    def work():
        seconds, arrays = timed(lambda: baseline.decoupled(twenty, RIGHT, LEFT))
        sampling = timed(lambda: baseline.only_sample(twenty, RIGHT, LEFT))[0]
        return seconds, sampling, error_of(jl.DenseModel(RIGHT, *arrays))

    return work


def run(shared):
    runs = [
        in_fresh_process(prepare_ours) + in_fresh_process(prepare_baseline) for _ in range(REPEATS)
    ]
    first, second, error, memory, base, sampling, base_error = map(
        statistics.median, zip(*runs, strict=True)
    )
    rows = [
        ["the NumPy baseline", f"{base:.1f} s, error {base_error:.0e}", "", ""],
        target_row(
            "second call",
            f"{second:.2f} s: {base / second:.0f} times as fast",
            "50",
            base >= 50 * second,
        ),
        target_row(
            "first call, with compilation",
            f"{first:.1f} s: {base / first:.1f} times as fast",
            "5",
            base >= 5 * first,
        ),
        ["second call over only evaluating `f` in NumPy", f"{second / sampling:.1f}", "", ""],
        target_row("peak memory of the process", f"{memory:.2f} GB", "1.5 GB", memory <= 1.5),
        target_row("error at 1,000 random points", f"{error:.0e}", "1e-8", error <= 1e-8),
    ]
    if seconds := shared.get("catalogue seconds"):
        measured = f"{seconds:.0f} s: {seconds / base:.1f} baselines"
        rows.append(target_row("all 50 cases in one process", measured, "4", seconds <= 4 * base))
    manual = paragraph(
        f"`interpolate` takes {second:.2f} s ({first:.1f} s with compilation) and {memory:.2f} GB,",
        f"for an error of {error:.0e}. The paper's chain in NumPy takes {base:.1f} s, for",
        f"{base_error:.0e}.",
    )
    return Result(targets_table(rows), manual)

"""Tables of many rows or many outputs: what they gain, and what they cost in a fresh process."""

import time

import numpy as np

import jloewner as jl

from .measure import Result, in_fresh_process, peak_gigabytes, table, target_row, targets_table
from .scattered import borehole_rows, gaussian_process, rms
from .simulators import SIMULATORS

BOREHOLE, _, PISTON, *_ = SIMULATORS
COUNTS = (300, 3000, 30_000)
# The variables, the function on the unit cube, and the error that the most rows must reach.
FUNCTIONS = {
    "piston": (7, lambda x: PISTON(PISTON.scaled(x)), 5e-4),
    "`cos(x @ linspace(1, 3, 12))`": (12, lambda x: np.cos(x @ np.linspace(1, 3, 12)), 1e-3),
    "`sum(x[i] * sin(2 * x[i + 1]))`": (
        30,
        lambda x: (x[:, :-1] * np.sin(2 * x[:, 1:])).sum(axis=1),
        1e-3,
    ),
    "borehole": (8, lambda x: BOREHOLE(BOREHOLE.scaled(x)), np.inf),
}
STATIONS = np.linspace(0, 1, 20_000)


def curves(x):
    a, b, c, d = x.T[..., None]
    return np.sin(3 * a * STATIONS + b) * np.exp(-c * STATIONS) + d / (1 + STATIONS)


def first_fit(name, count):
    """The error over the standard deviation, the seconds, and the process's gigabytes."""
    variables, function, _ = FUNCTIONS.get(name, (4, curves, None))
    rng = np.random.default_rng(0)
    points = rng.random((count, variables))
    fresh = rng.random((5000 if name in FUNCTIONS else 100, variables))
    values = function(points)

    def work():
        start = time.perf_counter()
        model, _ = jl.fit(values, points=points)
        seconds, memory = time.perf_counter() - start, peak_gigabytes()
        truth = function(fresh)
        return rms(np.asarray(model(*fresh.T)) - truth) / truth.std(), seconds, memory

    return work


def peer_seconds(count):
    points, values = borehole_rows(count)
    gaussian_process(points[:20], values[:20])
    start = time.perf_counter()
    gaussian_process(points, values)
    return time.perf_counter() - start


def run(shared):
    fits = {name: [in_fresh_process(first_fit, name, m) for m in COUNTS] for name in FUNCTIONS}
    million = in_fresh_process(first_fit, "borehole", 10**6)
    wide = in_fresh_process(first_fit, "curves", 100)
    thousand = in_fresh_process(first_fit, "borehole", 1000)
    figures = np.array(list(fits.values()))
    worse, slower, larger = (figures[:, 1:] / figures[:, :-1]).max(axis=(0, 1))
    limits = [
        *((f"{name}: error", fits[name][-1][0], most) for name, (*_, most) in FUNCTIONS.items()),
        ("the longest of those fits (s)", figures[:-1, :, 1].max(), 60),
        ("ten times the rows: error", worse, 1.5),
        ("ten times the rows: time", slower, 15),
        ("ten times the rows: memory", larger, 15),
        ("a million rows: error over that of 30,000", million[0] / fits["borehole"][-1][0], 1.5),
        ("a million rows (s)", million[1], 300),
        ("a million rows (GB)", million[2], 4),
        ("20,000 outputs (s)", wide[1], 10),
        ("20,000 outputs (GB)", wide[2], 1),
        ("1,000 rows: time over the Gaussian process's", thousand[1] / peer_seconds(1000), 1),
    ]
    checks = [
        target_row(work, f"{found:.2g}", f"at most {most:g}", found <= most)
        for work, found, most in limits
        if most < np.inf
    ]
    rows = [
        [f"{name}, {FUNCTIONS[name][0]} inputs", *(f"{e:.1e} ({s:.2g} s)" for e, s, _ in each)]
        for name, each in fits.items()
    ]
    manual = (
        f"{table(['function', *(f'{count:,} rows' for count in COUNTS)], rows)}\n\n"
        f"A million rows of the borehole give {million[0]:.1e} in {million[1]:.0f} s and "
        f"{million[2]:.1f} GB.\n100 rows of 20,000 outputs give {wide[0]:.1e} in {wide[1]:.1f} s "
        f"and {wide[2]:.1f} GB."
    )
    return Result(f"{manual}\n\n{targets_table(checks)}", manual)

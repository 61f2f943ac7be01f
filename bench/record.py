"""The published record in many variables, at its own numbers of samples.

The functions, errors and sample counts are those of Stroessner, Sun and Kressner (arXiv:2211.11338)
and their result files. Their Griewank function divides each cosine, not its argument.
An error under `EXACT` counts as equal to the record.
"""

import time

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt

import jloewner as jl

from .measure import Result, paragraph, table, target_row, targets_table

PLACES = np.arange(1, 8)[:, None]
EXACT = 1e-13


def piston(mass, area, volume, spring, pressure, ambient, gas):
    force = pressure * area + 19.62 * mass - spring * volume / area
    energy = pressure * volume * ambient / gas
    filled = area * (sqrt(force**2 + 4 * spring * energy) - force) / (2 * spring)
    return 2 * pi * sqrt(mass / (spring + energy * (area / filled) ** 2))


def borehole(radius, reach, upper, head, lower, foot, length, conductivity):
    resistance = log(reach / radius) * (1 + upper / lower)
    resistance += 2 * length * upper / (radius**2 * conductivity)
    return 2 * pi * upper * (head - foot) / resistance


def circuit(base1, base2, feedback, collector1, collector2, gain):
    loaded = gain * (collector2 + 9)
    voltage = 12 * base2 / (base1 + base2) + 0.74 * (1 + feedback / collector1)
    return (voltage * loaded + 11.35 * feedback) / (loaded + feedback)


def wing(area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    slant = cos(sweep * pi / 180)
    weight = 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * taper**0.04
    weight *= (aspect / slant**2) ** 0.6 * (slant / (100 * thickness)) ** 0.3
    return weight * (load * gross) ** 0.49 + area * paint


def schaffer(x):
    squared = x[:-1] ** 2 + x[1:] ** 2
    return sum(0.5 - cos(2 * sqrt(squared)) / 2 / (1 + squared / 1000) ** 2)


def ackley(x):
    radius, ripple = sqrt(np.mean(x**2, axis=0)), np.mean(cos(2 * pi * x), axis=0)
    return 20 * (1 - exp(-radius / 5)) + np.e - exp(ripple)


def dette_8(x):
    head = 4 * (x[0] - 2 + 8 * x[1] * (1 - x[1])) ** 2 + (3 - 4 * x[1]) ** 2
    head += 16 * sqrt(1 + x[2]) * (2 * x[2] - 1) ** 2
    return head + sum(i * log(1 + sum(x[2:i])) for i in range(4, 9))


def cube(half):
    return [(-half, half)] * 7


# The function of one row per variable, its box, and the record's error and samples.
CASES = {
    "Ackley": (ackley, cube(32.768), 1.22e-2, 67107),
    "Alpine": (lambda x: sum(abs(x * (sin(x) + 0.1))), cube(10), 4.08e-3, 5464),
    "Dixon": (
        lambda x: (x[0] - 1) ** 2 + sum(PLACES[1:] * (2 * x[1:] ** 2 - x[:-1]) ** 2),
        *(cube(10), 3.21e-14, 13756),
    ),
    "exponential": (lambda x: -exp(-sum(x * x) / 2), cube(1), 4.82e-15, 946),
    "Griewank": (
        lambda x: 1 + sum(x * x) / 4000 - np.prod(cos(x) / PLACES, axis=0),
        *(cube(600), 8.21e-8, 9139),
    ),
    "Michalewicz": (
        lambda x: -sum(sin(x) * sin(PLACES * x * x / pi) ** 20),
        *([(0, pi)] * 7, 2.54e-2, 5464),
    ),
    "piston": (
        lambda x: piston(*x),
        [(30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)],
        *(3.71e-9, 174188),
    ),
    "Qing": (lambda x: sum((x * x - PLACES) ** 2), [(0, 500)] * 7, 5.54e-13, 6996),
    "Rastrigin": (lambda x: sum(x * x + 10 - 10 * cos(2 * pi * x)), cube(5.12), 1.91e-14, 5463),
    "Rosenbrock": (
        lambda x: sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2),
        *(cube(2.048), 1.25e-14, 4106),
    ),
    "Schaffer": (schaffer, cube(100), 7.19e-2, 173787),
    "Schwefel": (lambda x: sum(418.9829 - x * sin(sqrt(abs(x)))), cube(500), 4e-4, 5463),
    "borehole": (
        lambda x: borehole(*x),
        [
            (0.05, 0.15),
            (100, 5e4),
            (63070, 115600),
            (990, 1110),
            (63.1, 116),
            (700, 820),
            (1120, 1680),
            (9855, 12045),
        ],
        *(3.95e-2, 6552),
    ),
    "OTL circuit": (
        lambda x: circuit(*x),
        [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)],
        *(7.93e-11, 6670),
    ),
    "robot arm": (
        lambda x: abs(sum(x[4:] * exp(1j * np.cumsum(x[:4], axis=0)))),
        *([(0, 2 * pi)] * 4 + [(0, 1)] * 4, 8.12e-2, 499954),
    ),
    "wing weight": (
        lambda x: wing(*x),
        [
            (150, 200),
            (220, 300),
            (6, 10),
            (-10, 10),
            (16, 45),
            (0.5, 1),
            (0.08, 0.18),
            (2.5, 6),
            (1700, 2500),
            (0.025, 0.08),
        ],
        *(2.83e-14, 2867),
    ),
    "Friedman": (
        lambda x: 10 * (sin(pi * x[0] * x[1]) + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2),
        *([(0, 1)] * 5, 2.16e-11, 5238),
    ),
    "Gramacy and Lee": (
        lambda x: exp(sin((0.9 * (x[0] + 0.48)) ** 10)) + x[1] * x[2] + x[3],
        *([(0, 1)] * 6, 4.95e-6, 1547),
    ),
    "Dette and Pepelyshev, 8": (dette_8, [(0, 1)] * 8, 4.77e-11, 19527),
    "Dette and Pepelyshev, exponential": (
        lambda x: 100 * sum(exp(-2 / x[i] ** (1.75 - i / 4)) for i in range(3)),
        *([(0, 1)] * 3, 1.13e-14, 2404),
    ),
}


def scored(name):
    """The relative L2 error, its ratio to the record, the samples, and `fit`'s own seconds."""
    function, bounds, record, samples = CASES[name]
    inside = []

    def simulator(points):
        start = time.perf_counter()
        with np.errstate(divide="ignore"):
            values = function(points.T)
        inside.append(time.perf_counter() - start)
        return values

    start = time.perf_counter()
    model, report = jl.fit(jl.BlackBox(simulator), bounds=bounds, max_samples=samples)
    seconds, (low, high) = time.perf_counter() - start - sum(inside), np.transpose(bounds)
    points = (low + (high - low) * np.random.default_rng(0).random((10_000, len(low)))).T
    expected = function(points)
    error = np.linalg.norm(model(*points) - expected) / np.linalg.norm(expected)
    return error, error / max(record, EXACT), report.samples, seconds


def run(shared):
    found = {name: scored(name) for name in CASES}
    rows = [
        [name, f"{CASES[name][2]:.0e}", f"{CASES[name][3]:,}", f"{e:.0e}", f"{m:,}", f"{t:.1f}"]
        for name, (e, _, m, t) in found.items()
    ]
    _, ratios, _, seconds = np.transpose(list(found.values()))
    wins = int((ratios <= 1).sum())
    checks = [
        target_row("at or under the record", f"{wins} of {len(found)}", "18", wins >= 18),
        target_row(
            "error over the record, at worst", f"{max(ratios):.2g}", "10", max(ratios) <= 10
        ),
        target_row(
            "`fit`'s own time, at most", f"{max(seconds):.1f} s", "10 s", max(seconds) <= 10
        ),
    ]
    header = ["function", "the record", "its samples", "our error", "our samples", "time (s)"]
    losses = [
        f"{name} ({error:.0e} against {CASES[name][2]:.0e})"
        for name, (error, ratio, _, _) in found.items()
        if ratio > 1
    ]
    manual = paragraph(
        f"`fit` matches or beats the record on {wins} of {len(found)}, in at most",
        f"{max(seconds):.1f} s of its own. The record is better on {', '.join(losses) or 'none'}.",
    )
    return Result(f"{table(header, rows)}\n\n{targets_table(checks)}", manual)

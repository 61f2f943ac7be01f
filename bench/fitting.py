"""The time of a default `fit`, beside pyMOR's p-AAA and SciPy's AAA."""

import itertools
import statistics
import warnings

import numpy as np
from scipy.interpolate import AAA

import jloewner as jl

from .catalogue import CASES
from .census import share
from .families import FAMILIES
from .measure import (
    REPEATS,
    Result,
    geometric_mean,
    in_fresh_process,
    median_times,
    paragraph,
    table,
    target_row,
    targets_table,
    timed,
)

PEER_LIMIT = 40
# On smooth data of one variable.
MOST_OVER_AAA = 5
# A run longer than this is not repeated.
LONG = 1.5
# The cases that pyMOR finishes within its limit.
FINISHED = (1, 2, 3, *range(6, 14), *range(15, 20), 24, 25, 28, 29, 32, 33, 36, 39, 48, 49, 50)


def pymor_model(values, grid):
    from pymor.core.logger import set_log_levels
    from pymor.reductors.aaa import PAAAReductor

    set_log_levels({"pymor": "ERROR"})
    return lambda: PAAAReductor(grid, values, conjugate=False).reduce(tol=1e-10)


def prepare_ours(number):
    values, grid = CASES[number - 1].samples()
    return lambda: [timed(lambda: jl.fit(values, grid))[0] for _ in range(2)]


def prepare_pymor(number):
    reduce = pymor_model(*CASES[number - 1].samples())
    return lambda: [timed(reduce)[0]]


def medians(prepare, number, limit=None):
    """Over `REPEATS` fresh processes, or of one run where that takes over `LONG` seconds."""
    runs = [in_fresh_process(prepare, number, limit=limit)]
    if runs[0] is None:
        return None
    if runs[0][0] < LONG:
        runs += [in_fresh_process(prepare, number) for _ in range(REPEATS - 1)]
    return [statistics.median(column) for column in zip(*runs, strict=True)]


def run(shared):
    rows, second, first_in_two = [], [], []
    for case in (CASES[number - 1] for number in FINISHED):
        variables = len(case.bounds)
        samples = (2 * case.points) ** variables
        ours = medians(prepare_ours, case.number)
        limit = PEER_LIMIT
        peer = medians(prepare_pymor, case.number, limit)
        seconds, prefix = (peer[0], "") if peer else (limit, "> ")
        if peer:
            second.append(seconds / ours[1])
        if variables == 2:
            first_in_two.append(ours[0] / seconds)
        times = [f"{ours[0]:.2f}", f"{ours[1]:.3f}", f"{prefix}{seconds:.1f}"]
        rows.append(
            [case.number, variables, f"{samples:,}", *times, f"{prefix}{seconds / ours[1]:.1f}"]
        )
    mean, first = geometric_mean(second), geometric_mean(first_in_two)
    targets = [
        target_row(
            f"second call, on the {len(second)} cases that pyMOR finishes",
            f"{mean:.0f} times pyMOR's speed",
            "50",
            mean >= 50,
        ),
        target_row("first call, 2 variables", f"{first:.2f} of pyMOR's time", "2", first <= 2),
    ]
    header = [
        "case",
        "variables",
        "samples",
        "first call (s)",
        "second call (s)",
        "pyMOR (s)",
        "speed-up",
    ]
    manual = paragraph(
        f"On the {len(second)} of the 50 functions that pyMOR finishes in {PEER_LIMIT} s, a second",
        f"call of `fit` is {mean:.0f} times as fast, in the geometric mean. In 2 variables, a",
        f"first call takes {first:.2f} of pyMOR's time.",
    )
    return Result(f"{table(header, rows)}\n\n{targets_table(targets)}", manual)


def run_one_variable(shared):
    """The two take turns: run back to back, AAA gains more from a warm cache."""
    functions = {
        "1 / (1 + 25 x^2)": lambda x: 1 / (1 + 25 * x**2),
        "exp(x)": np.exp,
        "tanh(20 x)": lambda x: np.tanh(20 * x),
        "abs(x)": np.abs,
    }
    x, fine, rows = np.linspace(-1, 1, 500), np.linspace(-1, 1, 20_001), []
    for name, function in functions.items():
        values, cells = function(x), []
        fitters = (lambda v=values: jl.fit(v, [x]).model, lambda v=values: AAA(x, v))
        times = median_times(*fitters, repeats=31)
        for fitter, seconds in zip(fitters, times, strict=True):
            error = np.abs(np.asarray(fitter()(fine)) - function(fine)).max()
            cells += [f"{error:.0e}", f"{1e3 * seconds:.1f}"]
        target = "" if name == "abs(x)" else MOST_OVER_AAA
        rows.append([name, *cells, f"{times[0] / times[1]:.1f}", target])
    header = ["function", "error", "time (ms)", "AAA's error", "AAA's time (ms)", "time over AAA's"]
    named, manual = table([*header, "target"], rows), table(header, [row[:-1] for row in rows])
    drawn = [[f"{count:,}", *random_ratios(count, shared["seeds"])] for count in (100, 500, 2000)]
    header = [
        "samples",
        "median time over AAA's",
        f"at most {MOST_OVER_AAA}",
        "worst",
        "error over AAA's",
    ]
    counts, times, _, worst, errors = zip(*drawn, strict=True)
    families = paragraph(
        f"On the census's smooth families at {' / '.join(counts)} samples, the median time is",
        f"{' / '.join(times)} times `AAA`'s (at worst {max(map(float, worst)):.0f}), and the",
        f"error {' / '.join(errors)} times.",
    )
    return Result(f"{kink_table()}\n\n{named}\n\n{table(header, drawn)}", f"{manual}\n\n{families}")


def kink_table():
    """abs(x) on every number of samples in some ranges."""
    fine, rows = np.linspace(-1, 1, 20_001), []
    for first, last in ((5, 10), (11, 30), (31, 64), (65, 100)):
        grids = [np.linspace(-1, 1, count) for count in range(first, last + 1)]
        pairs = [(lambda x=x: jl.fit(abs(x), [x]).model, lambda x=x: AAA(x, abs(x))) for x in grids]
        with warnings.catch_warnings(action="ignore"):
            times = [np.divide(*median_times(*fitters, repeats=11)) for fitters in pairs]
            misses = [[np.abs(fit()(fine) - abs(fine)).max() for fit in pair] for pair in pairs]
        errors = geometric_mean(np.divide(*np.array(misses).T))
        cells = [f"{np.median(times):.1f}", f"{max(times):.1f}", f"{errors:.2f}"]
        rows.append([f"{first} to {last}", *cells])
    header = ["samples of abs(x)", "median time over AAA's", "worst"]
    return table([*header, "error over AAA's"], rows)


def random_ratios(count, seeds):
    """Over the census's analytic families and responses; errors by their geometric mean."""
    x, fine, cases = np.linspace(0, 1, count), np.linspace(0, 1, 20_001), []
    for seed, (at, family) in itertools.product(seeds, enumerate(FAMILIES)):
        if family.kind not in ("rough", "edge"):
            function = family.draw(np.random.default_rng([seed, at]), 1)
            values = function(np, [x])
            fitters = (lambda v=values: jl.fit(v, [x]).model, lambda v=values: AAA(x, v))
            cases.append((fitters, function(np, [fine])))
    errors = []
    with warnings.catch_warnings(action="ignore"):
        # All timing comes first: after an evaluation, BLAS's threads spin, and take the cores.
        times = [np.divide(*median_times(*fitters, repeats=31)) for fitters, _ in cases]
        for fitters, expected in cases:
            misses = [np.abs(np.asarray(fitter()(fine)) - expected).max() for fitter in fitters]
            errors.append(np.divide(*np.maximum(misses, 1e-15 * np.abs(expected).max())))
    within = share(ratio <= MOST_OVER_AAA for ratio in times)
    return [f"{np.median(times):.1f}", within, f"{max(times):.1f}", f"{geometric_mean(errors):.2f}"]

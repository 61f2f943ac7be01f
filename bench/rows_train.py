"""A train from scattered rows, beside teneva's alternating least squares."""

import functools

import numpy as np

import jloewner as jl

from .measure import Result, median_time, paragraph, table, target_row, targets_table, timed

ROWS, FRESH, VARIABLES, RANK, DEGREE = 30_000, 20_000, 12, 4, 6
SPEED_UP = 3
# teneva stops as the library does: when a sweep lowers the residual's square by less than this.
LEAST_GAIN = 0.05
MOST_SWEEPS = 30
# Its default ridge, 1e-3, costs it accuracy on exact data.
RIDGE = 1e-8
FUNCTIONS = {
    "cosine of a sum": lambda x: np.cos(x @ np.linspace(1, 3, VARIABLES)),
    "chain": lambda x: (x[:, :-1] * np.sin(2 * x[:, 1:])).sum(axis=1),
}


def starts(teneva, rows, values):
    """Its own additive fit with a random train added, and the constant 1 with a little noise."""
    shape = [DEGREE + 1] * VARIABLES
    additive = teneva.anova_func(rows, values, DEGREE + 1, 0.0, 1.0)
    surplus = teneva.rand(shape, RANK, -0.05, 0.05, seed=0)
    constant = teneva.rand(shape, RANK, -0.01, 0.01, seed=0)
    for core in constant:
        core[0, 0, 0] = 1
    return [teneva.truncate(teneva.add(additive, surplus), 1e-14, RANK), constant]


def peer_fit(teneva, rows, values, cores):
    """The train, and the time of its sweeps. Finding their number is not counted."""
    sweeps = functools.partial(teneva.als_func, rows, values, a=0.0, b=1.0, lamb=RIDGE)
    found, misfit, count = cores, np.inf, 0
    while count < MOST_SWEEPS:
        found, count = sweeps(found, nswp=1), count + 1
        before, misfit = misfit, np.mean((teneva.func_get(rows, found, 0.0, 1.0) - values) ** 2)
        if misfit > (1 - LEAST_GAIN) * before:
            break
    seconds, found = timed(lambda: sweeps(cores, nswp=count))
    return found, seconds, count


def errors(actual, expected):
    """The largest and the RMS error, over the peak."""
    gaps = np.abs(np.asarray(actual) - expected) / np.abs(expected).max()
    return gaps.max(), np.sqrt(np.mean(gaps**2))


def run(shared):
    """Errors are at fresh points. teneva gets the more accurate of two starts, with hindsight."""
    import teneva

    random = np.random.default_rng(0)
    rows, fresh = random.random((ROWS, VARIABLES)), random.random((FRESH, VARIABLES))
    lines, checks, first_calls = [], [], []
    for name, f in FUNCTIONS.items():
        values, expected = f(rows), f(fresh)
        call = functools.partial(jl.approximate, values, points=rows, degrees=DEGREE, rank=RANK)
        first, (model, report) = timed(call)
        first_calls.append(first)
        ours = median_time(call, repeats=3)
        own = errors(model(*fresh.T), expected)
        peers = []
        for start in starts(teneva, rows, values):
            cores, seconds, count = peer_fit(teneva, rows, values, start)
            peers.append(
                (errors(teneva.func_get(fresh, cores, 0.0, 1.0), expected), seconds, count)
            )
        other, theirs, count = min(peers)
        lines.append(
            [
                name,
                f"{ours:.1f} ({theirs:.1f}, {count} sweeps)",
                f"{own[0]:.1e} ({other[0]:.1e})",
                f"{own[1]:.1e} ({other[1]:.1e})",
                f"{float(report.error):.1e}",
            ]
        )
        ratio = theirs / ours
        checks.append(target_row(f"{name}: speed", f"{ratio:.1f}", SPEED_UP, ratio >= SPEED_UP))
        for kind, mine, most in zip(("largest", "RMS"), own, other, strict=True):
            work = f"{name}: {kind} error"
            checks.append(target_row(work, f"{mine:.2e}", f"{most:.2e}", mine <= most))
    header = ["function", "time (s)", "largest error", "RMS error", "`report.error`"]
    sentence = paragraph(
        f"A train of rank {RANK} and degree {DEGREE} from {ROWS:,} rows of {VARIABLES} variables,",
        "with teneva's `als_func` in brackets: from the better of two starts, with a ridge of",
        f"{RIDGE:.0e}, until a sweep gains less than {LEAST_GAIN:.0%}. The first call of",
        f"`approximate` takes {first_calls[0]:.0f} s with compilation.",
    )
    manual = f"{sentence}\n\n{table(header, lines)}"
    return Result(f"{manual}\n\n{targets_table(checks)}", manual)

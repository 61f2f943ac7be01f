"""Tables as they really come, beside a Gaussian process and SciPy's radial basis functions.

Each family of the census is sampled in each of seven ways. A fit is judged at new rows that are
drawn like its own. The peers get the logarithm of a logarithmic column, and the radial basis
functions their best kernel and smoothing, chosen with hindsight.
"""

import contextlib
import itertools
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator

import jloewner as jl

from .census import evaluated
from .families import FAMILIES, log_uniform
from .measure import Result, paragraph, table, target_row, targets_table
from .scattered import gaussian_process, rms

ROWS = (60, 500)
NEW_ROWS = 1000
# Errors under this are rounding, and their ratios mean nothing.
ROUNDING = 1e-12


def correlated(rng, m, n):
    share = rng.uniform(0.6, 0.97)
    common = rng.normal(size=(m, 1)) * rng.choice([-1, 1], n)
    return share**0.5 * common + (1 - share) ** 0.5 * rng.normal(size=(m, n))


def curved_band(rng, m, n):
    angles = rng.uniform(1, 4, n) * rng.random((m, 1)) + rng.uniform(0, 2 * np.pi, n)
    return np.sin(angles) + rng.uniform(0.05, 0.3) * rng.uniform(-1, 1, (m, n))


def clusters(rng, m, n):
    centres = rng.random((rng.integers(3, 9), n))
    return rng.choice(centres, m) + rng.uniform(0.03, 0.12) * rng.normal(size=(m, n))


def few_levels(rng, m, n):
    columns = rng.random((n, m))
    for at in rng.permutation(n)[: max(1, n // 2)]:
        columns[at] = rng.choice(np.cumsum(rng.uniform(0.3, 1, rng.integers(2, 7))), m)
    return columns.T


def skewed(rng, m, n):
    return rng.gamma(rng.uniform(0.7, 4, n), size=(m, n))


def uniform(rng, m, n):
    return rng.random((m, n))


DESIGNS = {
    "correlated columns": correlated,
    "a curved band": curved_band,
    "clusters": clusters,
    "few levels": few_levels,
    "skewed columns": skewed,
    "logarithmic columns": uniform,
    "noise": uniform,
}


class DrawnTable(NamedTuple):
    """The first `count` rows are given. `function` takes `fractions`, and a model `points`."""

    function: object
    fractions: np.ndarray
    decades: np.ndarray
    count: int
    noise: np.ndarray

    def points(self, fractions):
        return np.where(self.decades > 0, 10 ** (self.decades * fractions), 5 * fractions - 1)


class TableOutcome(NamedTuple):
    """`error` is the RMS at new rows. The last two are true errors over the reported ones."""

    error: float
    seconds: float
    over_rms: float
    over_error: float


def drawn_table(family, design, seed):
    rng = np.random.default_rng([seed, FAMILIES.index(family), list(DESIGNS).index(design)])
    n = int(rng.integers(2, min(family.most_variables, 8) + 1))
    count = int(log_uniform(rng, *ROWS))
    columns = DESIGNS[design](rng, count + NEW_ROWS, n)
    fractions = (columns - columns.min(axis=0)) / np.ptp(columns, axis=0)
    decades = np.zeros(n)
    if design == "logarithmic columns":
        decades[rng.permutation(n)[: max(1, n // 2)]] = rng.uniform(2, 6, max(1, n // 2))
    part = family.draw(rng, n)

    def function(fractions):
        with np.errstate(all="ignore"):
            return part(np, list(fractions.T))

    level = 0.0
    if design == "noise" or rng.random() < 0.2:
        level = log_uniform(rng, 1e-3, 1e-1) * function(fractions).std()
    return DrawnTable(function, fractions, decades, count, level * rng.normal(size=len(fractions)))


def new_rows(drawn):
    """Those at which a model of the given rows returns numbers."""
    given, new = np.split(drawn.points(drawn.fractions), [drawn.count])
    middle = (given.min(axis=0) + given.max(axis=0)) / 2
    return drawn.count + np.flatnonzero((abs(new - middle) < 0.599 * np.ptp(given, axis=0)).all(1))


def around_the_box(drawn):
    """Fractions all over the box and, but for a logarithmic column, its margin."""
    given = drawn.fractions[: drawn.count]
    shares = np.random.default_rng(0).uniform(-0.2, 1.2, (2000, given.shape[1]))
    depths = np.where(drawn.decades > 0, 0, 0.099)
    fractions = given.min(axis=0) + np.ptp(given, axis=0) * shares.clip(-depths, 1 + depths)
    # No table shows what lies between or beyond a few levels.
    has_levels = [len(np.unique(column)) < 10 for column in given.T]
    return np.where(has_levels, np.resize(given, fractions.shape), fractions)


def predicted(model, points):
    """`model(*points.T)` within the margin, without a compilation."""
    box = np.asarray(model._box)
    return evaluated(model, points.clip(*(box[:, :2, 0] + [-1, 1] * box[:, 4]).T).T)[:, 0]


def outcome(drawn):
    truth = drawn.function(drawn.fractions)
    values = truth + drawn.noise
    peak = abs(values[: drawn.count]).max()
    start = time.process_time()
    model, report = jl.fit(
        values[: drawn.count, None], points=drawn.points(drawn.fractions[: drawn.count])
    )
    seconds = time.process_time() - start
    new = new_rows(drawn)
    found = predicted(model, drawn.points(drawn.fractions[new]))
    fractions = around_the_box(drawn)
    expected = drawn.function(fractions)
    # A function may end, or explode, within the margin.
    is_tame = abs(expected) < 2 * abs(truth).max()
    misses = abs(predicted(model, drawn.points(fractions)) - expected)[is_tame]
    return TableOutcome(
        error=max(rms(found - truth[new]) / peak, ROUNDING),
        seconds=seconds,
        over_rms=max(rms(found - values[new]) / peak, ROUNDING) / max(report.rms, ROUNDING),
        over_error=max(min(misses.max() / peak, 10), ROUNDING) / max(report.error, ROUNDING),
    )


def peer_errors(drawn):
    """The Gaussian process's, and the radial basis functions'."""
    truth = drawn.function(drawn.fractions)
    values = (truth + drawn.noise)[: drawn.count]
    given, new = drawn.fractions[: drawn.count], new_rows(drawn)
    parts = np.column_stack([values.real, values.imag][: 1 + np.iscomplexobj(values)])

    def error(predicted):
        found = predicted @ [1, 1j][: parts.shape[1]]
        return max(rms(found - truth[new]) / abs(values).max(), ROUNDING)

    processes = [gaussian_process(given, part) for part in parts.T]
    process = error(np.column_stack([each.predict(drawn.fractions[new]) for each in processes]))
    radial = []
    kernels = ("thin_plate_spline", "cubic", "quintic")
    for kernel, smoothing in itertools.product(kernels, (0, 1e-6, 1e-4, 1e-2, 1)):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            peer = RBFInterpolator(given, parts, kernel=kernel, smoothing=smoothing)
            radial.append(error(peer(drawn.fractions[new])))
    return process, min(radial)


def summary(name, outcomes, peers):
    errors, _, over_rms, over_error = outcomes.reshape(-1, 4).T
    ratios = errors / peers.ravel()
    return [
        name,
        f"{np.median(ratios):.2g}",
        f"{np.sum(ratios > 2)} of {len(ratios)}",
        f"{np.median(over_rms):.2g}",
        f"{np.sum(over_rms > 10)}",
        f"{np.sum(over_error > 10)}",
    ]


def run(shared):
    cases = list(itertools.product(FAMILIES, shared["seeds"]))
    tables = [[drawn_table(family, design, seed) for family, seed in cases] for design in DESIGNS]
    outcomes = np.array([[outcome(drawn) for drawn in each] for each in tables])
    peers = np.array([[min(peer_errors(drawn)) for drawn in each] for each in tables])
    rows = [*map(summary, DESIGNS, outcomes, peers), summary("**all**", outcomes, peers)]
    header = [
        f"seeds {', '.join(map(str, shared['seeds']))}",
        "median over the better peer",
        "over 2 times it",
        "median true over `report.rms`",
        "over 10 times that",
        "over 10 times `report.error`",
    ]
    ratios = outcomes[..., 0] / peers
    median, share = np.median(ratios), np.mean(ratios > 2)
    checks = [
        target_row("median over the better peer", f"{median:.2g}", "at most 0.5", median <= 0.5),
        target_row("over 2 times it", f"{share:.1%}", "at most 5%", share <= 0.05),
    ]
    seconds = paragraph(f"The fits took {outcomes[..., 1].sum():.0f} CPU seconds.")
    figures = table(header, rows)
    return Result(f"{figures}\n\n{targets_table(checks)}\n\n{seconds}", figures)

"""Slow simulators: accuracy per run, whether success is true, and how busy the workers are."""

import itertools
import math
import time

import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

import jloewner as jl

from . import census
from .families import FAMILIES, log_uniform
from .measure import Result, paragraph, table, target_row, targets_table
from .simulators import SIMULATORS

RUNS_PER_VARIABLE = (10, 20, 50, 100, 130, 200, 400, 1000)
# Smaller errors count as equal.
EXACT = 1e-9
WORKERS = 64
BAND = [(0.8j, 1.2j)]


def columns(points):
    return [x if x.imag.any() else x.real for x in points.T]


def in_box(bounds, shares):
    low, high = np.transpose(bounds)
    return low + (high - low) * shares


def ladder_cases(seeds):
    """Names, bounds, and simulators with a last axis of outputs."""
    for case in SIMULATORS:
        yield case.name, case.bounds, lambda x, case=case: case(x)[:, None]
    for seed, family in itertools.product(seeds, FAMILIES):
        problem = census.draw(family, "black box", seed, 0)
        yield family.name, problem.bounds, lambda x, f=problem.function: f(np, *x.T)


def ladder(bounds, simulator):
    """For each budget, the RMS errors of a fit that spends it, and of one to so many Sobol rows."""
    count = len(bounds)
    tests = in_box(bounds, np.random.default_rng(0).random((2000, count)))
    truth = simulator(tests)

    def error(result):
        misses = (census.evaluated(result.model, list(tests.T)) - truth) / abs(truth).max(axis=0)
        return max(EXACT, np.sqrt(np.mean(abs(misses) ** 2)))

    sobol = qmc.Sobol(count, seed=0).random_base2((count * RUNS_PER_VARIABLE[-1]).bit_length())
    for runs in np.multiply(RUNS_PER_VARIABLE, count):
        own = error(jl.fit(jl.BlackBox(simulator), bounds=bounds, max_samples=runs))
        rows = in_box(bounds, sobol[:runs])
        named = {f"x{at}": x for at, x in enumerate(columns(rows))}
        # No fit of rows can be far better than an exact one.
        yield own, own if own == EXACT else error(jl.fit(simulator(rows), points=named))


def run_ladder(shared):
    seeds = shared["seeds"][:1]
    cases = list(ladder_cases(seeds))
    own, sobol = np.array([list(ladder(*case[1:])) for case in cases]).transpose(2, 0, 1)
    is_steady = own[:, 1:] <= 3 * np.minimum.accumulate(own, axis=1)[:, :-1]
    ratios = own / sobol
    rows = []
    for (name, bounds, _), errors, over in zip(cases, own, ratios, strict=True):
        cells = (f"{error:.0e} ({ratio:.1g})" for error, ratio in zip(errors, over, strict=True))
        rows.append([name, len(bounds), *cells])
    checks = [
        census.share_row("within 3 times the best before", is_steady.ravel(), least=95),
        census.share_row("over 5 times a fit to Sobol rows", (ratios > 5).ravel(), most=0),
    ]
    header = ["error (over Sobol rows')", "variables", *map(str, RUNS_PER_VARIABLE)]
    manual = paragraph(
        f"On {census.share(is_steady.ravel())} steps, the RMS error is within 3 times the best at",
        "any smaller budget. It is over 5 times that of a fit to as many Sobol rows in",
        f"{census.share((ratios > 5).ravel())} fits, at worst {ratios.max():.0e} times, and under",
        f"a fifth of it in at least {(ratios < 1 / 5).sum()}.",
    )
    return Result(census.under_seeds(seeds, table(header, rows), targets_table(checks)), manual)


def with_corner(problem, rng):
    """A bump at one corner, of which random points see little."""
    count = len(problem.bounds)
    corner = rng.integers(2, size=count).tolist()
    sharpness = log_uniform(rng, 30, 1000)
    height = log_uniform(rng, 0.05, 1) * abs(census.trial_points(problem)[2]).max(axis=0)

    def function(xp, *x):
        shares = [xp.real((v - a) / (b - a)) for v, (a, b) in zip(x, problem.bounds, strict=True)]
        squares = sum((u - end) ** 2 for u, end in zip(shares, corner, strict=True))
        return problem.function(xp, *x) + xp.exp(-sharpness * squares)[..., None] * height

    return problem._replace(function=function)


def evidence_problems(seed):
    """Each with its kind, and the share of each range that its added runs lie in."""
    kinds = ("plain", "a corner", "added runs", "added runs in a part", "both")
    for (at, kind), family in itertools.product(enumerate(kinds), FAMILIES):
        rng = np.random.default_rng([seed, at, FAMILIES.index(family)])
        variables = int(rng.integers(1, min(family.most_variables, 4) + 1))
        problem = census.draw(family, "black box", seed, 10 + at, variables)
        options = {"max_samples": variables * int(log_uniform(rng, 15, 300))}
        if rng.random() < 0.75:
            options["tol"] = log_uniform(rng, 1e-4, 3e-2)
        problem = problem._replace(options=options, noise=0, step=0, is_single=False)
        if kind in ("a corner", "both"):
            problem = with_corner(problem, rng)
        if kind not in ("plain", "a corner"):
            part = rng.uniform(0.3, 0.8) if kind == "added runs in a part" else 1
            problem = problem._replace(added=int(log_uniform(rng, 10, 300)), added_in=part)
        yield kind, problem


def run_evidence(shared):
    groups = {}
    for seed in shared["seeds"]:
        for kind, problem in evidence_problems(seed):
            outcome = census.solve(problem)
            is_good = outcome.true <= problem.options.get("tol", 1e-2)
            groups.setdefault(kind, []).append((outcome, is_good))
    groups["**all**"] = list(itertools.chain(*groups.values()))
    rows = []
    for kind, pairs in groups.items():
        converge = census.share(outcome.converged for outcome, is_good in pairs if is_good)
        rows.append([kind, census.understated(outcome for outcome, _ in pairs), converge])
    header = [
        f"seeds {', '.join(map(str, shared['seeds']))}",
        "converged, with a true error over 10 times the reported",
        "good fits that converge",
    ]
    are_false = [o.true > 10 * o.reported for o, _ in groups["**all**"] if o.converged]
    check = census.share_row("converged, and 10 times worse than reported", are_false, most=1)
    return Result(f"{table(header, rows)}\n\n{targets_table([check])}", table(header, rows))


def resonances(s):
    return sum(0.007 * s / (s * s + 0.01 * s + w * w) for w in (0.96, 0.98, 1, 1.02, 1.04))


def moving_pole(s, a, b):
    return 1 / (s + 2 * a + b)


def kink(x, y):
    return np.minimum(x + y, 1.2)


def corner_bump(x, y):
    return x + y + np.exp(-100 * ((x - 1) ** 2 + (y - 1) ** 2))


def squares(*x):
    return sum(v**2 for v in x)


def fitted(function, bounds, added=None, **options):
    """The report, the true error, and the points of the new runs."""
    box = jl.BlackBox(lambda points: function(*columns(points)))
    if added is not None:
        box.add(added, function(*added.T))
    model, report = jl.fit(box, bounds=bounds, **options)
    uniform, beside = census.trial_fractions(len(bounds), np.random.default_rng(0))
    tests = columns(in_box(bounds, np.hstack([uniform, beside]).T))
    truth = function(*tests)
    error = abs(np.asarray(model(*tests)) - truth).max() / abs(truth).max()
    return report, error, box.points[0 if added is None else len(added) :]


def case_rows():
    square = [(0, 1)] * 2
    part = np.random.default_rng(0).random((40, 2)) / 2
    stable = [(0.1j, 10j), (0.1, 1), (0.1, 1)]
    # The work, the fit, and the most runs and the largest error that it may have.
    cases = [
        ("a kink beyond 40 added runs", fitted(kink, square, part, max_samples=200), 200, 0.1),
        ("a bump in a corner", fitted(corner_bump, square, tol=1e-3, max_samples=500), 500, 1e-3),
        ("a filter of five resonances", fitted(resonances, BAND, tol=1e-3), 30, 1e-3),
        ("the same, passive", fitted(resonances, BAND, passive=True, max_samples=80), 30, 1e-3),
        (
            "a moving pole, stable",
            fitted(moving_pole, stable, stable=True, max_samples=300),
            300,
            1e-3,
        ),
        ("256 squares", fitted(squares, [(-5, 5)] * 256, max_samples=10_000), 10_000, 1e-10),
    ]
    for work, (report, error, runs), most, largest in cases:
        measured = f"{len(runs):,} runs, error {error:.0e}, reported {report.error:.0e}"
        holds = len(runs) <= most and error <= min(largest, 10 * report.error)
        yield target_row(work, measured, f"{most:,} runs, {largest:.0e}", holds)
    _, error, runs = fitted(lambda s: 1 / (1 + np.sqrt(s)), [(1e-3j, 1e4j)], max_samples=60)
    top = np.count_nonzero(abs(runs) > 1e3)
    measured = f"{top} of {len(runs)} runs in the top one, error {error:.0e}"
    yield target_row("a root over seven decades", measured, "under a third", 3 * top < len(runs))


def density_rows():
    count = 14
    places = np.arange(count)
    covariance = 0.5 ** abs(places[:, None] - places)
    inverse = np.linalg.inv(covariance)
    volume = math.sqrt(np.linalg.det(2 * np.pi * covariance))

    def density(*x):
        x = jnp.stack(x)
        return jnp.exp(-x @ (inverse @ x) / 2) / volume

    bounds = [(-5, 5)] * count
    report = jl.fit(density, bounds=bounds, tol=1e-3).report
    measured = f"{report.samples:,} samples, reported {report.error:.0e}"
    yield target_row("a density in 14 variables", measured, "converges", report.converged)
    start = time.perf_counter()
    integral = float(jl.integrate(jl.fit(density, bounds=bounds).model))
    measured = f"{integral:.6f}, in {time.perf_counter() - start:.0f} s"
    yield target_row(
        "its integral, without `tol`", measured, "1, to 1e-3", abs(integral - 1) <= 1e-3
    )


def busy_share(case):
    """Were all runs equally long, and the fit's own time nothing beside them."""
    batches = []

    def simulator(points):
        batches.append(len(points))
        return case(points)

    jl.fit(jl.BlackBox(simulator), bounds=case.bounds, max_samples=2000)
    return sum(batches) / (WORKERS * sum(math.ceil(count / WORKERS) for count in batches))


def run_cases(shared):
    rows = [*case_rows(), *density_rows()]
    shares = [busy_share(case) for case in SIMULATORS]
    measured = f"{np.median(shares):.0%} busy, from {min(shares):.0%} to {max(shares):.0%}"
    work = f"{WORKERS} workers, 2,000 runs of the eight simulators"
    rows.append(target_row(work, measured, "70%", min(shares) >= 0.7))
    return Result(targets_table(rows), table(["case", "result"], [row[:2] for row in rows]))

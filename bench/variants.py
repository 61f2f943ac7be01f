"""The census's problems in other forms and under options, so that every route of `fit` runs."""

import itertools

import numpy as np

from . import irregular
from .census import draw, overstated, solve, under_seeds, understated
from .families import FAMILIES, MORE_FAMILIES, log_uniform
from .measure import geometric_mean, table
from .routes import wins_table

# Problems per variant and seed.
DRAWS = 6
BY_NAME = {family.name: family for family in FAMILIES + MORE_FAMILIES}
RESPONSES = [family.name for family in FAMILIES if family.kind == "response"]
LOW_RANK = ["low rank sum", "additive", "corner peak", "chain of pairs", "exponential ridge"]
POSITIVE = ["low rank sum", "corner peak", "runge", "exponential ridge"]
RATIONAL = ["ratio of sums", "runge", "rational"]
EVERY = [family.name for family in FAMILIES]


def with_many_outputs(problem, rng):
    """The first output, damped at 60 rates by the last variable."""
    rates = np.linspace(0, rng.uniform(1, 4), 60)
    low, high = problem.bounds[-1]

    def function(xp, *x):
        share = xp.asarray((x[-1] - low) / (high - low))
        return problem.function(xp, *x)[..., :1] * xp.exp(-share[..., None] * rates)

    return problem._replace(function=function)


def with_noise(problem, rng):
    return problem._replace(noise=float(log_uniform(rng, 1e-5, 1e-2)))


def with_added_runs(problem, rng):
    return problem._replace(added=int(log_uniform(rng, 10, 300)))


def with_gaps(problem, rng):
    return problem._replace(missing=irregular.at_random)


def with_many_gaps(problem, rng):
    return problem._replace(missing=lambda shape, rng: rng.random(shape) < 0.3)


def with_an_outlier(problem, rng):
    def function(xp, *x):
        values = np.array(problem.function(xp, *x))
        # The truth is asked for at thousands of points, in one flat list.
        if values.ndim > 2 or len(values) <= 300:
            values[tuple(length // 2 for length in values.shape[:-1])] += np.abs(values).max()
        return values

    return problem._replace(function=function)


def as_one_port(problem, rng):
    """A reflection coefficient, with a gain of under 1 at the samples."""
    grid = np.meshgrid(*problem.points(problem.fractions), indexing="ij")
    peak = np.abs(problem.function(np, *grid)[..., 0]).max()
    return problem._replace(function=lambda xp, *x: problem.function(xp, *x)[..., :1] / peak / 1.05)


def unchanged(problem, rng):
    return problem


# The families, the form, the range of the number of variables, the options, and a further change.
VARIANTS = {
    "array, tol": (EVERY, "array", (1, 4), {"tol": 1e-4}, unchanged),
    "array, degrees": (EVERY, "array", (1, 3), {"degrees": 3}, unchanged),
    "array, max_degrees": (EVERY, "array", (1, 3), {"max_degrees": 4}, unchanged),
    "array, max_size": (EVERY, "array", (2, 4), {"max_size": 200}, unchanged),
    "array, direct": (EVERY, "array", (1, 3), {"algorithm": "direct"}, unchanged),
    "array, adaptive": (EVERY, "array", (1, 2), {"algorithm": "adaptive"}, unchanged),
    "array, decoupled": (EVERY, "array", (1, 2), {"weights": "decoupled"}, unchanged),
    "array, full": (EVERY, "array", (1, 2), {"weights": "full"}, unchanged),
    "array, separable": (EVERY, "array", (1, 3), {"weights": "separable"}, unchanged),
    "array, train": (EVERY, "array", (3, 5), {"weights": "tensor-train"}, unchanged),
    "array, relative": (POSITIVE, "array", (1, 3), {"relative_to": "value"}, unchanged),
    "array, noise": (RATIONAL + RESPONSES, "array", (1, 2), {}, with_noise),
    "array, gaps": (EVERY, "array", (1, 3), {}, with_gaps),
    "array, many gaps": (EVERY, "array", (2, 2), {}, with_many_gaps),
    "array, outlier": (EVERY, "array", (1, 3), {}, with_an_outlier),
    "array, many outputs": (LOW_RANK, "array", (2, 3), {"tol": 1e-5}, with_many_outputs),
    "stable": (RESPONSES, "stable", (1, 3), {}, unchanged),
    "stable, tol": (RESPONSES, "stable", (1, 2), {"tol": 1e-3}, unchanged),
    "passive": (RESPONSES, "stable", (1, 1), {"passive": True}, as_one_port),
    "rows": (EVERY, "rows", (1, 4), {}, unchanged),
    "rows, tol": (EVERY, "rows", (1, 4), {"tol": 1e-2}, unchanged),
    "rows, rational": (RATIONAL, "rows", (4, 6), {}, unchanged),
    "rows, outlier": (LOW_RANK, "rows", (2, 3), {}, with_an_outlier),
    "rows, degrees": (EVERY, "rows", (1, 3), {"degrees": 3}, unchanged),
    "function on a grid": (EVERY, "function on a grid", (1, 3), {}, unchanged),
    "function on a grid, tol": (LOW_RANK, "function on a grid", (5, 7), {"tol": 1e-3}, unchanged),
    "function": (EVERY, "bounds", (1, 2), {}, unchanged),
    "function, tol": (EVERY, "bounds", (3, 6), {"tol": 1e-4}, unchanged),
    "function, degrees": (EVERY, "bounds", (1, 3), {"degrees": 4}, unchanged),
    "function, max_size": (LOW_RANK, "bounds", (3, 6), {"max_size": 400}, unchanged),
    "function, relative": (
        POSITIVE,
        "bounds",
        (4, 6),
        {"tol": 1e-3, "relative_to": "value"},
        unchanged,
    ),
    "function, stable": (RESPONSES, "bounds", (1, 2), {"tol": 1e-3, "stable": True}, unchanged),
    "function, rational": (RATIONAL[:2], "bounds", (12, 20), {}, unchanged),
    "function, many variables": (LOW_RANK, "bounds", (14, 24), {"tol": 1e-5}, unchanged),
    "black box": (LOW_RANK, "black box", (2, 4), {}, unchanged),
    "black box, many outputs": (LOW_RANK, "black box", (4, 6), {"tol": 1e-3}, with_many_outputs),
    "black box, 60 runs": (EVERY, "black box", (1, 5), {"max_samples": 60}, unchanged),
    "black box, 300 runs": (
        EVERY,
        "black box",
        (1, 5),
        {"max_samples": 300, "tol": 1e-3},
        unchanged,
    ),
    "black box, 1,000 runs": (EVERY, "black box", (1, 6), {"max_samples": 1000}, unchanged),
    "black box, 2,000 runs": (
        EVERY,
        "black box",
        (2, 6),
        {"max_samples": 2000, "tol": 1e-3},
        unchanged,
    ),
    "black box, noise": (LOW_RANK, "black box", (2, 5), {"max_samples": 1500}, with_noise),
    "black box, added runs": (LOW_RANK, "black box", (2, 5), {"tol": 1e-3}, with_added_runs),
    "black box, added runs and 200": (
        LOW_RANK,
        "black box",
        (2, 5),
        {"max_samples": 200},
        with_added_runs,
    ),
}


def variant_problems(seed, draws=DRAWS):
    """Pairs of a variant's name and a problem."""
    for (at, name), index in itertools.product(enumerate(VARIANTS), range(draws)):
        names, form, (fewest, most), options, change = VARIANTS[name]
        rng = np.random.default_rng([seed, at, index])
        suited = [each for each in names if BY_NAME[each].most_variables >= min(fewest, 12)]
        family = BY_NAME[rng.choice(suited)]
        # Twelve is only the census's own limit.
        room = most if family.most_variables >= 12 else min(most, family.most_variables)
        variables = int(rng.integers(fewest, room + 1))
        problem = draw(family, form, seed, 100 * at + index, variables)
        yield name, change(problem._replace(options=options), rng)


def run(shared):
    groups = {name: [] for name in VARIANTS}
    for seed in shared["seeds"]:
        for name, problem in variant_problems(seed):
            groups[name].append(solve(problem))
    rows = []
    for name, outcomes in groups.items():
        error = geometric_mean(o.true for o in outcomes)
        samples = geometric_mean(o.samples for o in outcomes)
        honesty = understated(outcomes), overstated(outcomes)
        rows.append([name, *honesty, f"{error:.1e}", f"{samples:,.0f}"])
    header = [
        "variant",
        "converged, with a true error over 10 times the reported",
        "reported error over 30 times the true",
        "geometric mean error",
        "geometric mean samples",
    ]
    wins = wins_table(o.route for outcomes in groups.values() for o in outcomes)
    return under_seeds(shared["seeds"], table(header, rows), wins)

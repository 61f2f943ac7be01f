"""The census's arrays, with samples missing, or on axes whose cells differ in width."""

import itertools

import numpy as np

from .census import overstated, problems, solve, under_seeds, understated
from .measure import geometric_mean, table


def at_random(shape, rng):
    return some(rng.random(shape), rng)


def around_a_corner(shape, rng):
    corner = rng.integers(0, 2, len(shape))
    pairs = zip(np.indices(shape), shape, corner, strict=True)
    return some(sum((index / (length - 1) - end) ** 2 for index, length, end in pairs), rng)


def at_one_end(shape, rng):
    at = np.argmax(shape)
    return np.indices(shape)[at] == rng.choice([0, shape[at] - 1])


def some(keys, rng):
    """Those of the lowest keys: at least one, and up to 5.5%."""
    count = max(1, int(keys.size * rng.uniform(0.005, 0.055)))
    return keys.argsort(axis=None).argsort().reshape(keys.shape) < count


def logarithmic(count, rng):
    points = np.logspace(-rng.uniform(2, 6), 0, count)
    return (points - points[0]) / (1 - points[0])


def drawn_uniformly(count, rng):
    return np.concatenate([[0], np.sort(rng.random(count - 2)), [1]])


def in_two_bands(count, rng):
    points = np.linspace(0, 1, count)
    points[rng.integers(2, count - 2) :] += rng.uniform(0.1, 0.6)
    return points / points[-1]


PATTERNS = {"at random": at_random, "around a corner": around_a_corner, "at one end": at_one_end}
SPACINGS = {"logarithmic": logarithmic, "random": drawn_uniformly, "two bands": in_two_bands}


def drawn(seeds, form, most_variables):
    every = itertools.chain.from_iterable(problems(seed, [form], 8) for seed in seeds)
    return [problem for problem in every if len(problem.bounds) <= most_variables]


def respaced(problem, spacing):
    rng = np.random.default_rng([*problem.seed, 3])
    return problem._replace(fractions=[spacing(len(axis), rng) for axis in problem.fractions])


def summary(seeds, label, groups):
    rows = []
    for name, group in groups.items():
        outcomes = list(map(solve, group))
        mean = f"{geometric_mean(o.true for o in outcomes):.1e}"
        rows.append([name, understated(outcomes), overstated(outcomes), mean])
    header = [
        label,
        "converged, with a true error over 10 times the reported",
        "reported error over 30 times the true",
        "geometric mean error",
    ]
    return under_seeds(seeds, table(header, rows))


def run_missing(shared):
    # A shorter axis may not lose a whole end.
    chosen = [p for p in drawn(shared["seeds"], "array", 3) if max(map(len, p.fractions)) >= 8]
    groups = {
        name: [problem._replace(missing=pattern) for problem in chosen]
        for name, pattern in PATTERNS.items()
    }
    return summary(shared["seeds"], "samples missing", groups)


def run_uneven(shared):
    arrays, sweeps = (drawn(shared["seeds"], form, 2) for form in ("array", "stable"))
    singles = [problem._replace(is_single=True) for problem in arrays]
    kinds = {"": arrays, ", float32": singles, ", `stable=True`": sweeps}
    groups = {
        name + kind: [respaced(problem, spacing) for problem in chosen]
        for (name, spacing), (kind, chosen) in itertools.product(SPACINGS.items(), kinds.items())
    }
    return summary(shared["seeds"], "axes", groups)

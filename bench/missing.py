"""The census's arrays, with samples missing at random, around a corner, or all over one end."""

import itertools

import numpy as np

from .census import problems, share, solve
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


PATTERNS = {"at random": at_random, "around a corner": around_a_corner, "at one end": at_one_end}


def run(shared):
    drawn = itertools.chain.from_iterable(problems(seed, ["array"]) for seed in shared["seeds"])
    # A shorter axis may not lose a whole end.
    chosen = [p for p in drawn if len(p.bounds) <= 3 and max(map(len, p.fractions)) >= 8]
    rows = []
    for name, pattern in PATTERNS.items():
        outcomes = [solve(problem._replace(missing=pattern)) for problem in chosen]
        under = share(o.true > 10 * o.reported for o in outcomes if o.converged)
        over = share(o.reported > 30 * o.true for o in outcomes)
        rows.append([name, under, over, f"{geometric_mean(o.true for o in outcomes):.1e}"])
    header = [
        "samples missing",
        "converged, with a true error over 10 times the reported",
        "reported error over 30 times the true",
        "geometric mean error",
    ]
    return f"Seeds: {', '.join(map(str, shared['seeds']))}.\n\n{table(header, rows)}"

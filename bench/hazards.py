"""The census's functions, in the forms that tempt a fit to drop samples or to claim too much."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

import jloewner as jl

from .census import share, under_seeds
from .families import FAMILIES, log_uniform
from .measure import Result, paragraph, table

HAZARDS = []


class Case(NamedTuple):
    """`truth` takes a list of coordinates. `wrong` holds the indices of the spoilt samples."""

    values: object
    options: dict
    truth: object
    wrong: tuple = ()


def hazard(make):
    HAZARDS.append(make)


def on_grid(truth, n, rng):
    axes = [np.linspace(0, 1, rng.integers(*{1: (40, 200), 2: (15, 40)}[n])) for _ in range(n)]
    return Case(truth(np.meshgrid(*axes, indexing="ij")), {"grid": axes}, truth)


def on_rows(truth, rows):
    return Case(truth(list(rows.T)), {"points": rows}, truth)


def spoilt(case, index, rng):
    case.values[index] += np.abs(case.values).max() * log_uniform(rng, 1, 1e20)
    return case._replace(wrong=(index,))


@hazard
def bump_on_a_floor(f, n, rng):
    centre, width = rng.uniform(0.3, 0.7), rng.uniform(0.08, 0.2)
    return on_grid(lambda u: f(u) * np.maximum(1e-13, 1 - ((u[0] - centre) / width) ** 2), n, rng)


@hazard
def layer_within_the_first_cell(f, n, rng):
    rate, size = log_uniform(rng, 2e3, 2e4), log_uniform(rng, 1e-13, 1e-2)
    return on_grid(lambda u: np.exp(-rate * u[0]) + size * f(u), n, rng)


@hazard
def outlier_on_a_grid(f, n, rng):
    case = on_grid(f, n, rng)
    return spoilt(case, tuple(int(rng.integers(1, m - 1)) for m in case.values.shape), rng)


@hazard
def outlier_among_rows(f, n, rng):
    rows = rng.random((100 * n, n))
    return spoilt(on_rows(f, rows), (int(np.argsort(rows[:, 0])[rng.integers(1, 99)]),), rng)


@hazard
def near_repeats(f, n, rng):
    rows = rng.random((15 * n, n)).repeat(rng.integers(2, 7), axis=0)
    return on_rows(f, rows + log_uniform(rng, 1e-13, 1e-3) * rng.standard_normal(rows.shape))


@hazard
def large_offset(f, n, rng):
    offset = log_uniform(rng, 1e2, 1e5)
    return on_grid(lambda u: offset + f(u), n, rng)


@hazard
def noisy_output(f, n, rng):
    case = on_grid(lambda u: np.stack([sum(u), f(u)], -1), n, rng)
    noise = case.values[..., 1].std() * rng.standard_normal(case.values.shape[:-1])
    case.values[..., 1] += noise
    return case


@hazard
def peak_that_samples_miss(f, n, rng):
    centre, sharpness = rng.uniform(0.2, 0.8, 4 * n), log_uniform(rng, 1e3, 1e5)

    def truth(u):
        return np.exp(-sharpness * sum((x - c) ** 2 for x, c in zip(u, centre, strict=True)))

    options = {"bounds": [(0, 1)] * len(centre), "max_samples": 20_000}
    return Case(jl.BlackBox(lambda x: truth(x.T)), options, truth), centre


def outcome(make, family, key):
    """Whether good samples were lost, spoilt ones kept, signal muted, and a wrong model passed."""
    rng = np.random.default_rng(key)
    n = int(rng.integers(1, 3))
    drawn = family.draw(rng, n)
    made = make(lambda u: drawn(np, u) + 0 * u[0], n, rng)
    case, centre = (made, None) if isinstance(made, Case) else made
    with jax.enable_x64(bool(rng.random() < 0.5)):
        model, report = jl.fit(case.values, **case.options)
        low, high = np.transpose(model.bounds)
        points = low + (high - low) * rng.random((4000, len(low))) ** rng.choice([1, 4], (4000, 1))
        points[0] = points[0] if centre is None else centre
        expected = case.truth(list(points.T))
        misses = np.abs(np.asarray(model(*points.T)) - expected).max(axis=0)
    error = np.max(misses / np.abs(expected).max(axis=0))
    is_poor = np.any(misses > 0.1 * np.ptp(expected, axis=0))
    return (
        bool(set(report.left_out) - set(case.wrong)),
        bool(set(case.wrong) - set(report.left_out)),
        bool(report.hopeless) or (max(model.degrees) == 0 and centre is None),
        bool(report.converged and (is_poor or not error <= 10 * report.error)),
    )


def run(shared):
    families = [family for family in FAMILIES if family.kind == "analytic"]
    rows, every = [], []
    for at, make in enumerate(HAZARDS):
        draws = itertools.product(shared["seeds"], enumerate(families))
        found = [outcome(make, family, [seed, at, index]) for seed, (index, family) in draws]
        every += found
        rows.append([make.__name__.replace("_", " "), *map(share, zip(*found, strict=True))])
    header = ["hazard", "good samples left out", "outlier kept", "a constant", "false success"]
    lost, kept, constant, false = np.sum(every, axis=0)
    manual = paragraph(
        f"Of {len(every)} hazardous inputs, {false} gave a false success, {constant} gave a",
        f"constant, {kept} kept an outlier, and {lost} left out good samples.",
    )
    return Result(under_seeds(shared["seeds"], table(header, rows)), manual)

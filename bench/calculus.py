"""Answers from a model, against closed forms and against SciPy's Monte Carlo."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jloewner as jl

from .measure import Result, median_time, table, target_row, targets_table

_PARTS = np.array([0.5 * (1 + 0.1 * np.pi**4 / 5) ** 2, 49 / 8, 0.08 * np.pi**8 / 225])
# First-order and total indices.
ISHIGAMI = (
    np.array([[[1, 0, 0], [0, 1, 0], [0, 0, 0]], [[1, 0, 1], [0, 1, 0], [0, 0, 1]]])
    @ _PARTS
    / _PARTS.sum()
)
# The manual has the rows that hold one of these.
SHOWN = ("Ishigami", "scipy", "sum of 450", "Rastrigin", "beta")


def ishigami(x, y, z):
    xp = x.__array_namespace__()
    return xp.sin(x) * (1 + 0.1 * z**4) + 7 * xp.sin(y) ** 2


def sine_integral(count):
    return np.sin(count / 2) * (2 * np.sin(0.5)) ** count


def shifted_rastrigin(count):
    shift = np.random.default_rng(count).uniform(-4, 4, count)

    def simulator(x):
        return ((x - shift) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - shift))).sum(axis=1)

    return jl.BlackBox(simulator), shift


def monte_carlo_runs(error):
    """The fewest, doubling, with which SciPy's median error over five seeds is as small."""
    inputs = [stats.uniform(-np.pi, 2 * np.pi)] * 3
    for count in (2**power for power in range(6, 22)):
        found = (
            stats.sobol_indices(func=lambda x: ishigami(*x), n=count, dists=inputs, rng=seed)
            for seed in range(5)
        )
        if (
            np.median([abs([x.first_order, x.total_order] - ISHIGAMI).max() for x in found])
            <= error
        ):
            return 5 * count
    return np.inf


def error_row(work, error, limit, detail=""):
    return target_row(work, f"{float(error):.0e}{detail}", f"{limit:.0e}", error <= limit)


def rows():
    box = jl.BlackBox(lambda x: ishigami(*x.T))
    model, report = jl.fit(box, bounds=[(-np.pi, np.pi)] * 3, tol=1e-8)
    found = jl.sobol(model)
    error = abs(np.array([found.first, found.total]) - ISHIGAMI).max()
    yield error_row("Ishigami's indices", error, 1e-8, f", from {report.samples:,} runs")
    yield [
        "the same to 1e-3 by `scipy.stats.sobol_indices`",
        f"{monte_carlo_runs(1e-3):,} runs",
        "",
        "",
    ]

    box = jl.BlackBox(lambda x: np.sin(x.sum(axis=1)))
    model, report = jl.fit(box, bounds=[(0, 1)] * 450, max_samples=65_061)
    error = abs(jl.integrate(model) / sine_integral(450) - 1)
    work = "the integral of the sine of a sum of 450, relative"
    yield error_row(work, error, 1e-10, f", from {report.samples:,} samples")

    model, _ = jl.fit(lambda x, y: 1 / (1 + x + y), bounds=[(0, 1)] * 2)
    error = abs(jl.integrate(model) - np.log(27 / 16))
    yield error_row("the integral of `1 / (1 + x + y)`", error, 1e-12)

    train = jl.init(jax.random.key(0), [(0, 1)] * 100, degrees=12, rank=10)
    for name, inputs in [("uniform", None), ("beta", stats.beta(2, 3))]:
        seconds = median_time(lambda: jl.sobol(train, inputs), repeats=3)  # noqa: B023
        work = f"all indices of a train of 100 {name} variables, degree 12, rank 10"
        yield target_row(work, f"{seconds:.2f} s", "1 s", seconds <= 1)

    box, shift = shifted_rastrigin(50)
    best = jl.minimize(jl.fit(box, bounds=[(-5.12, 5.12)] * 50).model)
    yield error_row(
        "the place of Rastrigin's minimum, shifted, in 50 variables",
        abs(best.x - shift).max(),
        1e-6,
    )

    @jax.jit
    def mean(p):
        fitted = jl.approximate(lambda x, y: jnp.exp(p * x * y), bounds=[(0, 1)] * 2, degrees=8)
        return jl.moments(fitted.model).mean

    error = abs(jax.grad(mean)(0.7) * 2e-4 / (mean(0.7 + 1e-4) - mean(0.7 - 1e-4)) - 1)
    yield error_row(
        "the gradient of a mean through `approximate`, against differences", error, 1e-6
    )


def run(shared):
    found = list(rows())
    shown = [row[:2] for row in found if any(word in row[0] for word in SHOWN)]
    manual = table(["work", "error or cost"], shown)
    return Result(targets_table(found), manual)

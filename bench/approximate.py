"""`approximate` under `jit`: a batch of fits beside SciPy's AAA, and gradients through a fit."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import AAA

import jloewner as jl

from .measure import Result, median_time, paragraph, table, target_row, targets_table, timed

RESPONSES, MODES, DEGREE = 2000, 5, 12
GRADIENT_ERROR = 1e-5


def responses(s):
    """Sums of damped modes, drawn at random: a row per response."""
    rng, shape = np.random.default_rng(0), (MODES, RESPONSES, 1)
    natural, damping = 10 ** rng.uniform(-0.7, 0.7, shape), rng.uniform(0.02, 0.2, shape)
    gains = rng.uniform(0.5, 1.5, shape) * natural**2
    return (gains / (s**2 + 2 * damping * natural * s + natural**2)).sum(axis=0)


def batch_table():
    """AAA gets at most as many nodes. The error is the worst of all, each against its peak."""
    s, fine = (1j * np.geomspace(0.1, 10, count) for count in (160, 1001))
    values, expected = responses(s), responses(fine)

    def worst(actual):
        errors = np.abs(np.asarray(actual) - expected).max(axis=1) / np.abs(expected).max(axis=1)
        return errors.max()

    fitted = jax.jit(jax.vmap(lambda row: jl.approximate(row, [s], degrees=DEGREE)))
    on_device = jnp.asarray(values)
    first, (models, reports) = timed(lambda: fitted(on_device))
    ours = median_time(lambda: fitted(on_device), repeats=3)
    with warnings.catch_warnings(action="ignore"):
        theirs, peers = timed(lambda: [AAA(s, row, max_terms=DEGREE + 1) for row in values])
    own, other = worst(jax.vmap(lambda model: model(fine))(models)), worst([p(fine) for p in peers])
    rows = [
        [
            "`jit(vmap(approximate))`",
            f"{ours:.3f} (first call {first:.1f})",
            f"{ours / theirs:.3f}",
            f"{own:.0e}",
            f"{int(reports.converged.sum()):,}",
        ],
        ["a loop of SciPy's `AAA`", f"{theirs:.3f}", "1", f"{other:.0e}", ""],
    ]
    header = [f"{RESPONSES:,} responses", "time (s)", "over AAA's", "worst error", "converged"]
    most = max(10 * other, 1e-12)
    checks = [
        target_row("speed over AAA's", f"{theirs / ours:.1f}", "8", theirs >= 8 * ours),
        target_row("worst error", f"{own:.0e}", f"{most:.0e}", own <= most),
    ]
    sentence = (
        f"Under `jit` and `vmap`, {RESPONSES:,} fits take {ours:.1f} s ({first:.1f} s with "
        f"compilation): {ours / theirs:.2f} of the time of a loop of `AAA`. The worst error is "
        f"{own:.0e}, against {other:.0e}."
    )
    return table(header, rows), checks, sentence


def grid_gradient():
    x, y = np.linspace(0, 1, 41), np.linspace(1, 2, 33)

    def f(a, x, y):
        return jnp.exp(-a * x) / (a + x + y)

    def predicted(a):
        return jl.approximate(f(a, x[:, None], y), [x, y], degrees=9).model(0.337, 1.61)

    return jax.jit(jax.grad(predicted))(0.7), jax.grad(f)(0.7, 0.337, 1.61)


def train_gradient():
    slopes, point = np.linspace(0.5, 1.5, 30) / 15, np.linspace(0.1, 0.9, 30)

    def f(a, *x):
        total = jnp.stack(x) @ slopes
        return jnp.sin(a * total) + 1 / (2 + a * total)

    def predicted(a):
        fitted = jl.approximate(lambda *x: f(a, *x), bounds=[(0, 1)] * 30, degrees=6, rank=8)
        return fitted.model(*point)

    return jax.jit(jax.grad(predicted))(1.3), jax.grad(f)(1.3, *point)


def run(shared):
    """The gradients are of one prediction in a parameter of the function, against its own."""
    (batch, rows, sentence), errors = batch_table(), []
    for name, gradient in (
        ("a grid of 2 variables", grid_gradient),
        ("a train of 30 variables", train_gradient),
    ):
        actual, expected = gradient()
        error = float(abs(actual / expected - 1))
        work = f"relative error of a gradient through {name}"
        rows.append(target_row(work, f"{error:.0e}", "1e-5", error <= GRADIENT_ERROR))
        errors.append(error)
    manual = paragraph(sentence, f"Two gradients through fits are right to {max(errors):.0e}.")
    return Result(f"{batch}\n\n{targets_table(rows)}", manual)

"""Fit the paper's 2-D model from samples, and a function of 8 variables from bounds alone."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jloewner as jl

jax.config.update("jax_enable_x64", True)


def synthetic(s, p):
    return 1 / (1 + 25 * (s + p) ** 2) + 0.5 / (1 + 25 * (s - 0.5) ** 2) + 0.1 / (p + 25)


def log_bump(*x):
    return jnp.log(1 + sum(value**2 for value in x)) / (2 + x[0] * x[-1])


def show(title, function, low, high, *arguments, **options):
    start = time.perf_counter()
    model, report = jl.fit(*arguments, **options)
    seconds = time.perf_counter() - start
    points = np.random.default_rng(0).uniform(low, high, (len(model.degrees), 1000))
    error = np.abs(model(*points) - function(*points)).max() / np.abs(function(*points)).max()
    print(
        f"{title}\n  degrees {model.degrees}, {report.weights} weights, {report.samples:,} samples"
    )
    print(
        f"  error {error:.1e} at fresh points (reported {report.error:.1e}), time {seconds:.2f} s"
    )
    assert error < 1e-6


grid = [np.linspace(-1, 1, 21), np.linspace(0, 1, 21)]
show("A rational function on a 21 x 21 grid", synthetic, 0, 1, synthetic(*np.ix_(*grid)), grid)
show("A smooth function of 8 variables", log_bump, 0, 1, log_bump, bounds=[(0, 1)] * 8, tol=1e-6)

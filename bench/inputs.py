"""Inputs that are large in some way: many variables, many samples, or a large model.

Each is one first call in a fresh process. Errors are against the function without its noise.
"""

import time

import jax.numpy as jnp
import numpy as np

import jloewner as jl

from .measure import (
    Result,
    in_fresh_process,
    paragraph,
    peak_gigabytes,
    table,
    target_row,
    targets_table,
)

NOISE, SECONDS = 0.01, 30
RATES = np.array([0.55, 0.028, 0.8, 0.024, 33, 6])


def chain(count, is_shuffled):
    order = np.random.default_rng(0).permutation(count) if is_shuffled else np.arange(count)
    return lambda x: (x[:, order[:-1]] * np.sin(2 * x[:, order[1:]])).sum(axis=1)


def weak(y):
    k, centres = np.arange(1, 101)[:, None], (np.arange(100) + 0.5) / 100
    return 1 / np.exp(-y @ (np.cos(np.pi * k * centres) / k**1.5)).mean(axis=1)


def lotka_volterra(x):
    """Both species at t = 1 to 20, by the classical Runge-Kutta method."""
    (a, b, c, d), state, found, step = x.T[:4], x.T[4:], [], 0.1

    def slope(u):
        return u * np.array([a - b * u[1], d * u[0] - c])

    for _ in range(200):
        k1 = slope(state)
        k2 = slope(state + step / 2 * k1)
        k3 = slope(state + step / 2 * k2)
        state = state + step / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + step * k3))
        found.append(state.T)
    return np.stack(found[9::10], axis=1)


def sine_and_product(x, xp=np):
    count = x.shape[-1]
    return xp.sin(x.sum(axis=-1) / count**0.5) + xp.prod(1 + x / count, axis=-1)


def idle(x):
    return x[..., 0] * np.sin(x[..., 1])


def waves(x):
    return np.sin(5 * x[..., 0]) * np.cos(3 * x[..., -1])


def within(truth, bounds, tol, function=None):
    return truth, bounds, function or jl.BlackBox(truth), {"bounds": bounds, "tol": tol}


def on_grid(truth, shape, noise):
    grid = [np.linspace(0, 1, count) for count in shape]
    values = truth(np.stack(np.meshgrid(*grid, indexing="ij"), -1))
    values += noise * np.random.default_rng(0).standard_normal(shape)
    return truth, [(0, 1)] * len(shape), values, {"grid": grid}


def on_rows(truth, shape, noise):
    random = np.random.default_rng(0)
    points = random.random(shape)
    values = truth(points) + noise * random.standard_normal(shape[0])
    return truth, [(0.02, 0.98)] * shape[1], values, {"points": points}


def in_jax(count, tol):
    bounds = [(0, 1)] * count
    return within(sine_and_product, bounds, tol, lambda *x: sine_and_product(jnp.stack(x), jnp))


def kinks(count):
    return on_grid(lambda x: abs(np.sin(20 * x[..., 0])), (count,), 0)


CASES = {
    "a chain of 24": lambda: within(chain(24, False), [(0, 1)] * 24, 1e-8),
    "a chain of 24, shuffled": lambda: within(chain(24, True), [(0, 1)] * 24, 1e-8),
    "a chain of 30, shuffled": lambda: within(chain(30, True), [(0, 1)] * 30, 1e-8),
    "2 of 1,000 variables act": lambda: within(
        idle, [(0, 1)] * 1000, 1e-8, lambda *x: x[0] * jnp.sin(x[1])
    ),
    "100 weak variables": lambda: within(weak, [(-1, 1)] * 100, 1e-3),
    "Lotka-Volterra": lambda: within(lotka_volterra, np.outer(RATES, [0.8, 1.2]), 1e-3),
    "10,000 noisy samples": lambda: on_grid(waves, (10_000,), NOISE),
    "100,000 noisy samples": lambda: on_grid(waves, (100_000,), NOISE),
    "a noisy 316 x 316 image": lambda: on_grid(waves, (316, 316), NOISE),
    "a noisy 1,000 x 1,000 image": lambda: on_grid(waves, (1000, 1000), NOISE),
    "500 noisy rows of 200 columns": lambda: on_rows(idle, (500, 200), NOISE),
    "500 noisy rows of 1,000 columns": lambda: on_rows(idle, (500, 1000), NOISE),
    "`abs(sin(20 x))`, 1,000 samples": lambda: kinks(1000),
    "`abs(sin(20 x))`, 10,000 samples": lambda: kinks(10_000),
    "sine and product, 1,000 variables": lambda: in_jax(1000, 1e-8),
}
# For the manual.
SHOWN = (
    "100,000 noisy samples",
    "a noisy 1,000 x 1,000 image",
    "500 noisy rows of 1,000 columns",
)


def prepare(name):
    truth, bounds, source, options = CASES[name]() if name in CASES else in_jax(10_000, 1e-6)

    def work():
        start = time.perf_counter()
        model, report = jl.fit(source, **options)
        seconds, peak, (low, high) = (
            time.perf_counter() - start,
            peak_gigabytes(),
            np.transpose(bounds),
        )
        points = np.random.default_rng(1).uniform(low, high, (10**5 // len(low) + 100, len(low)))
        expected = truth(points)
        misses = np.abs(np.asarray(model(*points.T)) - expected)
        error = (misses / np.abs(expected).max(axis=0)).max()
        is_good = report.converged if "tol" in options else np.mean(misses**2) ** 0.5 < 2 * NOISE
        facts = {"error": error, "samples": report.samples, "size": model.size}
        return facts | {"seconds": seconds, "peak": peak, "is_good": bool(is_good)}

    return work


def as_table(found):
    rows = [
        [
            name,
            f"{x['error']:.0e}",
            f"{x['samples']:,}",
            f"{x['size']:,}",
            f"{x['seconds']:.1f}",
            f"{x['peak']:.1f}",
        ]
        for name, x in found.items()
    ]
    return table(
        ["input", "largest error", "samples", "numbers stored", "time (s)", "peak GB"], rows
    )


def run(shared):
    found = {name: in_fresh_process(prepare, name) for name in CASES}
    each = list(found.values())

    def at_most(work, value, limit):
        return target_row(work, f"{value:,.1f}".removesuffix(".0"), f"{limit:,}", value <= limit)

    def growth(key):
        return max(each[at + 1][key] / each[at][key] for at in (6, 8))

    checks = [
        at_most(
            "not converged, or over twice the noise in RMS", sum(not x["is_good"] for x in each), 0
        ),
        at_most("the longest time, in seconds", max(x["seconds"] for x in each), SECONDS),
        at_most(
            "samples of the shuffled chain over the ordered",
            each[1]["samples"] / each[0]["samples"],
            3,
        ),
        at_most("numbers in the Lotka-Volterra model", found["Lotka-Volterra"]["size"], 500_000),
        at_most("time for ten times the noisy samples", growth("seconds"), 15),
        at_most("the process's memory for them", growth("peak"), 15),
        at_most(
            "error at the kinks, for ten times the samples",
            each[13]["error"] / each[12]["error"],
            1,
        ),
    ]
    times = ", ".join(f"{found[name]['seconds']:.1f} s for {name}" for name in SHOWN)
    manual = paragraph(
        f"A first `fit` takes {times}.",
        f"None of {len(each)} large inputs takes over {max(x['seconds'] for x in each):.0f} s or",
        f"{max(x['peak'] for x in each):.1f} GB.",
    )
    return Result(f"{as_table(found)}\n\n{targets_table(checks)}", manual)


def run_ten_thousand(shared):
    name = "sine and product, 10,000 variables"
    x = in_fresh_process(prepare, name)
    holds = x["is_good"] and x["seconds"] <= 600 and x["peak"] <= 4
    measured = f"{x['seconds']:.0f} s, {x['peak']:.1f} GB"
    check = target_row("converged at `tol=1e-6`", measured, "600 s, 4 GB", holds)
    manual = paragraph(
        f"A function of 10,000 variables is fitted to {x['error']:.0e} from {x['samples']:,}",
        f"samples, in {x['seconds']:.0f} s and {x['peak']:.1f} GB.",
    )
    return Result(f"{as_table({name: x})}\n\n{targets_table([check])}", manual)

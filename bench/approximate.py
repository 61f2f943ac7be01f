"""`approximate` under `jit`: a batch of fits beside SciPy's AAA, and gradients through a fit."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import AAA
from threadpoolctl import threadpool_limits

import jloewner as jl

from .measure import Result, median_times, paragraph, table, target_row, targets_table
from .released import least_times

RESPONSES, MODES, DEGREE = 2000, 5, 12
S = 1j * np.geomspace(0.1, 10, 160)
SPEED_UP = 8
MOST_ERROR = 1e-11
GRADIENT_ERROR = 1e-5
# Ten times the batch may take so many times the time and memory.
MOST_GROWTH = 12
RELEASE = "241a33a"
COMPILATION = f"""
import json, time
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jloewner as jl
s = 1j * np.geomspace(0.1, 10, {len(S)})
batch = jax.jit(jax.vmap(lambda row: jl.approximate(row, [s], degrees={DEGREE})))
values = jax.numpy.ones(({RESPONSES}, len(s)), complex)
start = time.perf_counter()
batch.lower(values).compile()
print(json.dumps(dict(seconds=time.perf_counter() - start)))
"""


def responses(s):
    """Sums of damped modes, drawn at random: a row per response."""
    rng, shape = np.random.default_rng(0), (MODES, RESPONSES, 1)
    natural, damping = 10 ** rng.uniform(-0.7, 0.7, shape), rng.uniform(0.02, 0.2, shape)
    gains = rng.uniform(0.5, 1.5, shape) * natural**2
    return (gains / (s**2 + 2 * damping * natural * s + natural**2)).sum(axis=0)


def fitted(row):
    return jl.approximate(row, [S], degrees=DEGREE)


fitted_batch = jax.jit(jax.vmap(fitted))


def by_scipy(values):
    """With at most as many nodes, and one BLAS thread, which is its fastest."""
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        return [AAA(S, row, max_terms=DEGREE + 1) for row in values]


def worst_error(actual, expected):
    """Of all responses, each against its peak."""
    return (np.abs(np.asarray(actual) - expected).max(axis=1) / np.abs(expected).max(axis=1)).max()


def batch_table():
    fine = 1j * np.geomspace(0.1, 10, 1001)
    values, expected = responses(S), responses(fine)
    noise = np.random.default_rng(1).standard_normal(values.shape)
    noisy = values + 0.01 * np.abs(values).max(axis=1, keepdims=True) * noise
    models, reports = fitted_batch(values)
    assert reports.converged.all()
    error = worst_error(jax.vmap(lambda model: model(fine))(models), expected)
    their_error = worst_error([peer(fine) for peer in by_scipy(values)], expected)
    calls = [partial(fitted_batch, jnp.asarray(given)) for given in (values, noisy)]
    calls += [partial(by_scipy, given) for given in (values, noisy)]
    ours, theirs = np.reshape(median_times(*calls, repeats=3), (2, 2))
    speed, noisy_speed = theirs / ours
    header = [f"{RESPONSES:,} responses", "time (s)", "speed", "worst error", "speed at 1% noise"]
    rows = [
        ["`jit` of `vmap`", f"{ours[0]:.2f}", f"{speed:.1f}", f"{error:.0e}", f"{noisy_speed:.2f}"],
        ["a loop of SciPy's `AAA`", f"{theirs[0]:.2f}", "1", f"{their_error:.0e}", "1"],
    ]
    checks = [
        target_row("speed over SciPy's", f"{speed:.1f}", SPEED_UP, speed >= SPEED_UP),
        target_row("error", f"{error:.0e}", MOST_ERROR, error < MOST_ERROR),
    ]
    return table(header, rows), checks


def working_bytes(compiled):
    sizes = compiled.memory_analysis()
    return sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes


def growth():
    """Memory is what the compiled program reserves."""
    small = jnp.asarray(responses(S))
    batches = [small, jnp.tile(small, (10, 1))]
    programs = [fitted_batch.lower(batch).compile() for batch in batches]
    short, long = median_times(*map(partial, programs, batches), repeats=3)
    least, most = map(working_bytes, programs)
    checks = [
        target_row(
            f"{kind} of 10 times the batch", f"{ratio:.1f}", MOST_GROWTH, ratio <= MOST_GROWTH
        )
        for kind, ratio in {"time": long / short, "memory": most / least}.items()
    ]
    sentence = (
        f"The batch takes {least / 1e6:.0f} MB. Ten times the batch takes {long / short:.1f} times "
        f"the time, and {most / least:.1f} times the memory."
    )
    return sentence, checks


def batch_gradient():
    """Of a prediction by each fit, in its samples."""
    values = jnp.asarray(responses(S))
    slopes = jax.jit(jax.vmap(jax.grad(lambda row: abs(fitted(row).model(1j)))))
    program = slopes.lower(values).compile()
    forward, backward = median_times(
        partial(fitted_batch, values), partial(program, values), repeats=3
    )
    size = working_bytes(program) / 1e9
    return f"Its gradient takes {backward / forward:.0f} times as long, and reserves {size:.1f} GB."


def compilation():
    if not (both := least_times(RELEASE, COMPILATION)):
        return "", []
    old, new = (each["seconds"] for each in both)
    work = f"compilation over {RELEASE}'s {old:.1f} s"
    check = target_row(work, f"{new / old:.2f}", "1/3", 3 * new <= old)
    return f"Tracing and compiling it take {new:.1f} s.", [check]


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
    batch, rows = batch_table()
    sentences, errors = [], []
    for sentence, checks in (growth(), compilation()):
        sentences.append(sentence)
        rows += checks
    sentences.append(batch_gradient())
    for name, gradient in (
        ("a grid of 2 variables", grid_gradient),
        ("a train of 30 variables", train_gradient),
    ):
        actual, expected = gradient()
        error = float(abs(actual / expected - 1))
        work = f"relative error of a gradient through {name}"
        rows.append(target_row(work, f"{error:.0e}", "1e-5", error <= GRADIENT_ERROR))
        errors.append(error)
    sentences.append(f"Two gradients through fits are right to {max(errors):.0e}.")
    manual = f"{batch}\n\n{paragraph(*sentences)}"
    return Result(f"{manual}\n\n{targets_table(rows)}", manual)

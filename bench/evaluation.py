"""Evaluating and differentiating models, and how costs grow."""

import tracemalloc
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jloewner as jl
from jloewner._kernels import chunks

from .catalogue import CASES
from .dense import LEFT, POINTS, RIGHT
from .fitting import pymor_model
from .functions import chain, interlaced_points, twenty
from .measure import Result, median_time, median_times, table, target_row, targets_table, timed


def points_for(model, count, low, high):
    generator = np.random.default_rng(0)
    return [jnp.asarray(generator.uniform(low, high, count)) for _ in model.degrees]


def gradient_costs(model, points):
    """Over the evaluation's time: the gradient of a sum, and `vmap` of the gradient at a point."""
    at = jax.grad(lambda points, model: model(*points).sum())
    summed, mapped = jax.jit(at), jax.jit(jax.vmap(at, (0, None)))
    value, *gradients = median_times(
        lambda: model(*points), lambda: summed(points, model), lambda: mapped(points, model)
    )
    return np.divide(gradients, value)


def run(shared):
    rows, lines = [], []

    def add_gradients(name, model, points, speed=""):
        summed, mapped = costs = gradient_costs(model, points)
        measured = f"{summed:.1f} times the evaluation; under `vmap`, {mapped:.1f}"
        rows.append(target_row(f"gradient in the inputs, {name}", measured, "4", max(costs) <= 4))
        lines.append([name, speed, f"{summed:.1f}", f"{mapped:.1f}"])

    for case in (CASES[14], CASES[6]):
        values, grid = case.samples()
        model, peer = jl.fit(values, grid).model, pymor_model(values, grid)()
        points, few = points_for(model, 10**6, -1, 1), np.linspace(-0.9, 0.9, 300)
        parameter = peer.parameters.parse([0.3])
        theirs, ours = median_times(
            lambda: [peer.eval_tf(s, parameter) for s in few],  # noqa: B023
            lambda: model(*points),  # noqa: B023
        )
        theirs, ours = theirs / len(few), ours / 10**6
        name = f"degrees {model.degrees}"
        measured = f"{1e9 * ours:.0f} ns per point: {theirs / ours:,.0f} times pyMOR's rate"
        rows.append(target_row(f"1e6 points, {name}", measured, "300", theirs >= 300 * ours))
        add_gradients(name, model, points, measured)
    model, points = jl.interpolate(twenty, RIGHT, LEFT).model, list(jnp.asarray(POINTS))
    # Numerator and denominator each take one multiply-add per weight and point.
    matrices = jnp.ones((2 * 4224, 4096)), jnp.ones((4096, 1000))
    ratio = np.divide(
        *median_times(lambda: model(*points), lambda: jnp.matmul(*matrices, precision="highest"))
    )
    measured = f"{ratio:.1f} times a matrix product of equal flops"
    rows.append(target_row("1,000 points, dense 20-variable model", measured, "2", ratio <= 2))
    add_gradients("dense 20-variable model", model, points, measured)
    train = jl.fit(chain, bounds=[(1, 2)] * 25).model
    add_gradients("25-variable tensor train", train, points_for(train, 10**5, 1, 2))
    header = ["model", "evaluation", "`grad` of a sum, over evaluation", "`vmap` of `grad`"]
    return Result(targets_table(rows), table(header, lines))


def compiled_cost(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    return median_time(lambda: compiled(*arguments)), compiled.memory_analysis().temp_size_in_bytes


def run_chunks(shared):
    """What the primitive in `_kernels/chunks.py` saves over the same loop in plain JAX."""
    model = jl.fit(*CASES[6].samples()).model
    x = points_for(model, 10**6, -1, 1)
    slope = jax.grad(lambda x, model: model(*x).sum())
    works = {
        "arrays of points": lambda x, model: model(*x),
        "`vmap` over points": jax.vmap(lambda x, model: model(*x), (0, None)),
        "`grad` of a sum": slope,
        "`vmap` of `grad`": jax.vmap(slope, (0, None)),
    }
    rows = []
    for name, work in works.items():
        programs = []
        for bind in (lambda forms, *rest: chunks._in_chunks(forms[0], *rest), chunks._bind):
            jax.clear_caches()
            with mock.patch.object(chunks, "_bind", bind):
                programs.append(jax.jit(work).lower(x, model).compile())
        plain, ours = median_times(*(lambda p=p: p(x, model) for p in programs), repeats=3)
        sizes = (f"{p.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB" for p in programs)
        rows.append([name, f"{plain / ours:.1f}", *sizes])
    header = ["time, plain over primitive", "working memory, plain", "primitive"]
    text = table([f"1e6 points, degrees {model.degrees}", *header], rows)
    return Result(text, text)


def random_train(count, rank=4, nodes=4):
    generator, ranks = np.random.default_rng(0), [1, *[rank] * (count - 1), 1]
    signs = ((-1.0) ** np.arange(nodes))[None, :, None]
    shapes = [(ranks[at], nodes, ranks[at + 1]) for at in range(count)]
    above = [signs * generator.uniform(0.5, 1.5, shape) / shape[0] for shape in shapes]
    return jl.TensorTrainModel([np.linspace(0, 1, nodes)] * count, [signs] * count, above)


def train_costs(count):
    """Seconds: per point and variable; and of first calls, plain, closed over and passed."""
    model, points = random_train(count), np.random.default_rng(1).random((count, 1000))
    jax.clear_caches()
    first_calls = [
        timed(lambda: model(*points))[0],
        timed(lambda: jax.jit(lambda x: model(*x))(points))[0],
        timed(lambda: jax.jit(lambda x, model: model(*x))(points, model))[0],
    ]
    return np.array([median_time(lambda: model(*points)) / points.size, *first_calls])


def run_trains(shared):
    train_costs(12)
    base = train_costs(10)
    rows = [[f"{n:,}", *(f"{r:.1f}" for r in train_costs(n) / base)] for n in (100, 1000)]
    calls = ["first call", "under `jit`, closed over", "under `jit`, as an argument"]
    text = table(["variables, over 10", "time per point and variable", *calls], rows)
    return Result(text, text)


def weights_cost(factor):
    right, left = interlaced_points((4, 1, *[1] * 19) if factor > 1 else (1,) * 19)
    return compiled_cost(
        lambda r, m: jl.interpolate(
            lambda *x: 1 / sum(v ** (len(a) - 1) for v, a in zip(x, right, strict=True)), r, m
        ),
        right,
        left,
    )


def samples_cost(factor):
    grid = [np.linspace(1, 2, count) for count in (100 * factor, 100, 100)]
    values = CASES[38].function(*np.ix_(*grid))
    seconds = median_time(lambda: jl.fit(values, grid))
    tracemalloc.start()
    jl.fit(values, grid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def points_cost(factor):
    model = jl.fit(*CASES[14].samples()).model
    return compiled_cost(
        lambda model, x: model(*x), model, points_for(model, 10**6 * factor, -1, 1)
    )


def run_growth(shared):
    costs = {
        "weights in `interpolate`, from 524,288": weights_cost,
        "grid samples in `fit`, from 1e6": samples_cost,
        "evaluation points, from 1e6": points_cost,
    }
    rows = []
    for name, cost in costs.items():
        seconds, memory = np.divide(cost(10), cost(1))
        rows.append(
            [
                name,
                f"{seconds:.1f}",
                f"{memory:.1f}",
                "met" if seconds <= 12 and memory <= 2 else "**missed**",
            ]
        )
    return table(["10 times the", "time (target 12)", "working memory (target 2)", ""], rows)

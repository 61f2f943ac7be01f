"""The plan: every route wins somewhere, and an option at its default changes nothing."""

import inspect
import itertools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import random_points, relative_error, sample

import jloewner as jl
from bench.routes import naming_routes, route_names

pytestmark = pytest.mark.standard_promotion
FREQUENCIES = 1j * np.linspace(0.1, 3, 60)


def unit_box(count):
    return [(0, 1)] * count


def unit_grid(*lengths):
    return [np.linspace(0, 1, length) for length in lengths]


def on_grid(function, grid, **options):
    result = jl.fit(sample(function, grid), grid, **options)
    return result, function, between(grid)


def between(grid):
    shares = random_points(unit_box(len(grid)))
    return [x[0] + (x[-1] - x[0]) * share for x, share in zip(grid, shares, strict=True)]


def on_rows(function, variables, count):
    rows = random_points(unit_box(variables), count, seed=1)
    points = random_points([(0.1, 0.9)] * variables)
    return jl.fit(function(*rows), points=rows.T), function, points


def as_black_box(function, variables, **options):
    box = jl.BlackBox(lambda x: function(*x.T))
    bounds = unit_box(variables)
    return jl.fit(box, bounds=bounds, **options), function, random_points(bounds)


def as_function(function, variables, **options):
    bounds = unit_box(variables)
    return jl.fit(function, bounds=bounds, **options), function, random_points(bounds)


def wave(*x):
    return np.cos(sum((1 + at / 4) * v for at, v in enumerate(x)))


def sum_on_a_grid():
    def function(*x):
        return sum(jnp.sin(3 * v) for v in x)

    grid = unit_grid(*[9] * 6)
    return jl.fit(function, grid, tol=1e-3), function, between(grid)


def resonance(s, p):
    return 1 / (s * s + 0.1 * s + 1 + p)


def noisy_resonance():
    grid = [FREQUENCIES, np.linspace(0, 1, 15)]
    noise = 1e-3 * np.random.default_rng(0).standard_normal((60, 15))
    return jl.fit(sample(resonance, grid) + noise, grid), resonance, between(grid)


def too_few_nodes():
    """No model of these degrees is closer to the wave than its mean, which is 1."""
    grid = unit_grid(41, 41)
    values = sample(lambda x, y: 1 + 2 * np.cos(8 * np.pi * (x + y)), grid)
    with pytest.warns(jl.FitWarning):
        result = jl.fit(values, grid, max_degrees=1, weights="full")
    return result, lambda x, y: 1 + 0 * x, between(grid)


# For each route: a fit that it wins, with the truth and points to compare at; and an error limit.
CASES = {
    "direct": (lambda: on_grid(lambda x, y: x / (1 + x + y), unit_grid(9, 9)), 1e-13),
    "separable": (
        lambda: on_grid(lambda x, y: abs(x - 0.3) ** 3 * np.exp(y), unit_grid(30, 9)),
        1e-4,
    ),
    "adaptive": (
        lambda: on_grid(lambda s, p: resonance(s, np.sin(p)), [FREQUENCIES, *unit_grid(12)]),
        1e-8,
    ),
    "least_squares_on_grid": (noisy_resonance, 1e-3),
    "cross_of_factors": (
        lambda: on_grid(wave, unit_grid(12, 12, 12), weights="tensor-train"),
        1e-6,
    ),
    "rounding": (lambda: on_grid(wave, unit_grid(*[9] * 5), tol=1e-3), 1e-3),
    "vector_fitting": (
        lambda: on_grid(lambda s: resonance(s, 0), [FREQUENCIES], stable=True),
        1e-12,
    ),
    "moving_poles": (lambda: on_grid(resonance, [FREQUENCIES, *unit_grid(9)], stable=True), 1e-10),
    "greedy_cross": (lambda: as_black_box(wave, 5, tol=1e-6), 1e-6),
    "sum_or_product": (lambda: as_black_box(lambda *x: sum(map(np.exp, x)), 30, tol=1e-9), 1e-9),
    "compiled_cross": (lambda: as_function(lambda *x: jnp.sin(sum(x) / 4), 14, tol=1e-6), 1e-6),
    "rational_cross": (lambda: as_black_box(lambda *x: 1 / (1 + sum(v * v for v in x)), 10), 1e-11),
    "sparse_grid": (sum_on_a_grid, 1e-3),
    "least_squares": (lambda: on_rows(lambda x, y: x / (1 + x * y), 2, 40), 1e-12),
    "expansion": (lambda: on_rows(lambda *x: sum(np.sin(v) for v in x), 9, 150), 1e-5),
    "sparse_ratio": (lambda: on_rows(lambda *x: x[0] / (1 + sum(x)), 9, 80), 1e-10),
    "constant": (too_few_nodes, 0.01),
}


def test_every_route_of_the_plan_has_a_case():
    assert sorted(CASES) == route_names()


@pytest.mark.parametrize("route", CASES)
def test_a_route_wins_where_it_should_and_is_right(route):
    fit, largest_error = CASES[route]
    with naming_routes():
        (model, report), function, points = fit()
    assert report.algorithm == route
    assert relative_error(model, function, points) < largest_error


def test_the_manual_gives_each_algorithm_one_meaning():
    page = (Path(__file__).parents[2] / "docs" / "method.md").read_text()
    table = page.split("| `report.algorithm` |")[1].split("\n\n")[0]
    for route in ("direct", "separable", "adaptive", "vector_fitting", "least_squares", "constant"):
        (_, report), *_ = CASES[route][0]()
        for step in report.history:
            assert table.count(f'| `"{step.algorithm}"` |') == 1


def smooth(*x):
    return jnp.exp(-sum(x) / 3) * jnp.cos(x[0] * x[1])


def black_box():
    return jl.BlackBox(lambda x: wave(*x.T))


ROWS = random_points(unit_box(2), 30)
# Each gives the data, other arguments, and the documented default of `max_samples`.
DATA = {
    "function": lambda: (smooth, {"bounds": unit_box(3), "tol": 1e-4}, 5_000_000),
    "many variables": lambda: (smooth, {"bounds": unit_box(14), "tol": 1e-3}, 5e6),
    "black box": lambda: (black_box(), {"bounds": unit_box(3), "tol": 1e-6}, 1_000_000),
    "array": lambda: (sample(wave, unit_grid(9, 9)), {"grid": unit_grid(9, 9)}, 5_000_000),
    "rows": lambda: (wave(*ROWS), {"points": ROWS.T, "tol": 0.1}, 5_000_000),
}


@pytest.mark.parametrize("kind", DATA)
def test_options_at_their_documented_defaults_are_no_options(kind):
    values, given, budget = DATA[kind]()
    plain = jl.fit(values, **given)
    parameters = list(inspect.signature(jl.fit).parameters.values())[1:]
    defaults = {each.name: each.default for each in parameters} | {"max_samples": budget}
    stated = jl.fit(DATA[kind]()[0], **(defaults | given))
    assert stated.report.history == plain.report.history
    for ours, theirs in zip(jax.tree.leaves(stated), jax.tree.leaves(plain), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_budget_beside_the_default_is_still_a_budget():
    with pytest.raises(ValueError, match="`max_samples` applies to a grid or to `bounds`"):
        jl.fit(wave(*ROWS), points=ROWS.T, max_samples=1_000_000)


def test_a_function_that_fails_too_often_for_a_cross_gets_rows():
    box = jl.BlackBox(lambda x: np.where(x.sum(axis=1) > 2, np.nan, wave(*x.T)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, report = jl.fit(box, bounds=unit_box(3), max_samples=400)
    assert any("left out" in str(each.message) for each in caught)
    assert report.samples == len(box.points) <= 400
    assert relative_error(model, wave, random_points([(0, 0.6)] * 3)) < 1e-4


def test_a_cross_gives_way_to_a_grid_where_a_corner_fails():
    def function(*x):
        return np.sin(sum(x)) / sum(x)

    with pytest.warns(jl.FitWarning, match="left out"), np.errstate(invalid="ignore"):
        (model, _), _, points = as_black_box(function, 3, tol=1e-5)
    assert relative_error(model, function, points) < 1e-5


@pytest.mark.parametrize(
    "order", [range(16), [0, 8, 1, 9, 2, 10, 3, 11, 4, 12, 5, 13, 6, 14, 7, 15]]
)
def test_the_compiled_cross_finds_the_order_of_a_chain(order):
    def function(*x):
        chain = [x[at] for at in order]
        return sum(a * jnp.sin(2 * b) for a, b in itertools.pairwise(chain))

    (model, _), _, points = as_function(function, 16, tol=1e-6)
    assert max(model.ranks) <= 5
    assert relative_error(model, function, points) < 1e-6


def test_the_compiled_cross_raises_its_rank():
    def function(*x):
        return sum(jnp.cos(k * sum(x) / 4) for k in range(1, 6))

    (model, _), _, points = as_function(function, 13, tol=1e-6)
    assert max(model.ranks) > 8
    assert relative_error(model, function, points) < 1e-6


@pytest.mark.parametrize("flaw", ["a corner fails", "noise"])
def test_a_train_on_a_small_budget_goes_on_to_a_grid_where_rows_cannot_take_over(flaw):
    def function(*x):
        return np.sinc(sum(x))

    def simulator(x):
        if flaw == "noise":
            return function(*x.T) + 1e-4 * np.random.default_rng(len(x)).standard_normal(len(x))
        return np.where(x.any(axis=1), function(*x.T), np.nan)

    with warnings.catch_warnings(action="ignore", category=jl.FitWarning):
        model, report = jl.fit(
            jl.BlackBox(simulator), bounds=unit_box(3), weights="tensor-train", max_samples=5000
        )
    assert isinstance(model, jl.TensorTrainModel) and report.samples <= 5000
    assert relative_error(model, function, random_points(unit_box(3))) < 1e-2

"""Inputs past the sizes at which a route changes its way of working."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import error_on, random_points, random_rational, ratio, relative_error, sample

import jloewner as jl

pytestmark = pytest.mark.standard_promotion


def test_thousands_of_missing_samples_are_predicted():
    def function(x, y):
        return np.abs(x - 0.3) ** 3 * np.cos(3 * x * y)

    grid = [np.linspace(0, 1, 160)] * 2
    values = sample(function, grid)
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    with pytest.warns(jl.FitWarning, match="left out"):
        model, report = jl.fit(values, grid, tol=1e-5)
    assert len(report.left_out) > 1000
    assert error_on(model, function, grid) < 1e-5


def test_a_long_jax_array_is_fitted_on_its_device():
    def function(x):
        return np.abs(x - 0.3) ** 3

    grid = [np.linspace(0, 1, 40_000)]
    model, _ = jl.fit(jnp.asarray(function(*grid)), grid, tol=1e-6)
    assert error_on(model, function, grid) < 1e-6


def test_rows_beyond_those_that_choose_the_terms_still_average_noise():
    def function(*x):
        return 1 + sum(x)

    rows = random_points([(0, 1)] * 9, 30_000, seed=1)
    values = function(*rows) + 0.01 * np.random.default_rng(0).standard_normal(30_000)
    model, _ = jl.fit(values, points=rows.T, max_degrees=1, tol=0.01)
    fresh = random_points([(0, 1)] * 9)
    # The statistical limit for 10 terms is 1.8e-4 from all rows, and 4.9e-4 from 4,096.
    assert np.sqrt(np.mean((np.asarray(model(*fresh)) - function(*fresh)) ** 2)) < 3.5e-4


def test_a_stable_fit_of_a_long_sweep_finds_its_sharp_resonances():
    s = 1j * np.linspace(0.1, 3, 4000)
    model, _ = jl.fit(1 / (s * s + 0.002 * s + 1) + 1 / (s * s + 0.01 * s + 4), [s], stable=True)
    expected = np.append(np.roots([1, 0.002, 1]), np.roots([1, 0.01, 4]))
    found = np.asarray(jl.poles(model))
    assert len(found) == 4 and np.abs(found[:, None] - expected).min(axis=0).max() < 1e-10


def test_a_rational_function_of_high_rank_is_exact_as_a_train():
    function = ratio(*random_rational((3, 3, 3, 3), seed=0))
    grid = [np.linspace(-1, 1, 9)] * 4
    model, _ = jl.fit(sample(function, grid), grid, weights="tensor-train")
    assert model.degrees == (3, 3, 3, 3) and max(model.ranks) >= 16
    assert error_on(model, function, grid) < 1e-11


def test_a_rational_function_of_many_variables_on_logarithmic_axes():
    def function(*x):
        return sum(1 / (v + 0.01 * (1 + at)) / (v + 1) for at, v in enumerate(x))

    model, _ = jl.fit(function, [np.logspace(-4, 2, 30)] * 12)
    assert relative_error(model, function, 10 ** random_points([(-4, 2)] * 12)) < 1e-10


def test_the_compiled_cross_tightens_its_tolerance_until_it_meets_tol():
    def function(*x):
        return jnp.sqrt(1 + sum(v * v for v in x))

    bounds = [(-1, 1.2)] * 14
    model, report = jl.fit(function, bounds=bounds, tol=1e-4)
    assert report.converged and relative_error(model, function, random_points(bounds)) < 1e-4


def test_a_cross_at_rounding_does_not_spend_the_default_budget():
    box = jl.BlackBox(lambda x: np.sin(x.sum(axis=1)))
    model, report = jl.fit(box, bounds=[(0, 1)] * 60)
    assert report.samples < 50_000
    assert relative_error(model, lambda *x: np.sin(sum(x)), random_points([(0, 1)] * 60)) < 1e-12


def test_many_added_runs_beat_the_cross_that_a_small_budget_buys():
    def function(*x):
        return np.cos(sum(x)) * np.exp(x[0] * x[1])

    bounds = [(0, 1)] * 3
    box = jl.BlackBox(lambda x: function(*x.T))
    added = np.random.default_rng(0).random((300, 3))
    box.add(added, function(*added.T))
    model, report = jl.fit(box, bounds=bounds, max_samples=384)
    assert report.error < min(step.error for step in report.history if step.algorithm == "cross")
    assert relative_error(model, function, random_points(bounds)) < 1e-5


def test_a_large_batch_of_real_fits_ends():
    x = np.linspace(0, 1, 41)
    kinks = np.random.default_rng(0).random((1024, 1))
    values = np.abs(x - kinks) ** 3
    fitted = jax.jit(jax.vmap(lambda v: jl.approximate(v, [x], degrees=20).model(x)))
    assert np.median(np.abs(fitted(values) - values).max(axis=1)) < 1e-6

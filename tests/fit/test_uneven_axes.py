"""Axes whose cells differ in width: logarithmic, at random, or in two bands."""

import jax
import numpy as np
import pytest
from truth import relative_error, sample

import jloewner as jl

pytestmark = pytest.mark.filterwarnings("ignore::jloewner.FitWarning")

BANDS = np.concatenate([np.linspace(0, 0.2, 40), np.linspace(0.55, 1, 90)])


def fit_and_error(function, x, noise=0.0, relative_to="peak"):
    values = function(x) + noise * np.random.default_rng(0).standard_normal(len(x))
    model, report = jl.fit(values, [x], relative_to=relative_to)
    fine = np.linspace(x[0], x[-1], 2001)
    sizes = np.abs(function(fine))
    sizes = sizes if relative_to == "value" else sizes.max()
    return report, (np.abs(model(fine) - function(fine)) / sizes).max()


@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize("rate", [6, 12, 25])
def test_the_gap_between_two_bands_counts_in_the_report(rate, noise):
    report, error = fit_and_error(lambda x: np.sin(rate * x + 1), BANDS, noise)
    assert error < 30 * report.error


def test_a_sample_that_only_a_spike_meets_counts_in_the_report():
    def function(x):
        return np.clip(np.cos(9 * x), -0.3, 0.3) * np.exp(x / 3)

    report, error = fit_and_error(function, np.append(0, np.logspace(-5, 0, 12)))
    assert error < 10 * report.error


@pytest.mark.parametrize("seed", range(4))
def test_single_precision_does_not_ruin_a_model_on_random_axes(seed):
    def function(x, y):
        return np.abs(x + 0.3 * y - 0.6) + x * y

    rng = np.random.default_rng(seed)
    grid = [np.concatenate([[0], np.sort(rng.random(count)), [1]]) for count in (20, 36)]
    points = rng.random((2, 4000))
    with jax.enable_x64(False):
        model, report = jl.fit(function(grid[0][:, None], grid[1]), grid)
        error = np.abs(np.asarray(model(*points)) - function(*points)).max() / function(1, 1)
    assert error < min(0.05, 10 * report.error)


@pytest.mark.parametrize("count", [13, 15, 17])
def test_relative_errors_count_on_an_axis_with_no_sample_to_spare(count):
    x = np.linspace(0.05, 0.25, count)
    report, error = fit_and_error(lambda x: np.exp(-1 / x), x, relative_to="value")
    assert error < 10 * report.error


def delayed(s, p=0.0):
    return np.exp(-s * 14 * (1 + 0.2 * p)) / (s + 0.4 + 0.2 * p)


@pytest.mark.parametrize(
    ("count", "parameters"), [(17, 0), (33, 0), (41, 0), (32, 1), (50, 1)], ids=str
)
def test_a_stable_model_counts_the_wide_cells_of_a_logarithmic_sweep(count, parameters):
    grid = [1j * np.logspace(-5, 0, count), np.linspace(0, 1, 21)][: 1 + parameters]
    model, report = jl.fit(sample(delayed, grid), grid, stable=True)
    fine = [1j * np.linspace(1e-5, 1, 400), *grid[1:]]
    expected = sample(delayed, fine)
    assert np.abs(model.on_grid(fine) - expected).max() < 10 * report.error * np.abs(expected).max()


def test_a_stable_model_of_exact_resonances_is_trusted_on_a_coarse_logarithmic_sweep():
    def response(s):
        return sum(w**2 / (s**2 + 0.1 * w * s + w**2) for w in (0.2, 0.45, 0.6))

    s, fine = 1j * np.logspace(-5, 0, 25), 1j * np.linspace(1e-5, 1, 400)
    model, report = jl.fit(response(s), [s], stable=True)
    assert relative_error(model, response, [fine]) < 1e-8
    assert report.error < 1e-4


@pytest.mark.parametrize(
    ("function", "decades", "count"),
    [
        (lambda x: np.cos(14 * x**2 + x), 5, 12),
        (lambda x: np.sqrt(0.05 + (x - 0.6) ** 2), 6, 14),
        (lambda x: np.exp(-9j * x) / (1j * x + 0.5), 6, 9),
        (lambda x: np.exp(6 - 6 / (0.5 + x / 2)), 6, 19),
    ],
    ids=["chirp", "cone", "delay", "rate"],
)
def test_a_smooth_function_on_a_few_points_per_decade_is_not_called_exact(function, decades, count):
    report, error = fit_and_error(function, np.logspace(-decades, 0, count))
    assert error < 30 * report.error


def test_a_rational_function_stays_exact_on_a_logarithmic_axis():
    report, error = fit_and_error(lambda x: 1 / (0.3 - x + x**2), np.logspace(-3, 0, 19))
    assert error < 1e-12 and report.error < 1e-10

"""Scattered samples, against the functions that made them."""

import warnings

import jax
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval3d

import jloewner as jl
from bench.simulators import SIMULATORS

inaccurate = pytest.mark.filterwarnings("ignore:The model's error:jloewner.FitWarning")


def fit_rows(function, points, **options):
    return jl.fit(function(*points.T), points=points, **options)


def within(points, count=1500):
    """Points of the box that real rows span, a third of them on its faces and corners."""
    shares = np.random.default_rng(99).random((count, points.shape[1]))
    shares[::3] = (3 * shares[::3] - 1).clip(0, 1)
    return points.min(axis=0) + np.ptp(points, axis=0) * shares


def true_error(model, function, points):
    truth = function(*points.T)
    return np.abs(np.asarray(model(*points.T)) - truth).max() / np.abs(truth).max()


def smooth(x, y, z):
    return np.exp(x * y) + np.sin(2 * z + x)


def resonance(s, p):
    natural = 2 + np.sin(np.real(p))
    return natural**2 / (s**2 + 0.05 * natural * s + natural**2)


def frequency_rows(count, seed):
    rng = np.random.default_rng(seed)
    return np.column_stack([1j * rng.uniform(0.2, 5, count), rng.random(count)])


@pytest.mark.parametrize("seed", range(4))
def test_a_rational_function_comes_back_with_its_degrees(seed):
    rng = np.random.default_rng(seed)
    above, below = rng.normal(size=(2, 4, 3, 3))
    below[0, 0, 0] = np.abs(below).sum()

    def function(*x):
        return polyval3d(*x, above) / polyval3d(*x, below)

    points = rng.uniform(-1, 1, (300, 3))
    model, report = fit_rows(function, points)
    assert model.degrees == (3, 2, 2)
    assert report.samples == 300
    assert true_error(model, function, within(points)) < 1e-11


def test_a_sparse_ratio_of_many_variables_is_exact():
    def function(*x):
        return (x[0] * x[5] + x[2] ** 2) / (1 + x[1] + x[3] * x[6] + x[4])

    points = np.random.default_rng(0).random((150, 7))
    model, _ = fit_rows(function, points)
    assert model.degrees == (1, 1, 2, 1, 1, 1, 1)
    assert true_error(model, function, within(points)) < 1e-11


@inaccurate
@pytest.mark.parametrize("case", SIMULATORS, ids=lambda case: case.name)
def test_a_hundred_runs_against_a_gaussian_process(case):
    points = case.sobol_rows(100)
    model, report = jl.fit(case(points), points=points)
    assert case.score(model) < 1.3 * case.gaussian_process[0]
    assert true_error(model, case.function, within(points, 2000)) < 10 * report.error


@pytest.mark.parametrize("conjugate", [False, True])
def test_a_moving_resonance(conjugate):
    model, report = fit_rows(resonance, frequency_rows(200, 0), conjugate=conjugate)
    fresh = frequency_rows(1000, 1)
    assert true_error(model, resonance, fresh) < 1e-9
    assert report.error < 1e-7
    if conjugate:
        assert model.conjugate
        assert true_error(model, resonance, fresh.conj()) < 1e-9


def test_frequencies_over_six_decades_with_a_matrix_output():
    def function(s, p):
        modes = [w * w / (s * s + 0.1 * w * s + w * w * p) for w in (3, 2e4)]
        return np.stack([modes[0], modes[1], modes[0] - modes[1], 1e6 * modes[1]], 1).reshape(
            -1, 2, 2
        )

    rng = np.random.default_rng(0)
    points = np.column_stack([1j * 10 ** rng.uniform(0, 6, 700), 1 + rng.random(700)])
    model, _ = fit_rows(function, points[:300], conjugate=True)
    assert (model.degrees, model.output_shape) == ((4, 2), (2, 2))
    assert true_error(model, function, points[300:]) < 1e-9


def test_points_on_a_circle():
    def function(z, x, y):
        return np.exp(z * x) * np.cos(y)

    rng = np.random.default_rng(0)
    points = np.column_stack([np.exp(2j * np.pi * rng.random(500)), rng.random((500, 2))])
    model, _ = fit_rows(function, points[:200])
    assert true_error(model, function, points[200:]) < 1e-4


@pytest.mark.parametrize("outputs", [2, 7])
def test_each_output_is_fitted_relative_to_its_own_size(outputs):
    sizes = 1e4 ** np.arange(outputs) * np.exp(1j * np.arange(outputs))

    def function(x, y, z):
        return smooth(x[:, None], y[:, None], z[:, None] + np.arange(outputs)) * sizes

    points = np.random.default_rng(0).random((120, 3))
    model, _ = fit_rows(function, points)
    fresh = within(points)
    assert (np.abs(np.asarray(model(*fresh.T)) - function(*fresh.T)) / np.abs(sizes)).max() < 3e-3


@inaccurate
@pytest.mark.parametrize("seed", range(3))
def test_noise_is_measured_and_brings_no_pole(seed):
    def function(x, y):
        return 1 / (2 + x * y) + np.tanh(3 * x)

    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (250, 2))
    values = function(*points.T) + 0.02 * rng.normal(size=250)
    model, report = jl.fit(values, points=points)
    assert report.noise * np.abs(values).max() == pytest.approx(0.02, rel=0.3)
    x, y = np.linspace(points.min(axis=0), points.max(axis=0), 300).T
    errors = np.abs(np.asarray(model.on_grid([x, y])) - function(x[:, None], y))
    assert np.sqrt(np.mean(errors**2)) < 0.02
    assert errors.max() < 0.5


@inaccurate
def test_a_pole_that_the_rows_show_is_kept():
    def function(x, y):
        return np.exp(x) / (x + y**2 - 0.7)

    rng = np.random.default_rng(0)
    points, (x, y) = rng.random((300, 2)), rng.uniform(0.05, 0.95, (2, 500))
    model, _ = jl.fit(function(*points.T) * (1 + 1e-9 * rng.normal(size=300)), points=points)
    np.testing.assert_allclose(model(x, y), function(x, y), rtol=1e-3)


def test_tol_gives_a_smaller_model_that_meets_it():
    points = np.random.default_rng(0).random((200, 3))
    fits = [fit_rows(smooth, points, tol=tol).model for tol in (1e-2, 1e-4)]
    assert fits[0].size < fits[1].size
    assert true_error(fits[0], smooth, within(points)) < 1e-2
    assert true_error(fits[1], smooth, within(points)) < 1e-4


@inaccurate
def test_degrees_and_their_limits():
    points = np.random.default_rng(0).random((100, 3))
    limited = fit_rows(smooth, points, max_degrees=(2, 1, 3)).model
    assert np.all(np.less_equal(limited.degrees, (2, 1, 3)))
    assert true_error(limited, smooth, within(points)) < 0.05
    raised = fit_rows(lambda x, y, z: x / (1 + y), points, degrees=(3, 2, 1)).model
    assert raised.degrees == (3, 2, 1)
    assert true_error(raised, lambda x, y, z: x / (1 + y), within(points)) < 1e-11


def test_without_x64():
    points = np.random.default_rng(0).random((120, 3))
    with jax.enable_x64(False):
        model, report = fit_rows(smooth, points)
        assert model.dtype == np.float32
        assert true_error(model, smooth, within(points)) < min(1e-3, 10 * report.error)


def test_a_grid_with_many_holes_is_fitted_as_rows():
    x, y = np.linspace(0, 1, 15), np.linspace(1, 2, 12)
    truth = (x[:, None] + 1) / (x[:, None] + y**2)
    is_hole = np.random.default_rng(0).random(truth.shape) < 0.4
    with pytest.warns(jl.FitWarning) as caught:
        model, report = jl.fit(np.where(is_hole, np.nan, truth), [x, y])
    assert f"{is_hole.sum()} holes in 180" in str(caught[0].message)
    assert report.samples == 180 - is_hole.sum()
    np.testing.assert_allclose(model.on_grid([x, y]), truth, rtol=1e-11)


def test_an_empty_part_of_the_box_counts_in_the_error():
    def function(x, y):
        return np.sin(6 * x * y) + np.exp(y)

    points = np.random.default_rng(0).random((300, 2))
    points = points[points.sum(axis=1) < 1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.FitWarning)
        model, report = fit_rows(function, points)
    assert true_error(model, function, within(points)) < 10 * report.error

"""Clean samples of one variable: one model, and an honest report of it."""

import warnings

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from truth import relative_error

import jloewner as jl

FINE = [np.linspace(0, 1, 20_001)]
SMOOTH = {
    "straight": lambda x: 0.3 * x + 0.1,
    "runge": lambda x: 1 / (1 + 40 * (x - 0.4) ** 2),
    "wave": lambda x: np.sin(33 * x + 1),
    "layer": lambda x: np.exp(x) * (1 - np.exp(-40 * x)),
    "branch": lambda x: np.exp(-x) * np.log(x + 3e-3),
    "delay": lambda x: np.exp(-9j * x) / (1j * x + 0.3),
    "outputs": lambda x: np.stack([np.exp(x), 1e4 * np.sqrt(x + 0.05)], axis=-1),
}


@pytest.mark.parametrize("count", [100, 1500])
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_line_reports_its_error(name, count):
    x = np.linspace(0, 1, count)
    model, report = jl.fit(SMOOTH[name](x), [x])
    error = relative_error(model, SMOOTH[name], FINE)
    assert error / 10 < report.error < 30 * max(error, 1e-14)
    assert relative_error(model, SMOOTH[name], [x]) < 1e-13


def test_the_report_does_not_follow_the_luck_of_the_solver():
    """Other units change the rounding, and hardly the error beside the branch point."""
    x, units = np.linspace(0, 1, 100), 1 + np.arange(12) / 7
    reports = [float(jl.fit(unit * SMOOTH["branch"](x), [x]).report.error) for unit in units]
    assert 5e-6 < np.median(reports) < 2.5e-4


@pytest.mark.parametrize("count", [500, 2000, 8000])
def test_many_samples_of_a_straight_line_do_not_add_up_their_rounding(count):
    x = np.linspace(0, 1, count)
    model, _ = jl.fit(SMOOTH["straight"](x), [x])
    assert model.degrees == (1,)
    assert relative_error(model, SMOOTH["straight"], FINE) < 1e-15


@pytest.mark.filterwarnings("ignore:The model's error:jloewner.FitWarning")
@pytest.mark.parametrize("count", [12, 20, 21, 31, 40, 50, 65, 100, 600])
def test_a_plain_kink_beats_the_spline(count):
    def function(x):
        return np.abs(2 * x - 1)

    x = np.linspace(0, 1, count)
    error = relative_error(jl.fit(function(x), [x]).model, function, FINE)
    assert error < relative_error(CubicSpline(x, function(x)), function, FINE)


def test_a_narrow_resonance_is_not_taken_for_a_kink():
    def function(x):
        return np.exp(2 * x) + 1e-4 / ((x - 0.43) ** 2 + 1e-4)

    x = np.linspace(0, 1, 16)
    assert relative_error(jl.fit(function(x), [x]).model, function, FINE) < 1e-7


@pytest.mark.filterwarnings("ignore:The model's error:jloewner.FitWarning")
@pytest.mark.parametrize("keywords", [{"degrees": 5}, {"max_degrees": 5}])
def test_a_kink_keeps_to_the_degrees_given(keywords):
    x = np.linspace(0, 1, 41)
    model, _ = jl.fit(np.abs(x - 0.51), [x], **keywords)
    assert model.degrees == (5,) if "degrees" in keywords else model.degrees[0] <= 5


def test_an_outlier_is_not_taken_for_a_kink():
    x = np.linspace(0, 1, 200)
    with pytest.warns(jl.FitWarning, match="outlier"):
        model, _ = jl.fit(np.exp(x) + 1e-3 * (np.arange(len(x)) == 77), [x])
    assert relative_error(model, np.exp, FINE) < 1e-13


@pytest.mark.parametrize("place", [1, 3, 20])
def test_a_small_outlier_near_a_branch_point_is_not_met_with_a_pole(place):
    def function(x):
        return np.exp(x) * np.sqrt(x + 0.09)

    x = np.linspace(0, 1, 40)
    values = function(x) + 1e-7 * (np.arange(len(x)) == place)
    with warnings.catch_warnings(action="ignore", category=jl.FitWarning):
        model, report = jl.fit(values, [x])
    assert relative_error(model, function, FINE) < 10 * report.error


@pytest.mark.parametrize("rate", [5.0, 7.3, 11.0])
def test_true_poles_between_the_samples_stay(rate):
    x = np.linspace(0, 1, 200)
    model, report = jl.fit(np.tan(rate * x), [x])
    assert report.error < 1e-10
    expected = np.arange(0.5, rate / np.pi) * np.pi / rate
    assert np.abs(np.asarray(jl.poles(model))[:, None] - expected).min(axis=0).max() < 1e-12

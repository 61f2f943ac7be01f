"""Missing samples that leave an end or a corner of the grid, to which the model extrapolates."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import xlogy
from truth import relative_error, sample

import jloewner as jl

LINE = np.linspace(0, 1, 60)
# The error is largest within a sliver of the outer cell.
NEAR = np.concatenate([[0], np.logspace(-9, 0, 200)])


def true_error(model, function, *axes):
    return relative_error(model, function, [x.ravel() for x in np.meshgrid(*axes)])


def fitted(values, grid, match, **options):
    with pytest.warns(jl.FitWarning) as caught:
        result = jl.fit(values, grid, **options)
    assert re.search(match, str(caught[0].message))
    return result


@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.parametrize("function", [lambda x: xlogy(x, x), np.sqrt], ids=["x log x", "sqrt"])
@pytest.mark.parametrize("lost", [1])
def test_a_branch_point_at_a_missing_end_counts_in_the_report(function, lost, is_reversed):
    values = function(LINE)
    values[:lost] = np.nan
    sign = -1 if is_reversed else 1
    model, report = fitted(values, [sign * LINE], "NaN")
    error = true_error(lambda x: model(sign * x), function, NEAR)
    assert error > 1e-4
    assert error / 10 < report.error < 10 * error


@pytest.mark.parametrize("as_array", [False, True])
def test_a_missing_face_counts_in_the_report(as_array):
    def function(x, y):
        return x * jnp.log(x) * jnp.sin(np.pi * y)

    grid = [LINE, np.linspace(0, 1, 15)]
    source = np.asarray(sample(function, grid)) if as_array else function
    with pytest.warns(jl.FitWarning, match="^15 NaN|above `tol`"):
        model, report = jl.fit(source, grid, tol=1e-6)
    error = true_error(model, function, NEAR[1:], grid[1])
    assert not report.converged
    assert error / 10 < report.error < 10 * error


def test_a_model_that_errs_as_its_second_opinion_does_still_reports_its_error():
    values = np.where(LINE > 0, np.sqrt(LINE), np.nan)
    model, report = fitted(values, [LINE], "^1 NaN", tol=1e-6)
    assert report.error > true_error(model, np.sqrt, NEAR) / 20


def test_a_missing_corner_of_many_variables_is_found():
    def function(*x):
        return sum(x) * jnp.log(sum(x))

    model, report = fitted(function, [np.linspace(0, 1, 30)] * 9, "^1 NaN", tol=1e-5)
    assert abs(model(*[1e-9] * 9)) / function(*[1.0] * 9) < 10 * report.error


@pytest.mark.parametrize(
    "function",
    [lambda x: np.sin(3 * x) / x, lambda x: np.exp(x) / x, lambda x: (1 + x) / x**2],
    ids=["removable", "pole", "rational"],
)
def test_an_end_that_a_fraction_can_reach_is_no_cause_for_a_large_error(function):
    with np.errstate(all="ignore"):
        values = function(LINE)
    assert fitted(values, [LINE], "left out of the fit.$").report.error < 1e-10


def test_a_gap_that_samples_surround_is_no_cause_for_a_large_error():
    x = np.linspace(0, 1, 20)
    values = np.exp(x[:, None] * x)
    values[0, 1:-1:2] = np.nan
    assert fitted(values, [x, x], "left out of the fit.$").report.error < 1e-11

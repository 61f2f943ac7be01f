"""Axes of 2d + 1 samples, which a fraction of degree d matches whatever they are."""

import numpy as np
import pytest
from truth import sample

import jloewner as jl
from bench import census
from jloewner._kernels.compat import enable_x64

pytestmark = pytest.mark.filterwarnings("ignore::jloewner.FitWarning")


def true_and_reported(function, counts, x64=True):
    """The error on the unit box, beside its faces and corners too."""
    grid = [np.linspace(0, 1, count) for count in counts]
    with enable_x64(x64):
        model, report = jl.fit(sample(function, grid)[..., None], grid)
    points = np.hstack(census.trial_fractions(len(counts), np.random.default_rng(3)))
    expected = function(*points)
    misses = np.abs(census.evaluated(model, points)[:, 0] - expected)
    return misses.max() / np.abs(expected).max(), float(report.error)


@pytest.mark.parametrize(
    ("function", "counts", "x64"),
    [
        (lambda x, y: np.sqrt(x + 2 * y), (15, 15), True),
        (lambda x, y: (x + y) ** 1.2, (9, 7), False),
        (lambda x, y: np.arctan(3 * x) + np.arctan(2 * y), (17, 15), True),
        (lambda x, y: np.log(x + 0.01 * (1 + y)) * np.exp(y / 2), (5, 13), True),
        (lambda x, y: np.exp(-2 * x) * np.cos(x * (7 + y)), (5, 13), False),
    ],
)
def test_a_smooth_function_is_not_vouched_for_by_an_exact_match(function, counts, x64):
    true, reported = true_and_reported(function, counts, x64)
    assert true < min(5 * reported, 0.5)


@pytest.mark.parametrize("x64", [True, False])
def test_a_rational_function_is_vouched_for_by_an_exact_match(x64):
    def function(x, y):
        return (1 + x * x - 2 * x * y * y + y) / (1 + x * y + 2 * x * x + y * y)

    true, reported = true_and_reported(function, (5, 5), x64)
    assert max(true, reported) < (1e-12 if x64 else 2e-6)


@pytest.mark.parametrize(
    ("function", "counts", "most"),
    [
        (lambda x, y: (1 + x + y / 2) ** -1.5, (7, 15), 1e-7),
        (lambda x, y: (1 + x + y / 2) ** -2.5, (9, 15), 2e-9),
        (lambda x, y: np.tanh(4 * x + 3 * y - 3), (13, 17), 3e-7),
    ],
)
def test_an_exact_match_is_kept_if_the_winner_bears_it_out(function, counts, most):
    """The models that can be validated err by some ten times `most`."""
    true, reported = true_and_reported(function, counts)
    assert true < min(most, reported)

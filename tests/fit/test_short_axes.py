"""Axes with few samples to spare: a fraction of degree d matches any 2d + 1."""

import numpy as np
import pytest
from truth import sample

import jloewner as jl
from bench import census
from jloewner._kernels.placement import enable_x64

pytestmark = pytest.mark.filterwarnings("ignore::jloewner.FitWarning")


def graded(count, rate):
    return np.expm1(rate * np.linspace(0, 1, count)) / np.expm1(rate)


def true_and_reported(function, axes, x64=True, **options):
    """The error on the unit box, beside its faces and corners too. A count is an even axis."""
    grid = [axis if np.ndim(axis) else np.linspace(0, 1, axis) for axis in axes]
    with enable_x64(x64):
        model, report = jl.fit(sample(function, grid)[..., None], grid, **options)
    points = np.hstack(census.trial_fractions(len(grid), np.random.default_rng(3)))
    expected = function(*points)
    misses = np.abs(census.evaluated(model, points)[:, 0] - expected)
    return misses.max() / np.abs(expected).max(), float(report.error)


@pytest.mark.parametrize(
    ("function", "counts", "x64"),
    [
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


@pytest.mark.parametrize(
    ("function", "axis"),
    [
        (lambda x: np.exp(0.3 * x) + np.abs(x - 0.7) ** 3, graded(15, 2.5)),
        (lambda x: np.exp(x / 2) + np.abs(x - 0.7) ** 3, graded(13, 3)),
        (
            lambda x: np.exp(x / 20) * -np.expm1(-150 * x),
            np.sin(np.linspace(0, np.pi / 2, 13)) ** 2,
        ),
    ],
)
def test_a_few_samples_that_each_take_a_degree_make_no_rational_function(function, axis):
    true, reported = true_and_reported(function, [axis])
    assert true < 10 * reported


@pytest.mark.parametrize("effect", [1.8e-3, 2e-3, 2.2e-3])
def test_a_variable_of_little_effect_does_not_vouch_for_a_short_one(effect):
    """Its singular values fall so fast that they seem to end."""

    def function(x, y):
        return np.exp(-2.5j * x * (1 + effect * y)) / (1j * x + 0.5 + effect * y)

    true, reported = true_and_reported(function, [7, 7])
    assert true < 10 * reported


@pytest.mark.parametrize(("slope", "count"), [(0, 5), (1, 6), (1, 8), (1, 10), (0.3, 8)])
def test_symmetry_does_not_vouch_for_a_kink_in_the_middle(slope, count):
    """These samples are also those of a polynomial, or of a blend of lines."""
    true, reported = true_and_reported(lambda x: np.abs(x - 0.5) + slope * (x - 0.5), [count])
    assert true < 10 * reported


@pytest.mark.parametrize(("degree", "count"), [(2, 5), (2, 6), (3, 6), (3, 7), (4, 9)])
def test_a_polynomial_with_samples_to_spare_is_vouched_for(degree, count):
    assert max(true_and_reported(lambda x: (x + 0.2) ** degree - x, [count])) < 1e-12


@pytest.mark.parametrize("size", [1, 1.3, 1.6])
@pytest.mark.parametrize(("count", "rate", "frequency"), [(39, 2.5, 20), (45, 1.5, 14)])
def test_a_rational_train_reports_the_error_in_its_coarse_cells(count, rate, frequency, size):
    true, reported = true_and_reported(
        lambda x: size * np.sin(frequency * x + 1), [graded(count, rate)], weights="tensor-train"
    )
    assert true < min(1e-4, 5 * reported)

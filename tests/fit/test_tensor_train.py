import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import random_points, relative_error

import jloewner as jl
from bench.catalogue import CASES
from bench.functions import OTL_BOUNDS, TWENTY_DEGREES, chain, corner_pole, otl_circuit, twenty


def error_within(model, function, bounds):
    return relative_error(model, function, random_points(bounds, 1000, seed=7))


def test_twenty_variables_in_a_few_hundred_numbers():
    model, report = jl.fit(twenty, bounds=[(1, 2)] * 20)
    assert (report.weights, model.degrees) == ("tensor-train", TWENTY_DEGREES)
    assert error_within(model, twenty, [(1, 2)] * 20) < 1e-9
    assert model.size <= 5000
    assert report.samples <= 100_000


@pytest.mark.parametrize("function", [chain, corner_pole])
def test_samples_grow_about_linearly(function):
    counts = []
    for count in (15, 45):
        model, report = jl.fit(function, bounds=[(1, 2)] * count)
        assert error_within(model, function, [(1, 2)] * count) < min(1e-9, 100 * report.error)
        counts.append(report.samples)
    assert counts[1] < 5 * counts[0]


@pytest.mark.parametrize(
    ("function", "bounds"), [(CASES[29].function, CASES[29].bounds), (otl_circuit, OTL_BOUNDS)]
)
@pytest.mark.parametrize("weights", ["auto", "tensor-train"])
def test_black_boxes(function, bounds, weights):
    box = jl.BlackBox(lambda points: function(*points.T))
    model, report = jl.fit(box, bounds=bounds, tol=1e-6, weights=weights)
    assert error_within(model, function, bounds) < 1e-6
    assert len(np.unique(box.points, axis=0)) == len(box.points) == report.samples <= 300_000


def test_smooth_function_with_two_outputs():
    def function(*x):
        return jnp.stack([jnp.exp(-sum(v * v for v in x) / 5), 1e-6 * jnp.log(2 + sum(x) / 9)], -1)

    model, report = jl.fit(function, bounds=[(-1, 1)] * 9, tol=1e-7)
    assert report.weights == "tensor-train"
    assert error_within(model, function, [(-1, 1)] * 9) < 1e-7


def test_degenerate_fibres_on_a_grid_through_zero():
    def function(*x):
        return (x[0] * x[1] * x[2] + x[3] * x[4]) / (3 + x[0] * x[5] + x[2] * x[4])

    model, _ = jl.fit(function, [np.linspace(-1, 1, 7)] * 6, weights="tensor-train")
    assert error_within(model, function, [(-1, 1)] * 6) < 1e-11


def test_a_rational_function_keeps_its_rank_where_each_variable_does_little():
    slopes = np.random.default_rng(0).uniform(0.3, 1, (4, 40)) / 26

    def function(*x):
        a, b, c, d = slopes @ np.array(x)
        return (a * (1 - b) - 0.2) / (0.3 + c * (1 - d))

    model, report = jl.fit(jl.BlackBox(lambda x: function(*x.T)), bounds=[(0, 1)] * 40)
    # Numerator and denominator lie in the span of 1, a, b, ab, c, d and cd.
    assert max(model.ranks) <= 7
    assert report.samples < 100_000
    assert error_within(model, function, [(0, 1)] * 40) < 1e-8


def test_high_rank_stops_at_the_budget_and_says_so():
    coupling = np.random.default_rng(0).standard_normal((10, 10)) / 4

    def function(points):
        return np.cos(np.einsum("mi,ij,mj->m", points, coupling, points))

    with pytest.warns(jl.FitWarning, match="max_samples"):
        model, report = jl.fit(
            jl.BlackBox(function), bounds=[(-1, 1)] * 10, tol=1e-6, max_samples=60_000
        )
    assert report.status is jl.Status.BUDGET_SPENT
    assert report.samples <= 60_000
    error = error_within(model, lambda *x: function(np.stack(x, 1)), [(-1, 1)] * 10)
    assert 0.2 < report.error / error < 20


def test_poles_and_state_space_of_a_train():
    def response(s, *k):
        return 1 / (s * s + 0.2 * s + sum(k))

    bounds = [(0.5j, 8j), *[(1, 2)] * 20]
    box = jl.BlackBox(lambda points: response(*points.T))
    model, report = jl.fit(box, bounds=bounds, conjugate=True)
    assert report.weights == "tensor-train"
    expected = -0.1 + np.array([-1j, 1j]) * np.sqrt(30 - 0.01)
    assert_allclose(jl.poles(model, *[1.5] * 20), expected, rtol=1e-9)
    system = jl.state_space(model, *[1.5] * 20, standard=True)
    assert system.A.dtype == np.float64
    assert_allclose(np.sort_complex(np.linalg.eigvals(system.A)), expected, rtol=1e-9)


@pytest.mark.parametrize(("budget", "error"), [(2500, 1e-2)])
def test_a_tight_budget_buys_lower_degrees(budget, error):
    case = CASES[29]
    box = jl.BlackBox(lambda points: case.function(*points.T))
    model, report = jl.fit(box, bounds=case.bounds, max_samples=budget)
    assert report.samples <= budget
    assert error_within(model, case.function, case.bounds) < min(error, 10 * report.error)


def test_a_logarithm_of_a_sum_holds_along_the_diagonal():
    box = jl.BlackBox(lambda points: np.log(1 + points.sum(axis=1)))
    model, report = jl.fit(box, bounds=[(0, 1)] * 20, tol=1e-4)
    line = np.linspace(0, 1, 101) ** 3
    assert report.converged
    assert np.abs(np.asarray(model(*[line] * 20)) - np.log(1 + 20 * line)).max() < 1e-4 * np.log(21)


def test_the_tails_of_one_train_span_the_next_in_a_single_sweep():
    def function(points):
        return np.log(1 + (points**2).sum(axis=1)) / (2 + points[:, 0] * points[:, -1])

    model, report = jl.fit(jl.BlackBox(function), bounds=[(0, 1)] * 9, tol=1e-8)
    points = np.random.default_rng(0).random((5000, 9)) ** 3
    assert np.abs(np.asarray(model(*points.T)) - function(points)).max() < 1e-8
    assert report.samples < 250_000


def test_rounding_spares_the_ranks_of_a_minimum_inside_the_box():
    generator = np.random.default_rng([2, 12])
    steepness, centre = generator.uniform(0.3, 1.5, 12), generator.random(12)

    def function(points):
        return np.sqrt(0.3 + (points - centre) ** 2 @ steepness)

    source = jl.BlackBox(function)
    model, report = jl.fit(source, bounds=[(0, 1)] * 12, tol=1e-4, weights="tensor-train")
    assert float(model(*centre)) == pytest.approx(0.3**0.5, abs=1e-4 * function(1 - centre.round()))
    assert report.converged

"""A simulator that can run only a few times."""

import jax.numpy as jnp
import numpy as np
import pytest

import jloewner as jl
from bench.simulators import SIMULATORS

FRIEDMAN = next(case for case in SIMULATORS if case.name == "Friedman6D")

pytestmark = pytest.mark.filterwarnings("ignore:The model's error:jloewner.FitWarning")


def test_budgets_are_kept_and_a_larger_one_builds_on_the_box():
    box, scores = jl.BlackBox(FRIEDMAN), []
    for budget in (30, 100, 100):
        model, report = jl.fit(box, bounds=FRIEDMAN.bounds, max_samples=budget)
        assert len(box.points) == len(np.unique(box.points, axis=0)) == report.samples == budget
        scores.append(FRIEDMAN.score(model))
    assert box.points.min() >= 0
    assert box.points.max() <= 1
    assert scores[2] < 0.5 * FRIEDMAN.gaussian_process[0] < scores[0]


def test_held_samples_count_only_inside_the_bounds():
    box = jl.BlackBox(lambda x: np.exp(x[:, 0] * np.sin(x[:, 1])))
    jl.fit(box, bounds=[(0, 2), (0, 1)], max_samples=40)
    held = np.count_nonzero(box.points[:, 0] <= 1)
    _, report = jl.fit(box, bounds=[(0, 1), (0, 1)], max_samples=40)
    assert (report.samples, len(box.points)) == (40, 80 - held)


def test_tol_ends_the_spending():
    def function(x, y, z):
        return jnp.exp(x * y) + z

    model, report = jl.fit(function, bounds=[(0, 1)] * 3, max_samples=2000, tol=1e-3)
    points = np.random.default_rng(0).random((3, 1000))
    assert report.converged
    assert report.samples < 200
    assert np.abs(model(*points) - function(*points)).max() < 1e-3 * (np.e + 1)


def test_a_frequency_response():
    def response(points):
        s, p = points.T
        return 1 / (s**2 + 0.05 * s + p)

    bounds = [(0.1j, 3j), (1, 2)]
    model, report = jl.fit(jl.BlackBox(response), bounds=bounds, max_samples=80, conjugate=True)
    assert (model.degrees, report.converged) == ((2, 1), True)
    np.testing.assert_allclose(model(-1.2j, 1.44), 1 / (-0.06j), rtol=1e-9)


def test_failed_runs_are_paid_for_and_left_out():
    box = jl.BlackBox(lambda x: np.where(x.sum(axis=1) > 1.5, np.nan, np.exp(x[:, 0] * x[:, 1])))
    with pytest.warns(jl.FitWarning, match="left out"):
        model, report = jl.fit(box, bounds=[(0, 1)] * 2, max_samples=60)
    assert report.samples == len(box.points) <= 60
    assert float(model(0.5, 0.5)) == pytest.approx(np.exp(0.25), abs=1e-5)


def test_too_small_a_budget_names_the_least_useful_one():
    box = jl.BlackBox(FRIEDMAN)
    with pytest.warns(jl.FitWarning, match="least useful budget for 6 variables is 14"):
        _, report = jl.fit(box, bounds=FRIEDMAN.bounds, max_samples=5)
    assert report.status == jl.Status.BUDGET_SPENT
    assert len(box.points) == 5

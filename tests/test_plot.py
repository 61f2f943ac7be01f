import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import sample

import jloewner as jl
from jloewner import plot

GRID = [1j * np.logspace(-1, 1, 30), np.linspace(1, 3, 9)]


def response(s, k):
    return 1 / (s * s + 0.2 * s + k)


@pytest.fixture(scope="module")
def result():
    return jl.fit(
        sample(response, GRID), GRID, conjugate=True, names=["s", "k"], algorithm="adaptive"
    )


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def test_singular_values(result, ax):
    assert plot.singular_values(result.report, ax=ax) is ax
    assert {line.get_label(): np.sum(line.get_ydata() > 1e-10) for line in ax.lines} == {
        "s": 2,
        "k": 1,
    }


def test_convergence(result, ax):
    drawn = plot.convergence(result.report, ax=ax).lines[0].get_ydata()
    assert_allclose(drawn, [step.error for step in result.report.history])


def test_slice(result, ax):
    plot.slice(result.model, sample(response, GRID), GRID, "s", at={"k": 1.52}, ax=ax)
    omega, magnitude = ax.lines[0].get_data()
    assert_allclose(magnitude, np.abs(response(1j * omega, 1.5)))
    assert (ax.get_xlabel(), ax.get_title()) == ("Im s", "k = 1.5")


def test_bode(result, ax):
    omega = np.array([0.5, 2.0])
    magnitude, phase = plot.bode(result.model, omega, k=np.array([1.0, 2.5]))
    expected = response(1j * omega, 2.5)
    assert_allclose(magnitude.lines[1].get_ydata(), 20 * np.log10(np.abs(expected)))
    assert_allclose(phase.lines[1].get_ydata(), np.angle(expected, deg=True))
    assert plot.bode(result.model, omega, 2.0, ax=ax) == (ax,)


def test_pole_trajectories(result, ax):
    plot.pole_trajectories(result.model, np.array([1.01, 4.01]), ax=ax)
    assert_allclose(ax.collections[0].get_offsets(), [[-0.1, y] for y in (-1, 1, -2, 2)])

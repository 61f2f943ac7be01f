import math

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from truth import exact_model, sample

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


def test_far_poles_stay_out_of_view(ax):
    model = exact_model(
        lambda s, k: 1 + 0 * s * k,
        lambda s, k: (s * s + 0.2 * s + k) * (s + 500),
        [[-2j, -1j, 1j, 2j], [1.0, 3.0]],
    )._described(covered=GRID)
    plot.pole_trajectories(model, ax=ax)
    assert -0.2 < ax.get_xlim()[0] < -0.1
    assert 2.99**0.5 < ax.get_ylim()[1] < 2
    assert ax.get_title().startswith("27 of 81 poles")
    ax.autoscale()
    assert ax.get_xlim()[0] < -500


def test_whole_ticks_on_a_short_history(ax):
    plot.convergence(jl.fit(np.arange(5.0), [np.arange(5.0)]).report, ax=ax)
    assert all(tick == round(tick) for tick in ax.get_xticks())


@pytest.mark.standard_promotion
@pytest.mark.parametrize("form", [lambda f: f, jl.BlackBox.pointwise, np.vectorize])
def test_slice_against_a_function_over_the_box(result, ax, form):
    plot.slice(result.model, form(lambda s, k: response(s, k) + 0.01 * k), at={"k": 1.52}, ax=ax)
    omega, errors = ax.figure.axes[1].lines[0].get_data()
    assert_allclose([omega[0], omega[100], omega[-1]], [0.1, 1, 10])
    assert_allclose(errors, 0.0152)
    assert ax.get_xscale() == "log"
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1 - 1


def test_bode_defaults_to_the_box(result, ax):
    plot.bode(result.model, ax=ax)
    omega, last = ax.lines[-1].get_data()
    assert_allclose([omega[0], omega[-1]], [0.1, 10])
    assert_allclose(last, 20 * np.log10(np.abs(response(1j * omega, 3))))


@pytest.mark.parametrize("is_labelled", [False, True])
def test_error_map_finds_a_bad_sample(result, ax, is_labelled):
    values = sample(response, GRID)
    values[7, 2] += 0.5
    labelled = xr.DataArray(values.T[::-1], {"k": GRID[1][::-1], "s": GRID[0]})
    data = (labelled,) if is_labelled else (values, GRID)
    plot.error_map(result.model, *data, axes=("k", "s"), ax=ax)
    expected = np.zeros(values.shape)
    expected[7, 2] = 0.5
    assert_allclose(ax.collections[0].get_array(), expected, atol=1e-9)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("k", "Im s", "log")


def test_parity_of_a_named_output(ax):
    def function(x, y):
        return {"sum": x + y, "both": jnp.stack([x, x * y])}

    model, _ = jl.fit(function, bounds={"x": (0, 1), "y": (0, 1)})
    rows = pd.DataFrame({"y": [0.5, 1.0, 0.2, 0.3], "x": [0.2, 3.0, 1.0, 0.3]})
    held_out = {"both": [[0, 0.1], [0, 3.3], [0, 0.2], [0, math.nan]], "sum": np.zeros(4)}
    plot.parity(model, held_out, rows, output=("both", 1), ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [[0.1, 0.1], [3.3, 3], [0.2, 0.2]])
    assert_allclose(ax.lines[1].get_xydata(), [[3.3, 3]])
    assert "largest 9.1e-02" in ax.get_title()
    with pytest.raises(ValueError, match=r"`output` is both, but the output is \{sum, both"):
        plot.parity(model, held_out, rows, output="both")


def test_no_box_to_default_to():
    with pytest.raises(ValueError, match="no `bounds`"):
        plot.slice(jl.DenseModel([[0.0, 1.0]], [-1.0, 1.0], [2.0, 4.0]))

"""First functions that a user might try get a good model, or the truth about it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import AAA, make_interp_spline
from truth import random_points, relative_error, sample

import jloewner as jl
from bench import census
from bench.families import FAMILIES

TURN = (0, 2 * np.pi)
QUIET = pytest.mark.filterwarnings("ignore::jloewner.FitWarning")


def error_everywhere(model, function, bounds):
    """At uniform points, and beside every face and corner down to 1e-14 of the box."""
    fractions = np.hstack(census.trial_fractions(len(bounds), np.random.default_rng(3)))
    low, high = np.array(bounds, float).T[..., None]
    return relative_error(model, function, (low + (high - low) * fractions).clip(low, high))


def boxed(function):
    return jl.BlackBox(lambda points: function(*points.T))


@pytest.mark.parametrize(
    ("function", "bounds", "tol"),
    [
        (lambda x: np.sin(5 * x), [TURN], None),
        (lambda x, y: np.sin(5 * x + y), [TURN, (0, 2)], None),
        (lambda x: x + 0.02 * np.sin(5 * x), [TURN], None),
        (lambda x: x + 1e-4 * np.sin(60 * x), [TURN], 1e-8),
        (lambda x: np.sin(1500 * x), [(0, 2)], 1e-9),
        (lambda x, y, z: np.exp(-50 * (x * x + y * y + z * z)), [(-1, 1)] * 3, 1e-4),
        (lambda x: (1 - np.tanh(500 * x)) / 2, [(-10, 10)], 1e-10),
        (np.sqrt, [(0, 1)], 1e-6),
        (lambda x: x**0.25, [(0, 1)], 1e-6),
        (lambda x: np.sqrt(-x), [(-1, 0)], 1e-6),
        (lambda x, y: np.sqrt(x + y), [(0, 1)] * 2, 1e-4),
        (np.log, [(1e-6, 10)], 1e-9),
    ],
)
def test_within_bounds(function, bounds, tol):
    model, report = jl.fit(boxed(function), bounds=bounds, tol=tol)
    error = error_everywhere(model, function, bounds)
    assert error < min(tol or 1e-11, 10 * report.error)
    assert report.noise < 1e-11


def test_a_narrow_peak_in_ten_variables():
    centre = np.linspace(0.3, 0.6, 10)

    def peak(*x):
        return np.exp(-200 * sum((v - c) ** 2 for v, c in zip(x, centre, strict=True)))

    model, report = jl.fit(boxed(peak), bounds=[(0, 1)] * 10, tol=1e-4)
    assert report.converged
    assert relative_error(model, peak, random_points(np.c_[centre - 0.03, centre + 0.03])) < 1e-4


@pytest.mark.parametrize("function", [np.tan, lambda x: 1 / x])
def test_poles_within_bounds_and_on_their_edge(function):
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*left out")
        model, _ = jl.fit(boxed(function), bounds=[(0, 3)])
    x = np.linspace(0.01, 3, 300)
    assert np.abs(np.asarray(model(x)) / function(x) - 1).max() < 1e-8


@QUIET
def test_a_cone_on_a_coarse_grid_is_as_good_as_the_spline():
    def cone(x, y, z):
        return np.sqrt(0.03 + (x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.7) ** 2)

    grid, fine = [np.linspace(0, 1, 7)] * 3, [np.linspace(0, 1, 41)] * 3
    spline = sample(cone, grid)
    ours = np.asarray(jl.fit(spline, grid).model.on_grid(fine))
    for at in range(3):
        spline = make_interp_spline(grid[at], spline, axis=at)(fine[at])
    assert np.std(ours - sample(cone, fine)) < 1.5 * np.std(spline - sample(cone, fine))


@QUIET
@pytest.mark.parametrize(
    ("function", "low", "count"),
    [
        (np.sqrt, 0, 33),
        (lambda x: x**1.5, 0, 60),
        (np.exp, -1, 2),
        (np.exp, -1, 3),
        (np.abs, -1, 40),
    ],
)
def test_an_array_says_what_its_samples_cannot_show(function, low, count):
    x = np.linspace(low, 1, count)
    model, report = jl.fit(function(x), [x])
    assert 0.1 < report.error / error_everywhere(model, function, [(low, 1)]) < 30


@QUIET
@pytest.mark.parametrize("family", FAMILIES[::2], ids=lambda family: family.name)
def test_random_problems_of_one_or_two_variables(family):
    for form in ("array", "black box"):
        drawn = (census.draw(family, form, 7, index) for index in range(99))
        problem = next(p for p in drawn if len(p.bounds) <= 1 + (family.kind == "edge"))
        outcome = census.solve(problem)
        assert outcome.true < 10 * outcome.reported
        assert not outcome.over_spline > 2


@pytest.mark.parametrize(("count", "dtype", "tol"), [(15, "f8", None), (41, "f4", 1e-4)])
def test_a_finite_sample_on_a_pole(count, dtype, tol):
    x = np.linspace(0, np.pi, count, dtype=dtype)
    with pytest.warns(jl.FitWarning, match="^1 .*left out"):
        model, _ = jl.fit(np.tan(x), [x], tol=tol)
    assert relative_error(model, np.tan, [np.linspace(0, 1.5, 99)]) < (tol or 1e-7)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_line_of_poles_through_grid_points(dtype):
    def function(x, y):
        return np.exp(y / 2) / (x + y - 1)

    grid = [np.linspace(0, 1, 21, dtype=dtype)] * 2
    with np.errstate(all="ignore"), pytest.warns(jl.FitWarning, match="^21 .*left out"):
        model, _ = jl.fit(sample(function, grid), grid)
    points = random_points([(0, 0.45)] * 2)
    assert relative_error(model, function, points) < 1e4 * np.finfo(dtype).eps


def two_modes(s):
    return 1 / (s * s + 0.1 * s + 1) + 2 / (s * s + 0.2 * s + 9)


@pytest.mark.parametrize("place", [(7, 12), (1, 18)])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_sentinel_is_left_out_and_named(place, noise):
    grid = [np.linspace(0, 1, 20)] * 2
    values = sample(lambda x, y: np.exp(x - y), grid)
    values += noise * np.random.default_rng(0).standard_normal(values.shape)
    values[place] = -999
    with pytest.warns(jl.FitWarning, match=rf"^1 outliers.*\[{place[0]}, {place[1]}\]"):
        model, _ = jl.fit(values, grid)
    assert values[place] == -999
    error = relative_error(model, lambda x, y: np.exp(x - y), random_points([(0, 1)] * 2))
    assert error < 1e-11 + 2 * noise


@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.parametrize("variables", [1, 2])
def test_a_layer_too_thin_to_leave_a_tail_counts_in_the_report(variables, is_reversed):
    def function(x, y=0.0):
        return (1 - np.exp(-x / 1e-3)) * (2 + x) / (3 + y)

    grid = [np.linspace(0, 1, 15)[:: -1 if is_reversed else 1], np.linspace(0, 1, 9)][:variables]
    values = sample(function, grid)
    with pytest.warns(jl.FitWarning, match="The model's error") as caught:
        model, report = jl.fit(values, grid)
    assert len(caught) == 1 and not report.converged
    # The sample at the wall stays, and the first cell's error is owned up to.
    assert abs(model(*[0.0] * variables)) < 1e-9
    assert error_everywhere(model, function, [(0, 1)] * variables) < 10 * report.error
    values[-1 if is_reversed else 0] = np.nan
    with pytest.warns(jl.FitWarning, match="NaN"):
        assert jl.fit(values, grid).report.error < 1e-12


def test_a_kink_in_an_outer_cell_of_rough_data_keeps_its_sample():
    def function(x):
        return np.clip(np.sin(7 * x + 0.4), -0.5, 0.5) * (2 + x) / (3 - x)

    x = np.linspace(0, 1, 20)
    with pytest.warns(jl.FitWarning, match="The model's error") as caught:
        model, report = jl.fit(function(x), [x])
    assert len(caught) == 1
    assert relative_error(model, function, [np.linspace(0, 1, 999)]) < report.error


def test_a_wrong_value_at_zero_over_zero():
    x = np.linspace(-3, 3, 31)
    with pytest.warns(jl.FitWarning, match=r"outliers.*\[15\]"):
        model, _ = jl.fit(np.where(x == 0, 0, np.sinc(x / 2)), [x])
    assert abs(model(0.0) - 1) < 1e-10


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_narrow_resonance_stays(noise):
    def response(s):
        return np.exp(-s) / (1 + s) + 1e-2 / (s * s + 2e-4 * s + 4)

    s = 1j * np.linspace(0, 5, 101)
    values = response(s) + noise * np.random.default_rng(0).standard_normal(101)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, _ = jl.fit(values, [s])
    assert not any("left out" in str(warning.message) for warning in caught)
    assert abs(model(2j) / response(2j) - 1) < 1e-3


@pytest.mark.parametrize("as_black_box", [False, True])
def test_an_output_of_round_off_spoils_no_other(as_black_box):
    def outputs(s):
        return np.c_[two_modes(s), (two_modes(s) + 1) - 1 - two_modes(s)]

    s = 1j * np.linspace(0.1, 5, 200)
    with pytest.warns(jl.FitWarning, match=r"outputs at \[1\]"):
        model, report = jl.fit(boxed(outputs) if as_black_box else outputs(s), [s], conjugate=True)
    assert (report.hopeless, report.converged) == (((1,),), False)
    assert relative_error(lambda s: model(s)[:, 0], two_modes, [s + 0.01j]) < 1e-11


def test_a_delay_that_turns_too_fast_for_cubics_is_no_noise():
    s = 1j * np.linspace(0.1, 5, 100)
    clean = np.c_[two_modes(s), np.exp(-35 * s)]
    noise = 0.035 * np.random.default_rng(0).standard_normal((100, 2, 2)) @ [1, 1j]
    with pytest.warns(jl.FitWarning, match="The model's error"):
        model, report = jl.fit(clean + noise * [0, 1], [s], stable=True)
    assert report.error > 0.1 and report.hopeless == ()
    assert np.abs(model(s) - clean)[:, 1].max() < 0.2


def low_pass(s):
    return 1 / ((1 + s / 1e5) * (1 + s / 1e7))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("as_array", [False, True])
def test_a_wide_dynamic_range(seed, as_array):
    s, fine = (2j * np.pi * np.logspace(2, 9, count) for count in (200, 3000))
    values = low_pass(s) * (1 + 1e-5 * np.random.default_rng(seed).standard_normal(200))
    relative_to = np.abs(values) if as_array else "value"
    model, report = jl.fit(values, [s], relative_to=relative_to, conjugate=seed == 1)
    assert np.abs(np.asarray(model(fine)) / low_pass(fine) - 1).max() < 1e-4
    assert 1e-5 < report.error < 2e-4


def test_relative_error_within_bounds():
    def decay(x, y):
        return jnp.exp(-12 * x) * (2 + jnp.sin(x * y))

    model, report = jl.fit(decay, bounds=[(0, 1)] * 2, tol=1e-6, relative_to="value")
    points = random_points([(0, 1)] * 2)
    assert np.abs(np.asarray(model(*points) / decay(*points)) - 1).max() < min(
        1e-6, 5 * report.error
    )


@pytest.mark.parametrize(
    ("sizes", "message"),
    [("mean", "'mean'"), (np.ones(3), r"shape \(3,\)"), ([1, 0], "holds 0"), ([1j], "complex")],
)
def test_bad_sizes(sizes, message):
    with pytest.raises(ValueError, match=f"`relative_to`.*{message}"):
        jl.fit(np.arange(9.0), [np.arange(9)], relative_to=sizes)


def test_a_large_device_array_is_judged_by_compiled_steps():
    grid = [np.linspace(0, 1, 131)] * 3
    values = sample(lambda x, y, z: (x + z) / (1 + x * y), grid)
    values[5, 77, 130] = np.nan
    with pytest.warns(jl.FitWarning, match="^1 NaN"):
        (ours, report), (theirs, other) = (
            jl.fit(v, grid) for v in (jax.device_put(values), values)
        )
    assert ours.degrees == theirs.degrees == (1, 1, 1)
    assert report.samples == other.samples == 131**3 - 1
    assert abs(report.error - other.error) < 1e-15


@pytest.mark.parametrize("far", [np.inf, -np.inf, complex(0, np.inf)])
@pytest.mark.parametrize("as_train", [False, True])
def test_the_limit_at_infinity(far, as_train):
    s, p = 1j * np.linspace(0.1, 5, 30), np.linspace(1, 2, 9)
    model, _ = jl.fit(sample(lambda s, p: (2 * p * s * s + 1) / (s * s + s + 3), [s, p]), [s, p])
    model = model.to_tensor_train() if as_train else model
    assert abs(model(far, 1.25) - 2.5) < 1e-10
    assert abs(model.on_grid([[1j, far], [1.0]])[1, 0] - 2) < 1e-10
    assert np.isnan(model(np.nan, 1.0))


@QUIET
def test_a_layer_thinner_than_a_cell_is_not_vouched_for():
    def layer(x, y):
        return np.exp(x * y) * (1 - np.exp(-200 * x * (1 + y / 2)))

    grid = [np.linspace(0, 1, 8), np.linspace(0, 1, 12)]
    model, report = jl.fit(sample(layer, grid), grid)
    assert report.error > error_everywhere(model, layer, [(0, 1)] * 2) / 10


@QUIET
def test_no_spike_is_raised_on_a_barely_sampled_peak():
    def peak(x):
        return np.exp(-350 * (x - 0.472) ** 2)

    x = np.linspace(0, 1, 19)
    assert error_everywhere(jl.fit(peak(x), [x]).model, peak, [(0, 1)]) < 0.2


def test_a_mild_branch_point_is_reported_although_every_sample_is_met():
    x, fine = np.linspace(0, 1, 200), np.logspace(-9, 0, 2000)
    model, report = jl.fit(np.exp(x) + x**3.6, [x])
    expected = np.exp(fine) + fine**3.6
    assert np.abs(model(fine) - expected).max() / expected.max() < 10 * report.error < 1e-8


def test_a_faint_branch_point_is_not_rated_by_the_samples_alone():
    x = np.linspace(0, 1, 200)
    values = np.exp(x) + 1e-8 * np.sqrt(x + 5e-7)
    model, report = jl.fit(values, [x])
    # Its error between the first two samples is 2e-11, over a hundred times that at any sample.
    assert report.error > 10 * np.abs(model(x) - values).max() / values.max()


@pytest.mark.parametrize("count", [100, 500])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sqrt(x + 0.01),
        lambda x: np.tanh(40 * (x - 0.3)),
        lambda x: np.exp(-1 / (0.2 + x)) * np.cos(9 * x),
        lambda x: np.exp(-20j * x) / (1.1 - x),
    ],
)
def test_a_smooth_line_is_as_good_as_scipys_aaa(function, count):
    x, fine = np.linspace(0, 1, count), np.linspace(0, 1, 5003)
    model, report = jl.fit(function(x), [x])
    ours, theirs = (relative_error(m, function, [fine]) for m in (model, AAA(x, function(x))))
    assert ours < max(3 * theirs, 1e-13)
    assert ours < 10 * report.error


PIECEWISE = {
    "abs": lambda x, at: np.abs(x - at),
    "relu": lambda x, at: np.maximum(x - at, 0),
    "huber": lambda x, at: np.where(x < at, x**2 / 2, at * (x - at / 2)),
    "capped ratio": lambda x, at: 1 / (np.maximum(x, at) + 0.3),
    "table": lambda x, at: np.interp(x, [0, at / 2, at, 1], [0, 1, 0.3, 0.8]),
}


@QUIET
@pytest.mark.parametrize("name", PIECEWISE)
@pytest.mark.parametrize(("count", "at", "variables"), [(31, 0.41, 1), (24, 0.3, 2)])
def test_rational_pieces_are_not_taken_for_one_rational_function(name, count, at, variables):
    """A fraction with a pole for each sample of the shorter piece meets them all to rounding."""

    def function(x, y=0):
        return (PIECEWISE[name](x, at) + y) / (1 + y)

    grid = [np.linspace(0, 1, count), np.linspace(0, 1, 9)][:variables]
    model, report = jl.fit(sample(function, grid), grid)
    error = error_everywhere(model, function, [(0, 1)] * variables)
    assert error < min(2 / count, 5 * report.error)


BANDS = np.r_[np.linspace(0, 1, 30), np.linspace(2, 3, 30)]


@QUIET
@pytest.mark.parametrize("at", [1, 1.5, 2])
def test_noisy_samples_on_points_a_rounding_error_apart(at):
    points = np.union1d(np.linspace(1, 2, 31), np.nextafter(at, [1, 2]))
    noise = 1e-3 * np.random.default_rng(0).standard_normal(len(points))
    model, _ = jl.fit(np.sin(3 * points) + noise, [points])
    assert error_everywhere(model, lambda x: np.sin(3 * x), [(1, 2)]) < 4e-3


@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.parametrize(("grading", "frequency"), [(2, 8), (3, 8), (3, 16)])
def test_an_exact_line_reports_its_error_at_the_coarse_end_of_its_grid(
    grading, frequency, is_reversed
):
    def function(x):
        return np.cos(frequency * np.abs(x) + 1)

    sign = -1 if is_reversed else 1
    x = sign * np.expm1(grading * np.linspace(0, 1, 60)) / np.expm1(grading)
    model, report = jl.fit(function(x), [x])
    assert relative_error(model, function, [np.linspace(0, sign, 2000)]) < 10 * report.error


@QUIET
def test_a_model_with_a_step_in_an_edge_cell_loses_to_one_without():
    (family,) = (each for each in FAMILIES if each.name == "branch at a corner")
    outcome = census.solve(census.draw(family, "array", 602, 1))
    assert outcome.true < 0.02
    assert outcome.over_spline < 1

"""Tables as they really come: with empty corners, noise, many outputs and many rows."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jloewner as jl

inaccurate = pytest.mark.filterwarnings("ignore:The model's error:jloewner.FitWarning")


def rms(errors):
    return np.sqrt(np.mean(np.abs(errors) ** 2))


def around(points, count=3000):
    """Points all over the box of the rows and its margin, many on faces and corners."""
    shares = np.random.default_rng(9).uniform(-0.3, 1.3, (count, points.shape[1]))
    return points.min(axis=0) + np.ptp(points, axis=0) * shares.clip(-0.0999, 1.0999)


def energy(x):
    return ((1 - np.exp(1 - x)) ** 2).sum(axis=1) + np.sqrt(0.1 + x.prod(axis=1))


def test_rows_that_leave_their_box_empty_are_predicted_well():
    rng = np.random.default_rng(0)
    points = 0.6 + rng.random((700, 1)) + 0.08 * rng.uniform(-1, 1, (700, 3))
    given, fresh = points[:200], points[200:]
    values = energy(given) * np.cos(9 * (given[:, 0] - given[:, 1]))
    with pytest.warns(jl.FitWarning, match="leave much of their box empty") as caught:
        model, report = jl.fit(values, points=given)
    truth = energy(fresh) * np.cos(9 * (fresh[:, 0] - fresh[:, 1]))
    error = rms(model(*fresh.T) - truth) / abs(values).max()
    assert error < 2e-4 and error / 5 < report.rms < 5 * error
    assert not report.converged
    figures = re.findall(r"\d\.\de[-+]\d\d", str(caught[0].message))
    assert figures == [f"{report.rms:.1e}", f"{report.error:.1e}"]


@inaccurate
@pytest.mark.parametrize("seed", range(3))
def test_noisy_skewed_rows_give_no_wild_value_in_the_margin(seed):
    def strength(x):
        return 40 + 20 * np.tanh(x[:, 0] - x[:, 1]) + 5 * np.sqrt(1 + abs(x[:, 2:]).sum(axis=1))

    rng = np.random.default_rng(seed)
    points = rng.gamma([1, 2, 0.6, 4, 1, 0.7, 3, 2], size=(250, 8))
    values = strength(points) + rng.normal(size=250)
    model, report = jl.fit(values, points=points)
    far = around(points)
    errors = abs(model(*far.T) - strength(far)) / values.max()
    assert errors.max() < min(5, 10 * report.error)


@pytest.fixture(scope="module")
def logarithm():
    x = 10 ** np.random.default_rng(0).uniform(-6, 0, 150)
    return x, *jl.fit(np.log(x), points=x)


def test_a_column_of_decades_is_constant_where_it_would_change_sign(logarithm):
    x, model, report = logarithm
    assert report.converged
    assert float(model(0.95 * x.min())) == pytest.approx(np.log(0.95 * x.min()), rel=1e-4)
    negative = np.asarray(model(-np.geomspace(1e-5, 0.09 * x.max(), 3000)))
    assert np.ptp(negative) == 0 and abs(negative[0] - np.log(x.min())) < 5
    assert jax.grad(model)(-0.01) == 0
    assert np.isnan(model(-0.11 * x.max()))


def test_the_reach_is_saved_and_yields_to_other_rules(logarithm, tmp_path):
    x, model, _ = logarithm
    jl.save(tmp_path / "model.npz", model)
    beyond = np.array([-0.2, -0.05, -1e-4, 1e-7, 1.05 * x.max()])
    assert_array_equal(jl.load(tmp_path / "model.npz")(beyond), model(beyond))
    assert model.with_outside("clip")(-0.05) == model(x.min())
    free = model.with_outside("extrapolate")
    assert free(-0.05) != free(-0.01)


def test_an_exact_model_is_exact_in_all_of_its_margin():
    def function(x):
        return x[:, 1] / (x[:, 0] + 0.05)

    points = np.random.default_rng(0).random((100, 2))
    model, report = jl.fit(function(points), points=points)
    far = around(points)
    assert report.converged
    assert_allclose(model(*far.T), function(far), rtol=1e-8)


@inaccurate
@pytest.mark.parametrize("options", [{}, {"relative_to": "value"}, {"tol": 1e-2}])
def test_many_outputs(options):
    stations = np.linspace(0, 1, 3000)

    def curves(x):
        return 2 + np.sin(2 * x[:, :1] * stations + x[:, 1:]) * 10 ** (-stations)

    rng = np.random.default_rng(0)
    points, fresh = rng.random((80, 2)), rng.uniform(0.05, 0.95, (50, 2))
    model, report = jl.fit(curves(points).reshape(80, 30, 100), points=points, **options)
    errors = np.asarray(model(*fresh.T)).reshape(50, -1) / curves(fresh) - 1
    assert model.output_shape == (30, 100) and model.size < 60_000
    assert abs(errors).max() < min(options.get("tol", 1e-5), 2 * report.error)
    assert rms(errors) < 5 * report.rms


def test_many_outputs_meet_a_tolerance_that_the_rows_allow():
    """The largest error, in the margin, is a thousand times the RMS error."""

    def curves(x):
        stations = np.linspace(0, 1, 60)
        return np.sin(3 * x[:, :1] * stations + x[:, 1:2]) * np.exp(-x[:, 2:] * stations)

    points = np.random.default_rng(0).random((400, 3))
    model, report = jl.fit(curves(points), points=points, tol=1e-3)
    far = around(points)
    assert report.converged and abs(model(*far.T) - curves(far)).max() < 2e-3


def profiles(x, count):
    stations = np.linspace(0, 1, count)
    return np.sin(3 * x[:, :1] + 2 * stations) * np.exp(x[:, 1:] * stations)


ROWS = np.random.default_rng(0).random((100, 2))
INSIDE = np.random.default_rng(1).uniform(0.05, 0.95, (200, 2))


@inaccurate
@pytest.mark.parametrize(("has_x64", "options"), [(True, {}), (True, {"degrees": 9}), (False, {})])
def test_among_many_outputs_one_may_be_constant_or_have_an_offset(has_x64, options, tmp_path):
    def outputs(x):
        values = profiles(x[:, :2], 60) / (1 + x[:, 2:] * np.linspace(0, 1, 60))
        values[:, 0] = 7
        values[:, 1] += 1000
        return values

    rng = np.random.default_rng(0)
    points, fresh = rng.random((100, 3)), rng.uniform(0.05, 0.95, (200, 3))
    with jax.enable_x64(has_x64):
        model, _ = jl.fit(outputs(points), points=points, **options)
        jl.save(tmp_path / "model.npz", model)
        found = np.asarray(jl.load(tmp_path / "model.npz")(*fresh.T))
    errors = abs(found - outputs(fresh)).max(axis=0)
    assert errors[0] < (1e-12 if has_x64 else 1e-6) and errors.max() < 1e-3


@pytest.mark.parametrize("count", [2, 10, 60])
def test_an_output_of_round_off_spoils_no_other(count):
    values = profiles(ROWS, count)
    values[:, 1] = 1e-17 * np.random.default_rng(2).normal(size=len(ROWS))
    with pytest.warns(jl.FitWarning, match=r"outputs at \[1\]"):
        model, report = jl.fit(values, points=ROWS)
    errors = abs(model(*INSIDE.T) - profiles(INSIDE, count))
    assert report.hopeless == ((1,),) and np.delete(errors, 1, axis=1).max() < 1e-5


@inaccurate
@pytest.mark.parametrize(
    "other",
    [
        lambda x, noise: x[:, 0] + 0.3 * noise,
        lambda x, noise: 5 + 1e-3 * noise,
        lambda x, _: np.exp(-100 * ((x - ROWS[0]) ** 2).sum(axis=1)),
    ],
    ids=["noisy ramp", "noisy constant", "narrow peak"],
)
def test_an_output_that_shows_something_is_not_hopeless(other):
    noise = np.random.default_rng(2).normal(size=len(ROWS))
    _, report = jl.fit(np.c_[profiles(ROWS, 1), other(ROWS, noise)], points=ROWS)
    assert report.hopeless == ()


@pytest.mark.filterwarnings("ignore::jloewner.FitWarning")
def test_an_outlier_makes_no_output_hopeless():
    points = np.random.default_rng(0).random((100, 3))
    values = profiles(points[:, :2], 47) / (1 + points[:, 2:] * np.linspace(0, 1, 47))
    values[3] += 5
    assert jl.fit(values, points=points).report.hopeless == ()


def test_what_an_exact_model_predicts_is_no_noise():
    """The expansion, which is tried later, takes these resonances for noise."""

    def responses(s, k):
        shares = np.linspace(0, 1, 4)
        s, k = s[:, None], k[:, None]
        return (1 + s * shares) / (s * s + (0.2 + 0.1 * shares) * s + k)

    s = 1j * 10 ** np.random.default_rng(2).uniform(-1, 1, 200)
    k = np.random.default_rng(3).uniform(1, 4, 200)
    model, report = jl.fit(responses(s, k), points={"s": s, "k": k}, conjugate=True)
    assert report.converged and report.noise == 0 and report.rms < 1e-9
    assert_allclose(model(s, k[::-1]), responses(s, k[::-1]), atol=1e-8)


@pytest.mark.parametrize("seed", [0, 6, 7])
def test_columns_of_integers_flags_and_constants(seed):
    def function(x):
        return np.sin(3 * x[:, 0]) * x[:, 1] + x[:, 2] * x[:, 0]

    rng = np.random.default_rng(seed)
    points = np.c_[rng.random(150), rng.integers(1, 6, 150), rng.integers(0, 2, 150), [3] * 150]
    model, _ = jl.fit(function(points), points=points)
    fresh = np.c_[points[::-1, 0], points[:, 1:]]
    assert_allclose(model(*fresh.T), function(fresh), atol=1e-9)


@pytest.mark.parametrize("scale", [1, 1e-30])
def test_the_report_of_a_float32_model_covers_its_rounding_in_the_margin(scale):
    def function(x):
        return scale * np.sin(3 * x[:, 0]) * np.exp(x[:, 1]) / (1 + x[:, 2])

    points = np.random.default_rng(0).random((100, 3))
    far = around(points)
    with jax.enable_x64(False):
        model, report = jl.fit(function(points), points=points)
        found = np.asarray(model(*far.T))
    error = abs(found - function(far)).max() / abs(function(points)).max()
    assert report.converged and error < min(1e-3, 10 * report.error)


@pytest.mark.parametrize(
    ("column", "message"), [(1e100 * ROWS[:, 0], "reaches"), (1e6 + ROWS[:, 0], "spans")]
)
def test_a_column_that_float32_cannot_hold_is_refused(column, message):
    column = np.append(np.nan, column[1:])
    with jax.enable_x64(False), pytest.raises(ValueError, match=f"Variable far {message}"):
        jl.fit(ROWS[:, 1], points={"near": ROWS[:, 1], "far": column})


def test_many_outputs_of_a_real_system():
    gains = np.random.default_rng(0).normal(size=(2, 60))

    def responses(s, p):
        return np.column_stack([1 / (s + p), 1 / (s * s + s + 4)]) @ gains

    rng = np.random.default_rng(1)
    s, p = 1j * rng.uniform(0.1, 5, 80), rng.uniform(1, 2, 80)
    model, _ = jl.fit(responses(s, p), points={"s": s, "p": p}, conjugate=True)
    assert model.degrees == (3, 1)
    assert_allclose(model(-s, 1.5), responses(-s, 1.5), atol=1e-10)


@inaccurate
def test_a_train_finds_what_no_sparse_expansion_does():
    def wave(x):
        return np.cos(x @ np.linspace(1, 3, 9))

    points, fresh = np.split(np.random.default_rng(0).random((1500, 9)), [1000])
    model, report = jl.fit(wave(points), points=points, max_degrees=8)
    assert rms(model(*fresh.T) - wave(fresh)) < min(1e-5, 5 * report.rms)


@inaccurate
@pytest.mark.parametrize(
    ("variables", "count", "function", "most"),
    [
        (2, 40, lambda x: np.cos(x.sum(axis=1)), 1e-7),
        (2, 200, lambda x: np.exp(x[:, 0]) + 0.01 * np.sin(x @ [11, 14]), 1e-8),
        (9, 150, lambda x: ((1 + x) ** np.linspace(-1, 1, 9)).prod(axis=1) + x[:, 0], 5e-4),
    ],
    ids=["wave", "ripple", "power law"],
)
def test_few_rows_suffice_for_a_low_rank(variables, count, function, most):
    rng = np.random.default_rng(0)
    points, fresh = rng.random((count, variables)), rng.uniform(0.05, 0.95, (500, variables))
    model, _ = jl.fit(function(points), points=points)
    assert rms(model(*fresh.T) - function(fresh)) < most


@inaccurate
def test_ten_times_the_rows_give_a_better_model(capsys):
    def chirp(x):
        return np.sin(40 * x**2)

    rng = np.random.default_rng(0)
    x, fresh = rng.random(20_000), np.linspace(0.01, 0.99, 1000)
    values = chirp(x) + 0.1 * rng.normal(size=len(x))
    few, _ = jl.fit(values[:2000], points=x[:2000])
    many, _ = jl.fit(values, points=x, progress=True)
    assert rms(many(fresh) - chirp(fresh)) < rms(few(fresh) - chirp(fresh)) / 2
    assert "jloewner" in capsys.readouterr().err


def smooth(x, y):
    return jax.numpy.log(1.5 + x * y) * jax.numpy.cos(3 * x + y)


AXIS = np.linspace(0, 1, 12)
NOISE = 1e-4 * np.random.default_rng(0).normal(size=(12, 12))
FITS = {
    "array": lambda: jl.fit(smooth(AXIS[:, None], AXIS), [AXIS, AXIS], max_degrees=3),
    "noisy array": lambda: jl.fit(smooth(AXIS[:, None], AXIS) + NOISE, [AXIS, AXIS]),
    "function": lambda: jl.fit(smooth, bounds=[(0, 1)] * 2, tol=1e-5),
    "budget": lambda: jl.fit(smooth, bounds=[(0, 1)] * 2, max_samples=40),
    "approximate": lambda: jl.approximate(smooth(AXIS[:, None], AXIS), [AXIS, AXIS], degrees=3),
    "interpolate": lambda: jl.interpolate(smooth, [AXIS[::3]] * 2, [AXIS[2::3]] * 2, "full"),
}


@inaccurate
@pytest.mark.parametrize("kind", FITS)
def test_every_kind_of_fit_estimates_its_rms_error(kind):
    model, report = FITS[kind]()
    x, y = np.random.default_rng(1).random((2, 2000))
    error = rms(model(x, y) - smooth(x, y)) / abs(smooth(x, y)).max()
    assert error / 5 < report.rms < min(5 * error, report.error)


@inaccurate
def test_a_basis_of_many_functions_keeps_its_low_degrees_in_the_margin():
    """One variable has 96, and beyond their span the barycentric sums lose all digits."""
    x = np.random.default_rng(0).random(300)
    model, report = jl.fit(x**3 + 1e-6 * np.random.default_rng(1).normal(size=300), points=x)
    assert report.converged and report.error < 1e-4
    assert float(model(1.09)) == pytest.approx(1.09**3, abs=1e-4)

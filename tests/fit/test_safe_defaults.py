"""With default settings no sample is lost, and no wrong model is called a success."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jloewner as jl

LINE, FINE = np.linspace(0, 1, 201), np.linspace(0, 1, 3001)


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def fitted(*arguments, **options):
    """The model, the report, and all warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, report = jl.fit(*arguments, **options)
    return model, report, " ".join(str(each.message) for each in caught)


def largest_error(model, function, *points):
    expected = function(*points)
    return np.abs(np.asarray(model(*points)) - expected).max() / np.abs(expected).max()


def smooth(x, y, z):
    return np.sin(x + y * z)


@pytest.mark.parametrize("width", [0.025, 0.1])
@pytest.mark.parametrize("form", ["array", "rows", "function"])
def test_a_bump_far_above_its_floor_stays_in(form, width):
    def bump(x, xp=np):
        return xp.maximum(1e-12, 1 - ((x - 0.5) / width) ** 2)

    source = jl.BlackBox(lambda x: bump(x[:, 0])) if form == "function" else bump(LINE)
    model, report, _ = fitted(source, **{"points": LINE} if form == "rows" else {"grid": [LINE]})
    assert report.left_out == ()
    assert abs(model(0.5) - 1) < 0.15
    assert largest_error(model, bump, FINE) < 3 * report.error


@pytest.mark.parametrize("tail", [1e-3, 1e-12])
def test_a_decay_within_the_first_cell_keeps_its_first_sample(tail):
    t = np.linspace(0, 100, 51)
    model, report, _ = fitted(np.exp(-20 * t) + tail * np.exp(-t / 50), [t])
    assert report.left_out == ()
    assert abs(model(0.0) - 1 - tail) < 1e-5
    assert report.error > 0.05 and not report.converged


def test_a_finite_sample_on_a_pole_is_left_out_and_listed():
    x = np.linspace(0, np.pi, 41)
    with jax.enable_x64(True):
        model, report, _ = fitted(np.tan(x), [x])
        assert report.left_out == ((20,),) and report.converged
        assert abs(model(1.5) / np.tan(1.5) - 1) < 1e-9


def test_the_report_lists_missing_samples_and_outliers_by_the_callers_indices():
    x, y = np.linspace(1, 0, 30), np.linspace(0, 1, 20)
    values = np.exp(np.outer(x, y))
    values[3, 0], values[11, 7] = np.nan, 1e30
    model, report, _ = fitted(values, [x, y])
    assert report.left_out == ((3, 0), (11, 7)) and report.error < 1e-5
    assert abs(model(x[11], y[7]) - np.exp(x[11] * y[7])) < 1e-5


@pytest.mark.parametrize("where", [np.s_[0, 0], np.s_[0, 7], np.s_[10:13, 6:9]])
@pytest.mark.parametrize("size", [50, 1e15])
def test_a_corner_an_edge_and_a_cluster_stay_in_and_count(where, size):
    x, y = np.linspace(0, 1, 30), np.linspace(0, 1, 20)
    values = np.exp(np.outer(x, y))
    values[where] = size
    model, report, _ = fitted(values, [x, y])
    assert report.left_out == () and not report.converged
    assert np.abs(model.on_grid([x, y]) - values).max() / size <= report.error


@pytest.mark.parametrize("shape, deviation", [((30, 15), 2), ((60, 40), 10)])
def test_a_ramp_under_noise_is_no_hopeless_output(shape, deviation):
    axes = [np.linspace(0, 1, count) for count in shape]
    x, y = np.meshgrid(*axes, indexing="ij")
    noisy = 10 * y + deviation * np.random.default_rng(0).standard_normal(shape)
    for values in (np.stack([x + y, noisy], -1), noisy[..., None]):
        model, report, _ = fitted(values, axes)
        assert report.hopeless == ()
        assert np.sqrt(np.mean((model(x, y)[..., -1] - 10 * y) ** 2)) < 1


def test_a_fast_wave_is_no_noise():
    def wave(x):
        return np.sin(2 * np.pi * 200.3 * x)

    x = np.linspace(0, 1, 2001)
    model, report, _ = fitted(wave(x), [x])
    spline = largest_error(CubicSpline(x, wave(x)), wave, FINE)
    assert largest_error(model, wave, FINE) <= spline and report.noise == 0


@pytest.mark.parametrize("wrong", [{17: 1e6}, {17: 3.0}, {5: -9999, 80: -9999}, {17: 1e30}])
def test_isolated_rows_that_hold_out_fits_miss_are_left_out(wrong):
    rows = np.random.default_rng(0).random((120, 3))
    values = smooth(*rows.T)
    values[list(wrong)] = list(wrong.values())
    before = values.copy()
    model, report, said = fitted(values, points=rows)
    assert report.left_out == tuple((at,) for at in wrong) and "outliers" in said
    assert largest_error(model, smooth, *np.random.default_rng(1).random((3, 500))) < 5e-3
    assert np.array_equal(values, before)


def test_a_row_at_an_end_stays_in():
    t = np.linspace(0, 100, 51)
    model, report, _ = fitted(np.exp(-10 * t) + 1e-3 * np.exp(-t / 50), points=t)
    assert report.left_out == () and not report.converged
    assert abs(model(0.0) - 1.001) < report.error


@pytest.mark.parametrize("jitter", [1e-12, 1e-6, 1e-3])
def test_near_repeats_are_held_out_together(jitter):
    def front(x, y, z):
        return np.tanh(5 * (x - y * z))

    random = np.random.default_rng(0)
    rows = random.random((30, 3)).repeat(5, axis=0) + jitter * random.standard_normal((150, 3))
    model, report, _ = fitted(front(*rows.T), points=rows)
    assert largest_error(model, front, *random.uniform(0.1, 0.9, (3, 500))) < 3 * report.error
    assert max(model.degrees) > 0 and report.left_out == ()


def test_noisy_near_repeats_are_averaged():
    random = np.random.default_rng(0)
    x = np.linspace(0, 1, 12).repeat(50) + 1e-9 * random.standard_normal(600)
    model, report, _ = fitted(np.exp(x) + 0.01 * random.standard_normal(600), points=x)
    assert largest_error(model, np.exp, FINE) < 2e-3
    assert 0.8 < report.noise * np.e / 0.01 < 1.2


@pytest.mark.parametrize("floor", [0, 1])
@pytest.mark.parametrize("count, width", [(6, 8e-4), (20, 2e-3)])
def test_samples_that_all_miss_a_peak_are_no_success(count, width, floor):
    def peak(*x):
        return floor + jnp.exp(-sum((each - 0.3) ** 2 for each in x) / width)

    model, report, said = fitted(peak, bounds=[(0, 1)] * count)
    if report.converged:
        assert abs(model(*[0.3] * count) - floor - 1) < 1e-3
    else:
        assert ("equal" if floor else "zero") in said


@pytest.mark.parametrize("value", [0.0, 3.3])
def test_an_array_of_equal_values_converges(value):
    assert jl.fit(np.full(9, value), [np.linspace(0, 1, 9)]).report.converged


@pytest.mark.parametrize("relative_to", ["peak", "value"])
@pytest.mark.parametrize("stable", [False, True])
def test_every_option_counts_the_error_between_the_samples(stable, relative_to):
    def response(s):
        return np.exp(-s) / (1 + s)

    s, fine = (1j * np.logspace(-2, 1.7, count) for count in (30, 3000))
    model, report, said = fitted(response(s), [s], stable=stable, relative_to=relative_to)
    sizes = np.abs(response(fine)) if relative_to == "value" else 1
    misses = np.abs(model(fine) - response(fine))
    assert (misses / sizes).max() < 4 * report.error and misses.max() < 0.5
    assert not report.converged and "unstable" not in said


@pytest.mark.parametrize("damping", [0, 1e-8, 1e-5])
@pytest.mark.parametrize("squares", [[1.03], [1.03, 5]])
def test_resonances_between_the_samples_get_stable_poles(squares, damping):
    s = 1j * np.linspace(0.1, 3, 100)
    values = sum(1 / (s * s + damping * s + square) for square in squares)
    with jax.enable_x64(True):
        model, _ = jl.fit(values, [s], stable=True)
        poles = np.asarray(jl.poles(model))
        assert np.abs(model(s) - values).max() < 1e-5 * np.abs(values).max()
    assert ((poles.real > -1e-5) & (poles.real < 0)).all()
    np.testing.assert_allclose(np.sort(poles.imag)[len(squares) :], np.sqrt(squares), 1e-6)


@pytest.mark.parametrize("form", ["array", "rows", "function", "black box", "two outputs"])
def test_a_large_offset_costs_the_derivative_nothing(form):
    x, t = np.linspace(0, 5, 60), np.linspace(0, 5, 500)
    values = 101325 + np.sin(x)
    model, report = {
        "array": lambda: jl.fit(values, [x]),
        "rows": lambda: jl.fit(values, points=x),
        "function": lambda: jl.fit(lambda x: 101325 + jnp.sin(x), bounds=(0, 5)),
        "black box": lambda: jl.fit(jl.BlackBox(lambda x: 101325 + np.sin(x[:, 0])), bounds=(0, 5)),
        "two outputs": lambda: jl.fit(np.stack([values, np.exp(-x)], -1), [x]),
    }[form]()
    slopes = jax.vmap(jax.grad(lambda x: model(x).ravel()[0]))(t)
    assert np.abs(slopes - np.cos(t)).max() < 1e-3
    found = np.asarray(model(t)).reshape(len(t), -1)[:, 0]
    assert np.abs(found / (101325 + np.sin(t)) - 1).max() <= report.error < 1e-5


@pytest.mark.parametrize("x64", [False, True])
def test_an_offset_does_not_make_a_poor_fit_a_success(x64):
    rows = np.random.default_rng(0).random((20, 4))
    values = 101325 + np.sin(20 * rows.sum(axis=1))
    with jax.enable_x64(x64):
        for given in (values, np.stack([values, rows[:, 0]], -1)):
            _, report, said = fitted(given, points=rows)
            assert not report.converged and "variation" in said


def test_a_missing_corner_with_a_branch_point_counts_in_the_report():
    def root(x, y):
        return np.sqrt(x + y)

    x = np.linspace(0, 1, 20)
    values = root(x[:, None], x)
    values[0, 0] = np.nan
    model, report, _ = fitted(values, [x, x])
    assert largest_error(model, root, FINE**2, FINE**2) < 10 * report.error


def test_approximate_asks_for_evidence_too():
    x = np.linspace(0, 1, 40)
    assert not jl.approximate(1e3 + np.sin(60 * x), [x], degrees=2).report.converged
    assert jl.approximate(np.full(40, 3.3), [x], degrees=2).report.converged
    assert not jl.approximate(lambda x: 0 * x, bounds=(0, 1), degrees=2).report.converged


def test_a_model_that_meets_samples_only_at_its_nodes_loses():
    x = np.linspace(0, 1, 100)
    model, _, _ = fitted(1.0 * (np.abs(x - 0.5) < 0.03), [x])
    assert np.abs(model(np.linspace(0.48, 0.52, 50)) - 1).max() < 0.15


@pytest.mark.parametrize("at", [1, 2, 54, 55])
def test_an_outlier_near_an_end_is_left_out_alone(at):
    x = np.linspace(0, 1, 57)
    values = np.exp(x)
    values[at] = 1e4
    assert fitted(values, [x])[1].left_out == ((at,),)


def test_scattered_samples_after_a_grid_do_not_forget_its_peak():
    box = jl.BlackBox(lambda x: np.exp(-5e3 * ((x - 0.37) ** 2).sum(axis=1)))
    model, report, _ = fitted(box, bounds=[(0, 1)] * 4, max_samples=20_000)
    assert box.values.max() > 0.5
    assert np.abs(model(*box.points.T) - box.values).max() < 3 * report.error


def test_subnormal_samples_in_the_tails_of_a_peak():
    centre = np.array([0.44337944, 0.48605284, 0.36672489, 0.48732166])
    box = jl.BlackBox(lambda x: np.exp(-3034.72 * ((x - centre) ** 2).sum(axis=1)))
    model, report, _ = fitted(box, bounds=[(0, 1)] * 4, max_samples=20_000)
    assert not report.converged or model(*centre) == pytest.approx(1, abs=1e-2)

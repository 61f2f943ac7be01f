"""Input as users hold it gives the result of its clean form, or an error that names the cause."""

import contextlib
import itertools
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from truth import SQUARE, error_on, rational, relative_error, sample, smooth

import jloewner as jl
from bench.functions import chain

BOTH = pytest.mark.parametrize("function", [rational, smooth])


def fitted(function, grid, **options):
    return jl.fit(sample(function, grid), grid, **options).model


def test_lists_and_integers():
    grid = [list(range(8)), list(range(-3, 4))]
    model, _ = jl.fit([[x * x * y + 1 for y in grid[1]] for x in grid[0]], grid)
    assert (model.degrees, model.dtype) == ((2, 1), np.float64)
    assert_allclose(model(0.5, 0.5), 1.125)


@BOTH
def test_the_order_of_points_does_not_matter(function):
    grid = [SQUARE[0][::-1], np.random.default_rng(0).permutation(SQUARE[1])]
    assert eqx.tree_equal(fitted(function, grid), fitted(function, SQUARE))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_the_order_of_variables_does_not_matter(order):
    grid = [np.linspace(0, 1, count) for count in (5, 7, 4)]
    values = sample(lambda x, y, z: (x * x + y**3) / (4 + x * y + z), grid)
    model, _ = jl.fit(values.transpose(order), [grid[axis] for axis in order])
    assert model.degrees == tuple((2, 3, 1)[axis] for axis in order)
    assert_allclose(model(*np.array([0.1, 0.2, 0.3])[list(order)]), 0.018 / 4.32, rtol=1e-10)


@pytest.mark.parametrize(
    ("function", "grid", "degrees"),
    [
        (rational, [SQUARE[0], [0.5]], (2, 0)),
        (lambda x, y: (1 + x) / (2 + y), [[0, 1], SQUARE[1]], (1, 1)),
        (lambda x, y: x * y + x, [[0, 1], [0, 1]], (1, 1)),
        (lambda x: x + 2.0, [[1]], (0,)),
        (lambda x: 1 / (1 + x * x), SQUARE[:1], (2,)),
        (lambda x, y: 3 + 0 * x, SQUARE, (0, 0)),
        (lambda x, y: 0 * x, SQUARE, (0, 0)),
        (lambda x, y: y / (2 + y), SQUARE, (0, 1)),
        (lambda x, y: 1 / (x + (1 + 2j) * y + 3), SQUARE, (1, 1)),
    ],
)
def test_short_flat_and_complex_data(function, grid, degrees):
    is_blind = 2 in map(len, grid)
    with pytest.warns(jl.FitWarning, match="2 points") if is_blind else contextlib.nullcontext():
        model = fitted(function, grid)
    assert model.degrees == degrees
    assert error_on(model, function, grid) < 1e-14


def test_a_zero_weight_is_not_reported_as_exact():
    with pytest.warns(jl.FitWarning):
        model, report = jl.fit(np.outer([1, 1, 1, 1, 2], np.ones(5)), [np.arange(5)] * 2)
    assert report.error > 1e-2
    assert np.abs(np.asarray(model(np.linspace(0, 4, 401), 1.0)) - 1.5).max() < 1


def test_just_enough_samples_are_not_reported_as_exact():
    model, report = jl.fit(np.exp(np.linspace(0, 1, 5)), [np.linspace(0, 1, 5)])
    assert 0.1 < report.error / error_on(model, np.exp, [[0, 1]]) < 100


@BOTH
@pytest.mark.parametrize(
    ("size", "x_unit", "y_unit", "origin"),
    [(1e-100, 1, 1, 0), (1e100, 1, 1, 0), (1, 1e9, 1e-15, 0), (1, 0.5, 1, 1e6)],
)
def test_units_do_not_matter(function, size, x_unit, y_unit, origin):
    def scaled(x, y):
        return size * function((x - origin) / x_unit, y / y_unit)

    grid = [origin + x_unit * SQUARE[0], y_unit * SQUARE[1]]
    assert error_on(fitted(scaled, grid), scaled, grid) < 1e-12


@pytest.mark.parametrize(
    ("function", "unit", "limit"),
    [
        (lambda x, y: 1 / (x + y) + x / (x + 1e4 * y) + 1e-4 / (x + 1e-4), 1, 1e-11),
        (lambda x, y: 1 / (x + y) + x / (x + 1e4 * y), 1j, 1e-11),
        (lambda x, y: 1 / (1 + np.sqrt(x) * y), 1, 1e-6),
    ],
)
def test_twelve_decades(function, unit, limit):
    model = fitted(function, [unit * np.logspace(-6, 6, 60), np.linspace(1, 2, 12)])
    points = [unit * np.logspace(-6, 6, 500), np.random.default_rng(0).uniform(1, 2, 500)]
    assert relative_error(model, function, points) < limit


def test_real_values_at_complex_points():
    grid = [1j * SQUARE[0], SQUARE[1]]
    model, _ = jl.fit(sample(lambda s, y: 1 / (1 - s * s + y * y), grid).real, grid)
    assert_allclose(model(0.3j, 0.4), 1 / 1.25)


@BOTH
@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (5, 1)])
def test_outputs_of_any_shape_and_size(function, shape):
    def outputs(x, y):
        entries = [1e9 * function(x, y), 1 / (2 + x), 0 * x, y, x * y][: np.prod(shape)]
        return np.stack(entries, -1).reshape(x.shape + shape)

    model = fitted(outputs, SQUARE)
    assert model(0.1, [0.2, 0.3]).shape == (2, *shape)
    assert error_on(model, outputs, SQUARE) < 1e-11


def test_a_repeated_point():
    grid = [SQUARE[0], np.append(SQUARE[1], SQUARE[1][3])]
    values = sample(rational, grid)
    assert eqx.tree_equal(jl.fit(values, grid).model, fitted(rational, SQUARE))
    values[5, -1] += 1e-3
    with pytest.raises(ValueError, match=r"variable x2\) repeats.*indices 3 and 40"):
        jl.fit(values, grid)


@BOTH
def test_failed_samples_are_left_out(function):
    values = sample(function, SQUARE)
    values.flat[np.random.default_rng(0).permutation(1600)[:60]] = [np.nan, np.inf, -np.inf] * 20
    before = values.copy()
    for given in (values, np.ma.masked_invalid(values)):
        with pytest.warns(jl.FitWarning, match="^60 NaN"):
            model, _ = jl.fit(given, SQUARE)
        assert error_on(model, function, SQUARE) < 1e-11
    assert_array_equal(values, before)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: np.sin(3 * x) / x * y,
        lambda x, y: 1 / (x - y),
        lambda x, y: (2 + y) / (x + y - 0.2),
    ],
)
@pytest.mark.parametrize("as_black_box", [False, True])
def test_samples_on_a_singularity(function, as_black_box):
    grid = [np.linspace(-1, 1, 41)] * 2
    with np.errstate(all="ignore"), pytest.warns(jl.FitWarning, match="left out"):
        source = jl.BlackBox(lambda x: function(*x.T)) if as_black_box else sample(function, grid)
        model, _ = jl.fit(source, grid)
    assert error_on(model, function, grid) < 1e-10


def test_too_many_failed_samples():
    values = sample(rational, SQUARE)
    values[:8] = np.nan
    with pytest.raises(ValueError, match=r"`values` is NaN or infinite at 320 of 1,600"):
        jl.fit(values, SQUARE, algorithm="direct")
    with pytest.raises(ValueError, match="function is NaN"):
        jl.fit(jax.numpy.sqrt, bounds=[(-1, 1)])


@BOTH
def test_float32_data_stop_at_their_rounding(function):
    grid = [axis.astype(np.float32) for axis in SQUARE]
    model = fitted(function, grid)
    assert model.dtype == np.float32
    assert error_on(model, function, grid) < 3e-6
    assert max(model.degrees) <= (2 if function is rational else 11)


@BOTH
@pytest.mark.filterwarnings("error")
def test_x64_off(function):
    with jax.enable_x64(False):
        for model, report in (jl.fit(sample(function, SQUARE), SQUARE), jl.fit(function, SQUARE)):
            assert model.dtype == np.float32
            assert 1e-8 < report.error < 2e-6
            assert error_on(model, function, SQUARE) < 2e-6
        assert not jax.config.jax_enable_x64


def test_what_float32_cannot_hold():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"size 1e\+100.*jax_enable_x64"):
            jl.fit(1e100 * SQUARE[0], SQUARE[:1])
        with pytest.raises(ValueError, match=r"x1 spans 2 near 1e\+06.*jax_enable_x64"):
            jl.fit(SQUARE[0], [1e6 + SQUARE[0]])


@pytest.mark.parametrize("weights", ["decoupled", "full"])
def test_too_large_is_refused(weights):
    with pytest.raises(
        MemoryError, match=r"needs [\d.e]+ \w+ of memory.*`weights=|needs.*tensor-train"
    ):
        jl.fit(chain, bounds=[(1, 2)] * 30, weights=weights)


def test_the_model_does_not_share_the_callers_arrays():
    values, grid = sample(rational, SQUARE), [axis.copy() for axis in SQUARE]
    model, _ = jl.fit(values, grid)
    values[:], grid[0][:] = 0, 0
    assert error_on(model, rational, SQUARE) < 1e-13


def test_a_data_array():
    values = np.stack([sample(rational, SQUARE), sample(lambda x, y: x * y, SQUARE)])
    coords = {"port": ["a", "b"], "mach": SQUARE[0], "height": SQUARE[1]}
    array = xarray.DataArray(values, coords)
    model, _ = jl.fit(array)
    assert_allclose(model(height=0.2, mach=0.1), [rational(0.1, 0.2), 0.02])
    with pytest.raises(ValueError, match="Too few points: variable height"):
        jl.fit(array, degrees=(2, 30))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.ones((40, 39)), SQUARE), {}, "39 entries along axis 1.*x2 has 40"),
        ((np.ones((2, 2)), [[0, 1], [0, np.nan]]), {}, r"grid\[1\].*x2.*NaN"),
        ((np.ones(40), SQUARE[0]), {}, r"for one variable, `\[x\]`"),
        (([[1, 2], [3]], [[0, 1], [0, 1]]), {}, "`values` is not a rectangular"),
        ((np.ones(40),), {}, "`grid` or `points` with an array"),
        ((rational, SQUARE), {"bounds": [(0, 1)] * 2}, "either `grid` or `bounds`"),
        ((rational,), {"bounds": [(0, 1), (1, 0)]}, "`bounds` for x2"),
        ((rational, SQUARE), {"degrees": (2, 20)}, "Too few points: variable x2 has 40"),
        ((rational, SQUARE), {"degrees": (2,)}, "`degrees` has 1 entries"),
        ((rational, SQUARE), {"degrees": (2, 1.5)}, "`degrees` for x2"),
        ((rational, SQUARE), {"degrees": 3, "max_degrees": 2}, "above `max_degrees`"),
        ((rational, SQUARE), {"tol": -1}, "`tol`"),
        ((rational, SQUARE), {"weights": "best"}, "`weights` must be one of"),
        ((rational, SQUARE), {"names": ["a", "a"]}, "`names` must differ"),
        ((rational, SQUARE), {"conjugate": True}, "x1 is real"),
        ((np.ones((40, 40)), SQUARE), {"max_samples": 9}, "`max_samples` is 9"),
        ((jl.BlackBox(lambda x: x[0]), SQUARE), {}, "one row per point"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jl.fit(*arguments, **options)


def test_fit_under_jit_points_to_interpolate():
    with pytest.raises(TypeError, match=r"jl\.interpolate"):
        jax.jit(lambda values: jl.fit(values, SQUARE[:1]))(SQUARE[0])


def test_import_changes_no_setting_and_needs_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jloewner;"
        "assert before.items() <= jax.config.values.items();"
        "assert not {'matplotlib', 'pandas', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_names_must_not_contradict_the_keys_of_the_grid():
    grid = dict(zip("xy", SQUARE, strict=True))
    with pytest.raises(ValueError, match=r"`names` is .* but `grid` names"):
        jl.fit(np.ones((40, 40)), grid, names=["y", "x"])


def test_named_bounds_must_follow_the_function():
    with pytest.raises(ValueError, match=r"`bounds` has the variables in the order \('y', 'x'\)"):
        jl.fit(lambda x, y: x - 2 * y, bounds={"y": (1, 3), "x": (0, 2)})


def test_bounds_given_as_a_grid_draw_a_warning():
    with pytest.warns(jl.FitWarning, match="`bounds=`"):
        jl.fit(lambda x, y: x**3 + y, [(0, 2), (1, 3)])


def test_a_failed_fit_names_the_axis_that_is_too_short():
    grid = {"s": 1j * np.linspace(0.8, 1.2, 101), "c": np.linspace(0.9, 1.1, 3)}
    z = np.outer(*grid.values())
    with pytest.warns(jl.FitWarning, match=r"c \(3 points\)"):
        jl.fit(1 / (1 + 200 * (z + 1 / z)), grid)


def test_common_slips_are_explained():
    mesh = np.meshgrid(*SQUARE, indexing="ij")
    with pytest.raises(ValueError, match="meshgrid"):
        jl.fit(mesh[0], mesh)
    with pytest.raises(ValueError, match="from_table"):
        jl.fit(mesh[0].ravel(), [axis.ravel() for axis in mesh])
    with pytest.raises(TypeError, match=r"one `\(m, n\)` array"):
        jl.BlackBox(lambda x, y: x * y)
    with pytest.raises(TypeError, match=r"\*points\.T"):
        jl.fit(mesh[0], SQUARE).model(np.ones((5, 2)))


def test_one_pair_is_the_bounds_of_one_variable():
    model, _ = jl.fit(lambda x: 1 / (1 + x), bounds=(0, 1))
    assert (model.degrees, model.bounds) == ((1,), ((0, 1),))


def test_points_passed_as_the_grid_get_a_short_error():
    points = np.random.default_rng(0).random((200, 3))
    with pytest.raises(ValueError, match=r"`grid` has shape \(200, 3\).*`points=`") as caught:
        jl.fit(points.sum(axis=1), points)
    assert len(str(caught.value)) < 200

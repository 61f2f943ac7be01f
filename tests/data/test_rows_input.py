"""Tables of runs as they really come."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jloewner as jl

POINTS = np.random.default_rng(0).random((40, 2))
VALUES = POINTS[:, 0] / (1 + POINTS[:, 1])
COLUMNS = {"a": POINTS[:, 0], "b": POINTS[:, 1]}

inaccurate = pytest.mark.filterwarnings("ignore:The model's error:jloewner.FitWarning")


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame])
def test_tables_name_the_variables(table):
    model, _ = jl.fit(pd.Series(VALUES), points=table(COLUMNS))
    assert float(model(b=0.5, a=0.3)) == pytest.approx(0.2, abs=1e-12)


def test_one_variable_may_be_a_flat_list():
    model, _ = jl.fit(list(np.exp(POINTS[:, 0])), points=list(POINTS[:, 0]), names="t")
    assert float(model(t=0.5)) == pytest.approx(np.exp(0.5), abs=1e-12)


def test_the_order_of_the_rows_changes_nothing():
    values, order = np.cos(POINTS.sum(axis=1)), np.random.default_rng(1).permutation(40)
    points, kept = POINTS.copy(), values.copy()
    first, second = jl.fit(values, points=points), jl.fit(values[order], points=POINTS[order])
    np.testing.assert_array_equal(first.model.values, second.model.values)
    np.testing.assert_array_equal(points, POINTS)
    np.testing.assert_array_equal(values, kept)


@inaccurate
def test_replicates_are_fitted_and_count_as_noise():
    values = np.tile(VALUES, 5) + 0.01 * np.random.default_rng(0).normal(size=200)
    model, report = jl.fit(values, points=np.tile(POINTS, (5, 1)))
    assert report.samples == 200
    assert report.noise * np.abs(values).max() == pytest.approx(0.01, rel=0.15)
    assert report.status == jl.Status.NOISE_LIMITED
    assert np.sqrt(np.mean((np.asarray(model(*POINTS.T)) - VALUES) ** 2)) < 0.004


def test_constant_few_level_integer_and_float32_columns():
    def function(fixed, switch, gear, x):
        return np.exp(x.astype(float)) * (1 + switch) + gear**2 + fixed

    rng = np.random.default_rng(0)
    columns = {
        "fixed": np.full(160, 7),
        "switch": rng.random(160) < 0.5,
        "gear": rng.choice(np.array([1, 2, 4], np.uint8), 160),
        "x": rng.random(160, np.float32),
    }
    given, fresh = (
        {k: v[part] for k, v in columns.items()} for part in (slice(80), slice(80, None))
    )
    model, _ = jl.fit(function(**given), points=given)
    assert model.degrees[:3] == (0, 1, 2)
    np.testing.assert_allclose(model(**fresh), function(**fresh), rtol=1e-6)


def test_columns_over_many_decades():
    def function(x, y, z):
        return np.log(x) * np.cos(z * 1e-9) + np.sin(np.log10(-y))

    shares = np.random.default_rng(0).random((450, 3))
    shares[150:] = 0.02 + 0.96 * shares[150:]
    points = np.column_stack(
        [10 ** (8 * shares[:, 0] - 9), -(1e4 ** shares[:, 1]), 1e9 * shares[:, 2]]
    )
    model, _ = jl.fit(function(*points[:150].T), points=points[:150])
    np.testing.assert_allclose(model(*points[150:].T), function(*points[150:].T), atol=1e-3)


@pytest.mark.parametrize("constant", [0.0, 3.5])
def test_constant_values(constant):
    model, _ = jl.fit(np.full(40, constant), points=POINTS)
    assert model.degrees == (0, 0)
    assert float(model(0.5, 0.5)) == pytest.approx(constant)


@pytest.mark.parametrize("count", [2, 3, 4, 7])
def test_a_handful_of_rows_gives_a_warning_and_no_confidence(count):
    with pytest.warns(jl.FitWarning):
        model, report = jl.fit(np.sin(9 * VALUES[:count]), points=POINTS[:count])
    assert np.isfinite(model(*POINTS[0]))
    assert not report.converged


def test_rows_with_nan_are_left_out():
    points, values = POINTS.copy(), VALUES.copy()
    points[3, 1], values[5], values[6] = np.nan, np.nan, np.inf
    with pytest.warns(jl.FitWarning, match="3 NaN"):
        model, report = jl.fit(values, points=points)
    assert report.samples == 37
    np.testing.assert_allclose(model(*POINTS.T), VALUES, atol=1e-12)


@inaccurate
@pytest.mark.parametrize(
    ("last", "message"),
    [(2 * POINTS[:, :1] + 1, "plane: x1, x3 are"), (POINTS @ [[1], [3]], "plane: x1, x2, x3")],
)
def test_points_on_a_plane(last, message):
    with pytest.warns(jl.FitWarning, match=message):
        model, _ = jl.fit(VALUES, points=np.hstack([POINTS, last]))
    np.testing.assert_allclose(model(*POINTS.T, last[:, 0]), VALUES, atol=1e-6)


@inaccurate
def test_points_on_a_line():
    with pytest.warns(jl.FitWarning, match="on a line"):
        jl.fit(VALUES, points=POINTS[:, :1] * [1, -2])


@pytest.mark.parametrize(
    ("values", "options", "error", "message"),
    [
        (VALUES, {"points": POINTS.T}, ValueError, "transposed"),
        (VALUES[:30], {}, ValueError, "lengths differ"),
        (np.ones((3, 40)), {}, ValueError, "along its first axis"),
        (VALUES, {"points": {"a": POINTS[:, 0], "b": POINTS[1:, 1]}}, ValueError, "'b'.* 39 rows"),
        (VALUES, {"points": {"a": ["low"] * 40}}, TypeError, "Column 'a'"),
        (VALUES, {"points": np.ones((40, 2, 2))}, ValueError, "one column per variable"),
        (VALUES, {"points": np.ones((40, 2))}, ValueError, "one distinct point"),
        (VALUES, {"points": COLUMNS, "names": ("b", "a")}, ValueError, "`names`"),
        (VALUES * np.nan, {}, ValueError, "NaN"),
        (VALUES, {"grid": [POINTS[:, 0]]}, ValueError, "only one of"),
        (VALUES, {"algorithm": "direct"}, ValueError, "`algorithm`"),
        (VALUES, {"weights": "full"}, ValueError, "`weights`"),
        (VALUES, {"max_samples": 100}, ValueError, "`max_samples`"),
        (VALUES, {"conjugate": True}, ValueError, "complex first variable"),
        (VALUES, {"points": POINTS.round(), "degrees": 2}, ValueError, "Too few points"),
        (np.sin, {}, TypeError, "`bounds`"),
    ],
)
def test_bad_input_names_the_cause(values, options, error, message):
    with pytest.raises(error, match=message):
        jl.fit(values, **{"points": POINTS, **options})


@pytest.mark.parametrize("relative_to", ["value", "array"])
def test_sizes_weigh_the_rows(relative_to):
    generator = np.random.default_rng(0)
    s, fine = 1j * 10 ** generator.uniform(0, 5, 200), 1j * np.logspace(0.1, 4.9, 500)

    def low_pass(s):
        return 1 / ((1 + s / 10) * (1 + s / 1e3))

    values = low_pass(s) * (1 + 1e-5 * generator.standard_normal(200))
    sizes = np.abs(values) if relative_to == "array" else relative_to
    model, report = jl.fit(values, points=s, relative_to=sizes)
    assert np.abs(np.asarray(model(fine)) / low_pass(fine) - 1).max() < 1e-4
    assert 1e-5 < report.error < 1e-3


def test_named_outputs_and_the_box():
    x, y = np.random.default_rng(0).random((2, 60))
    model, _ = jl.fit({"sum": x + y, "ratio": x / (1 + y)}, points={"x": x, "y": y})
    assert model(x=0.5, y=0.25) == pytest.approx({"sum": 0.75, "ratio": 0.4})
    assert model.bounds == ((x.min(), x.max()), (y.min(), y.max()))

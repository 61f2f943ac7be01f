import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper import THREE, TWO
from truth import (
    exact_model,
    random_points,
    random_rational,
    ratio,
    relative_error,
    smooth,
    tableau,
)

import jloewner as jl
from bench.functions import TWENTY_DEGREES, chain, interlaced_points, twenty
from jloewner._solvers import decoupled


def normalised(weights):
    return np.asarray(weights) / np.asarray(weights).ravel()[-1]


@pytest.mark.parametrize(
    ("degrees", "dtype", "output"),
    [
        ((3,), complex, ()),
        ((2, 3), float, (2,)),
        ((1, 2, 0), complex, (2, 3)),
        ((6, 1, 2), float, ()),
    ],
)
def test_decoupled_and_full_weights_match_the_formula(degrees, dtype, output):
    right, left = interlaced_points(degrees, -1, 1)
    for seed in range(3):
        parts = random_rational(degrees, seed, dtype, output)
        expected = normalised(exact_model(*parts, right).weights)
        for weights in ("decoupled", "full"):
            model, report = jl.interpolate(
                tableau(ratio(*parts), right, left), right, left, weights
            )
            assert_allclose(normalised(model.weights), expected, rtol=1e-6)
            assert model.values.shape == expected.shape + output
            assert report.converged


@pytest.mark.parametrize("from_function", [True, False])
def test_streaming_gives_the_same_weights(monkeypatch, from_function):
    monkeypatch.setitem(decoupled._TILE_ENTRIES, "cpu", 150)

    def denominator(a, b, c, d, e):
        return 2 + a * b + c * c * e + d * d * a + e * c

    def numerator(a, b, c, d, e):
        return (jnp if isinstance(a, jax.Array) else np).stack(
            [a * e - b + c * d, d * d + b * c], -1
        )

    def function(*point):
        return numerator(*point) / denominator(*point)[..., None]

    right, left = interlaced_points((1, 1, 2, 2, 1))
    model, report = jl.interpolate(
        function if from_function else tableau(function, right, left), right, left
    )
    expected = exact_model(numerator, denominator, right)
    assert_allclose(normalised(model.weights), normalised(expected.weights), rtol=1e-8)
    assert_allclose(model.values, expected.values, rtol=1e-14)
    assert report.converged


def test_twenty_variables():
    axes = [np.linspace(1, 2, 2 * degree + 2) for degree in TWENTY_DEGREES]
    model, report = jl.interpolate(twenty, [a[::2] for a in axes], [a[1::2] for a in axes])
    assert model.weights.size == 17_301_504
    assert report.converged
    assert relative_error(model, twenty, random_points([(1, 2)] * 20, 100)) < 1e-8


def test_working_memory_and_program_do_not_grow_with_the_fibres():
    def compiled(count):
        right, left = interlaced_points((2,) * 2 + (1,) * 14 + (1,) * count)
        return jax.jit(lambda: jl.interpolate(lambda *x: 1 / sum(x), right, left)).lower().compile()

    small, large = (compiled(count).memory_analysis() for count in (5, 8))
    assert large.output_size_in_bytes > 7.9 * small.output_size_in_bytes
    assert large.temp_size_in_bytes < 1.5 * small.temp_size_in_bytes


def test_separable_weights_fit_smooth_data():
    right, left = interlaced_points((12, 12), -1, 1)
    model, report = jl.interpolate(smooth, right, left, "separable")
    error = relative_error(model, smooth, random_points([(-1, 1)] * 2))
    assert error < 1e-9
    assert error < 100 * report.error
    assert report.converged


@pytest.mark.parametrize("example", [TWO, THREE])
def test_float32(example):
    points = random_points([(min(axis), max(axis)) for axis in example.right])
    with jax.enable_x64(False):
        model, report = jl.interpolate(example.function, example.right, example.left)
        assert model.dtype == np.float32
        assert relative_error(model, example.function, points) < 1e-4
        assert report.converged


@pytest.mark.parametrize(
    ("function", "right", "left", "status"),
    [
        (lambda x, y: x * y, [[0, 1], [0, 1]], [[-1, 2], [-1, 2]], "DEGENERATE_FIBRE"),
        (lambda x, y: 1 + x * y, [[1e-13, 1], [0, 1]], [[-1, 2], [-1, 2]], "DEGENERATE_FIBRE"),
        (lambda x: 1 / (x + 3), [[0, 1, 2]], [[0.5, 1.5, 2.5]], "DEGENERATE_FIBRE"),
        (lambda x, y: 1 + y + (x > 0.9), [[0, 1], [0, 1]], [[0.3, 0.6], [2, 3]], "ZERO_ANCHOR"),
        (lambda x, y: 1 / (x - y), [[0, 1], [0, 2]], [[3, 4], [5, 6]], "NOT_FINITE"),
        (lambda x, y: jnp.cos(5 * x * y), [[1, 2], [1, 2]], [[3, 4], [3, 4]], "INACCURATE"),
    ],
)
@pytest.mark.standard_promotion
def test_status_names_the_fault(function, right, left, status):
    _, report = jl.interpolate(function, right, left)
    assert report.status is jl.Status[status]
    assert not report.converged
    # `fit` can end as INACCURATE too, so that message must not send its caller to `fit`.
    assert ("jl.fit" in report.status.message) == (status != "INACCURATE")


@pytest.mark.parametrize(
    ("values", "right", "left", "message"),
    [
        (np.ones((4, 3)), [[0, 1], [0, 1]], [[2, 3], [2, 3]], "3 entries along axis 1.*x2 has 4"),
        (np.ones(4), [[0, 1], [0, 1]], [[2, 3], [2, 3]], "no axis for variable x2"),
        (np.ones((4, 4)), [[0, 1], [0, np.nan]], [[2, 3], [2, 3]], r"right\[1\].*x2.*NaN"),
        (np.ones((4, 4)), [[0, 1], [0, 1]], [[2, 3], [1, 3]], "overlap in variable x2"),
        (np.ones((4, 4)), [[0, 0], [0, 1]], [[2, 3], [2, 3]], "repeats 0.0 in variable x1"),
        (np.ones((4, 4)), [[0, 1], [0, 1, 2]], [[2, 3], [3]], "Too few points.*x2"),
        (np.ones((4, 4)), [[0, 1], [0, 1]], [[2, 3]], "`right` has 2 variables"),
        (np.ones(4), [0, 1], [2, 3], r"for one variable, `\[x\]`"),
    ],
)
def test_bad_input(values, right, left, message):
    with pytest.raises(ValueError, match=message):
        jl.interpolate(values, right, left)


@pytest.mark.parametrize("weights", ["decoupled", "separable", "full"])
def test_too_large_is_refused(weights):
    with pytest.raises(MemoryError, match=r"needs \d.* [TP]B.*tensor-train"):
        jl.interpolate(chain, *interlaced_points((2,) * 28), weights)


def test_a_changed_global_is_not_served_from_a_cache():
    state = {"shift": 3.0, "table": np.array([1.0, 2.0])}

    def function(x):
        return jax.jit(lambda: jnp.sum(state["table"]))() / (x + state["shift"])

    for shift, table in [(3.0, [1.0, 2.0]), (4.0, [1.0, 2.0]), (4.0, [1.0, 5.0])]:
        state.update(shift=shift, table=np.array(table))
        model, _ = jl.interpolate(function, [[0, 1]], [[2, 3]])
        assert_allclose(model(0.5), sum(table) / (0.5 + shift))


def test_untraceable_function_points_to_black_box():
    with pytest.raises(TypeError, match="BlackBox"):
        jl.interpolate(lambda x: np.exp(x), [[0, 1]], [[2, 3]])

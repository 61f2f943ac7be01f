"""Plain Python functions, and outputs that come as dicts or tuples."""

import concurrent.futures
import math
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import sample

import jloewner as jl

BOX = [(0, 1), (1, 2)]
GRID = [np.linspace(0, 1, 9), np.linspace(1, 2, 8)]


def named(x, y):
    return {"lift": x / y, "drag": {"parts": (x, 1e6 * y), 0: x * y}}


def on_arrays(x, y):
    return {"lift": x / y, "drag": {"parts": np.stack([x, 1e6 * y], axis=-1), 0: x * y}}


def assert_named(result, x, y):
    expected = on_arrays(*np.broadcast_arrays(x, y))
    assert (list(result), list(result["drag"])) == (["lift", "drag"], ["parts", 0])
    assert_allclose(result["lift"], expected["lift"], rtol=1e-9, strict=True)
    for key, values in expected["drag"].items():
        assert_allclose(result["drag"][key], values, rtol=1e-9, strict=True)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: jl.fit(named, bounds=BOX),
        lambda: jl.fit(jl.BlackBox.pointwise(named), bounds=BOX),
        lambda: jl.fit(jl.BlackBox(lambda points: named(*points.T)), GRID),
        lambda: jl.fit(sample(on_arrays, GRID), GRID),
        lambda: jl.interpolate(named, [[0.0, 1.0], [1.0, 1.6, 2.0]], [[0.3, 0.7], [1.2, 1.4, 1.8]]),
    ],
    ids=["function", "pointwise", "black box", "arrays", "interpolate"],
)
def test_the_model_returns_the_same_dict(fit, tmp_path):
    model, _ = fit()
    jl.save(tmp_path / "model", model)
    x, y = np.array([0.2, 0.4, 0.9]), np.array([1.1, 1.7])
    assert_named(model(x, 1.5), x, 1.5)
    assert_named(jl.load(tmp_path / "model").on_grid([x, y]), x[:, None], y)
    assert_allclose(jax.grad(lambda y: model(0.3, y)["lift"])(1.5), -0.3 / 1.5**2)
    assert "{lift, drag.parts (2,), drag.0}" in repr(model)


def test_a_real_entry_beside_a_complex_one_stays_real():
    x = GRID[0]
    model, _ = jl.fit({"gain": 1 / (1j + x), "mass": 2 * x}, [x])
    assert (model(0.3)["gain"].dtype, model(0.3)["mass"].dtype) == (complex, float)
    assert_allclose(model(0.3j)["mass"], 0.6j, atol=1e-9)


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ({"a": np.ones(9), "b": np.ones(8)}, ValueError, r"\['b'\] has shape \(8,\)"),
        ({"a": np.ones(9), "b": {}}, ValueError, r"\['b'\] is an empty dict"),
        ({"a": ["text"] * 9}, TypeError, r"\['a'\] must hold numbers"),
        ({(1, 2): np.ones(9)}, TypeError, "keys must be"),
        (lambda x: (x, jnp.ones(2)), ValueError, "Use a dict"),
        (lambda x: None, TypeError, "got None"),
        (jl.BlackBox.pointwise(lambda x: {"a" if x < 0.5 else "b": x}), ValueError, "changed from"),
        (jl.BlackBox.pointwise(lambda p: p[0]), TypeError, r"lambda \*x: f\(np.array\(x\)\)"),
    ],
)
def test_outputs_that_make_no_array(values, error, message):
    with pytest.raises(error, match=message):
        jl.fit(values, GRID[:1])


@pytest.mark.parametrize("kind", [tuple, list])
def test_a_batch_of_a_tuple_is_a_vector(kind):
    box = jl.BlackBox(lambda p: kind([p[:, 0], p[:, 1] ** 2]), batch_size=3)
    points = np.arange(10.0).reshape(5, 2)
    # The second batch has as many points as there are outputs.
    assert_allclose(box._sample(points), points ** [1, 2])
    by_rows = jl.BlackBox(lambda p: kind((x, y * y) for x, y in p), batch_size=3)
    assert_allclose(by_rows._sample(points), points ** [1, 2])


def test_pointwise_gets_python_numbers_once_each():
    calls = []

    def response(s, k):
        calls.append((s, k))
        return 1 / (s + math.sqrt(k) ** 2)

    box = jl.BlackBox.pointwise(response)
    model, _ = jl.fit(box, bounds=[(0.1j, 2j), (1, 2)], tol=1e-8)
    assert {(type(s), type(k)) for s, k in calls} == {(complex, float)}
    assert len(calls) == len(set(calls)) == len(box.points)
    assert_allclose(model(1j, 1.5), 1 / (1j + 1.5), rtol=1e-7)


def test_an_executor_runs_calls_side_by_side():
    together = threading.Barrier(3, timeout=20)

    def simulate(x):
        together.wait()
        return math.nan if x == 0 else {"square": x * x}

    points = np.arange(6.0)[:, None]
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        box = jl.BlackBox.pointwise(simulate, pool)
        box._sample(points)
    assert_allclose(box.values["square"], [np.nan, 1, 4, 9, 16, 25])


@pytest.mark.parametrize("has_executor", [False, True])
def test_a_crash_keeps_the_points_that_were_finished(has_executor):
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) == 6:
            raise RuntimeError("licence lost")
        return 1 / (1 + x)

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        box = jl.BlackBox.pointwise(simulate, pool if has_executor else None)
        with pytest.raises(RuntimeError, match="licence lost") as caught:
            jl.fit(box, bounds=[(0, 1)])
        assert f"simulate({calls[5]})" in caught.value.__notes__[0]
        assert box.points[:5, 0].tolist() == calls[:5]
        assert_allclose(jl.fit(box, bounds=[(0, 1)]).model(0.25), 0.8)
    assert not set(calls[:5]) & set(calls[5:])


def test_a_box_of_the_wrong_kind_is_shown_its_line():
    with pytest.raises(TypeError, match=r"`jl.BlackBox.pointwise\(named\)`"):
        jl.BlackBox(named)
    with pytest.raises(TypeError, match=r"`jl.BlackBox.pointwise\(sin\)`"):
        jl.fit(jl.BlackBox(math.sin), bounds=[(0, 1)])

"""`fit` and JAX's settings: precision, the device, compiled steps and meshes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from several import devices, mesh_of
from truth import random_points, relative_error

import jloewner as jl
from jloewner._kernels.placement import enable_x64

pytestmark = pytest.mark.standard_promotion


def with_random_numbers(x):
    return jnp.sum(jax.random.normal(jax.random.key(0), (3,)) * jnp.stack([1 + 0 * x, x, x * x]))


def with_a_loop(x):
    return jax.lax.fori_loop(0, 3, lambda _, carry: carry * x + 1, jnp.float32(0))


def with_a_convolution(x):
    signal = (x + jnp.arange(4.0)).reshape(1, 1, 4)
    return jax.lax.conv(signal, np.ones((1, 1, 2), "f4"), (1,), "VALID").ravel()


def with_the_precision(x):
    return x + jnp.log2(jnp.finfo(x.dtype).eps)


@pytest.mark.parametrize(
    "function", [with_random_numbers, with_a_loop, with_a_convolution, with_the_precision]
)
def test_the_function_fitted_is_the_one_that_the_user_calls(function):
    with enable_x64(False):
        model, _ = jl.fit(function, bounds=(0, 1))
        x = jnp.linspace(0, 1, 50)
        np.testing.assert_allclose(model(x), jax.vmap(function)(x), atol=2e-5)


def test_single_precision_takes_no_more_samples():
    def function(*x):
        return 1 / (1 + sum(value * value for value in x))

    double = jl.fit(function, bounds=[(0, 1)] * 25).report
    with enable_x64(False):
        model, report = jl.fit(function, bounds=[(0, 1)] * 25)
        assert relative_error(model, function, random_points([(0, 1)] * 25)) < 1e-5
    assert report.samples < 3 * double.samples


def test_a_tpu_is_not_credited_with_double_precision(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(ValueError, match=r"float32 cannot resolve\. Fit on a CPU or GPU"):
        jl.fit(lambda x: jnp.sin(x - 1e7), bounds=[(1e7, 1e7 + 1)])
    model, report = jl.fit(jnp.exp, bounds=(0, 1))
    assert model.dtype == np.float32
    assert report.error > relative_error(model, np.exp, random_points([(0, 1)])) / 10 > 1e-9


@pytest.mark.parametrize("chosen_by", ["default", "input"])
def test_the_model_is_on_the_chosen_device(chosen_by):
    x, device = np.linspace(0, 1, 9), devices(3)[2]
    if chosen_by == "input":
        model, _ = jl.fit(jax.device_put(1 / (1 + x), device), [x])
    else:
        with jax.default_device(device):
            model, _ = jl.fit(lambda x: 1 / (1 + x), [x])
    assert {each for leaf in jax.tree.leaves(model) for each in leaf.devices()} == {device}


def resonance(s, p):
    return (2 + p) ** 2 / (s * s + 0.1 * (2 + p) * s + (2 + p) ** 2)


def ridge(*x):
    return jnp.sqrt(1 + sum(x))


def test_a_large_train_repeats_no_call_that_the_user_could_see():
    seen = []

    def record(point):
        seen.extend(map(tuple, point.reshape(-1, 4).tolist()))
        return np.sqrt(1 + point.sum(axis=-1))

    box = jl.BlackBox(record)
    _, report = jl.fit(box, bounds=[(0, 1)] * 4, tol=1e-5, weights="tensor-train")
    assert len(set(seen)) == len(seen) == report.samples


def test_fibres_in_bulk_fill_their_gaps():

    def failing(*x):
        return jnp.where(sum(x) == 0, jnp.nan, ridge(*x))

    with pytest.warns(jl.FitWarning, match="left out"):
        model, _ = jl.fit(failing, bounds=[(0, 1)] * 4, tol=1e-5, weights="tensor-train")
    assert relative_error(model, ridge, random_points([(0, 1)] * 4)) < 1e-5


@pytest.mark.parametrize("weights", ["separable", "full"])
def test_weights_in_parts_equal_those_of_one_device(weights):
    right, left = [[0, 0.5, 1], [0, 0.4, 0.7, 1], [0, 1]], [[0.2, 0.8], [0.1, 0.5, 0.9], [0.3]]
    mesh = mesh_of((4,), ("devices",))

    @functools.partial(jax.jit, static_argnums=1)
    def value(rate, mesh):
        def function(x, y, z):
            return jnp.stack([jnp.exp(rate * x * y + z), 100 * jnp.cos(x + y * z)])

        return jl.interpolate(function, right, left, weights, mesh=mesh).model(0.3, 0.2, 0.6)[0]

    assert "manual_computation" in jax.jit(lambda rate: value(rate, mesh)).lower(0.5).as_text()
    np.testing.assert_allclose(value(0.5, mesh), value(0.5, None), rtol=1e-9)
    np.testing.assert_allclose(jax.grad(value)(0.5, mesh), jax.grad(value)(0.5, None), rtol=1e-6)


def test_a_long_function_compiles_and_keeps_to_its_budget():
    weights = np.random.default_rng(0).random(700)
    count = 300
    with pytest.warns(jl.FitWarning):
        _, report = jl.fit(
            lambda *x: 1 / (1 + sum(w * v * v for w, v in zip(weights, x, strict=True))),
            [[0.0, 0.5, 1.0]] * len(weights),
            max_samples=count,
        )
    assert 0 < report.samples <= count


def test_a_jax_array_with_real_work_runs_compiled(caplog):
    x, y = np.linspace(0, 1, 203), np.linspace(1, 2, 197)
    values = np.log(x[:, None] + y)
    with jax.log_compiles():
        model, report = jl.fit(jnp.asarray(values), [x, y])
    assert any("_largest_error" in record.getMessage() for record in caplog.records)
    assert abs(model(0.3, 1.5) - np.log(1.8)) < 1e-11 and report.error < 1e-9

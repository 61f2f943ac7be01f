"""Poles, zeros and residues under JAX's transformations, where they stay on the device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jloewner as jl

S, K = 1j * np.geomspace(0.1, 10, 40), np.linspace(1, 4, 9)


def oscillator():
    values = (S[:, None] + K) / (S[:, None] ** 2 + 0.2 * S[:, None] + K)
    return jl.fit(values, [S, K], conjugate=True).model


def upper_pole(k):
    return -0.1 + 1j * jnp.sqrt(k - 0.01).astype(complex)


@pytest.mark.parametrize("function", [jl.poles, jl.zeros, jl.residues])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_they_lower_without_a_call_to_the_host(function, platform):
    with jax.enable_x64(False):
        batched = jax.jit(jax.vmap(function, (None, 0)))
        text = batched.trace(oscillator(), jnp.ones(5)).lower(lowering_platforms=(platform,))
    assert "custom_call" not in text.as_text()


@pytest.mark.parametrize(("has_x64", "rtol"), [(True, 1e-9), (False, 1e-4)])
def test_a_batch_of_poles_and_their_slopes_are_the_closed_form(has_x64, rtol):
    with jax.enable_x64(has_x64):
        model, k = oscillator(), jnp.linspace(1.1, 3.9, 7)
        frequency = jax.value_and_grad(lambda k: jl.poles(model, k).imag.max())
        found, slopes = jax.jit(jax.vmap(frequency))(k)
        assert_allclose(found, upper_pole(k).imag, rtol=rtol)
        assert_allclose(slopes, 0.5 / upper_pole(k).imag, rtol=10 * rtol)


def test_traced_zeros_and_residues_are_the_closed_form():
    model, k = oscillator(), jnp.linspace(1.1, 3.9, 7)
    poles, zeros, residues = (
        np.asarray(jax.jit(jax.vmap(lambda k, f=f: f(model, k)))(k))
        for f in (jl.poles, jl.zeros, jl.residues)
    )
    assert_allclose(zeros[:, 0], -np.asarray(k), rtol=1e-8)
    assert_allclose(residues, (poles + np.asarray(k)[:, None]) / (2 * poles + 0.2), rtol=1e-8)


def test_roots_keep_double_precision_under_any_nesting_with_x64_off():
    with jax.enable_x64(False):
        # Eight poles this far from the nodes would lose all their digits in float32.
        nodes = np.linspace(-1, 1, 9)
        weights = np.poly(-np.arange(2.0, 10))
        weights = np.polyval(weights, nodes) / (nodes[:, None] - nodes + np.eye(9)).prod(axis=1)
        model = jl.DenseModel([nodes], weights, np.ones(9))
        models = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), model)
        expected = jl.poles(model)
        for batched in (
            jax.vmap(jax.jit(jl.poles)),
            jax.jit(jax.vmap(jax.checkpoint(jl.poles))),
            jax.disable_jit()(jax.vmap(jl.poles)),
        ):
            assert_allclose(batched(models), np.stack([expected, expected]), rtol=1e-5)

"""`interpolate` inside JAX programs, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import random_rational, ratio, smooth, tableau

import jloewner as jl
from bench.functions import interlaced_points
from jloewner._solvers import decoupled

RIGHT, LEFT = interlaced_points((2, 1), -1, 1)


@pytest.mark.parametrize("weights", ["decoupled", "separable", "full"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_derivatives_in_the_samples(weights, dtype):
    # The added term is not rational, so the null vectors are least-squares ones.
    samples = tableau(ratio(*random_rational((2, 1), 0, dtype)), RIGHT, LEFT)
    samples += 0.01 * tableau(smooth, RIGHT, LEFT)
    real, imaginary = np.random.default_rng(0).standard_normal((2, *samples.shape))
    direction = real + 1j * imaginary if dtype is complex else real

    def loss(samples):
        return jnp.abs(jl.interpolate(samples, RIGHT, LEFT, weights).model(0.3, -0.2) + 1) ** 2

    @jax.jit
    def derivatives(samples):
        value, forward = jax.jvp(loss, (samples,), (direction,))
        return value, forward, jnp.sum(jax.grad(loss)(samples) * direction).real

    with jax.debug_nans(True):
        _, forward, reverse = derivatives(samples)
    ahead, behind = (derivatives(samples + step * direction)[0] for step in (1e-7, -1e-7))
    assert_allclose([forward, reverse], (ahead - behind) / 2e-7, rtol=1e-5)


@pytest.mark.parametrize(
    ("weights", "tile"), [("decoupled", 12), ("full", None), ("separable", None)]
)
def test_derivatives_in_what_the_function_closes_over(monkeypatch, weights, tile):
    if tile:
        monkeypatch.setitem(decoupled._TILE_ENTRIES, "cpu", tile)
    left = [LEFT[0], np.append(LEFT[1], 0.1)]

    def function(a, x, y):
        return (a * x * x + y + 1) / ((a + x) * (2 * a + y))

    def surrogate(a):
        return jl.interpolate(lambda x, y: function(a, x, y), RIGHT, left, weights).model(0.3, 0.4)

    expected = jax.grad(function)(3.0, 0.3, 0.4)
    both = jax.jit(lambda a: (jax.grad(surrogate)(a), jax.jacfwd(surrogate)(a)))
    assert_allclose(both(3.0), [expected] * 2, rtol=1e-9)


@pytest.mark.parametrize("weights", ["decoupled", "separable", "full"])
def test_vmap_over_data_sets(weights):
    functions = [lambda x, y, c=c: (x * x + y + 3) / ((c + x) * (c + y)) for c in (2, 3)]
    stack = np.stack([*(tableau(f, RIGHT, LEFT) for f in functions), np.ones((6, 4))])
    models, reports = jax.vmap(lambda data: jl.interpolate(data, RIGHT, LEFT, weights))(stack)
    actual = jax.vmap(lambda model: model(0.3, 0.4))(models)
    assert_allclose(actual[:2], [f(0.3, 0.4) for f in functions])
    assert reports.converged.tolist() == [True, True, False]
    assert reports.status[2] == jl.Status.DEGENERATE_FIBRE


def test_points_may_be_traced():
    model, report = jax.jit(lambda r, m: jl.interpolate(lambda x, y: x * x / (3 + y), r, m))(
        RIGHT, LEFT
    )
    assert_allclose(model(0.5, 1.0), 1 / 16)
    assert report.error < 1e-12

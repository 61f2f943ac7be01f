"""A node of zero weight is no part of the function, and no conversion sees it."""

import jax
import numpy as np
import pytest
from modal import transfer
from numpy.testing import assert_allclose
from truth import exact_model

import jloewner as jl

S = np.array([0.3j, 2j, 0.7])


def function(s, p):
    return (s + 3) / ((s + 1) * (s + 2 * p) * 4)


@pytest.fixture(scope="module", params=["dense", "train"])
def model(request):
    """The unused nodes are 0.7, where it would be an unstable pole, and 1.5."""
    used = exact_model(
        lambda s, p: s + 3 + 0 * p, lambda s, p: (s + 1) * (s + 2 * p) * 4, [[0.0, 1, 2], [1.0, 2]]
    )
    weights, values = (np.pad(x, [(1, 0), (0, 1)]) for x in (used.weights, used.values))
    dense = jl.DenseModel([[0.7, 0, 1, 2], [1, 2, 1.5]], weights, values)
    return dense if request.param == "dense" else dense.to_tensor_train()


def test_evaluation(model):
    assert_allclose(model(S, 1.5), function(S, 1.5))
    assert_allclose(model.on_grid([S, [1.5]])[:, 0], function(S, 1.5))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_poles_zeros_and_residues(model, transform):
    assert_allclose(transform(jl.poles)(model, 1.5), [-3, -1, np.inf])
    assert_allclose(transform(jl.zeros)(model, 1.25), [-3, np.inf, np.inf])
    assert_allclose(transform(jl.residues)(model, 1.25), [-1 / 12, 1 / 3, 0], atol=1e-12)


@pytest.mark.parametrize("standard", [False, True])
def test_state_space(model, standard):
    def convert(model):
        return jl.state_space(model, 1.5, standard=standard)

    assert len(convert(model).A) == 3 - standard
    for system in (convert(model), jax.jit(convert)(model)):
        assert_allclose(transfer(system, S).ravel(), function(S, 1.5))


def test_forms_in_all_variables(model):
    assert jl.realize(model).size == 6
    for form in (jl.realize(model), jl.decouple(model)):
        assert_allclose(form(S, 1.5), function(S, 1.5))
    assert_allclose(jl.monomials(model).denominator, [[0, 1], [0.5, 1], [0.5, 0]], atol=1e-12)


def test_stability_and_passivity(model):
    assert_allclose(jl.stability(model, (1, 2)).margin, 1)
    assert_allclose(jl.passivity(model, (1, 2)).margin, 1 - function(0, 1))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_constant_has_no_poles(transform):
    model = jl.DenseModel([[0.0]], [1.0], [0.5])
    for convert in (jl.poles, jl.zeros, jl.residues):
        assert transform(convert)(model).shape == (0,)
    assert jl.stability(model).margin == np.inf and jl.passivity(model).margin == 0.5

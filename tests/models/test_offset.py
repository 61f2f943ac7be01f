"""A model that keeps an offset apart still describes the whole function."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import exact_model

import jloewner as jl
from jloewner._models.compressed import CompressedModel
from jloewner._models.sharded import shard
from jloewner._models.trial import shifted

OFFSET, BASIS = np.array([100.0, -7.0]), np.array([[1.0, 2.0]])


def function(s, k):
    return OFFSET + BASIS[0] / np.asarray(s * s + s + k)[..., None]


@pytest.fixture(scope="module", params=["dense", "train", "basis", "train-basis", "sharded"])
def model(request):
    sizes = np.ones(1) if "basis" in request.param else BASIS[0]
    part = exact_model(
        lambda s, k: (0 * s * k + 1)[..., None] * sizes,
        lambda s, k: s * s + s + k,
        [[-1j, 0, 1j], [2.0, 3.0]],
        conjugate=True,
    )
    part = part.to_tensor_train() if "train" in request.param else part
    part = CompressedModel(part, BASIS) if "basis" in request.param else part
    if request.param == "sharded":
        part = shard(part, jax.sharding.Mesh(np.array(jax.devices()), "devices"))
    return shifted(part, OFFSET)._described(covered=[[0.1j, 2j], [2, 3]], accuracy=1e-9)


def test_values_and_forms(model, tmp_path):
    s, k = 1j * np.linspace(0.1, 2, 7), np.array([2.2, 2.9])
    jl.save(tmp_path / "model.npz", model)
    copies = jl.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))
    for form in (model, model.to_dense(), model.to_tensor_train(), *copies):
        assert_allclose(form(s[:, None], k), function(s[:, None], k), rtol=1e-12)
        assert form._accuracy == 1e-9
    assert_allclose(model.on_grid([s, k]), function(s[:, None], k), rtol=1e-12)
    assert_allclose(model.values, function(*np.ix_(*model.nodes)), rtol=1e-12)
    assert eqx.filter(model, model.trainable).offset is model.offset
    assert "degrees" in repr(model)


def test_as_a_system(model):
    poles = np.asarray(jl.poles(model, 2.5))
    assert_allclose(np.sort_complex(poles.round(9)), [-0.5 - 1.5j, -0.5 + 1.5j])
    assert_allclose(jl.residues(model, 2.5), BASIS / (2 * poles[:, None] + 1))
    assert_allclose(np.prod(jl.zeros(model, 2.5), axis=-1), 2.5 + BASIS[0] / OFFSET)
    E, A, B, C, D = map(np.asarray, jl.state_space(model, 2.5, minimal=True))
    assert_allclose((C @ np.linalg.solve(0.7j * E - A, B) + D)[:, 0], function(0.7j, 2.5))
    assert_allclose(jl.realize(model)(0.7j, 2.5), function(0.7j, 2.5))
    above, below = jl.monomials(model)
    assert_allclose(above[2, 0] / below[2, 0], OFFSET)


def test_the_derivative_keeps_its_digits_in_float32():
    x = np.linspace(0, 5, 60)
    with jax.enable_x64(False):
        model = shifted(jl.fit(np.sin(x), [x]).model, np.array(101325.0))
        assert model.dtype == np.float32
        assert_allclose(model(x), 101325 + np.sin(x), atol=0.01, rtol=0)
        assert_allclose(jax.vmap(jax.grad(model))(x), np.cos(x), atol=1e-3)

"""A model stored as coefficients in a basis does what any model does."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import exact_model

import jloewner as jl
from jloewner._models.compressed import CompressedModel

BASIS = np.random.default_rng(0).standard_normal((2, 5, 4))


def field(s, k):
    s, k = (np.asarray(x)[..., None, None] for x in (s, k))
    return (BASIS[0] + s * BASIS[1]) / (s * s + s + k)


@pytest.fixture(scope="module", params=["dense", "tensor-train"])
def model(request):
    inner = exact_model(
        lambda s, k: np.stack(np.broadcast_arrays(1 + 0 * k, s), axis=-1),
        lambda s, k: s * s + s + k,
        [[-1j, 0, 1j], [2.0, 3.0]],
        names=["s", "k"],
        conjugate=True,
    )
    inner = inner if request.param == "dense" else inner.to_tensor_train()
    return CompressedModel(inner, BASIS)._described(covered=[[0.1j, 2j], [2, 3]], accuracy=1e-9)


def test_values_and_derivatives(model):
    s, k = 1j * np.linspace(0.1, 2, 7), np.array([2.2, 2.9])
    assert_allclose(model(s[:, None], k=k), field(s[:, None], k))
    assert_allclose(model.on_grid([s, k]), field(s[:, None], k))
    slope = jax.jit(jax.jacfwd(lambda k, model: model(0.5j, k)))(2.5, model)
    assert_allclose(slope, -field(0.5j, 2.5) / (0.5j - 0.25 + 2.5))


def test_other_forms(model):
    assert (model.degrees, model.output_shape, model.weights.shape) == ((2, 1), (5, 4), (3, 2))
    assert_allclose(model.values, field(*np.ix_(*model.nodes)))
    assert model.size < model.to_dense().size
    for other in (model.to_dense(), model.to_tensor_train()):
        assert_allclose(other(0.5j, 2.5), field(0.5j, 2.5))
        assert (other.bounds, other._accuracy) == (((0.1j, 2j), (2, 3)), 1e-9)
    assert "2 vectors" in repr(model)


def test_as_a_system(model):
    assert_allclose(np.sort_complex(jl.poles(model, 2.5).round(9)), [-0.5 - 1.5j, -0.5 + 1.5j])
    E, A, B, C, D = map(np.asarray, jl.state_space(model, 2.5))
    assert np.isrealobj(A)
    assert_allclose(C @ np.linalg.solve(0.7j * E - A, B) + D, field(0.7j, 2.5))


def test_files_and_fine_tuning(model, tmp_path):
    jl.save(tmp_path / "field.npz", model)
    assert eqx.tree_equal(jl.load(tmp_path / "field.npz"), model, typematch=True)
    tuned, frozen = eqx.partition(model, model.trainable)
    assert frozen.basis is None
    assert tuned.nodes == (None, None)
    assert tuned.basis is model.basis


def test_a_basis_that_does_not_fit(model):
    with pytest.raises(ValueError, match="one row per coefficient"):
        CompressedModel(model.inner, BASIS[:1])
    with pytest.raises(ValueError, match="must be real"):
        CompressedModel(model.inner, 1j * BASIS)

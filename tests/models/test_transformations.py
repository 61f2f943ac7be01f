"""Every form of model under JAX's less common transformations, against the plain function."""

import gc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.jet import jet
from numpy.testing import assert_allclose
from truth import exact_model

import jloewner as jl
from jloewner._models import packed
from jloewner._models.compressed import CompressedModel

NODES = [[0.0, 0.5, 1.0], [-1.0, 0.25]]


def function(x, y):
    return (x * x + y) / (4 + x * y)


def dense():
    return exact_model(lambda x, y: x * x + y, lambda x, y: 4 + x * y, NODES)


def product_train(count, shift=2.0):
    """`prod((shift + x) / (shift + x + c))`, each variable with its own `c` and node count."""
    offsets = np.linspace(-1, 2, count) / count
    nodes = [np.linspace(0, 1, 2 + at % 3) for at in range(count)]
    weights = [1 / (x[:, None] - x + np.eye(len(x))).prod(axis=1) for x in nodes]
    below = [w * (shift + x + c) for w, x, c in zip(weights, nodes, offsets, strict=True)]
    above = [w * (shift + x) for w, x in zip(weights, nodes, strict=True)]
    model = jl.TensorTrainModel(nodes, *([c[None, :, None] for c in t] for t in (below, above)))
    pairs = lambda x: zip(x, offsets.tolist(), strict=True)  # noqa: E731
    return model, lambda *x: math.prod((shift + v) / (shift + v + c) for v, c in pairs(x))


@pytest.fixture(scope="module", params=["dense", "long train", "compressed"])
def case(request):
    """A model, how to call it with one argument, and the same in plain arithmetic."""
    if request.param == "long train":
        model, truth = product_train(10)
        return model, lambda f, x: f(x, *[0.5] * 8, x * x), truth
    model = dense()
    if request.param == "dense":
        return model, lambda f, x: f(x, x - 0.3), function
    inner = jl.DenseModel(NODES, model.weights, model.values[..., None]).to_tensor_train()
    return CompressedModel(inner, [3.0]), lambda f, x: f(x, x - 0.3), lambda *x: 3 * function(*x)


def test_without_jit(case):
    model, call, truth = case
    with jax.disable_jit():
        assert_allclose(call(model, 0.3), call(truth, 0.3))


def test_chunks_and_row_blocks_without_jit(monkeypatch):
    monkeypatch.setattr("jloewner._kernels.contraction.BLOCK_NUMBERS", 4)
    x = np.linspace(0, 1, 14_000)
    with jax.disable_jit():
        slope = jax.grad(lambda x: dense()(x, 0.2).sum())(x)
    assert_allclose(slope, jax.grad(lambda x: function(x, 0.2).sum())(x), atol=1e-13)


def test_taylor_series(case):
    model, call, truth = case
    x = jnp.array([0.5, 0.3])
    series = [jnp.array([1.0, -2.0]), jnp.array([0.5, 0.0]), jnp.array([0.0, 3.0])]
    ours, true = (jet(lambda x, f=f: call(f, x), [x], [series]) for f in (model, truth))
    assert_allclose([ours[0], *ours[1]], [true[0], *true[1]], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("count", [5, 40_000])
def test_transpose_in_the_values(count):
    model, x = dense(), np.linspace(0.01, 0.99, count) + 1e-7
    cotangent = np.cos(7 * x)
    (found,) = jax.linear_transpose(
        lambda values: jl.DenseModel(NODES, model.weights, values)(x, 0.2), model.values
    )(cotangent)
    gaps = (x[:, None] - NODES[0])[:, :, None] * (0.2 - np.array(NODES[1]))
    terms = np.asarray(model.weights) / gaps
    assert_allclose(found, np.tensordot(cotangent / terms.sum(axis=(1, 2)), terms, 1), rtol=1e-9)


def test_transpose_in_an_argument_is_refused():
    with pytest.raises(TypeError, match="not in its arguments"):
        jax.linear_transpose(lambda x: dense()(x, 0.2), 0.5)(1.0)


def test_export_with_any_batch_and_the_model_as_argument(case):
    pytest.importorskip("flatbuffers")
    model, call, truth = case
    model = model._described(covered=model.nodes)
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), float)
    exported = jax.export.export(jax.jit(call))(model, batch)
    restored = jax.export.deserialize(exported.serialize())
    for x in (np.linspace(0, 1, 3), np.linspace(0, 1, 40_001)):
        assert_allclose(restored.call(model, x), call(truth, x), atol=1e-13)


def test_export_of_slopes_and_grids_with_any_batch():
    def work(x):
        return jax.vmap(jax.grad(model), (0, None))(x, 0.2), model.on_grid([x, x])

    model, x = dense(), np.linspace(0, 1, 4)
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), float)
    slopes, table = jax.export.export(jax.jit(work))(batch).call(x)
    assert_allclose(slopes, jax.vmap(jax.grad(function), (0, None))(x, 0.2), atol=1e-13)
    assert_allclose(table, function(x[:, None], x), atol=1e-13)


def test_a_long_train_and_its_derivatives():
    model, truth = product_train(12)
    points = np.random.default_rng(0).random((12, 3000))
    points[:, 0] = 0
    assert_allclose(model(*points), truth(*points), rtol=1e-12)
    assert_allclose(model(1j, *points[1:, 1]), truth(1j, *points[1:, 1]), rtol=1e-12)
    slope = jax.jit(jax.vmap(jax.grad(lambda x, f: f(*x)), (1, None)))
    expected = jax.vmap(jax.grad(lambda x: truth(*x)), 1)(points)
    assert_allclose(slope(points, model), expected, atol=1e-12)
    # The model is linear in any one core of its numerator.
    change = eqx.filter_grad(lambda model: model(*points[:, 1]))(model)
    assert_allclose(jnp.vdot(change.numerator[4], model.numerator[4]), truth(*points[:, 1]))
    assert_allclose(jl.poles(model, *points[1:, 1]), [-2 + 1 / 12])


def test_the_program_of_a_train_does_not_grow_with_its_length():
    def compiled_lines(count):
        model, truth = product_train(count)
        point = np.full(count, 0.3)
        assert_allclose(model(*point), truth(*point), rtol=1e-10)
        text = jax.jit(lambda: model(*point)).lower().as_text()
        # JAX 0.12 makes arguments of the larger constants, which then have no line.
        return text.count("\n") + text.split("\n")[1].count("jax.const = true")

    assert compiled_lines(300) == compiled_lines(12)


def test_a_packed_train_goes_with_its_model():
    model, _ = product_train(12)
    model(*[0.3] * 12)
    key = id(model), np.dtype(float)
    assert key in packed._kept
    del model
    gc.collect()
    assert key not in packed._kept

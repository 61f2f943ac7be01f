"""What a model does beyond its box."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import exact_model

import jloewner as jl
from jloewner._models.compressed import CompressedModel
from jloewner._models.sharded import shard
from jloewner._models.trial import shifted

X, Y = np.linspace(0.1, 0.7, 9), np.linspace(1, 2, 7)
NAN = np.nan


def function(x, y):
    return (1 + x) / (3 + x + y)


@pytest.fixture(scope="module")
def fitted():
    return jl.fit(function(X[:, None], Y), {"x": X, "y": Y}).model


@pytest.fixture(scope="module", params=["dense", "train", "basis", "offset", "sharded"])
def model(request, fitted):
    nodes, weights, values = fitted.nodes, fitted.weights, fitted.values
    if request.param == "basis":
        inner = jl.DenseModel(nodes, weights, values[..., None] / 2, names=["x", "y"])
        wrapped = CompressedModel(inner, np.array([2.0]))
    elif request.param == "offset":
        wrapped = shifted(
            jl.DenseModel(nodes, weights, values - 5, names=["x", "y"]), np.array(5.0)
        )
    elif request.param == "sharded":
        return shard(fitted, jax.sharding.Mesh(np.array(jax.devices()), "devices"))
    else:
        return fitted if request.param == "dense" else fitted.to_tensor_train()
    return wrapped._described(covered=[X, Y]).with_outside("nan")


@pytest.mark.parametrize(
    ("mode", "places"),
    [
        ("nan", [NAN, 0.1, 0.7, NAN]),
        ("clip", [0.1, 0.1, 0.7, 0.7]),
        ("wrap", [0.5, 0.1, 0.7, 0.3]),
        ("extrapolate", [-0.1, 0.1, 0.7, 1.5]),
    ],
)
def test_each_mode(model, mode, places):
    x, y, chosen = (
        np.array([-0.1, 0.1, 0.7, 1.5]),
        np.array([1.5, 3]),
        model.with_outside({"x": mode}),
    )
    expected = function(np.array(places)[:, None], np.array([1.5, NAN]))
    for form in (chosen, chosen.to_dense(), pickle.loads(pickle.dumps(chosen))):
        assert_allclose(form(x[:, None], y), expected)
    assert_allclose(chosen.on_grid([x, y]), expected)
    assert_allclose(chosen.on_labels(x, y), expected)
    assert (chosen.size, chosen.dtype, chosen.bounds) == (model.size, model.dtype, model.bounds)


@pytest.mark.parametrize("on_grid", [False, True])
def test_a_point_outside_spoils_no_gradient(model, on_grid):
    def loss(model, x, y):
        values = model.on_grid([x, y[None]])[:, 0] if on_grid else model(x, y)
        return jnp.nansum(values**2)

    # The second point is a pole.
    gradient, x = jax.jit(jax.grad(loss, (0, 1, 2))), np.array([0.3, -4.5, np.inf])
    in_model, in_x, in_y = gradient(model, x, 1.5)
    assert_allclose(in_x, [2 * function(0.3, 1.5) * 3.5 / 4.8**2, 0, 0])
    assert_allclose(in_y, -2 * function(0.3, 1.5) ** 2 / 4.8)
    alone = gradient(model, x[:1], 1.5)[0]
    for actual, expected in zip(*map(jax.tree.leaves, (in_model, alone)), strict=True):
        assert_allclose(actual, expected, atol=1e-14, equal_nan=False)


def test_slopes_of_clip_and_wrap(fitted):
    def slopes(mode):
        return jax.vmap(jax.grad(fitted.with_outside(mode)), (0, None))(np.array([0.7, 1.5]), 1.5)

    assert_allclose(slopes("clip"), [3.5 / 5.2**2, 0])
    assert_allclose(slopes("wrap"), [3.5 / 5.2**2, 3.5 / 4.8**2])
    assert_allclose(jax.hessian(fitted.with_outside("wrap"))(1.5, 1.5), -7 / 4.8**3)


def test_a_long_train():
    ones = np.array([-1.0, 1.0]).reshape(1, 2, 1)
    train = jl.TensorTrainModel([[0.0, 1.0]] * 12, [ones] * 12, [ones * [[[1], [2]]]] * 12)
    train = train._described(covered=[[0, 1]] * 12).with_outside("nan").with_outside({3: "wrap"})
    point, x = [0.5] * 12, np.array([0.25, 1.25])
    assert_allclose(train(x, *point[1:]), [1.25 * 1.5**11, NAN])
    assert_allclose(train(*point[:3], x, *point[4:]), 1.25 * 1.5**11)
    assert_allclose(jax.grad(lambda y: jnp.nansum(train(x, y, *point[2:])))(0.5), 1.25 * 1.5**10)


def test_the_ends_are_inside_to_rounding(fitted):
    ends = np.array([0.1, 0.7])
    assert np.isfinite(fitted(np.nextafter(ends, [0, 1]), 1.5)).all()
    assert np.isfinite(fitted(np.nextafter(ends.astype("f"), np.float32([0, 1])), 1.5)).all()
    assert np.isnan(fitted(ends + np.array([-1e-12, 1e-12]), np.float32(1.5))).all()
    x = np.linspace(0.1, 0.7, 20, dtype=np.float32)
    for values in (1 / (1 + x), 1 / (1 + x.astype(float))):
        assert_allclose(jl.fit(values, [x]).model(ends), 1 / (1 + ends), rtol=1e-5)


def test_what_still_extrapolates(fitted):
    s = 1j * np.linspace(1, 2, 9)
    system = jl.fit(function(s[:, None], Y), {"s": s, "y": Y}).model
    assert_allclose(
        system.with_outside("clip")(np.array([5j, 4]), 9.0), function(np.array([5j, 4]), 2)
    )
    assert_allclose(jax.grad(lambda y: jnp.nansum(system(5j, y).real))(np.array([3.0])), 0)
    assert_allclose(fitted(np.array([5j, 5]), 1.5), [function(5j, 1.5), NAN])
    given = jl.interpolate(function, [[0.0, 1.0]] * 2, [[0.3, 0.6]] * 2).model
    assert_allclose(given(5.0, 6.0), function(5, 6))
    assert np.isnan(given.with_outside("nan")(5.0, 6.0))
    assert_allclose(jl.poles(fitted, 7.0), [-10])
    with pytest.raises(ValueError, match="s is a complex variable"):
        system.with_outside({"s": "wrap"})


@pytest.mark.parametrize(("count", "share"), [(20, 0.25), (100, 0.1)])
def test_rows_reach_further(count, share):
    points = np.random.default_rng(0).random((count, 2)).repeat(2, axis=0)
    model = jl.fit(1 + points.sum(axis=1), points=points).model
    low, high = points[:, 0].min(), points[:, 0].max()
    x = np.array([low, high, low, high]) + share * (high - low) * np.array(
        [-0.99, 0.99, -1.01, 1.01]
    )
    assert model.bounds[0] == (low, high)
    assert_allclose(model(x, 0.5), [*(1.5 + x[:2]), NAN, NAN])
    assert_allclose(model.with_outside("clip")(x[:2], 0.5), [1.5 + low, 1.5 + high])


def test_modes_stack_and_export(fitted):
    models = [fitted.with_outside(mode) for mode in ("nan", "clip", "extrapolate")]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    evaluate, expected = (
        jax.jit(lambda model: model(1.0, 1.5)),
        function(np.array([NAN, 0.7, 1]), 1.5),
    )
    assert_allclose(jax.vmap(evaluate)(stack), expected)
    assert_allclose(jax.vmap(evaluate)(stack.with_outside("clip")), expected[1])
    assert_allclose(jax.jit(lambda m: m.with_outside("clip")(1.0, 1.5))(fitted), expected[1])
    exported = jax.export.export(evaluate)(fitted)
    assert_allclose([exported.call(model) for model in models], expected)


def test_approximate_is_nan_outside():
    model = jax.jit(lambda a: jl.approximate(1 / (a + X), [X], degrees=2).model)(1.0)
    assert_allclose(model(np.array([0, 0.1, 0.7, 0.8])), [NAN, 1 / 1.1, 1 / 1.7, NAN])
    assert model._accuracy < 1e-10


def test_weight_decay_on_every_leaf_keeps_the_mode_and_the_samples(fitted):
    decayed = jax.tree.map(lambda leaf: 0.99 * leaf, fitted.with_outside({"y": "clip"}))
    actual = decayed(np.array([0.1, 0.7, 0.9]), 5.0)
    assert_allclose(actual, function(np.array([0.1, 0.7, NAN]), 2), rtol=0.03)


def test_bad_arguments(fitted):
    with pytest.raises(ValueError, match=r"`mode` must be one of .* got 'clamp'"):
        fitted.with_outside("clamp")
    with pytest.raises(ValueError, match="'z', but the variables are x, y"):
        fitted.with_outside({"z": "clip"})
    by_hand = exact_model(lambda x: 1 + x, lambda x: 3 + x, [[0.0, 1.0]])
    assert eqx.tree_equal(by_hand.with_outside("extrapolate"), by_hand)
    with pytest.raises(ValueError, match="no `bounds`"):
        by_hand.with_outside("clip")

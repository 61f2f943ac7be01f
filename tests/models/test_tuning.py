"""Training makes no pole, and a changed model forgets its fit's error."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from truth import exact_model

import jloewner as jl

X = np.linspace(0, 1, 25)


@pytest.fixture(scope="module")
def fitted():
    return jl.fit(np.exp(np.sin(2 * X[:, None] + X)), [X, X], tol=1e-4).model


def trained(model, target, steps):
    (tuned, frozen), optimiser = eqx.partition(model, model.trainable), optax.adam(1e-2)

    def loss(tuned):
        return jnp.mean((eqx.combine(tuned, frozen)(X[:, None], X) - target) ** 2)

    def step(carry, _):
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    (tuned, _), _ = jax.lax.scan(step, (tuned, optimiser.init(tuned)), length=steps)
    return eqx.combine(tuned, frozen)


def saved_error(model, folder):
    jl.save(folder / "model.npz", model)
    with np.load(folder / "model.npz") as file:
        return float(file["error"])


@pytest.mark.standard_promotion
def test_training_makes_no_pole(fitted, tmp_path):
    def target(x, y):
        return np.cos(3 * x * y) + x

    tuned, fine = trained(fitted, target(X[:, None], X), 1000), np.linspace(0, 1, 301)
    assert abs(tuned.on_grid([fine, fine]) - target(fine[:, None], fine)).max() < 0.05
    assert eqx.tree_equal(jl.poles(tuned, 0.5), jl.poles(fitted, 0.5))
    assert saved_error(tuned, tmp_path) == 0


@pytest.mark.standard_promotion
def test_training_gives_an_unused_node_of_a_train_no_pole():
    model = jl.approximate(1 / (1 + X[:, None]) / (2 + X), [X, X], degrees=3, rank=2).model
    numerator = jax.tree.map(lambda core: core + 1e-30, trained(model, 1.0, 5).numerator)
    tuned = eqx.tree_at(lambda model: model.numerator, model, numerator)
    assert_allclose(jl.poles(tuned, 0.5), [-1, np.inf, np.inf])


@pytest.mark.parametrize(
    "change",
    [
        lambda m: eqx.tree_at(lambda m: m.values, m, m.values.at[1, 2].mul(1 + 1e-6)),
        lambda m: eqx.tree_at(lambda m: m.values, m, -m.values),
        lambda m: eqx.tree_at(lambda m: m.values, m, 2 * m.values),
        lambda m: eqx.tree_at(lambda m: m.weights, m, m.weights[::-1]),
        lambda m: jax.tree.map(lambda leaf: 0.999 * leaf, m),
    ],
    ids=["one value", "sign", "scale", "order", "decay"],
)
def test_any_change_forgets_the_error(fitted, change, tmp_path):
    changed = change(fitted)
    for model in (changed, changed.to_tensor_train(), changed.with_outside("clip")):
        assert saved_error(model, tmp_path) == 0


def test_casts_and_conversions_keep_the_error(fitted, tmp_path):
    error, train = saved_error(fitted, tmp_path), fitted.to_tensor_train()
    assert 1e-12 < error <= 1e-4
    single = jax.tree.map(lambda leaf: leaf.astype(np.float32), fitted)
    dense = jax.jit(lambda model: model.to_dense())(train)
    for model in (single, train, dense, fitted.with_outside("wrap")):
        assert_allclose(saved_error(model, tmp_path), error, rtol=1e-6)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("count", "rank"), [(1, None), (2, None), (6, 2)])
def test_a_batch_of_traced_fits_keeps_its_errors(count, rank, x64, tmp_path):
    def fit(rate):
        bounds = [(0, 1)] * count
        return jl.approximate(
            lambda *x: jnp.exp(rate * sum(x)), bounds=bounds, degrees=2, rank=rank
        )

    with jax.enable_x64(x64):
        models, reports = jax.jit(jax.vmap(fit))(jnp.array([0.5, 1.0]))
        second = jax.tree.map(lambda leaf: leaf[1], models)
        assert saved_error(second, tmp_path) == reports.error[1] > 0


def test_a_minimal_system_does_not_trust_an_outdated_error():
    model = exact_model(
        lambda s: s + 5 + 1e-5 * (s + 1),
        lambda s: (s + 1) * (s + 5),
        [[-1j, 0, 1j]],
        conjugate=True,
    )._described(covered=[[0.1j, 2j]], accuracy=1e-2)
    tuned = eqx.tree_at(lambda model: model.values, model, model.values / 2)
    assert [len(jl.state_space(each, minimal=True).A) for each in (model, tuned)] == [1, 2]

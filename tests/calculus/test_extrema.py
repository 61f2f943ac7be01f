import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jloewner as jl
from bench.calculus import shifted_rastrigin
from jloewner import plot

pytestmark = pytest.mark.standard_promotion


def test_rastrigin_in_fifty_variables():
    box, shift = shifted_rastrigin(50)
    best = jl.minimize(jl.fit(box, bounds=[(-5.12, 5.12)] * 50, tol=1e-10)[0])
    assert np.allclose(best.x, shift, atol=1e-6) and abs(best.value) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_no_point_of_a_fine_grid_is_better(seed):
    model = jl.init(jax.random.key(seed), [(0, 1), (-3, 5), (10, 11), (0, 1e-3)], 7, 4)
    values = model.on_grid([np.linspace(*ends, 30) for ends in model.bounds])
    low, high = jl.minimize(model), jl.maximize(model)
    assert low.value <= values.min() + 1e-12 and high.value >= values.max() - 1e-12
    assert model(*low.x) == pytest.approx(low.value)


@pytest.mark.parametrize("x64", [True, False])
def test_a_narrow_peak_of_a_rational_function(x64):
    def f(x, y):
        return 1e-9 / (0.01 + (x - 0.3) ** 2 + (y - 0.6) ** 2)

    with jax.enable_x64(x64):
        best = jl.maximize(jl.fit(f, bounds=[(0, 1)] * 2)[0])
    assert np.allclose(best.x, [0.3, 0.6], atol=1e-7 if x64 else 1e-4)
    assert float(best.value) == pytest.approx(1e-7, rel=1e-4)


def test_one_output_is_chosen():
    model, _ = jl.fit(lambda x: {"u": jnp.stack([x, (x - 0.2) ** 2]), "v": 1j * x}, bounds=(0, 1))
    assert jl.minimize(model, output=("u", 1)).x == pytest.approx(0.2, abs=1e-7)
    assert jl.maximize(model, output=("u", 0)).value == pytest.approx(1)
    with pytest.raises(ValueError, match="3 outputs: choose one"):
        jl.minimize(model)
    with pytest.raises(ValueError, match="is complex"):
        jl.minimize(model, output="v")
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(jl.minimize)(model)


@pytest.mark.parametrize("rank", [None, 3])
def test_a_random_model_trains_as_a_layer(rank):
    keys = jax.random.split(jax.random.key(0), 3)
    network = eqx.nn.Linear(4, 3, key=keys[0]), jl.init(keys[1], [(-2, 2)] * 3, 3, rank, 2)
    free, fixed = eqx.partition(network, (True, network[1].trainable))
    x, optimiser = jax.random.uniform(keys[2], (200, 4), minval=-1), optax.adam(3e-2)

    def loss(free):
        linear, layer = eqx.combine(free, fixed)
        return ((layer(*jax.vmap(linear)(x).T) - jnp.sin(x[:, :2] + x[:, 2:])) ** 2).mean()

    def step(state, _):
        value, slopes = jax.value_and_grad(loss)(state[0])
        updates, own = optimiser.update(slopes, state[1])
        return (optax.apply_updates(state[0], updates), own), value

    (free, _), losses = jax.lax.scan(step, (free, optimiser.init(free)), length=500)
    assert losses[-1] < losses[0] / 100
    assert np.isfinite(jl.integrate(eqx.combine(free, fixed)[1])).all()


def test_a_long_random_train_keeps_its_size():
    make = jax.vmap(lambda key: jl.init(key, {f"v{at}": (0, 1) for at in range(60)}, 3, 4))
    models = make(jax.random.split(jax.random.key(0), 8))
    values = jax.vmap(lambda model: model(*np.random.default_rng(0).random((60, 50))))(models)
    assert models.names[-1] == "v59" and 0.3 < values.std() < 5
    with pytest.raises(MemoryError, match="Pass a `rank`"):
        jl.init(jax.random.key(0), [(0, 1)] * 60, 3)


def test_the_picture_of_the_indices():
    model, _ = jl.fit(lambda a, b: {"u": a, "v": a + 2 * b}, bounds={"$a": (0, 1), "b$$": (0, 1)})
    ax = plot.sobol(jl.sobol(model), output="v")
    ax.figure.canvas.draw()
    assert np.allclose([bar.get_width() for bar in ax.patches], [0.2, 0.8] * 2)
    assert [label.get_text() for label in plot.sobol(model).get_yticklabels()] == ["b$$", "$a"]


def test_a_random_model_takes_a_rank_that_is_a_whole_float():
    models = [jl.init(jax.random.key(0), [(0, 1)] * 3, 2, rank=rank) for rank in (2, 2.0)]
    assert models[0](0.1, 0.2, 0.3) == models[1](0.1, 0.2, 0.3)

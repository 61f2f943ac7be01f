import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from truth import exact_model, random_points, random_rational, ratio, relative_error, sample

import jloewner as jl

NODES = [[0.0, 0.5, 1.0], [-1.0, 0.25], [0.0, 0.5, -0.5]]


def numerator(x, y, z):
    return x * x + y * z - 1


def denominator(x, y, z):
    return 4 + x * y + z * z


def function(x, y, z):
    return numerator(x, y, z) / denominator(x, y, z)


@pytest.fixture(scope="module", params=["dense", "tensor-train"])
def model(request):
    exact = exact_model(numerator, denominator, NODES, names=["x", "y", "z"])
    return exact if request.param == "dense" else exact.to_tensor_train()


def test_arguments_broadcast_and_bind_by_name(model):
    x, y = np.linspace(0, 1, 4)[:, None], np.array([-1, 0, 1])
    assert_allclose(model(x, y, 0.3), function(x, y, 0.3), atol=1e-14)
    assert_allclose(model(x, z=0.3, y=[-1, 0, 1]), function(x, y, 0.3), atol=1e-14)
    assert_allclose(model(1j, 2, 0), function(1j, 2, 0), atol=1e-13)
    assert model(np.zeros((0, 2)), 0, 0).shape == (0, 2)


def test_grids_through_nodes(model):
    grid = [np.linspace(0, 1, 5), np.array([0.25, 0.7]), np.array([-0.5, 0.1, 0.5])]
    assert_allclose(model.on_grid(grid), sample(function, grid), atol=1e-14)
    assert_allclose(model.on_grid(dict(zip("zyx", grid[::-1], strict=True))), model.on_grid(grid))
    assert_allclose(model.on_grid(model.nodes), model.values, atol=1e-15)


def test_many_points_are_taken_in_chunks(model):
    assert relative_error(model, function, random_points([(0, 1)] * 3, 40_001)) < 1e-14


def test_derivatives_over_many_points(model):
    x, y, z = random_points([(0, 1)] * 3, 40_001)

    def derivatives(f):
        slope = jax.grad(lambda x: jnp.sum(jnp.abs(f(x, y + 0j, z.astype(complex)))))
        curvature = jax.grad(lambda x: jnp.sum(jax.grad(lambda x: jnp.sum(f(x, y, z)))(x)))
        return jax.jit(lambda x: (slope(x), curvature(x)))(x)

    expected = derivatives(lambda x, y, z: function(x.astype(y.dtype), y, z))
    assert_allclose(derivatives(model), expected, atol=1e-11)
    in_model = jax.jit(jax.grad(lambda model, *points: jnp.sum(model(*points))))
    pieces = [in_model(model, *(a[at::221] for a in (x, y, z))) for at in range(221)]
    total = jax.tree.map(lambda *leaves: np.sum(leaves, axis=0), *pieces)
    assert eqx.tree_equal(jax.device_get(in_model(model, x, y, z)), total, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "slope"])
def test_vmap_keeps_the_chunks(model, transform):
    def on_table(f):
        at = transform(lambda x, y: f(x, y, 0.4))
        return jax.jit(jax.vmap(jax.vmap(at, (None, 0)), (0, None)))

    def working_memory(x):
        # An accelerator's chunk would hold all of these points.
        with jax.default_device(jax.devices("cpu")[0]):
            return on_table(model).lower(x, x).compile().memory_analysis().temp_size_in_bytes

    x = np.linspace(0, 1, 301)
    assert_allclose(on_table(model)(x, x[1:]), on_table(function)(x, x[1:]), atol=1e-12)
    # Beside the chunk, a point may take its coordinates, value and slope, but no basis.
    assert working_memory(np.linspace(0, 1, 1000)) < 6 * 8 * 1000**2


def test_derivatives_around_vmap(model):
    def derivatives(f):
        def total(x, transform):
            return jnp.sum(jax.vmap(transform(lambda x: f(x, 0.3, 0.4)))(x) ** 2)

        return jax.jit(lambda x: [jax.grad(total)(x, t) for t in (lambda g: g, jax.grad)])

    x = np.linspace(0, 1, 7)
    assert_allclose(derivatives(model)(x), derivatives(function)(x), atol=1e-11)


def test_large_models_are_taken_in_row_blocks(monkeypatch):
    monkeypatch.setattr(
        "jloewner._kernels.contraction.BLOCK_NUMBERS", 50
    )  # the model holds 84 values
    parts = random_rational((6, 1, 2), 0, output=(2,))
    model = exact_model(*parts, [np.linspace(-1, 1, count) for count in (7, 2, 3)])
    assert relative_error(model, ratio(*parts), random_points([(-1, 1)] * 3, 11)) < 1e-13


@pytest.mark.parametrize(
    ("arguments", "named", "error", "message"),
    [
        ((1, 2), {}, TypeError, "z missing"),
        ((1, 2, 3, 4), {}, TypeError, "got 4"),
        ((1, 2), {"w": 1}, TypeError, "unknown w"),
        ((1, 2, 3), {"x": 1}, TypeError, "x twice"),
        (([1, 2], [1, 2, 3], 1), {}, ValueError, r"x \(2,\), y \(3,\)"),
    ],
)
def test_bad_calls(model, arguments, named, error, message):
    with pytest.raises(error, match=message):
        model(*arguments, **named)


def test_derivatives_at_and_beside_nodes(model):
    node = np.array([0.5, 0.25, -0.5])
    shifts = [np.zeros(3), np.spacing(node), np.full(3, 1e-12), np.full(3, -1e-8), [0, 0.3, 0]]
    points = np.array([*(node + shift for shift in shifts), [0.25, -0.375, 0.25]])
    with jax.debug_nans(True):
        for transform in (jax.grad, jax.jacfwd, jax.hessian):
            ours, true = (
                jax.jit(jax.vmap(transform(lambda p, f=f: f(*p)))) for f in (model, function)
            )
            assert_allclose(ours(points), true(points), atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "complex64", "complex128"])
def test_derivatives_in_other_dtypes(dtype):
    parts, precision = random_rational((2, 2), 1, dtype), np.finfo(dtype).dtype
    exact = exact_model(*parts, [[-1, 0, 1]] * 2)
    model = jl.DenseModel(
        [np.asarray(axis, precision) for axis in exact.nodes],
        *(np.asarray(array, dtype) for array in (exact.weights, exact.values)),
    )
    slope = jax.jacfwd(lambda x: model(x, 0.3))(precision.type(0))
    assert slope.dtype == dtype
    expected = (ratio(*parts)(1e-6, 0.3) - ratio(*parts)(-1e-6, 0.3)) / 2e-6
    assert_allclose(slope, expected, rtol=max(1e-8, 100 * np.finfo(dtype).eps))


def test_a_model_is_itself_a_function_to_transform(model):
    other = jax.tree.map(lambda leaf: 2 * leaf, model)
    for transform in (jax.jit, jax.checkpoint):
        assert_allclose(transform(model)(0.1, 0.2, 0.3), function(0.1, 0.2, 0.3))
        assert_allclose(transform(other)(0.1, 0.2, 0.3), other(0.1, 0.2, 0.3))


def test_as_a_field_under_scan(model):
    class Iteration(eqx.Module):
        surrogate: jl.Model

        def __call__(self, x):
            return jax.lax.scan(lambda x, _: (self.surrogate(x, 0.1, 0.2), None), x, length=3)[0]

    expected = function(function(function(0.7, 0.1, 0.2), 0.1, 0.2), 0.1, 0.2)
    assert_allclose(jax.jit(lambda m, x: m(x))(Iteration(model), jnp.float64(0.7)), expected)


def test_second_derivatives_through_a_scan(model):
    def iterated(f):
        def run(x):
            return jax.lax.scan(lambda x, _: (f(x, 0.1, 0.2), None), x, length=2)[0]

        return jax.jit(jax.vmap(jax.grad(jax.grad(run))))(np.array([0.3, 0.5]))

    assert_allclose(iterated(model), iterated(function), atol=1e-12)


def test_a_stack_of_models():
    models = [exact_model(numerator, lambda x, y, z, c=c: c + x * y, NODES) for c in (3, 5)]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    actual = jax.vmap(lambda model: model(0.2, 0.3, 0.4))(stack)
    assert_allclose(actual, numerator(0.2, 0.3, 0.4) / (np.array([3, 5]) + 0.06))
    with pytest.raises(ValueError, match="stack"):
        stack(0.2, 0.3, 0.4)


@pytest.mark.standard_promotion
@pytest.mark.parametrize("decay", [0, 0.01])
def test_fine_tuning_leaves_the_nodes(decay):
    start, points = exact_model(numerator, denominator, NODES), random_points([(0, 0.25)] * 3, 50)
    tuned, frozen = eqx.partition(start, start.trainable if decay else True)
    optimiser = optax.adamw(1e-3, weight_decay=decay)

    def loss(tuned):
        return jnp.mean((eqx.combine(tuned, frozen)(*points) - function(*points) - 0.02) ** 2)

    @jax.jit
    def step(tuned, state):
        updates, state = optimiser.update(jax.grad(loss)(tuned), state, tuned)
        return optax.apply_updates(tuned, updates), state

    state = optimiser.init(tuned)
    for _ in range(100):
        tuned, state = step(tuned, state)
    assert loss(tuned) < 0.02**2 / 100
    assert eqx.tree_equal(eqx.combine(tuned, frozen).nodes, start.nodes)


def test_twenty_variables_in_float32_do_not_overflow():
    nodes = [[0.0, 1e-3]] * 20
    model = exact_model(lambda *x: 1 + 1e3 * sum(x), lambda *x: 1.0, nodes)
    weights, values = np.asarray(model.weights) / 1e60, np.asarray(model.values)
    with jax.enable_x64(False):
        points = random_points([(0, 1e-3)] * 20, 8)
        assert (
            relative_error(
                jl.DenseModel(nodes, weights, values), lambda *x: 1 + 1e3 * sum(x), points
            )
            < 1e-5
        )


def test_two_hundred_variables_in_float32_do_not_overflow():
    weights = 1e3 * np.array([-1.0, 1.0]).reshape(1, 2, 1)
    with jax.enable_x64(False):
        factor = np.array([1.0, 1.01]).reshape(1, 2, 1)
        model = jl.TensorTrainModel([[0.0, 1.0]] * 200, [weights] * 200, [weights * factor] * 200)
        assert_allclose(model(*[0.5] * 200), 1.005**200, rtol=1e-4)
        with pytest.raises(MemoryError, match="Keep it as a tensor train"):
            model.to_dense()


def test_conversion_keeps_outputs_of_unequal_size():
    above, below = random_rational((2, 1, 2), 0, complex, (2,))
    parts = (lambda *x: above(*x) * [1e-12, 1e3], below)
    train = exact_model(*parts, NODES).to_tensor_train()
    for converted in (train, train.to_dense()):
        assert relative_error(converted, ratio(*parts), random_points([(0, 1)] * 3, 20)) < 1e-12


def test_summaries_escape_names():
    result = jl.fit(np.arange(4.0), [np.arange(4)], names=["<b>"])
    assert "<b>: 1" in repr(result.model)
    assert "SUCCESS" in repr(result.report)
    assert "&lt;b&gt;: 1" in result._repr_html_()
    assert "<b>" not in result._repr_html_()

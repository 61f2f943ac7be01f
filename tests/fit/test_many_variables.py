"""Few samples, small models, any number of inputs, and large noisy data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jloewner as jl
from bench import inputs, record


def error_of(model, truth, bounds):
    points = np.random.default_rng(0).uniform(*np.transpose(bounds), (500, len(bounds)))
    return float(abs(np.asarray(model(*points.T)) - truth(points)).max() / abs(truth(points)).max())


@pytest.mark.parametrize("name", ["Rastrigin", "wing weight", "exponential", "Friedman"])
def test_the_published_record(name):
    _, ratio, samples, _ = record.scored(name)
    assert ratio <= 1 and samples <= record.CASES[name][3]


def test_the_order_of_the_train_is_found_and_unseen(tmp_path):
    bounds, chains = [(0, 1)] * 24, [inputs.chain(24, flag) for flag in (False, True)]
    ordered, (model, report) = (jl.fit(jl.BlackBox(f), bounds=bounds, tol=1e-8) for f in chains)
    assert report.samples <= 3 * ordered.report.samples and max(model.ranks) <= 4
    assert ordered.model.order == tuple(range(24)) != model.order
    jl.save(tmp_path / "chain.npz", model)
    assert error_of(jl.load(tmp_path / "chain.npz"), chains[1], bounds) < 1e-8
    x = np.linspace(0, 1, 24)
    assert model.on_grid(x[:, None]).item() == pytest.approx(chains[1](x[None])[0])
    assert jl.integrate(model) == pytest.approx(23 * (1 - np.cos(2)) / 4)


def test_a_reordered_train_takes_every_call():
    def f(s, a, b):
        return (1 + b * b) / (s + a + 2 * b)

    plain = jl.fit(lambda b, s, a: f(s, a, b), bounds=[(1, 2)] * 3).model.to_tensor_train()
    nodes = [plain.nodes[at] for at in (1, 2, 0)]
    model = jl.TensorTrainModel(nodes, plain.denominator, plain.numerator, order=(2, 0, 1))
    grid = [np.linspace(1, 2, count) for count in (2, 3, 4)]
    for form in (model, model.to_dense()):
        assert np.allclose(form.on_grid(grid), f(*np.ix_(*grid)))
        assert np.allclose(jl.poles(form, 1.2, 1.7), -4.6)
        assert jl.realize(form)(1.5, 1.2, 1.7) == pytest.approx(f(1.5, 1.2, 1.7))


@pytest.mark.parametrize("count", [40, 300])
def test_an_idle_variable_costs_next_to_nothing(count):
    bounds = [(0, 1)] * count
    model, report = jl.fit(jl.BlackBox(inputs.idle), bounds=bounds, tol=1e-8)
    assert error_of(model, inputs.idle, bounds) < 1e-8
    assert report.samples < 1500 + 10 * count and not any(model.degrees[2:])


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "separable"}, {"relative_to": 1.0}, {"max_samples": 300, "tol": 1e-3}],
)
def test_more_variables_than_an_array_has_axes(options):
    bounds = [(0, 1)] * 70
    model, _ = jl.fit(lambda *x: x[0] * jnp.sin(x[1]), bounds=bounds, **options)
    assert error_of(model, inputs.idle, bounds) < options.get("tol", 1e-10)


def test_a_dense_model_of_so_many_is_refused():
    with pytest.raises(ValueError, match="`weights` makes a dense model"):
        jl.fit(lambda *x: x[0], bounds=[(0, 1)] * 70, weights="full")


def test_a_table_of_more_columns_than_an_array_has_axes():
    points = np.random.default_rng(1).random((200, 70))
    model, _ = jl.fit(inputs.idle(points), points=points)
    assert error_of(model, inputs.idle, [(0, 1)] * 70) < 1e-5


def test_many_weak_variables():
    bounds = [(-1, 1)] * 100
    model, report = jl.fit(jl.BlackBox(inputs.weak), bounds=bounds, tol=1e-3)
    assert error_of(model, inputs.weak, bounds) < 1e-3 and report.samples < 100_000


def test_a_symmetric_function_survives_the_last_digits():
    def f(x):
        return np.log(1 + x.sum(axis=1))

    model, report = jl.fit(jl.BlackBox(f), bounds=[(0, 1)] * 6)
    assert error_of(model, f, [(0, 1)] * 6) < 1e-11
    assert max(step.error for step in report.history) < 1e-3


def test_a_smooth_array_is_rounded_to_a_small_train():
    grid = [np.linspace(0, 1, 24)] * 4
    model, _ = jl.fit(np.sin(6 * sum(np.ix_(*grid))), grid, tol=1e-5)
    assert model.size < 400
    assert error_of(model, lambda x: np.sin(6 * x.sum(axis=1)), [(0, 1)] * 4) < 1e-5


@pytest.mark.parametrize(("count", "most"), [(1, 20), (2, 100), (5, 150)])
def test_max_size(count, most):
    def f(x):
        return np.sin(9 * (x * x).mean(axis=1))

    bounds, errors = [(0, 1)] * count, []
    for size in (most, 2 * most):
        with pytest.warns(jl.FitWarning, match="max_size"):
            model, report = jl.fit(jl.BlackBox(f), bounds=bounds, tol=1e-13, max_size=size)
        assert model.size <= size and report.status == jl.Status.SIZE_LIMITED
        errors.append(error_of(model, f, bounds))
        assert errors[-1] < 2 * report.error
    assert errors[1] < errors[0] / 3
    assert jl.fit(jl.BlackBox(f), bounds=bounds, tol=1e-3, max_size=10**5).report.converged
    with pytest.raises(ValueError, match="a constant may take"):
        jl.fit(jl.BlackBox(f), bounds=bounds, max_size=2)


@pytest.mark.filterwarnings("ignore:The model's error")
@pytest.mark.parametrize("shape", [(30_000,), (400, 400)])
def test_large_noisy_arrays_are_smoothed(shape):
    truth, bounds, values, options = inputs.on_grid(inputs.waves, shape, 0.01)
    model, report = jl.fit(values, **options)
    assert error_of(model, truth, bounds) < 0.02 and model.size < 500
    assert report.noise == pytest.approx(0.01, rel=0.2)


def test_a_cheap_function_of_many_variables_follows_what_it_closes_over():
    for shift in (jnp.array(2.0), jnp.array(3.0)):
        with jax.numpy_dtype_promotion("standard"):
            model, _ = jl.fit(
                lambda *x, a=shift: jnp.log(a + sum(x) / 10), bounds=[(0, 1)] * 30, tol=1e-6
            )
        assert model(*[0.5] * 30) == pytest.approx(np.log(float(shift) + 1.5), rel=1e-6)

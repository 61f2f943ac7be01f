"""Many outputs, and the sparse grid that samples them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import sample

import jloewner as jl
from bench import fields
from jloewner._kernels.train import expand_train
from jloewner._solvers.sparse_grid import as_train, grown, hierarchy

TIMES = np.linspace(0, 3, 120)


def decay(a, b, xp=np):
    """Each output has a size of its own, over six decades."""
    a, b = (xp.asarray(x)[..., None] for x in (a, b))
    return 10.0 ** (2 * TIMES) * xp.exp(-a * TIMES) * (2 + xp.cos(b * TIMES))


def error_of(model, function, bounds):
    points = fields.random_points(bounds, 300)
    return fields.worst_output(np.asarray(model(*points.T)), function(*points.T))


@pytest.mark.standard_promotion
@pytest.mark.parametrize("form", ["array", "rows", "function", "black box", "function on a grid"])
def test_every_form_is_compressed_and_judged_by_its_worst_output(form):
    bounds, grid = [(0.5, 1), (1, 2)], [np.linspace(0.5, 1, 15), np.linspace(1, 2, 17)]
    points = fields.random_points(bounds, 200)
    values, where = {
        "array": (decay(*np.ix_(*grid)), {"grid": grid}),
        "rows": (decay(*points.T), {"points": points}),
        "function": (lambda a, b: decay(a, b, jnp), {"bounds": bounds}),
        "black box": (jl.BlackBox(lambda x: decay(*x.T)), {"bounds": bounds}),
        "function on a grid": (lambda a, b: decay(a, b, jnp), {"grid": grid}),
    }[form]
    model, report = jl.fit(values, **where, tol=1e-3)
    error = error_of(model, decay, bounds)
    assert report.converged and error < min(1e-3, 3 * report.error)
    assert model.size < model.to_dense().size / 2
    assert model.values.shape == (*model.weights.shape, len(TIMES))


def test_a_field_takes_fewer_solves_than_it_has_nodes():
    box = jl.BlackBox(lambda points: fields.field(points, side=16))
    model, report = jl.fit(box, bounds=fields.FIELD_BOUNDS, tol=1e-3)
    error = error_of(model, lambda *x: box.simulator(np.column_stack(x)), fields.FIELD_BOUNDS)
    assert error < min(1e-3, 3 * report.error)
    assert model.output_shape == (16, 16)
    assert len(box.points) == report.samples < model.weights.size


def test_a_fault_in_one_of_many_outputs_is_not_hidden_by_the_basis():
    grid = [np.linspace(0.5, 1, 14), np.linspace(1, 2, 20)]
    values = decay(*np.ix_(*grid))
    values[6, 11, 50] *= 3
    with pytest.warns(jl.FitWarning, match=r"outliers.*\[6, 11\]"):
        jl.fit(values, grid, tol=1e-4)


def test_a_real_system_of_many_outputs_keeps_its_poles_and_state_space():
    gains = np.random.default_rng(0).standard_normal((2, 64))

    def response(s, p):
        return gains[0] / (s + p)[..., None] + gains[1] / (s * s + s + 4 + 0 * p)[..., None]

    grid = [1j * np.linspace(0.1, 5, 40), np.linspace(1, 2, 9)]
    model, _ = jl.fit(response(*np.ix_(*grid)), grid, conjugate=True)
    assert model.size < model.to_dense().size / 2
    assert np.abs(np.asarray(jl.poles(model, 1.5)) + 1.5).min() < 1e-9
    e, a, b, c, d = map(np.asarray, jl.state_space(model, 1.5, standard=True))
    assert np.isrealobj(c)
    actual = (c @ np.linalg.solve(2j * e - a, b) + d)[:, 0]
    np.testing.assert_allclose(actual, response(np.array(2j), np.array(1.5)), atol=1e-10)
    slope = jax.jacfwd(lambda p: model(2j, p))(1.5)
    np.testing.assert_allclose(slope, -gains[0] / (2j + 1.5) ** 2, atol=1e-9)


def test_outputs_that_share_nothing_stay_whole():
    x = np.linspace(0, 1, 400)
    values = sample(lambda x, k: np.cos(np.pi * k * x), [x, np.arange(50)])
    assert isinstance(jl.fit(values, [x], tol=1e-2).model, jl.DenseModel)


def test_a_cross_in_many_variables_asks_for_few_batches():
    batches = []

    def simulator(x):
        batches.append(len(x))
        return np.exp(-(x[:, 1:] * x[:, :-1]).sum(axis=1) / 3)

    model, report = jl.fit(jl.BlackBox(simulator, batch_size=10**6), bounds=[(0, 1)] * 9, tol=1e-4)
    assert len(batches) < 150 and report.converged
    assert error_of(model, lambda *x: simulator(np.transpose(x)), [(0, 1)] * 9) < 1e-4


def test_a_sparse_grid_grows_in_few_rounds():
    batches = []

    def simulator(x):
        batches.append(len(x))
        return np.exp(-(x[:, 1:] * x[:, :-1]).sum(axis=1)[:, None] * TIMES / 9)

    bounds = [(0, 1)] * 7
    model, report = jl.fit(jl.BlackBox(simulator, batch_size=10**6), bounds=bounds, tol=1e-4)
    assert report.algorithm == "sparse grid" and report.converged
    assert len(batches) < 150
    assert error_of(model, lambda *x: simulator(np.transpose(x)), bounds) < 1e-4


@pytest.mark.parametrize("steps", [3, 12])
def test_a_sparse_grid_interpolates_its_samples(steps):
    generator = np.random.default_rng(0)
    tensor = generator.standard_normal((3, 4, 5, 2))
    hierarchies = [hierarchy(generator.standard_normal((k, 2))) for k in tensor.shape[:-1]]

    def places(levels):
        return tuple(h.order[level] for h, level in zip(hierarchies, levels.T, strict=True))

    grid = grown(None, [], hierarchies, lambda levels: tensor[places(levels)])
    for _ in range(steps):
        chosen = np.flatnonzero(grid.is_open)
        grid = grown(grid, chosen, hierarchies, lambda levels: tensor[places(levels)])
    filled = expand_train(as_train(grid, hierarchies, 1e-15))
    assert len(grid.levels) == (19 if steps == 3 else 60)
    np.testing.assert_allclose(filled[places(grid.levels)], grid.values, atol=1e-11)

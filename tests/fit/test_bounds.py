"""The box that a model's samples covered."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import rational, sample

import jloewner as jl
from jloewner._data.samples.box import Box

GRID = {"x": np.linspace(0.7, 0.1, 9), "y": np.linspace(-1, 0, 8)}


@pytest.fixture(scope="module")
def model():
    return jl.fit(sample(rational, GRID.values()), GRID).model


def test_the_box_is_printed_saved_and_converted(model, tmp_path):
    jl.save(tmp_path / "model", model)
    for each in (model, jl.load(tmp_path / "model"), model.to_tensor_train().to_dense()):
        assert each.bounds == ((0.1, 0.7), (-1, 0))
        assert "x: 0.1 to 0.7, y: -1 to 0" in repr(each)
    assert model.size == 3 + 3 + 2 * 9


def test_contains_broadcasts_and_includes_the_ends(model):
    x, y = np.array([0.1, 0.7, 0.7 + 1e-12, np.nan, 0.3j + 0.3]), np.array([[0], [1e-300]])
    expected = [[True, True, False, False, False], [False] * 5]
    assert_array_equal(model.contains(x, y=y), expected)
    assert_array_equal(jax.jit(lambda model: model.contains(x, y))(model), expected)
    assert model.contains(np.float32(0.7), -1)


def test_one_pair_of_bounds_in_single_precision():
    with jax.enable_x64(False):
        model, _ = jl.fit(lambda x: 1 / (1 + x), bounds=(0, 0.1))
        assert model.bounds == ((0, 0.1),)
        assert_array_equal(model.contains([0, 0.1, 0.1001]), [True, True, False])
        assert_allclose(model(0.05), 1 / 1.05, rtol=1e-5)


@pytest.mark.parametrize("conjugate", [False, True])
def test_a_band_of_frequencies(conjugate):
    s = 1j * np.logspace(-1, 1, 20)
    model, _ = jl.fit(1 / (s + 1), [s], conjugate=conjugate)
    assert model.bounds == ((0.1j, 10j),)
    found = model.contains([1j, -1j, 0, 11j, 1j + 0.01])
    assert_array_equal(found, [True, conjugate, False, False, False])


def test_models_of_different_boxes_stack_and_keep_their_own():
    models = [jl.fit(lambda x: 1 / (1 + x), bounds=[(0, high)]).model for high in (1, 2)]
    models.append(jl.interpolate(lambda x: 1 / (1 + x), [[0.0, 1.0]], [[2.0, 3.0]]).model)
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    assert_array_equal(jax.vmap(lambda model: model.contains(1.5))(stack), [False, True, True])
    assert_array_equal(stack.bounds[0][1], [1, 2, 3])
    unchanged = jax.jit(lambda model: model)
    assert [unchanged(model).bounds[0][1] for model in models] == [1, 2, 3]


def test_a_model_built_by_hand_has_no_box():
    line = jl.DenseModel([[0.0, 1.0]], [-1.0, 1.0], [2.0, 4.0])
    assert line.bounds is None
    assert "degrees" in repr(line)
    with pytest.raises(ValueError, match="no `bounds`"):
        line.contains(0.5)


def test_stations_name_the_same_points_alone_and_in_rows():
    bounds = [(1e-2j, 1e3j), (-3.0, 2.0), (5.0, 1e-4), (0.0, 1.0)]
    box = Box(bounds, np.dtype(float))
    stations = np.vstack([np.random.default_rng(0).random((20, 4)), np.zeros(4), np.ones(4)])
    rows = box.rows(stations)
    assert rows[-2:].T.tolist() == list(map(list, bounds))
    for at, own in enumerate(stations.T):
        assert box.points(at, own).tolist() == rows[:, at].tolist()
        assert np.iscomplexobj(box.points(at, own)) == (at == 0)
    np.testing.assert_allclose(list(map(box.stations, rows)), stations, atol=1e-7)

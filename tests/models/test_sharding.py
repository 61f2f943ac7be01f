import copy
import functools
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from several import mesh_of
from truth import SQUARE, error_on, random_points, relative_error, sample, smooth, tableau

import jloewner as jl
from bench.functions import interlaced_points

# 15 rows and 45 weights: neither divides by 4.
RIGHT, LEFT = interlaced_points((2, 4, 2))
POINTS = random_points([(1, 2)] * 3, 9)


def function(x, y, z, shift=1.0):
    return (x * x + y**4 + z) / (shift + x * y + z * z)


@pytest.fixture(scope="module")
def mesh():
    return mesh_of((2, 2), ("a", "b"), (jax.sharding.AxisType.Explicit,) * 2)


def assert_split(model):
    total = np.prod(np.add(model.degrees, 1))
    for array in (model.row_weights, model.row_values):
        assert len({shard.device for shard in array.addressable_shards}) == 4
        assert all(shard.data.size < 0.4 * total for shard in array.addressable_shards)


@pytest.mark.parametrize("weights", ["decoupled", "full"])
def test_interpolate_matches_one_device(mesh, weights):
    single = jl.interpolate(function, RIGHT, LEFT, weights).model
    model, report = jl.interpolate(function, RIGHT, LEFT, weights, mesh=mesh)
    assert_split(model)
    assert report.converged
    assert_allclose(model.weights, single.weights, rtol=1e-7)
    assert_allclose(model.values, single.values, rtol=1e-14)
    assert relative_error(model, function, POINTS) < 1e-12
    assert_allclose(model.on_grid(LEFT), sample(function, LEFT), rtol=1e-11)


def test_programs_never_gather_the_weights(mesh):
    def fit_and_evaluate(points):
        return jl.interpolate(function, RIGHT, LEFT, mesh=mesh).model(*points)

    text = jax.jit(fit_and_evaluate).lower(POINTS).compile().as_text()
    assert "all-reduce" in text
    assert "all-gather" not in text


@pytest.mark.standard_promotion
def test_a_complex_model_reduces_real_numbers(mesh):
    model, _ = jl.interpolate(lambda *p: function(*p, 1 + 1j), RIGHT, LEFT, mesh=mesh)
    assert_allclose(model(*POINTS), function(*POINTS, 1 + 1j), rtol=1e-11)
    work = jax.jit(jax.value_and_grad(lambda x, model: abs(model(x, 1.2, 1.3))))
    text = work.lower(1.1, model).compile().as_text()
    reduced = re.findall(r"= (.*) all-reduce(?:-start)?\(", text)
    assert reduced
    assert not [types for types in reduced if "c128" in types]


def test_a_sharded_model_can_be_pickled_and_copied(mesh, monkeypatch):
    model, _ = jl.interpolate(function, RIGHT, LEFT, mesh=mesh)
    model = model._described(covered=[(1, 2)] * 3)
    data = pickle.dumps(model)
    for other in (pickle.loads(data), copy.deepcopy(model), copy.copy(model)):
        assert_split(other)
        assert other.bounds == ((1, 2),) * 3
        assert relative_error(other, function, POINTS) < 1e-12
    one = jax.devices()[:1]
    monkeypatch.setattr(jax, "devices", lambda: one)
    assert isinstance(pickle.loads(data), jl.DenseModel)


def test_gradients_pass_through_the_mesh(mesh):
    def surrogate(shift, x):
        model, _ = jl.interpolate(lambda *p: function(*p, shift), RIGHT, LEFT, mesh=mesh)
        return model(x, 1.2, 1.3)

    expected = jax.grad(lambda shift, x: function(x, 1.2, 1.3, shift), (0, 1))(1.0, 1.1)
    assert_allclose(jax.jit(jax.grad(surrogate, (0, 1)))(1.0, 1.1), expected, rtol=1e-6)


def test_inside_a_mesh_context(mesh):
    with jax.set_mesh(mesh):
        model, _ = jl.interpolate(function, RIGHT, LEFT, mesh=mesh)
        assert relative_error(model, function, POINTS) < 1e-12
        assert model.weights.shape == (3, 5, 3)
        fitted, _ = jl.fit(function, bounds=[(1, 2)] * 3, mesh=mesh)
        assert relative_error(fitted, function, POINTS) < 1e-11
        whole, _ = jl.fit(function, bounds=[(1, 2)] * 3)
        assert relative_error(whole, function, POINTS) < 1e-11


def test_points_split_over_devices(mesh):
    model = jl.interpolate(function, RIGHT, LEFT).model
    x = jax.device_put(np.linspace(1, 2, 8), jax.NamedSharding(mesh, jax.P(("a", "b"))))
    values = model(x, 1.1, 1.2)
    assert values.sharding.spec == x.sharding.spec
    assert_allclose(values, function(np.asarray(x), 1.1, 1.2), rtol=1e-12)


def test_many_split_points_are_not_gathered(mesh):
    model = jl.interpolate(function, RIGHT, LEFT).model
    whole = np.linspace(1, 2, 40_004)
    x = jax.device_put(whole, jax.NamedSharding(mesh, jax.P(("a", "b"))))
    for evaluate in (lambda x: model(x, x, 1.2), jax.vmap(lambda x: model(x, x, 1.2))):
        program = jax.jit(evaluate).lower(x).compile()
        assert "all-gather" not in program.as_text()
        assert_allclose(program(x), function(whole, whole, 1.2), rtol=1e-12)


@pytest.mark.parametrize("from_function", [True, False])
def test_a_fit_of_parameters_that_lie_on_a_mesh(mesh, from_function):
    shift = jax.device_put(1.5, jax.NamedSharding(mesh, jax.P()))

    def surrogate(shift):
        shifted = functools.partial(function, shift=shift)
        source = shifted if from_function else tableau(shifted, RIGHT, LEFT)
        return jl.interpolate(source, RIGHT, LEFT).model(1.1, 1.2, 1.3)

    expected = jax.value_and_grad(lambda shift: function(1.1, 1.2, 1.3, shift))(1.5)
    assert_allclose(surrogate(shift), expected[0], rtol=1e-11)
    with jax.set_mesh(mesh):
        assert_allclose(jax.jit(jax.value_and_grad(surrogate))(shift), expected, rtol=1e-6)


def on_each_device(mesh, work, array):
    split = jax.P(("a", "b"))
    array = jax.device_put(array, jax.NamedSharding(mesh, split))
    return jax.jit(jax.shard_map(work, mesh=mesh, in_specs=split, out_specs=split))(array)


@pytest.mark.parametrize("kind", ["dense", "row blocks", "tensor train"])
def test_evaluation_inside_shard_map(mesh, kind, monkeypatch):
    model = jl.interpolate(function, RIGHT, LEFT).model
    if kind == "row blocks":
        monkeypatch.setattr("jloewner._kernels.contraction.BLOCK_NUMBERS", 1)
    model = model.to_tensor_train() if kind == "tensor train" else model
    # Another shape for each kind, so that no earlier trace is used.
    y = np.linspace(1, 2, 4 * (20_000 + len(kind)))
    values = on_each_device(mesh, lambda y: model(1.1, y, 1.2), y)
    assert_allclose(values, function(1.1, y, 1.2), rtol=1e-11)


def test_a_fit_on_each_device(mesh, monkeypatch):
    monkeypatch.setattr("jloewner._kernels.null_vector._LEAST_JACOBI_BATCH", 1)
    monkeypatch.setattr("jloewner._solvers.decoupled._TILE_ENTRIES", {"cpu": 100})

    def fit_and_evaluate(shift):
        values = tableau(functools.partial(function, shift=shift[0]), RIGHT, LEFT)
        model, _ = jl.interpolate(values, RIGHT, LEFT)
        return model(1.1, 1.2, 1.3)[None]

    shifts = np.linspace(1, 2, 4)
    values = on_each_device(mesh, fit_and_evaluate, shifts)
    assert_allclose(values, function(1.1, 1.2, 1.3, shifts), rtol=1e-11)


def test_weights_stay_split_where_the_node_grid_divides(mesh):
    right, left = interlaced_points((2, 1, 1))
    model, _ = jl.interpolate(lambda x, y, z: (x * x + z) / (x + y), right, left, mesh=mesh)
    assert {shard.data.shape for shard in model.weights.addressable_shards} == {(3, 1, 1)}


@pytest.mark.parametrize("from_function", [True, False])
def test_fit_of_rational_data(mesh, from_function, tmp_path):
    grid = [np.linspace(1, 2, 14)] * 3
    model, _ = jl.fit(function if from_function else sample(function, grid), grid, mesh=mesh)
    assert model.degrees == (2, 4, 2)
    assert_split(model)
    assert relative_error(model, function, POINTS) < 1e-11
    jl.save(tmp_path / "model.npz", model)
    assert relative_error(jl.load(tmp_path / "model.npz"), function, POINTS) < 1e-11


def test_fit_of_smooth_data(mesh):
    model, _ = jl.fit(sample(smooth, SQUARE), SQUARE, weights="separable", mesh=mesh)
    assert_split(model)
    assert error_on(model, smooth, SQUARE) < 1e-12


def test_two_processes():
    """`jax.distributed` listens on every interface, so it gets a namespace with loopback alone."""
    isolated = ["unshare", "--map-root-user", "--net", "--uts"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolated, "true"], capture_output=True).returncode
    ):
        pytest.skip("no network namespace can be made here")
    script = Path(__file__).parents[1] / "two_processes.py"
    run = subprocess.run(
        [*isolated, sys.executable, script], capture_output=True, text=True, timeout=240
    )
    assert run.returncode == 0, run.stderr[-3000:]
    assert run.stdout.count("holds half, and matches") == 2

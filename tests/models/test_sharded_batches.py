"""Batches that are split over devices, and the records of a fit in an exported program."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose
from several import mesh_of

import jloewner as jl
from jloewner._kernels.local import local_jit

K = np.linspace(1.1, 1.9, 8)
X = np.linspace(0, 1, 9)
S = 1j * np.geomspace(0.3, 10, 8)
WAYS = ["explicit", "set_mesh", "shard_map"]


def make_mesh(kind=AxisType.Explicit, **sizes):
    return mesh_of(tuple(sizes.values()), tuple(sizes), axis_types=(kind,) * len(sizes))


def compiled_alone(function, *arguments):
    """The result of a program in which no device talks to another."""
    compiled = jax.jit(function).lower(*arguments).compile()
    assert not re.findall("all-reduce|all-gather|all-to-all|collective-permute", compiled.as_text())
    return compiled(*arguments)


def on_devices(way, function, batch=K, outside=lambda mapped: mapped):
    """`outside(vmap(function))` of a batch on four devices, where the results must stay."""
    mesh = make_mesh(d=4)
    batch = jax.device_put(batch, jax.NamedSharding(mesh, jax.P("d")))
    mapped = jax.vmap(function)
    if way == "shard_map":
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    with jax.set_mesh(mesh) if way == "set_mesh" else contextlib.nullcontext():
        results = compiled_alone(outside(mapped), batch)
    assert {len(leaf.addressable_shards[0].data) for leaf in jax.tree.leaves(results)} == {2}
    return results


def slopes(mapped):
    """Reverse mode around a batch, without the sum that `grad` would need."""
    return lambda k: jax.vjp(mapped, k)[1](jnp.ones_like(k))[0]


def plain_root(k, scale):
    """`scale * sqrt(k)`, by loops, a branch and a gather that start from constants."""

    def newton(x):
        return (x + k / x) / 2

    fixed = jax.lax.stop_gradient(k)
    start = jax.lax.while_loop(lambda x: x * x < fixed, lambda x: x + fixed / 64, jnp.zeros(()))
    found = jax.lax.fori_loop(0, 6, lambda _, x: newton(x), start)
    one = jnp.ones(3)[fixed.astype(int)]
    return jax.lax.cond(k > 0, lambda: scale * found * one, lambda: jnp.zeros(()))


root = local_jit(plain_root)
chunked_root = local_jit(plain_root, chunk=3)


@pytest.mark.parametrize("count", [2, 6, 7])
def test_a_batch_in_chunks_and_its_derivatives(count):
    k = K[:count]
    mapped = jax.vmap(chunked_root, (0, None))
    assert_allclose(mapped(k, 2.0), 2 * k**0.5)
    assert_allclose(slopes(lambda k: mapped(k, 2.0))(k), k**-0.5)
    assert_allclose(jax.vmap(jax.hessian(chunked_root), (0, None))(k, 2.0), -(k**-1.5) / 2)
    assert_allclose(jax.vmap(mapped, (None, 0), 1)(k, K), np.outer(k**0.5, K))


def test_a_batch_in_chunks_is_exported_at_any_size():
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), K.dtype)
    exported = jax.export.export(jax.jit(jax.vmap(lambda k: chunked_root(k, 2.0))))(batch)
    assert_allclose(exported.call(K), 2 * K**0.5)


def test_only_a_single_cpu_takes_a_batch_in_chunks():
    def has_chunks(platform, **shardings):
        mapped = jax.jit(jax.vmap(lambda k: chunked_root(k, 2.0)), **shardings)
        return "tensor<3xi1>" in mapped.trace(K).lower(lowering_platforms=(platform,)).as_text()

    assert has_chunks("cpu")
    assert not has_chunks("cuda")
    assert not has_chunks("cpu", in_shardings=jax.NamedSharding(make_mesh(d=4), jax.P("d")))


@pytest.mark.parametrize("way", WAYS)
def test_any_program_and_its_derivatives(way):
    def function(k):
        return root(k, 2.0)

    def derivatives(k):
        second = jax.grad(jax.grad(function))
        return jax.jacfwd(function)(k), jax.grad(jax.checkpoint(function))(k), second(k)

    assert_allclose(on_devices(way, derivatives), [K**-0.5, K**-0.5, -(K**-1.5) / 2])
    assert_allclose(on_devices(way, function, outside=slopes), K**-0.5)


@pytest.mark.parametrize("spec", [(None, "b"), ("a", None), (("a", "b"), None), ("a", "b")])
def test_nested_batches_on_a_mesh_of_two_axes(spec):
    table = K.reshape(4, 2)
    split = jax.device_put(table, jax.NamedSharding(make_mesh(a=2, b=2), jax.P(*spec)))
    nested = jax.vmap(jax.vmap(jax.value_and_grad(lambda k: root(k, 2.0))))
    # JAX gathers a batch that is split at two levels.
    found = jax.jit(nested)(split) if all(spec) else compiled_alone(nested, split)
    assert_allclose(found, [2 * table**0.5, table**-0.5])


def test_a_batch_without_jit_and_in_an_exported_program():
    split = jax.device_put(K, jax.NamedSharding(make_mesh(d=4), jax.P("d")))
    mapped = jax.vmap(lambda k: root(k, 2.0))
    assert_allclose(mapped(split), 2 * K**0.5)
    assert_allclose(jax.export.export(jax.jit(mapped))(split).call(split), 2 * K**0.5)


@pytest.mark.parametrize("way", ["explicit", "shard_map"])
def test_the_gradient_in_what_all_fits_share_counts_each_once(way):
    mesh = make_mesh(d=4)
    split = jax.device_put(K, jax.NamedSharding(mesh, jax.P("d")))

    def prediction(k, scale):
        def function(x):
            return scale / (x + jax.nn.relu(k))

        return jl.interpolate(function, [X[:2]], [X[2:4]]).model(0.5)

    mapped = jax.vmap(prediction, (0, None))
    if way == "shard_map":
        specs = (jax.P("d"), jax.P())
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=jax.P("d"))
    gradient = jax.jit(jax.grad(lambda k, scale: mapped(k, scale).sum(), (0, 1)))(split, 3.0)
    assert_allclose(gradient[0], -3 / (0.5 + K) ** 2)
    assert_allclose(gradient[1], np.sum(1 / (0.5 + K)))


def test_a_sharded_batch_of_responses_and_their_poles():
    def fit(values):
        return jl.approximate(values, [S], degrees=1, conjugate=True)

    models, reports = on_devices("explicit", fit, 1 / (S + K[:, None]))
    assert np.all(reports.converged)
    assert_allclose(compiled_alone(jax.vmap(jl.poles), models)[:, 0], -K)
    assert_allclose(compiled_alone(jax.vmap(lambda model: model(2j)), models), 1 / (2j + K))


def assert_lapack_takes_one_matrix(function, batch):
    """Where JAX would deadlock on a batch of them. This fails before a run could hang."""
    text = jax.jit(function).trace(batch).lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"@lapack_.*?: \(tensor<((?:\d+x)+)", text)
    assert shapes
    if jax.__version_info__ < (0, 12):
        assert {shape.count("x") for shape in shapes} == {2}


def test_a_large_sharded_batch_does_not_hang():
    s, rates = 1j * np.geomspace(0.1, 10, 160), np.linspace(1, 2, 404)
    batch = jax.device_put(1 / (s + rates[:, None]), jax.NamedSharding(make_mesh(d=4), jax.P("d")))
    mapped = jax.vmap(lambda values: jl.approximate(values, [s], degrees=12).model(0.5j))
    assert_lapack_takes_one_matrix(mapped, batch)
    assert_allclose(compiled_alone(mapped, batch), 1 / (0.5j + rates))


def test_the_gradient_of_a_batch_of_rows_does_not_hang():
    rows = np.random.default_rng(0).random((400, 2))

    def prediction(k):
        return jl.approximate(1 / (rows.sum(axis=1) + k), points=rows, degrees=1).model(0.2, 0.3)

    mapped = jax.vmap(jax.grad(prediction))
    assert_lapack_takes_one_matrix(mapped, K)
    assert_allclose(jax.jit(mapped)(K), -1 / (0.5 + K) ** 2)


def test_full_weights():
    def prediction(k):
        values = 1 / (X[:, None] + X + k)
        return jl.approximate(values, [X, X], degrees=1, weights="full").model(0.2, 0.3)

    assert_allclose(on_devices("set_mesh", prediction), 1 / (0.5 + K))


def test_trains_of_a_function_with_the_gradient_inside():
    def prediction(k):
        def function(x, y, z):
            return (1 + y * z) / (x + k)

        return jl.approximate(function, [X] * 3, degrees=1, rank=2).model(0.5, 0.5, 0.4)

    found = on_devices("shard_map", jax.value_and_grad(prediction))
    assert_allclose(found, [1.2 / (0.5 + K), -1.2 / (0.5 + K) ** 2])


def test_bounds_that_differ_with_the_gradient_outside():
    def prediction(k):
        end = jax.lax.stop_gradient(k)
        model, _ = jl.approximate(lambda x: 1 / (x + k), bounds=[(0, end)], degrees=1)
        return model(k / 2)

    assert_allclose(on_devices("explicit", prediction, outside=slopes), -2 / 3 / K**2)


@pytest.fixture(scope="module")
def fitted():
    k = np.linspace(1, 2, 7)
    grid = {"x": X, "k": k}
    product = jl.fit(X[:, None] * k / (1 + k), grid, weights="separable")
    return jl.fit((X[:, None] + 2 * k) / (X[:, None] + k), grid), product


@pytest.mark.parametrize("way", ["explicit", "shard_map"])
def test_analyses(way, fitted):
    (ratio, _), (product, _) = fitted

    def analyses(k):
        line = product.fix(k=k)
        return {
            "pole": jl.poles(ratio, k)[0],
            "residue": jl.residues(ratio, k)[0],
            "state": jl.state_space(ratio, k, standard=True).A[0, 0],
            "integral": jl.integrate(line),
            "variance": jl.moments(line).variance,
        }

    slope = K / (1 + K)
    expected = {
        "pole": -K,
        "residue": K,
        "state": -K,
        "integral": slope / 2,
        "variance": slope**2 / 12,
    }
    for name, found in on_devices(way, analyses).items():
        assert_allclose(found, expected[name], err_msg=name)


def test_automatic_axes_are_left_to_the_compiler(fitted):
    (ratio, _), _ = fitted
    split = jax.device_put(K, jax.NamedSharding(make_mesh(AxisType.Auto, d=4), jax.P("d")))
    assert_allclose(jax.jit(jax.vmap(lambda k: jl.zeros(ratio, k)[0]))(split), -2 * K)


def through_bytes(function, *arguments):
    pytest.importorskip("flatbuffers")
    exported = jax.export.export(jax.jit(function))(*arguments)
    return jax.export.deserialize(exported.serialize()).call(*arguments)


def test_an_exported_fit_returns_its_report():
    def fit(values):
        return jl.interpolate({"y": values}, [X[:2]], [X[2:]], names=["x"])

    result = through_bytes(jax.vmap(fit), np.stack([1 / (X + 1), np.cos(9 * X)]))
    assert result.report.converged.tolist() == [True, False]
    assert result.report.names == result.model.names == ("x",)


def test_the_report_of_fit_as_argument_and_result():
    x = np.linspace(0, 1, 60)
    values = np.exp(x) + 1e-4 * np.random.default_rng(0).standard_normal(60)
    values[7] = np.nan
    with pytest.warns(jl.FitWarning):
        result = jl.fit(values, [x])
    report = result.report
    assert report.history and report.noise and report.left_out == ((7,),)
    restored = through_bytes(lambda result: result.report, result)
    assert jax.tree.structure(restored) == jax.tree.structure(report)
    assert restored.history[0].degrees == report.history[0].degrees
    assert (restored.status, restored.error) == (report.status, report.error)


def test_exported_moments_and_indices():
    model, _ = jl.fit({"y": X[:, None] + 2 * X}, {"a": X, "b": X}, weights="separable")
    records = jl.moments(model), jl.sobol(model)
    moments, indices = through_bytes(lambda records: records, records)
    assert_allclose([moments.mean["y"], moments.variance["y"]], [1.5, 5 / 12])
    assert_allclose(indices.first["y"], [0.2, 0.8])
    assert indices.names == ("a", "b")

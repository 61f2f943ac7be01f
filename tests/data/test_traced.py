"""How a user's JAX function is traced, and when its compiled program is reused."""

import functools
import gc
import math
import weakref

import jax
import jax.extend.backend
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.interpreters import batching, mlir
from numpy.testing import assert_allclose

import jloewner as jl
from jloewner._data.sources import program, traced
from jloewner._kernels import cost

POINTS = np.array([[0.25, 0.5]])
DTYPES = [np.dtype(float)]


def test_functions_that_differ_only_inside_a_callback():
    def scaled(table, x):
        return table[2500] * np.asarray(x)

    for factor in (2.0, 3.0):
        table = np.ones(5000)
        table[2500] = factor

        def function(x, table=table):
            on_host = functools.partial(scaled, table)
            return jax.pure_callback(on_host, x, x, vmap_method="expand_dims")

        model, _ = jl.interpolate(function, [[0.0, 1.0]], [[0.3, 0.7]])
        assert_allclose(model(0.5), factor / 2)
        values = traced.on_rows(traced.TracedFunction(function, DTYPES), POINTS)
        assert_allclose(values, factor * POINTS.T)


def nested(table):
    return lambda x: jax.jit(lambda y: y * jnp.sum(table))(x)


def with_a_rule(table):
    scaled = jax.custom_jvp(lambda y: y * jnp.sum(table))
    scaled.defjvps(lambda tangent, *_: tangent)
    return scaled


@pytest.mark.parametrize(
    "make",
    [
        lambda table: lambda x: x * table.sum(),
        lambda table: lambda x: jax.jit(lambda y: y * table.sum())(x),
        lambda table: lambda x: x * jnp.sum(table),
        lambda table: lambda x: jax.lax.fori_loop(0, 1, lambda _, y: y * jnp.sum(table), x),
        nested,
        with_a_rule,
    ],
)
def test_functions_that_differ_in_one_bit_of_one_number(make):
    for factor in (1.0, np.nextafter(1, 2)):
        table = np.zeros(5000)
        table[2500] = factor
        # This setting prints both factors alike.
        with np.printoptions(legacy="1.13"):
            function = traced.TracedFunction(make(table), DTYPES)
        assert np.array_equal(traced.on_rows(function, POINTS), factor * POINTS.T)


@pytest.mark.parametrize("xp", [jnp, np])
@pytest.mark.parametrize("size", [1, 3, 257])
def test_a_jitted_function_is_fitted_with_its_own_arrays(xp, size):
    def make(c):
        w = xp.full(size, c)
        return jax.jit(lambda x: (w * x).mean())

    for c in (1.0, 2.0):
        model, report = jl.fit(make(c), bounds=[(0, 1)])
        assert report.converged and model(0.5) == pytest.approx(c / 2)
        model, _ = jl.interpolate(make(c), [[0.0, 1.0]], [[0.3, 0.7]])
        assert model(0.5) == pytest.approx(c / 2)


def at_points(function):
    return np.asarray(traced.on_rows(traced.TracedFunction(function, DTYPES), POINTS))


def in_a_loop(table):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, y: nested(table)(y), x)


def in_a_branch(table):
    return lambda x: jax.lax.cond(x > 0, jax.checkpoint(nested(table)), jnp.negative, x)


def with_a_batching_rule(table):
    scaled = jax.custom_batching.custom_vmap(lambda y: y)
    scaled.def_vmap(lambda size, batched, y: (y * table.sum(), batched[0]))
    return scaled


@pytest.mark.parametrize("make", [nested, in_a_loop, in_a_branch, with_a_batching_rule])
def test_what_no_text_shows_is_not_reused(make):
    for c in (1.0, 2.0):
        assert_allclose(at_points(make(jnp.full(300, c))), 300 * c * POINTS.T)


def test_a_primitive_of_the_users_own_is_lowered_anew():
    primitive = jax.extend.core.Primitive("scaled")
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    for c in (1.0, 2.0):
        rule = mlir.lower_fun(lambda x, c=c: c * x, multiple_results=False)
        mlir.register_lowering(primitive, rule)
        assert_allclose(at_points(lambda x: primitive.bind(x)), c * POINTS.T)


def test_an_array_that_was_changed_or_deleted_spoils_no_later_fit():
    table = np.ones(301)
    assert_allclose(at_points(nested(table)), 301 * POINTS.T)
    table[:] = 2
    assert_allclose(at_points(nested(table)), 602 * POINTS.T)
    assert_allclose(at_points(nested(np.ones(301))), 301 * POINTS.T)
    table = jnp.ones(302)
    assert_allclose(at_points(nested(table)), 302 * POINTS.T)
    table.delete()
    assert_allclose(at_points(nested(jnp.ones(302))), 302 * POINTS.T)


def test_the_cache_keeps_no_array_and_no_tracer():
    table = jnp.ones(303)
    assert_allclose(at_points(lambda x, table=table: x * table.sum()), 303 * POINTS.T)
    watched = weakref.ref(table)
    del table
    gc.collect()
    assert watched() is None

    def value(p):
        return jl.interpolate(lambda x: p * x, [[0.0, 1.0]], [[0.3, 0.7]]).model(0.5)

    with jax.checking_leaks():
        assert jax.jit(value)(3.0) == pytest.approx(1.5)


def test_a_function_of_common_parts_is_compiled_once():
    weights = jnp.arange(300.0)
    inner = jax.jit(lambda x: (weights * x).mean())

    def make(matrix):
        def function(x):
            y = jax.lax.scan(lambda y, _: (y * x, None), x, length=3)[0]
            y = jax.lax.cond(y > 0, jax.nn.relu, jnp.sin, y) + jnp.logaddexp(x, 1.0)
            return inner(y) + jnp.linalg.solve(matrix * x, jnp.ones(2))[0] + jax.scipy.special.i0(x)

        return traced.TracedFunction(function, DTYPES)

    assert make(jnp.eye(2)).program == make(2 * jnp.eye(2)).program


def test_programs_are_reused_and_bounded():
    def programs_after(shifts):
        for shift in shifts:
            function = traced.TracedFunction(lambda x, shift=shift: x + shift, DTYPES)
            assert_allclose(np.asarray(traced.on_rows(function, POINTS)), POINTS.T + shift)
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    full = programs_after(map(float, range(9)))
    hits = program.compiled_for.cache_info().hits
    assert programs_after([8.0, 7.0]) <= full
    assert program.compiled_for.cache_info().hits == hits + 2
    assert programs_after(map(float, range(9, 15))) <= full


def test_matrix_products_are_traced_at_full_precision():
    matrix = jnp.ones((3, 3))
    function = traced.TracedFunction(lambda x: jax.jit(jnp.dot)(x * matrix, matrix), DTYPES)
    text = jax.jit(lambda x: function([x])).lower(np.ones(4)).as_text()
    assert "precision = [HIGHEST, HIGHEST]" in text
    assert "DEFAULT" not in text


def with_a_branch(x, y):
    return x if x > y else y


def with_an_assignment(x, y):
    matrix = np.eye(2)
    matrix[0, 1] = x
    return np.linalg.det(matrix) * y


@pytest.mark.parametrize(
    "function",
    [
        math.hypot,
        with_a_branch,
        with_an_assignment,
        scipy.special.beta,
        lambda x, y: np.exp(x * y),
        lambda x, y: float(f"{x:.17f}") * y,
    ],
)
def test_an_untraceable_function_is_shown_its_line(function):
    name = function.__name__.replace("<lambda>", "f")
    with pytest.raises(TypeError, match=rf"`jl.BlackBox.pointwise\({name}\)`"):
        jl.fit(function, bounds=[(1, 2), (1, 2)])


@pytest.mark.parametrize(
    ("function", "count"),
    [(lambda p: p[0] * p[1], 2), (lambda p: p[0] ** 2, 1), (lambda p, a=1.0: a * p[1], 2)],
)
def test_a_function_of_one_vector_is_shown_its_wrapper(function, count):
    with pytest.raises(TypeError, match=r"`lambda \*x: f\(jnp.stack\(x\)\)`"):
        jl.fit(function, bounds=[(1, 2)] * count)


def test_a_fault_in_the_function_stays_its_own():
    with pytest.raises(KeyError, match="gain"):
        jl.fit(lambda x: {}["gain"] * x, bounds=[(1, 2)])


def test_the_memory_check_counts_what_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr(cost, "_MACHINE", tmp_path / "meminfo")
    monkeypatch.setattr(cost, "_CONTAINER", tmp_path)
    (tmp_path / "meminfo").write_text("MemTotal: 64000000 kB\nMemAvailable: 1000000 kB\n")
    line = jl.DenseModel([[0.0, 1.0]] * 2, np.ones((2, 2)), np.ones((2, 2)))
    refused = pytest.raises(MemoryError, match=r"3\.2 GB of memory, and 1\.02 GB is free")
    with jax.default_device(jax.devices("cpu")[0]), refused:
        line.on_grid([np.ones(10_000)] * 2)
    files = {"max": 900, "current": 800, "stat": "active_file 20\ninactive_file 30"}
    for name, text in files.items():
        (tmp_path / f"memory.{name}").write_text(f"{text}\n")
    assert cost.host_memory() == 150

    class Accelerator:
        def memory_stats(self):
            return {"bytes_limit": 16_000, "bytes_in_use": 15_000}

    monkeypatch.setattr(jax, "local_devices", lambda backend: [Accelerator()])
    assert cost.device_memory() == 1000

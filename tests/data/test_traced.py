"""How a user's JAX function is traced, and when its compiled program is reused."""

import functools
import gc
import math

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jloewner as jl
from jloewner._data import traced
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


def test_programs_are_reused_and_bounded():
    def programs_after(shifts):
        for shift in shifts:
            function = traced.TracedFunction(lambda x, shift=shift: x + shift, DTYPES)
            assert_allclose(np.asarray(traced.on_rows(function, POINTS)), POINTS.T + shift)
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    full = programs_after(map(float, range(9)))
    hits = traced._compiled_for.cache_info().hits
    assert programs_after([8.0, 7.0]) <= full
    assert traced._compiled_for.cache_info().hits == hits + 2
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
    with pytest.raises(MemoryError, match=r"3\.2 GB of memory, and 1\.02 GB is free"):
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

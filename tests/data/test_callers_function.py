"""The function fitted is the caller's, and the process stays as it was."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from several import mesh_of

import jloewner as jl
from jloewner._kernels import cost

pytestmark = pytest.mark.standard_promotion
NODES = [np.array([0.0, 1.0])], [np.array([0.3, 0.6])]


@pytest.mark.parametrize("has_pool", [False, True])
def test_a_simulator_runs_under_the_callers_settings(has_pool):
    def f(a):
        return float(jax.random.normal(jax.random.key(0))) * (1 + a)

    with jax.enable_x64(False), jax.default_prng_impl("rbg"), ThreadPoolExecutor(2) as pool:
        pool = pool if has_pool else None
        model, _ = jl.fit(jl.BlackBox.pointwise(f, pool), bounds=(0, 1))
        assert model(0.5) == pytest.approx(f(0.5))
        with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
            jl.fit(jl.BlackBox.pointwise(lambda a: np.float64(a) / 0, pool), bounds=(1, 2))


def test_a_simulator_keeps_the_callers_mesh():
    with jax.set_mesh(mesh_of((4,), ("devices",))):
        box = jl.BlackBox(lambda x: x[:, 0] * jax.sharding.get_abstract_mesh().size)
        model, _ = jl.fit(box, bounds=(0, 1))
    assert model(0.5) == pytest.approx(2)


@pytest.mark.parametrize("primal", [lambda p: p * 1, jnp.floor], ids=["own", "from JAX"])
@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_redefined_derivative_rule_is_followed(kind, primal):
    for slope in (2.0, 5.0):
        g = getattr(jax, f"custom_{kind}")(primal)
        if kind == "jvp":
            g.defjvp(lambda p, t, slope=slope: (p[0], slope * t[0]))
        else:
            g.defvjp(lambda p: (p, None), lambda _, t, slope=slope: (slope * t,))

        def value(p, g=g):
            return jl.interpolate(lambda x: jax.jit(g)(p) / (1 + x), *NODES)[0](1.0)

        assert (value(1.0), jax.grad(value)(1.0)) == pytest.approx((0.5, slope / 2))


def test_simplified_constants_are_compared():
    code = """
import jax.numpy as jnp, numpy as np, jloewner as jl
for xp in (np, jnp):
    for size in (1.0, 2.0):
        table = xp.full(5000, size)
        model, _ = jl.fit(lambda x: (x * table).mean(), bounds=(0, 1))
        assert abs(model(1.0) - size) < 1e-4, model(1.0)
"""
    environment = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr[-2000:].decode()


def by_callback(x):
    return jax.pure_callback(lambda x: np.asarray(np.exp(x)), jax.ShapeDtypeStruct((), x.dtype), x)


def by_reference(x):
    total = jax.new_ref(jnp.zeros((), x.dtype))
    total[...] += jnp.exp(x)
    return total[...]


@pytest.mark.parametrize("f", [by_callback, by_reference][: 1 + hasattr(jax, "new_ref")])
def test_what_vmap_refuses_is_run_point_by_point(f):
    assert jl.fit(f, bounds=(0, 1)).model(0.5) == pytest.approx(np.exp(0.5), rel=1e-10)
    assert jl.interpolate(f, *NODES).model(1.0) == pytest.approx(np.e)


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="needs a later JAX")
def test_a_reference_from_outside_is_explained():
    outer = jax.new_ref(jnp.ones(()))
    with pytest.raises(TypeError, match="Read it outside"):
        jl.fit(lambda x: x * outer[...], bounds=(0, 1))


def test_a_batch_fits_a_functions_working_memory():
    def f(x):
        return jnp.linalg.solve((2 + x) * jnp.eye(500) + 1e-3, jnp.ones(500))[0]

    compiled = (
        jax.jit(lambda: jl.approximate(f, bounds=(0, 1), degrees=2)[0](0.5)).lower().compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 1e9
    assert jl.fit(f, [np.linspace(0, 1, 9)]).model(0.4) == pytest.approx(1 / 2.9)


@pytest.mark.parametrize("version", [1, 2])
def test_the_limit_of_an_enclosing_cgroup_counts(version, tmp_path, monkeypatch):
    root, prefix = (tmp_path, "") if version == 2 else (tmp_path / "memory", "total_")
    (root / "job" / "step").mkdir(parents=True)
    names = ("max", "current") if version == 2 else ("limit_in_bytes", "usage_in_bytes")
    for name, count in zip(names, (5e8, 2e8), strict=True):
        (root / "job" / f"memory.{name}").write_text(f"{count:.0f}\n")
    (root / "job" / "memory.stat").write_text(f"{prefix}active_file 0\n{prefix}inactive_file 0\n")
    (tmp_path / "own").write_text("0::/job/step\n" if version == 2 else "4:memory:/job/step\n")
    monkeypatch.setattr(cost, "_CONTAINER", tmp_path)
    monkeypatch.setattr(cost, "_GROUPS", tmp_path / "own")
    host = jax.devices("cpu")[0]
    with jax.default_device(host), pytest.raises(MemoryError, match="300 MB is free"):
        jl.init(jax.random.key(0), [(0, 1)] * 4, 80)


def test_overlapping_fits_give_blas_its_threads_back():
    both_inside, first_done = threading.Barrier(2), threading.Event()

    def work(is_first):
        def f(x):
            if not waited:
                waited.append(both_inside.wait(30))
                assert is_first or first_done.wait(30)
            return x

        waited = []
        jl.fit(f, bounds=(0, 1))
        first_done.set()

    def counts():
        return [each["num_threads"] for each in threadpoolctl.threadpool_info()]

    # Left at once, so that this thread does not keep control of BLAS.
    original = threadpoolctl.threadpool_limits(2, "blas")
    with threadpoolctl.threadpool_limits():
        before = counts()
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(work, True)
        while not both_inside.n_waiting and not first.done():
            first_done.wait(0.01)
        pool.submit(work, False).result()
        after = counts()
    with original:
        assert after == before and 2 in before


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_save_replaces_no_special_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(ValueError, match="no regular file"):
        jl.save(pipe, jl.DenseModel([[0.0]], [1.0], [1.0]))
    assert pipe.is_fifo() and os.listdir(tmp_path) == ["pipe"]


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i2", "longdouble"])
def test_arrays_as_other_readers_return_them(dtype):
    import xarray as xr

    x = np.arange(1, 13).astype(dtype)
    y = (x * x).astype(dtype)
    table = np.rec.fromarrays([x, y], names="x,y")
    models = [
        jl.fit(y, [x]).model,
        jl.fit(y, points=x).model,
        jl.fit(np.ma.array(y), [x], relative_to=y).model,
        jl.fit(xr.DataArray(y, {"x": x})).model,
        jl.fit(*jl.from_table(table, ["x"], "y")).model,
        jl.fit(jl.BlackBox(lambda x: (x[:, 0] ** 2).astype(dtype)), [x]).model,
        jl.fit(lambda x: x * x, bounds=x[[0, -1]]).model,
        jl.interpolate(y[:6], [x[:3]], [x[3:6]]).model,
        jl.DenseModel([x[:3]], np.array([1, -2, 1], dtype), y[:3]),
    ]
    for model in models:
        assert np.allclose([model(x[:4]), model.on_grid([x[:4]])], y[:4], rtol=1e-4)
        assert model(x[3]) == pytest.approx(16, rel=1e-4)
    ratio = jl.fit(lambda s, p: 1 / (s + p), [1j * x, x]).model
    assert np.allclose(jl.poles(ratio, x[:2])[:, 0], [-1, -2], rtol=1e-4)
    train = jl.TensorTrainModel([x[:1]], [x[None, :1, None]], [y[None, 1:2, None]])
    assert train(3.0) == 4

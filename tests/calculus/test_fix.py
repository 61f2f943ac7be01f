import jax
import jax.numpy as jnp
import numpy as np
import pytest
from several import mesh_of

import jloewner as jl

pytestmark = pytest.mark.standard_promotion
BOX = {"a": (0, 1), "b": (0, 2), "c": (-1, 1)}


def f(a, b, c):
    return (a * c + b) / (3 + a * b + c)


def shuffled(train):
    """The same function, with its cores in reverse order."""
    below, above = (
        [core.T for core in cores[::-1]] for cores in (train.denominator, train.numerator)
    )
    return jl.TensorTrainModel(train.nodes, below, above, order=(2, 1, 0), names=train.names)


@pytest.fixture(scope="module")
def dense():
    return jl.fit(f, bounds=BOX)[0].to_dense()


@pytest.fixture(params=["dense", "train", "shuffled", "sharded", "unused nodes"])
def model(request, dense):
    if request.param == "sharded":
        return jl.fit(f, bounds=BOX, mesh=mesh_of((4,), ("devices",)))[0]
    if request.param == "unused nodes":
        return jl.fit(f, bounds=BOX, degrees=3)[0]
    train = dense.to_tensor_train()
    return {"dense": dense, "train": train, "shuffled": shuffled(train)}[request.param]


def test_any_variables_can_be_fixed(model):
    point = {"a": 0.3, "b": 0.4, "c": -0.7}
    for names in ("a", "b", "c", "ab", "ca", "bc"):
        rest = {name: x for name, x in point.items() if name not in names}
        part = model.fix(**{name: point[name] for name in names})
        assert part.names == tuple(rest)
        assert part(**rest) == pytest.approx(f(**point), rel=1e-11)
    assert model.fix({-1: -0.7, 0: 0.3}, b=0.4) == pytest.approx(f(**point), rel=1e-11)


def test_it_is_traceable_also_at_a_node(model):
    values = jnp.array([0.4, model.nodes[1][0]])
    slope = jax.grad(lambda model, b: model.fix(b=b)(0.3, -0.7), 1)
    found = jax.jit(jax.vmap(slope, (None, 0)))(model, values)
    assert np.allclose(
        found, jax.vmap(jax.grad(f, 1), (None, 0, None))(0.3, values, -0.7), atol=1e-10
    )


def test_the_box_and_its_rule_carry_over(dense, tmp_path):
    jl.save(tmp_path / "part.npz", dense.fix(b=0.4))
    part = jl.load(tmp_path / "part.npz")
    assert part.bounds == ((0, 1), (-1, 1))
    assert np.isnan(part(2.0, 0.0)) and np.isnan(dense.fix(b=3.0)(0.5, 0.0))
    assert dense.with_outside("clip").fix(b=3.0)(0.5, 0.0) == pytest.approx(f(0.5, 2, 0))


def test_fields_dicts_and_offsets():
    t = np.linspace(0, 1, 200)
    field, _ = jl.fit(lambda a, b: jnp.sin(a + b * t), bounds=[(0, 1)] * 2, tol=1e-9)
    assert np.allclose(field.fix({1: 0.4})(0.3), np.sin(0.3 + 0.4 * t), atol=1e-8)
    both, _ = jl.fit(lambda a, b: {"u": a * b, "v": 1j / (1 + a + b)}, bounds=[(0, 1)] * 2)
    found = both.fix(x1=0.5)(0.25)
    assert found["u"].dtype == float and np.allclose([found["u"], found["v"]], [0.125, 1j / 1.75])
    assert both.fix(x1=0.5j)(0.25)["u"] == pytest.approx(0.125j)
    with jax.enable_x64(False):
        high, _ = jl.fit(lambda a, b: 101325 + jnp.sin(a * b), bounds=[(0, 1)] * 2)
        assert jax.grad(high.fix(x2=0.5))(0.5) == pytest.approx(0.5 * np.cos(0.25), abs=1e-4)


def test_a_real_system_stays_one():
    s, p = 1j * np.linspace(0.1, 3, 20), np.linspace(1, 2, 7)
    model, _ = jl.fit(1 / (s[:, None] + p), {"s": s, "p": p}, conjugate=True)
    assert jl.state_space(model.fix(p=1.5)).A.dtype == float
    assert np.allclose(jl.poles(model.fix(p=1.5)), -1.5)
    assert model.fix(s=2j)(1.5) == pytest.approx(1 / (2j + 1.5))


def test_a_pole_may_fall_on_a_node():
    # 1 / (x - y)
    nodes = [np.array([0.0, 1.0]), np.array([2.0, 4.0])]
    gaps = nodes[0][:, None] - nodes[1]
    model = jl.DenseModel(nodes, np.outer([-1, 1], [-1, 1]) * gaps, 1 / gaps)
    assert model.fix(x2=0.0)(0.5) == pytest.approx(2)


def test_hundreds_of_variables_do_not_overflow():
    with jax.enable_x64(False):
        model, x = jl.init(jax.random.key(0), [(0, 1)] * 200, 5, 2), np.linspace(0, 1, 200)
        part = model.fix({at: x[at] for at in range(200) if at != 150})
        assert part(x[150]) == pytest.approx(float(model(*x)), rel=1e-4)


def test_bad_arguments(dense):
    with pytest.raises(ValueError, match="'d', but the variables are a, b, c"):
        dense.fix(d=1)
    with pytest.raises(ValueError, match="has b twice"):
        dense.fix({1: 0.2}, b=0.3)
    for bad in ([0.1, 0.2], "0.3", None):
        with pytest.raises(ValueError, match="one number for b"):
            dense.fix(b=bad)
    with pytest.raises(TypeError, match="by name"):
        dense.fix(0.4)

from math import log, pi

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jloewner as jl
from bench.calculus import ISHIGAMI, ishigami, sine_integral

SQUARE = [(0, 1), (0, 1)]


def fitted(f, bounds, **options):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return jl.fit(f, bounds=bounds, **options)[0]


def with_pole(at, bounds=(0, 1)):
    """`1 / (x - at)`."""
    x = np.array([*bounds, 0.2, 0.7])
    return jl.interpolate(1 / (x - at), [x[:2]], [x[2:]])[0]


def test_a_denominator_that_does_not_separate():
    model, exact = fitted(lambda x, y: 1 / (1 + x + y), SQUARE), 3 * log(3) - 4 * log(2)
    for form in (model, model.to_tensor_train()):
        assert jl.integrate(form) == pytest.approx(exact, abs=1e-12)
    assert jl.integrate(model, over=0)(0.5) == pytest.approx(log(2.5 / 1.5), abs=1e-11)
    assert jl.moments(model).variance == pytest.approx(log(4 / 3) - exact**2, abs=1e-12)
    assert jax.jit(lambda a: a * jl.integrate(model))(2.0) == pytest.approx(2 * exact)
    assert np.isnan(jax.jit(jl.integrate)(model))


def test_a_rational_train_of_many_variables():
    model = fitted(lambda *x: 1 / (1 + sum(x)), [(0, 1)] * 6, weights="tensor-train")
    t, w = np.polynomial.laguerre.laggauss(120)
    assert jl.integrate(model) == pytest.approx(w @ (-np.expm1(-t) / t) ** 6, rel=1e-9)


def test_the_sine_of_a_sum():
    model, _ = jl.fit(
        jl.BlackBox(lambda x: np.sin(x.sum(1))), bounds=[(0, 1)] * 60, max_samples=60 * 145
    )
    assert jl.integrate(model) == pytest.approx(sine_integral(60), rel=1e-11)


def test_ishigami():
    model = fitted(ishigami, [(-pi, pi)] * 3)
    for form in (model, model.to_dense()):
        for indices in (jl.sobol(form), jax.jit(jl.sobol)(form)):
            assert np.allclose([indices.first, indices.total], ISHIGAMI, rtol=0, atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_a_train_in_any_order_matches_a_full_gauss_grid(seed):
    random, (x, w) = np.random.default_rng(seed), np.polynomial.legendre.leggauss(6)
    base = jl.init(jax.random.key(seed), [(-1, 1)] * 4, 4, 3, (2,))
    above = [np.asarray(core) * np.exp(1j * random.random(core.shape)) for core in base.numerator]
    order = random.permutation(4)
    model = jl.TensorTrainModel(base.nodes, base.denominator, above, output_shape=(2,), order=order)
    model, w = model._like(base), w / 2
    values = np.asarray(model.on_grid([x] * 4))

    def mean(array, axes):
        for at in axes:
            array = np.expand_dims(np.tensordot(array, w, (at, 0)), at)
        return array

    def variance(array):
        return mean(abs(array - mean(array, range(4))) ** 2, range(4)).ravel()

    spread = np.broadcast_to
    first = [variance(spread(mean(values, {0, 1, 2, 3} - {at}), values.shape)) for at in range(4)]
    rest = [variance(spread(mean(values, [at]), values.shape)) for at in range(4)]
    for indices in (jl.sobol(model), jax.jit(jl.sobol)(model.to_dense())):
        assert np.allclose(indices.first, first / variance(values), atol=1e-12)
        assert np.allclose(indices.total, 1 - rest / variance(values), atol=1e-12)
    assert np.allclose(jl.moments(model).variance, variance(values), rtol=1e-12)
    part = jl.integrate(model, over=["x4", 1])
    assert np.allclose(part.on_grid([x, x]), 4 * mean(values, [1, 3])[:, 0, :, 0], atol=1e-12)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(0.5, 0.05),
        stats.norm(0.3, 1e-6),
        stats.beta(0.5, 0.3),
        stats.triang(0.3),
        stats.uniform(0.2, 0.3),
        stats.truncnorm(-1, 1, 0.5, 0.5),
        stats.rv_histogram(([1, 0, 3, 2], np.linspace(0, 1, 5))),
    ],
)
def test_distributions(distribution):
    model = fitted(lambda x, y: 3 * x + 0 * y, SQUARE)
    for found in (
        jl.moments(model, distribution),
        jax.jit(lambda m: jl.moments(m, {0: distribution}))(model),
    ):
        assert found.mean == pytest.approx(3 * distribution.mean(), rel=1e-10)
        assert found.variance == pytest.approx(9 * distribution.var(), rel=1e-8)


def test_a_lognormal_from_normal_inputs():
    model = fitted(lambda a, b: jnp.exp(a + b), {"a": (-2, 2), "b": (-2, 2)})
    mean, variance = jl.moments(model, [stats.norm(0, 0.1), stats.norm(0, 0.2)])
    assert np.allclose([mean, variance], stats.lognorm(0.05**0.5).stats(), rtol=1e-10)


def test_a_large_mean_costs_few_digits():
    model = fitted(
        lambda *x: 1e6 + x[0] + 2 * x[1] * x[2], [(-1, 1)] * 3, weights="tensor-train", tol=1e-12
    )
    assert np.allclose(jl.sobol(model).total, np.array([3, 4, 4]) / 7, atol=1e-7)
    with jax.enable_x64(False):
        mean, variance = jl.moments(fitted(lambda x: 101325 + x, [(0, 1)]))
        assert mean == 101325.5 and variance == pytest.approx(1 / 12, rel=1e-5)


def test_fields_and_dicts():
    t = np.linspace(1, 2, 200)
    field = fitted(lambda a, b: b * jnp.exp(a * t), SQUARE, tol=1e-11)
    assert np.allclose(jl.integrate(field), np.expm1(t) / t / 2, rtol=1e-9)
    assert np.allclose(jl.integrate(field, 0)(0.5), np.expm1(t) / t / 2, rtol=1e-9)
    assert np.allclose(jl.sobol(field).first[1] + jl.sobol(field).total[0], 1)
    both = fitted(lambda a, b: {"u": a + 2 * b, "v": jnp.stack([1j * a, 1 + 0j])}, SQUARE)
    assert jl.integrate(both)["u"] == pytest.approx(1.5)
    assert np.allclose(jl.moments(both).variance["v"], [1 / 12, 0])
    assert np.allclose(jl.sobol(both).first["u"], [0.2, 0.8])
    assert np.allclose(jl.sobol(both).total["v"], [[1, 0], [0, 0]])


@pytest.mark.standard_promotion
@pytest.mark.parametrize("rank", [None, 4])
def test_the_gradient_of_a_mean_through_approximate(rank):
    @jax.jit
    def summary(p):
        def f(x, y, z):
            return jnp.exp(p * x) * (1 + y) + z / (p + y)

        model, _ = jl.approximate(f, bounds=[(0, 1)] * 3, degrees=8, rank=rank)
        return jnp.stack(jl.moments(model, {2: stats.beta(2, 2)}))

    value, back = jax.vjp(summary, 0.7)
    assert value[0] == pytest.approx(1.5 * np.expm1(0.7) / 0.7 + log(1.7 / 0.7) / 2, rel=1e-10)
    differences = jax.vjp(summary, 0.7 + 1e-4)[0] - jax.vjp(summary, 0.7 - 1e-4)[0]
    assert np.allclose([back(row)[0] for row in jnp.eye(2)], differences / 2e-4, rtol=1e-6)


@pytest.mark.parametrize("pole", [-1e-9, 1 + 1e-5, 0.4 + 1e-6j])
def test_a_pole_near_the_box_is_resolved(pole):
    model = with_pole(pole)
    (own,), ((residue,), far) = (
        jl.poles(model),
        (jl.residues(model), model.with_outside("extrapolate")(np.inf)),
    )
    exact = complex(residue) * np.log(1 - 1 / complex(own)) + complex(far)
    for value in (jl.integrate(model), jax.jit(jl.integrate)(model)):
        assert complex(value) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("x64", [True, False])
def test_a_pole_in_the_box_gives_no_number(x64):
    with jax.enable_x64(x64):
        for model in (with_pole(0.5), with_pole(0.3123), with_pole(0.0, (-1, 1))):
            for question in (jl.integrate, jl.moments, jl.sobol, jl.minimize):
                with pytest.raises(ValueError, match="pole in its box"):
                    question(model)
        stack = jax.tree.map(lambda *x: jnp.stack(x), with_pole(0.5), with_pole(-1.0))
        assert np.allclose(jax.vmap(jl.integrate)(stack), [np.nan, log(2)], equal_nan=True)
        x = np.linspace(0, 1, 8)
        with pytest.raises(ValueError, match="pole in its box"):
            jl.integrate(jl.fit(1 / (x[:, None] + x - 0.93), [x, x])[0])


def test_a_complex_variable_may_stay():
    s, p = 1j * np.linspace(0.1, 3, 20), np.linspace(1, 2, 7)
    model, _ = jl.fit(1 / (s[:, None] + p), {"s": s, "p": p}, conjugate=True)
    assert complex(jl.integrate(model, "p")(1j)) == pytest.approx(
        np.log((2 + 1j) / (1 + 1j)), abs=1e-9
    )
    assert complex(jl.integrate(model.fix(s=1j))) == pytest.approx(np.log((2 + 1j) / (1 + 1j)))
    for question in (jl.integrate, jl.moments, jl.maximize):
        with pytest.raises(ValueError, match="Variable s of `model` is complex"):
            question(model)


def test_bad_arguments():
    model = fitted(lambda x, y: x * y, SQUARE)
    with pytest.raises(ValueError, match="no `bounds`"):
        jl.integrate(jl.DenseModel([[0.0, 1.0]], [-1.0, 1.0], [2.0, 4.0]))
    with pytest.raises(ValueError, match=r"x2 has over a millionth.*Truncate.*widen"):
        jl.moments(model, {"x2": stats.norm(0.5, 0.105)})
    assert jl.moments(model, {"x2": stats.norm(0.5, 0.1)}).mean == pytest.approx(0.25)
    assert np.isnan(jax.jit(lambda m: jl.moments(m, stats.norm(0.5, 0.105)))(model)).all()
    with pytest.raises(ValueError, match="1 entries, for 2"):
        jl.sobol(model, [stats.uniform()])
    with pytest.raises(TypeError, match="x1 must be a continuous"):
        jl.moments(model, stats.bernoulli(0.5))
    with pytest.raises(ValueError, match="finite median"):
        jl.moments(model, stats.norm(0, -1))
    with pytest.raises(ValueError, match="`over` has x1 twice"):
        jl.integrate(model, [0, "x1"])
    with pytest.raises(ValueError, match="NaN"):
        jl.integrate(model.fix(x1=2.0))

"""Conjugate symmetry, state space and poles, checked with the libraries that take them."""

import contextlib

import control
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from truth import exact_model, random_rational, ratio, relative_error, sample

import jloewner as jl

OMEGA, TIMES = np.logspace(-1, 1, 40), np.linspace(0, 20, 101)


def spring(s, damping, stiffness):
    return 1 / (s * s + damping * s + stiffness)


@pytest.fixture(scope="module")
def model():
    grid = [1j * OMEGA, np.linspace(0.2, 0.6, 6), np.linspace(1, 3, 6)]
    return jl.fit(sample(spring, grid), grid, conjugate=True, names=["s", "c", "k"]).model


def transfer(system, s):
    e, a, b, c, d = map(np.asarray, system)
    return c @ np.linalg.solve(s * e - a, b) + d


@pytest.mark.parametrize("weights", ["decoupled", "full", "separable", "tensor-train"])
@pytest.mark.parametrize(
    ("function", "has_zero"),
    [
        (lambda s, p: (s + p) / (s * s + s + 2), False),
        (lambda s, p: (s + p) / (s * s + s + 2), True),
        (lambda s, p: p * np.exp(-s / 4) / (s + 1), False),
    ],
)
def test_conjugate_symmetry(weights, function, has_zero):
    grid = [1j * np.append(OMEGA, [0] * has_zero), np.linspace(1, 2, 8)]
    model, _ = jl.fit(sample(function, grid), grid, conjugate=True, weights=weights)
    nodes = np.asarray(model.nodes[0])
    assert set(nodes) == set(nodes.conj())
    assert np.count_nonzero(nodes.imag == 0) == (model.degrees[0] + 1) % 2
    assert_allclose(model(0.1 - 2j, 1.3), np.conj(model(0.1 + 2j, 1.3)), rtol=1e-12)
    assert (
        relative_error(model, function, [-1j * np.linspace(0.1, 10, 50), np.full(50, 1.3)]) < 1e-9
    )


@pytest.mark.standard_promotion
@pytest.mark.parametrize("parameters", [(0.33, 1.7), (0.57, 2.9)])
def test_step_response_in_other_libraries(model, parameters):
    _, expected = scipy.signal.step(([1], [1, *parameters]), T=TIMES)
    e, *matrices = map(np.asarray, jl.state_space(model, *parameters, standard=True))
    assert_allclose(e, np.eye(2))
    assert all(matrix.dtype == np.float64 for matrix in matrices)
    assert_allclose(scipy.signal.step(tuple(matrices), T=TIMES)[1], expected, atol=1e-8)
    assert_allclose(
        control.step_response(control.ss(*matrices), TIMES).outputs, expected, atol=1e-8
    )

    a, b, c, d = matrices
    states = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: a @ x + b[:, 0]),
        diffrax.Tsit5(), 0, 20, 0.02, jnp.zeros(2), saveat=diffrax.SaveAt(ts=TIMES),
    ).ys  # fmt: skip
    assert_allclose(states @ c[0] + d[0], expected, atol=1e-8)


def test_descriptor_form_in_pymor(model):
    e, a, b, c, d = map(np.array, jl.state_space(model, k=1.7, c=0.33))
    assert e.dtype == np.float64
    system = LTIModel.from_matrices(a, b, c, d, e)
    assert_allclose(system.transfer_function.eval_tf(1.1j), [[spring(1.1j, 0.33, 1.7)]], rtol=1e-10)

    def final(steps):
        stepped = system.with_(T=1, time_stepper=ImplicitEulerTimeStepper(steps))
        return stepped.step_resp().ravel()[-1]

    expected = scipy.signal.step(([1], [1, 0.33, 1.7]), T=[0, 1])[1][-1]
    # Extrapolation removes the first-order error of the time steps.
    assert_allclose(2 * final(2000) - final(1000), expected, atol=1e-6)


def test_standard_form_in_pymor(model):
    _, a, b, c, d = map(np.array, jl.state_space(model, k=1.7, c=0.33, standard=True))
    system, exact = (
        LTIModel.from_matrices(a, b, c, d),
        LTIModel.from_matrices(*scipy.signal.tf2ss([1], [1, 0.33, 1.7])),
    )
    assert_allclose(system.with_(D=None).h2_norm(), (2 * 0.33 * 1.7) ** -0.5)
    assert_allclose(system.hsv(), exact.hsv())
    reduced = BTReductor(system).reduce(1)
    assert reduced.order == 1
    for s in 1j * OMEGA:
        assert (
            abs(reduced.transfer_function.eval_tf(s) - spring(s, 0.33, 1.7))
            <= 2.001 * exact.hsv()[1]
        )


@pytest.mark.parametrize("standard", [False, True])
@pytest.mark.parametrize("output", [(3,), (2, 3)])
def test_several_inputs_and_outputs(standard, output):
    parts = random_rational((2, 1), 3, output=output)
    real = exact_model(*parts, [[0.5j, 0.3, -0.5j], [0, 1]], conjugate=True)
    for model, kind in ((real, "f"), (exact_model(*parts, [[0.5j, 0.3, 1], [0, 1]]), "c")):
        system = jl.state_space(model, 0.4, standard=standard)
        assert {matrix.dtype.kind for matrix in system} == {kind}
        expected = ratio(*parts)(0.2j, 0.4).reshape(output[0], -1)
        assert_allclose(transfer(system, 0.2j), expected, rtol=1e-10)


def test_state_space_is_differentiable(model):
    def trace_and_determinant(parameters):
        a = jl.state_space(model, *parameters, standard=True).A
        return jnp.stack([-jnp.trace(a), a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]])

    assert_allclose(
        jax.jit(jax.jacrev(trace_and_determinant))(np.array([0.3, 2])), np.eye(2), atol=1e-9
    )


def test_an_improper_model():
    model = exact_model(lambda s: s**3 + 1, lambda s: s + 2, [[0.0, 1, 2, 3]])
    assert_allclose(transfer(jl.state_space(model), 1j), [[(1 - 1j) / (2 + 1j)]])
    assert_allclose(jl.poles(model), [-2, np.inf, np.inf])
    assert_allclose(jl.residues(model), [-7, 0, 0])
    with pytest.raises(ValueError, match="proper"):
        jl.state_space(model, standard=True)
    assert np.isnan(jax.jit(lambda m: jl.state_space(m, standard=True).A)(model)).all()


def test_lost_symmetry_is_refused(model):
    broken = eqx.tree_at(lambda m: m.values, model, model.values + 0.1j)
    with pytest.raises(ValueError, match="symmetry"):
        jl.state_space(broken, 0.3, 2.0)


def test_poles_zeros_and_residues_along_any_variable():
    def numerators(s, p):
        return np.stack([(s - 3) * (s + p), s + 0 * p], -1)

    model = exact_model(
        numerators, lambda s, p: (s + 1) * (s + 2 * p), [[0.0, 1, 2], [1.0, 2]], names=["s", "p"]
    )
    p = np.array([[2.0], [5.0]])
    assert_allclose(jl.poles(model, p), [[[-4, -1]], [[-10, -1]]], atol=1e-12)
    assert_allclose(jl.zeros(model, p=2.0), [[-2, 3], [0, np.inf]], atol=1e-12)
    assert_allclose(jl.residues(model, 2.0), [[-14 / 3, 4 / 3], [-4 / 3, -1 / 3]])
    assert_allclose(jl.poles(model, s=1j, axis="p"), [-0.5j])


def test_a_pole_on_a_node():
    model = exact_model(lambda s, p: 1 + 0 * s, lambda s, p: s + p, [[0.0, 1.0], [-2.0, 2.0]])
    assert_allclose(jl.poles(model, 0.0), [0], atol=1e-14)


def test_derivatives_of_a_pole(model):
    def frequency(k):
        return jl.poles(model, 0.4, k)[1].imag

    def expected(k):
        return jnp.sqrt(k - 0.04)

    stiffness = np.array([1.5, 2.5])
    for transform in (jax.grad, jax.hessian):
        actual = jax.jit(jax.vmap(transform(frequency)))(stiffness)
        assert_allclose(actual, jax.vmap(transform(expected))(stiffness), rtol=1e-8)


def test_stability(model):
    verdict = jl.stability(model, c=(0.2, 0.6), k=(1, 3))
    assert verdict
    assert_allclose(verdict.margin, 0.1)
    assert not jl.stability(model, (-0.1, 0.6), 2.0)
    assert not jl.stability(model, 0.3, (0.5, 1.1), discrete=True)
    # Unstable only within 1e-4 of p = 0.3137.
    narrow = exact_model(
        lambda s, p: 1 + 0 * s, lambda s, p: s + (p - 0.3137) ** 2 - 1e-8, [[1, 2], [0, 0.5, 1]]
    )
    verdict = jl.stability(narrow, (0, 1))
    assert not verdict
    assert_allclose(verdict.parameters, [0.3137], atol=1e-4)


def test_penzl_model():
    def penzl(s, p):
        peaks = sum(200 * (s + 1) / ((s + 1) ** 2 + w**2) for w in (p, 200, 400))
        return peaks + np.sum(1 / (s[..., None] + np.arange(1, 1001)), axis=-1)

    grid = [1j * np.logspace(-1, 3, 100), np.linspace(10, 100, 30)]
    model, _ = jl.fit(sample(penzl, grid), grid, conjugate=True)
    generator = np.random.default_rng(0)
    points = [1j * 10 ** generator.uniform(-1, 3, 3000), generator.uniform(10, 100, 3000)]
    assert relative_error(model, penzl, points) < 1e-6
    p = np.linspace(10, 100, 23)
    poles = np.asarray(jl.poles(model, p))
    for sign in (1j, -1j):
        assert np.abs(poles - (sign * p - 1)[:, None]).min(axis=1).max() < 1e-4


@pytest.mark.parametrize("quality", [20, 200, 2000])
def test_rounding_in_a_sharp_resonance_adds_no_poles(quality):
    s, c = 1j * np.linspace(0.8, 1.2, 201), np.linspace(0.9, 1.1, 6)
    z = s[:, None] * c
    model, _ = jl.fit(1 / (1 + quality * (z + 1 / z)), [s, c], conjugate=True)
    assert model.degrees == (2, 2)
    assert jl.stability(model, (0.9, 1.1))


@pytest.mark.parametrize("fast", [1e2, 1e5, 1e7])
def test_a_very_fast_pole_leaves_the_standard_form_accurate(fast):
    def denominator(s):
        return (s * s + 0.4 * s + 1) * (1 + s / fast)

    nodes = np.array([0.5j, -0.5j, 2j, -2j])
    weights = denominator(nodes) / (nodes[:, None] - nodes + np.eye(4)).prod(axis=1)
    model = jl.DenseModel([nodes], weights, (1 + nodes**3) / denominator(nodes), conjugate=True)
    # Seven digits go with the fastest, which is more than passes without comment.
    with pytest.warns(jl.FitWarning, match="only to") if fast > 1e6 else contextlib.nullcontext():
        E, A, B, C, D = map(np.asarray, jl.state_space(model, standard=True))
    for s in (0.1j, 1j, 3j):
        response = (C @ np.linalg.solve(s * E - A, B) + D).item()
        assert_allclose(response, (1 + s**3) / denominator(s), rtol=1e-14 * fast)


@pytest.mark.parametrize(
    "name",
    [
        "poles",
        "zeros",
        "residues",
        "stability",
        "passivity",
        "state_space",
        "realize",
        "decouple",
        "monomials",
    ],
)
def test_a_result_is_not_taken_for_its_model(name):
    result = jl.fit([1.0, 2.0, 3.0], [[0, 1, 2]])
    with pytest.raises(TypeError, match="`model` must be a model"):
        getattr(jl, name)(result)

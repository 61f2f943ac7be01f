"""Each conversion matches its model as well as the precision allows, or says that it does not."""

import jax
import numpy as np
import pytest
from modal import modal_model, modal_response, model_with, pencil_poles, random_modes, transfer
from numpy.testing import assert_allclose
from truth import exact_model

import jloewner as jl

BAND = 1j * np.linspace(0.01, 10, 200)


def lossy_line(s, length=3):
    series, shunt = s + 0.5, s + 0.01
    angle, impedance = length * np.sqrt(series * shunt), np.sqrt(series / shunt)
    return 1 / (np.cosh(angle) + (impedance + 1 / impedance) / 2 * np.sinh(angle))


def in_double(model, s):
    parts = model.nodes[0], model.weights, model.values
    nodes, weights, values = (np.asarray(x).astype(complex) for x in parts)
    terms = weights / (s[:, None] - nodes)
    return terms @ values / terms.sum(axis=1)


def assert_same_set(actual, expected, rtol):
    gaps = np.abs(np.asarray(actual)[:, None] - expected) / np.abs(expected)
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < rtol


@pytest.mark.parametrize("function", [lambda s: np.exp(-s) / (1 + s), lossy_line])
def test_poles_in_single_precision_are_those_of_the_model(function):
    with jax.enable_x64(False):
        model, _ = jl.fit(function(BAND), [BAND], conjugate=True)
        found, traced, verdict = jl.poles(model), jax.jit(jl.poles)(model), jl.stability(model)
    expected = pencil_poles(model.nodes[0], model.weights)
    assert found.dtype == np.complex64
    assert_same_set(found, expected, 1e-6)
    assert_same_set(traced, expected, 1e-6)
    assert_allclose(verdict.margin, -expected.real.max(), rtol=1e-6)


@pytest.mark.parametrize("as_train", [False, True])
def test_single_precision_parameters_are_frozen_in_double_precision(as_train):
    # Ten close poles, which a rounding of the weights moves by about a hundredth.
    nodes = [np.linspace(-1.9, 0, 11), np.array([0.0, 1.0])]
    with jax.enable_x64(False):
        model = exact_model(
            lambda s, p: 1 + 0 * s,
            lambda s, p: np.prod(s[..., None] + 2 + np.arange(10) / 5, -1) * (3 + p) + p,
            nodes,
        )
        model = model.to_tensor_train() if as_train else model
        found = jl.poles(model, 0.25)
    leaves = [np.asarray(core, float) for core in model.denominator] if as_train else []
    weights = leaves[0][0] @ leaves[1][..., 0] if as_train else np.asarray(model.weights, float)
    assert_same_set(found, pencil_poles(model.nodes[0], weights @ (1 / (0.25 - nodes[1]))), 1e-5)


def test_poles_where_x64_is_on_for_one_thread_only():
    damping = np.linspace(0.1, 1, 2000)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            model = exact_model(
                lambda s, c: 1 + 0 * s, lambda s, c: s * s + c * s + 1, [[0, 1, 2], [0, 1]]
            )
            results = [np.asarray(f(model, damping)) for f in (jl.poles, jax.jit(jl.poles))]
            residues = np.asarray(jax.jit(jl.residues)(model, damping))
    finally:
        jax.config.update("jax_enable_x64", True)
    heights = np.sqrt(1 - damping**2 / 4)[:, None] * [-1j, 1j]
    for found in results:
        assert_allclose(found, heights - damping[:, None] / 2, rtol=1e-13)
    assert_allclose(residues, 1 / (2 * heights), rtol=1e-12)


def test_the_standard_form_in_single_precision():
    with jax.enable_x64(False):
        model, _ = jl.fit(lossy_line(BAND), [BAND], conjugate=True)
        system = jl.state_space(model, standard=True)
        traced = jax.jit(lambda each: jl.state_space(each, standard=True))(model)
    s = BAND[:-1:4] + 0.02j
    assert system.A.dtype == np.float32
    assert np.abs(transfer(system, s).ravel() - in_double(model, s)).max() < 2e-5
    if np.isfinite(traced.A).all():
        assert np.abs(transfer(traced, s).ravel() - in_double(model, s)).max() < 1e-3


def test_a_traced_standard_form_that_has_lost_its_digits_is_nan():
    # Nearly improper: the feedthrough is thousands of times the values in the band.
    poles = np.array([-2 + 1j, -2 - 1j, -2e3])
    with jax.enable_x64(False):
        model = model_with(poles, lambda s: (1 + s**3) / np.prod(s[:, None] - poles, axis=1))
        with pytest.warns(jl.FitWarning, match="state-space form matches the model only"):
            jl.state_space(model, standard=True)
        assert np.isnan(jax.jit(lambda m: jl.state_space(m, standard=True).C)(model)).all()


@pytest.mark.parametrize("function", [np.exp, np.cos, lambda x: np.log(3 + x)])
def test_poles_and_residues_sum_to_the_model(function):
    x = np.linspace(-1, 1, 300)
    model, _ = jl.fit(function(x), [x])
    poles, residues = np.asarray(jl.poles(model)), np.asarray(jl.residues(model))
    finite = np.isfinite(poles)
    rest = function(x) - (residues[finite] / (x[:, None] - poles[finite])).sum(axis=1)
    polynomial = np.polynomial.Polynomial.fit(x, rest, np.count_nonzero(~finite))
    assert np.abs(rest - polynomial(x)).max() < 1e-10


@pytest.mark.parametrize("x64", [False, True])
def test_residues_of_a_double_pole_come_with_a_warning(x64):
    with jax.enable_x64(x64):
        model = exact_model(lambda s: s + 3, lambda s: (s + 1.1) ** 2 * (s + 2), [[0, 0.3, 1.1, 2]])
        with pytest.warns(jl.FitWarning, match="multiple pole"):
            jl.residues(model)


def test_derivatives_of_residues():
    model = exact_model(lambda s, p: p + 0 * s, lambda s, p: (s + 1) * (s + p), [[0, 1, 2], [2, 3]])
    slope = jax.jit(jax.grad(lambda p: jl.residues(model, p)[1].real))(2.5)
    assert_allclose(slope, -1 / 1.5**2)


def test_a_realization_that_overflows_says_so():
    nodes = [1e9j * np.linspace(-1, 1, 41), np.array([0.0, 1.0])]
    weights = np.outer((-1.0) ** np.arange(41), [1, -1])
    model = jl.DenseModel(nodes, weights, np.outer(1 / (1 + nodes[0] / 1e9), [1, 2]))
    with pytest.warns(jl.FitWarning, match="realization is not the model"):
        jl.realize(model, columns=[1])
    assert_allclose(jl.realize(model, columns=[0])(3.1e8j, 0.5), model(3.1e8j, 0.5))


@pytest.mark.parametrize(
    ("shape", "rank", "states"), [((4, 4), 1, 20), ((3, 2), 2, 40), ((1, 3), 1, 20)]
)
@pytest.mark.parametrize("unit", [1, 3, 50, 1e3, 7e5, 1e9])
def test_minimal_states(shape, rank, states, unit):
    poles, residues = random_modes(10, shape, 0, rank)
    residues = residues * np.geomspace(1, 1e-6, shape[0])[:, None]
    unscaled = modal_model(poles, residues)
    model = jl.DenseModel(
        [unscaled.nodes[0] * unit], unscaled.weights, unscaled.values, conjugate=True
    )
    system = jl.state_space(model, standard=True, minimal=True)
    assert system.A.shape == (states, states)
    assert {matrix.dtype for matrix in system} == {np.dtype(float)}
    assert_same_set(np.linalg.eigvals(system.A), unit * np.append(poles, poles.conj()), 1e-9)
    expected = modal_response(poles, residues, BAND)
    assert (
        np.abs(transfer(system, unit * BAND) - expected) < 1e-10 * np.abs(expected).max(0)
    ).all()
    assert np.abs(system.A).max() < 2 * unit * np.abs(poles).max()


def test_minimal_states_with_unstable_undamped_and_repeated_poles():
    poles = np.array([0.3 + 2j, 0.3 - 2j, 3j, -3j, -1, -1, 0])

    def function(s):
        s = s[:, None, None]
        first = (1 / ((s - 0.3) ** 2 + 4) + 1 / (s + 1) ** 2) * np.array([[1, 2], [2, 4]])
        return first + np.array([[1, 0], [-1, 0]]) / (s * s + 9) + np.eye(2) / s

    system = jl.state_space(model_with(poles, function), minimal=True)
    assert len(system.A) == 2 + 2 + 2 + 2
    assert_allclose(transfer(system, BAND + 0.1), function(BAND + 0.1), atol=1e-8)


def test_minimal_drops_idle_degrees_and_takes_constants():
    for nodes in ([0.0, 1, 2, 3], [1j, -1j, 2j, -2j]):
        is_conjugate = np.iscomplexobj(nodes)
        model = exact_model(lambda s: 2 * s + 1, lambda s: s + 2, [nodes], conjugate=is_conjugate)
        system = jl.state_space(model, minimal=True)
        assert_allclose([system.A, system.D, system.C @ system.B], [[[-2]], [[2]], [[-3]]])
    constant = jl.state_space(jl.DenseModel([[0.0]], [1.0], [3.0]), minimal=True)
    assert constant.A.shape == (0, 0) and constant.D == 3


def test_minimal_refusals():
    model = exact_model(lambda s: s**2, lambda s: s + 2, [[0.0, 1, 2]])
    with pytest.raises(ValueError, match="proper"):
        jl.state_space(model, minimal=True)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda m: jl.state_space(m, minimal=True))(model)

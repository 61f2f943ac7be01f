"""`jl.passivity`, against dense sweeps and closed forms."""

import numpy as np
import pytest
from modal import largest_gain, modal_model, modal_response, random_modes
from numpy.testing import assert_allclose
from truth import exact_model

import jloewner as jl
from jloewner._systems import gain


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_blind", [False, True])
def test_the_margin_is_that_of_a_dense_sweep(seed, is_blind, monkeypatch):
    if is_blind:
        # With no sweep to go by, the Hamiltonian matrix alone must find the peak.
        monkeypatch.setattr(gain, "_AROUND_POLE", np.array([1e4]))
    poles, residues = random_modes(5, (3, 3), seed, rank=2)
    constant = 0.2 * np.random.default_rng(seed).standard_normal((3, 3))
    verdict = jl.passivity(modal_model(poles, residues, constant))
    swept = largest_gain(modal_response(poles, residues, 1j * np.linspace(0, 12, 8000)) + constant)
    there = largest_gain(modal_response(poles, residues, 1j * verdict.frequency) + constant)
    assert_allclose(1 - verdict.margin, there, rtol=1e-9)
    assert swept <= there * (1 + 1e-9) < swept * 1.001
    assert verdict.passive == (swept < 1)


@pytest.mark.parametrize("height", [1 - 1e-6, 1 + 1e-6])
def test_a_narrow_peak_far_from_the_nodes(height):
    model = exact_model(
        lambda s: height * 1e-3 * s,
        lambda s: s * s + 1e-3 * s + 400,
        [[9j, -9j, 5]],
        conjugate=True,
    )
    verdict = jl.passivity(model)
    assert bool(verdict) == (height < 1)
    assert_allclose([verdict.margin, verdict.frequency], [1 - height, 20], rtol=1e-3)


@pytest.mark.parametrize(
    ("above", "below", "margin", "frequency"),
    [
        (lambda s: 1.5 * s + 0.1, lambda s: s + 1, -0.5, np.inf),
        (lambda s: 0.8 + 0 * s, lambda s: s + 1, 0.2, 0),
        (lambda s: 0.1 + 0 * s, lambda s: (s - 0.5) ** 2 + 4, -np.inf, 2),
        (lambda s: 0.1 * s * s, lambda s: s + 1, -np.inf, np.inf),
    ],
    ids=["at infinity", "at zero", "unstable", "improper"],
)
def test_where_the_worst_is(above, below, margin, frequency):
    verdict = jl.passivity(exact_model(above, below, [[0.0, 1, 2]]))
    assert verdict.passive == (margin > 0)
    assert_allclose([verdict.margin, abs(verdict.frequency)], [margin, frequency], atol=1e-6)


def test_a_lossless_model_is_passive():
    assert jl.passivity(
        exact_model(lambda s: s * s - s + 2, lambda s: s * s + s + 2, [[0.0, 1, 2]])
    )


def test_a_complex_model_is_searched_at_negative_frequencies():
    verdict = jl.passivity(exact_model(lambda s: 0.2 + 0 * s, lambda s: s + 0.1 + 3j, [[0, 1j]]))
    assert_allclose([verdict.margin, verdict.frequency], [-1, -3], rtol=1e-6)


def test_a_narrow_range_of_parameters():
    model = exact_model(
        lambda s, p: 1 + 1e-8 - (p - 0.3137) ** 2 + 0 * s,
        lambda s, p: s + 1,
        [[1.0, 2], [0, 0.5, 1]],
        names=["s", "p"],
    )
    verdict = jl.passivity(model, p=(0, 1))
    assert not verdict
    assert_allclose(verdict.parameters, [0.3137], atol=1e-4)
    assert jl.passivity(model, (0.32, 1)) and jl.passivity(model, 0.1)


def test_refusals():
    with pytest.raises(ValueError, match=r"square matrix.*\(3,\)"):
        jl.passivity(jl.DenseModel([[0.0]], [1.0], np.ones((1, 3))))
    model = jl.DenseModel([[0.0], [0.0]], [[1.0]], [[0.5]])
    with pytest.raises(TypeError, match="x2 missing"):
        jl.passivity(model)
    with pytest.raises(ValueError, match="range of x2"):
        jl.passivity(model, (2, 1))

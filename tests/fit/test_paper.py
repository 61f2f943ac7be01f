import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper import KOLMOGOROV, ONE, SYNTHETIC_GRID, THREE, TWO, fractions, synthetic
from truth import error_on, sample

import jloewner as jl
from bench.functions import TWENTY_DEGREES


def test_one_dimensional_loewner_matrix():
    expected = fractions("1/6 7/12 13/18; 1/2 3/4 5/6; 9/14 23/28 37/42; 13/18 31/36 49/54")
    assert_allclose(jl.loewner_matrix(ONE.tableau, ONE.right, ONE.left), expected, rtol=1e-14)


def test_two_dimensional_loewner_matrix():
    expected = fractions(
        "1/3 -3/5 3/5 -9/7 5/7 -5/3; 1/9 3/5 1/5 9/7 5/21 5/3;"
        "19/15 -1 1/5 -79/35 23/35 -101/45; 41/63 59/35 -17/105 11/7 1/7 127/63;"
        "89/63 -139/105 97/35 -5/7 -1 -79/21; 61/81 293/135 239/135 205/63 -223/189 11/9"
    )
    for source in (TWO.tableau, TWO.function):
        assert_allclose(jl.loewner_matrix(source, TWO.right, TWO.left), expected, rtol=1e-13)


def test_fibres_of_the_three_dimensional_example():
    along_s = jl.loewner_matrix(THREE.tableau[:, 1, 2], THREE.right[:1], THREE.left[:1])
    along_t = jl.loewner_matrix(THREE.tableau[0, :, 2], THREE.right[1:2], THREE.left[1:2])
    assert_allclose(along_s, fractions("31/2700 31/2800; 31/2592 31/2688"), rtol=1e-13)
    assert_allclose(along_t, fractions("71/520 71/540; 355/2496 355/2592"), rtol=1e-13)


@pytest.mark.parametrize("example", [ONE, TWO, THREE, KOLMOGOROV])
@pytest.mark.parametrize("weights", ["decoupled", "full"])
def test_weights(example, weights):
    model, report = jl.interpolate(example.tableau, example.right, example.left, weights)
    assert_allclose(model.weights.ravel(), example.weights, rtol=1e-11)
    assert report.converged
    assert report.error < 1e-11


@pytest.mark.parametrize("example", [THREE, KOLMOGOROV])
def test_cascaded_sylvester_equations(example):
    matrix = np.asarray(jl.loewner_matrix(example.tableau, example.right, example.left))
    assert np.linalg.matrix_rank(matrix, rtol=1e-13) == 11

    def diagonal(points, axis):
        factors = [np.diag(p) if at == axis else np.eye(len(p)) for at, p in enumerate(points)]
        return functools.reduce(np.kron, factors)

    for axis in range(3):
        matrix = diagonal(example.left, axis) @ matrix - matrix @ diagonal(example.right, axis)
    v, w = (sample(example.function, points).ravel() for points in (example.left, example.right))
    assert_allclose(matrix, v[:, None] - w[None, :], atol=1e-12)


@pytest.mark.parametrize(
    ("degrees", "flops"),
    [((2, 1), 51), ((1, 2), 62), ((1, 1, 2), 132), ((2, 1, 1), 99), (TWENTY_DEGREES, 149_226_836)],
)
def test_flop_counts(degrees, flops):
    assert jl.cost(degrees).flops == flops


def test_memory_counts():
    cost = jl.cost([19, 5, 3, 5, 7, 1])
    assert (cost.memory / 2**10, round(cost.full_memory / 2**30, 2)) == (6.25, 31.64)


@pytest.mark.parametrize("algorithm", ["direct", "adaptive"])
@pytest.mark.parametrize("weights", ["decoupled", "full"])
def test_synthetic_model(algorithm, weights):
    values = sample(synthetic, SYNTHETIC_GRID)
    model, report = jl.fit(values, SYNTHETIC_GRID, algorithm=algorithm, weights=weights, tol=1e-6)
    assert model.degrees == report.history[-1].degrees == (4, 3)
    assert (report.algorithm, report.weights) == (algorithm, weights)
    assert error_on(model, synthetic, SYNTHETIC_GRID) < 1e-9
    if algorithm == "adaptive":
        assert report.history[0].degrees == (0, 0)
        assert report.history[0].error > 0.1

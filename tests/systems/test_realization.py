import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper import KOLMOGOROV, ONE, THREE, TWO, fractions
from truth import exact_model, random_points, random_rational, ratio, relative_error, sample

import jloewner as jl


def model_of(example):
    return jl.DenseModel(
        example.right,
        example.weights.reshape([len(axis) for axis in example.right]),
        sample(example.function, example.right),
    )


def assert_equal(actual, expected):
    assert_allclose(actual, np.reshape(expected, np.shape(actual)), atol=1e-13)


def test_one_variable():
    s = 0.7
    c, phi, b = jl.realize(model_of(ONE)).matrices(s)
    assert_equal(phi, [[s - 1, 3 - s, 0], [s - 1, 0, 5 - s], [-1 / 3, 4 / 3, -1]])
    assert_equal(c, fractions("5/6 -13/3 29/6"))
    assert_equal(b, [0, 0, -1])


def test_two_variables():
    s, t = 0.7, 0.2
    expected = np.array(
        [
            [s - 1, 3 - s, 0, 0, 0, 0],
            [s - 1, 0, 5 - s, 0, 0, 0],
            [-1 / 3, 10 / 9, -7 / 9, t + 1, 0, 0],
            [5 / 9, -14 / 9, 1, -t - 3, 0, 0],
            [1 / 9, -2, 25 / 9, 0, t + 1, 1 / 2],
            [-1 / 3, 6, -25 / 3, 0, -t - 3, -1 / 2],
        ]
    )
    c, phi, b = jl.realize(model_of(TWO)).matrices(s, t)
    assert_equal(phi, expected)
    assert_equal(c, [0, 0, 0, 0, 0, -1])
    assert_equal(b, [0, 0, 1 / 2, -1 / 2, 0, 0])
    c, phi, b = jl.realize(model_of(TWO), compressed=True).matrices(s, t)
    assert_equal(phi, expected[:4, :4])
    assert_equal(c, [-2 * t / 9, 4 * t, -50 * t / 9, 0])
    assert_equal(b, [0, 0, 1 / 2, -1 / 2])


def test_three_variables_compressed():
    s, t, p = 0.7, 0.2, 1.3
    c, phi, b = jl.realize(model_of(THREE), compressed=True).matrices(s, t, p)
    top = [
        [(s - 2) * (t - 1), -(s - 2) * (t - 3), -(t - 1) * (s - 4), (s - 4) * (t - 3), 0, 0],
        [1 - s / 2, s / 2 - 1, s / 2 - 2, 2 - s / 2, 0, 0],
        [1 / 2 - t / 2, t / 2 - 3 / 2, t / 2 - 1 / 2, 3 / 2 - t / 2, 0, 0],
    ]
    weights = fractions("1/2 -15/28 -15/28 4/7; -39/28 41/28 41/28 -43/28; 13/14 -27/28 -27/28 1")
    assert_equal(
        phi, np.vstack([top, np.hstack([weights, [[p - 5, p - 5], [6 - p, 0], [0, 7 - p]]])])
    )
    assert_equal(c, np.array([p + 2, -3 * p - 2, -p - 4, 3 * p + 4, 0, 0]) / 28)
    assert_equal(b, [0, 0, 0, 1 / 2, -1, 1 / 2])


def test_sizes():
    three = model_of(THREE)
    assert [jl.realize(three, columns).size for columns in ([0], [0, 1], None)] == [13, 9, 9]
    assert jl.realize(three, ["x1", "x2"], compressed=True).size == 6
    four = exact_model(*random_rational((2, 2, 1, 1), 0), [[0, 1, 2]] * 2 + [[0, 1]] * 2)
    assert [jl.realize(four, columns).size for columns in ([0, 2], [0], None)] == [17, 26, 16]


def test_unimodular_controllable_and_observable():
    system = jl.realize(model_of(THREE))
    # At random, at a node, and at a pole, where Phi alone is singular.
    for point in [(0.3, -1.2, 0.8), (2.0, 1.0, 5.0), (-3.0, -1.0, 2.0)]:
        c, phi, b = map(np.asarray, system.matrices(*point))
        assert_allclose([np.linalg.det(m(*point)) for m in (system.gamma, system.delta)], 1)
        assert np.linalg.matrix_rank(np.hstack([phi, b]), 1e-10) == 9
        assert np.linalg.matrix_rank(np.vstack([c, phi]), 1e-10) == 9
    assert np.linalg.matrix_rank(phi, 1e-10) == 8


@pytest.mark.parametrize(
    ("degrees", "output", "columns", "compressed", "dtype"),
    [
        ((3,), (2, 2), None, False, complex),
        ((2, 1, 2), (), (2, 0), False, complex),
        ((2, 0, 1), (3,), (), False, float),
        ((1, 2), (2, 3), (1,), False, float),
        ((1, 2), (3, 2), (0,), True, float),
        ((1, 2), (), (0, 1), True, float),
    ],
)
def test_realization_equals_the_function(degrees, output, columns, compressed, dtype):
    parts = random_rational(degrees, 0, dtype, output)
    model = exact_model(*parts, [np.linspace(-1, 1, degree + 1) for degree in degrees])
    system = jl.realize(model, columns, compressed)
    assert relative_error(system, ratio(*parts), random_points([(-1, 1)] * len(degrees), 9)) < 1e-12
    assert system.matrices(*[0.1] * len(degrees))[1].shape == (system.size,) * 2


def test_jit_and_grad():
    slope = jax.jit(jax.grad(lambda s, model: jl.realize(model)(s, 0.2)))(0.7, model_of(TWO))
    assert_allclose(slope, jax.grad(TWO.function)(0.7, 0.2))


def test_refusals():
    core = np.ones((1, 2, 1))
    with pytest.raises(MemoryError, match="realization of size 3,145,727"):
        jl.realize(jl.TensorTrainModel([[0.0, 1.0]] * 40, [core] * 40, [core] * 40))
    for columns in ([0, 0], [2], ["s"]):
        with pytest.raises(ValueError, match="`columns`"):
            jl.realize(model_of(TWO), columns)


def test_kolmogorov_form():
    form = jl.decouple(jl.interpolate(KOLMOGOROV.tableau, KOLMOGOROV.right, KOLMOGOROV.left).model)
    expected = [
        np.repeat(fractions("19/29 -48/29 1"), 4),
        np.repeat(fractions("-17/19 1 -7/8 1 -25/29 1"), 2),
        fractions("-16/17 1 -18/19 1 -20/21 1 -23/24 1 -24/25 1 -28/29 1"),
    ]
    assert_allclose([form.bary(axis) for axis in range(3)], expected, rtol=1e-11)
    assert_equal(
        form.values, fractions("1/2 9/17 4/9 9/19 17/20 19/21 17/23 19/24 7/6 31/25 1 31/29")
    )
    assert_allclose(form.function("x3", 0.5), expected[2] / np.tile([-5.5, -6.5], 6), rtol=1e-11)
    point = (0.3, 0.4, 0.5)
    terms = np.prod([form.function(axis, x) for axis, x in enumerate(point)], axis=0)
    assert_allclose(terms @ np.asarray(form.values) / terms.sum(), KOLMOGOROV.function(*point))
    assert_allclose(form([0.3, 1], 4, 0.5), KOLMOGOROV.function(np.array([0.3, 1]), 4, 0.5))


def test_kolmogorov_form_with_a_zero_anchor():
    model = jl.DenseModel([[0, 1], [0, 1]], [[1.0, -2.0], [-3.0, 0.0]], [[1.0, 2.0], [3.0, 4.0]])
    assert_allclose(jl.decouple(model)(0.3, 0.4), model(0.3, 0.4))


def test_monomials():
    numerator, denominator = jl.monomials(model_of(TWO))
    assert_equal(numerator / denominator[0, 0], [[0, 0], [0, 0], [0, 1]])
    assert_equal(denominator / denominator[0, 0], [[1, -1], [1, 0], [0, 0]])
    far = exact_model(lambda x: x, lambda x: 1 + (x - 1e6) ** 3, [1e6 + np.arange(4)])
    with pytest.raises(ValueError, match="lose most of its digits"):
        jl.monomials(far)

"""Under noise, fits come as near to the truth as least squares can."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jloewner as jl
from bench.noise import S, response

pytestmark = pytest.mark.standard_promotion
H = 1 / (S * S + 0.08 * S + 1) + 0.8 / (S * S + 0.17 * S + 4.4)
PEAK = np.abs(H).max()
NOISE = np.random.default_rng(0).standard_normal((16, len(S), 2)) @ [1, 1j] / 2**0.5


def rms(array):
    return np.sqrt((np.abs(array) ** 2).mean(axis=-1))


def limit(poles, conjugate):
    """The least RMS distance from the truth that unit noise allows."""
    return ((2 * poles + 1) / (2 if conjugate else 1) / len(S)) ** 0.5


@functools.cache
def batch_fit(conjugate):
    def at_samples(row):
        model, report = jl.approximate(row, [S], degrees=4, conjugate=conjugate)
        return model(S), report.error

    return jax.jit(jax.vmap(at_samples))


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize("level", [1e-2, 1e-6])
def test_approximate_reaches_the_statistical_limit(level, conjugate):
    actual, reported = batch_fit(conjugate)(H + level * PEAK * NOISE)
    ratios = rms(actual - H) / (level * PEAK * limit(4, conjugate))
    assert np.median(ratios) < 1.2 and ratios.max() < 2
    assert (np.abs(actual - H).max(axis=1) / PEAK < reported).all() and reported.max() < 10 * level


def test_very_many_noisy_samples_reach_the_limit_too():
    x = np.linspace(-1, 1, 20_000)
    truth = 1 / (1 + 50 * (x - 0.4) ** 2) + 0.1 / (1 + 20 * (x + 0.5) ** 2)
    noisy = truth + 0.01 * np.random.default_rng(0).standard_normal((6, len(x)))
    found = jax.vmap(lambda row: jl.approximate(row, [x], degrees=4).model(x))(noisy)
    distances = np.sqrt(np.mean((np.asarray(found) - truth[None]) ** 2, axis=1))
    assert distances.max() < 2 * 0.01 * np.sqrt(9 / len(x))


def test_an_even_degree_with_conjugate_survives_faint_noise():
    actual, _ = batch_fit(True)(H + 1e-11 * PEAK * NOISE)
    assert np.abs(actual - H).max() < 1e-9 * PEAK


def test_clean_samples_stay_exact_beside_noisy_ones():
    levels = np.resize([0, 0.01], (len(NOISE), 1))
    actual, _ = batch_fit(False)(H + levels * PEAK * NOISE)
    assert np.abs(actual[::2] - H).max() < 1e-13 * PEAK


@pytest.mark.filterwarnings("ignore::jloewner.FitWarning")
@pytest.mark.parametrize("conjugate", [False, True])
def test_fit_comes_near_the_limit_without_the_degree(conjugate):
    rng = np.random.default_rng(0)
    # With `conjugate`, AAA matches all of the second one's noise at its last step.
    cases = [(poles, *response(rng, poles)) for poles in np.repeat([2, 3, 4], 6)][4::3]
    ratios = []
    for poles, truth, values, level in cases:
        model, _ = jl.fit(values, [S], conjugate=conjugate)
        ratios.append(rms(model(S) - truth) / (level * limit(poles, conjugate)))
    assert np.median(ratios) < 1.4 and max(ratios) < 2


@pytest.mark.parametrize("size", [{}, {"weights": "full"}, {"rank": 4}])
def test_noise_on_a_grid_is_averaged_out(size):
    def f(x, y):
        return 1 / (1 + x + y**2)

    x, y = np.linspace(0, 1, 40), np.linspace(0, 1, 30)
    values = f(x[:, None], y) + 1e-3 * np.random.default_rng(0).standard_normal((40, 30))
    values[7, 11] = np.nan
    model, report = jl.approximate(values, [x, y], degrees=4, **size)
    points = np.random.default_rng(1).random((2, 2000))
    misses = np.asarray(model(*points)) - f(*points)
    assert rms(misses) < 3e-4 and np.abs(misses).max() < report.error < 2e-2


def test_derivatives_in_a_batch_of_clean_and_noisy_samples():
    x = np.linspace(0, 1, 50)

    def predicted(shift, noise):
        return jl.approximate(1 / (x + shift) + noise, [x], degrees=3).model(0.37)

    both = jax.jit(jax.vmap(jax.value_and_grad(predicted), (None, 0)))
    noises = jnp.array([[0], [1e-6], [1e-2]]) * NOISE[0, :50].real
    step = 1e-9
    _, slopes = both(0.5, noises)
    differences = both(0.5 + step, noises)[0] - both(0.5 - step, noises)[0]
    assert_allclose(slopes, differences / (2 * step), rtol=1e-4)
    assert_allclose(slopes, -1 / 0.87**2, rtol=0.05)

"""The crosses on functions that are nearly zero at random points, and their batches."""

import math
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jloewner as jl

WORKERS = 64


def chain(count):
    places = np.arange(count)
    return 0.5 ** abs(places[:, None] - places)


def shared_factor(count):
    return 0.6 * np.eye(count) + 0.3


def normal_density(covariance, shift):
    """SciPy's distribution, and its density in JAX."""
    mean = shift * np.cos(2.0 * np.arange(len(covariance)))
    normal = multivariate_normal(mean, covariance)
    precision = np.linalg.inv(covariance)
    peak = normal.pdf(mean)

    def density(*x):
        offset = jnp.stack(x) - mean
        return peak * jnp.exp(-offset @ precision @ offset / 2)

    return normal, density


@pytest.mark.parametrize(
    ("covariance", "shift", "is_black_box"),
    [
        (chain(14), 0, False),
        (shared_factor(14), 1, False),
        (chain(8), 1, True),
        (chain(14), 0, True),
    ],
)
def test_a_density_converges_about_its_peak(covariance, shift, is_black_box):
    normal, density = normal_density(covariance, shift)
    source = jl.BlackBox(lambda x: np.atleast_1d(normal.pdf(x))) if is_black_box else density
    model, report = jl.fit(source, bounds=[(-5, 5)] * normal.dim, tol=1e-3)
    offsets = normal.rvs(2000, random_state=0) - normal.mean
    points = (normal.mean + offsets * np.linspace(0, 1, 2000)[:, None]).clip(-5, 5)
    assert report.converged
    assert np.abs(model(*points.T) - normal.pdf(points)).max() < 1e-3 * normal.pdf(normal.mean)
    assert abs(jl.integrate(model) - 1) < 1e-2


def test_a_density_integrates_to_one():
    _, density = normal_density(chain(8), 0.5)
    model, _ = jl.fit(density, bounds=[(-5, 5)] * 8, max_samples=60_000)
    assert abs(jl.integrate(model) - 1) < 1e-3


def coupled(points):
    return np.log(1 + points @ np.linspace(0.5, 2, points.shape[-1])) * np.cos(points[..., 0])


@pytest.mark.parametrize("count", [4, 7, 10])
def test_a_cross_takes_its_runs_in_few_batches(count):
    batches = []

    def simulator(points):
        batches.append(len(points))
        return coupled(points)

    model, report = jl.fit(jl.BlackBox(simulator), bounds=[(0, 1)] * count, max_samples=2000)
    points = np.random.default_rng(0).random((1000, count))
    waves = sum(math.ceil(size / WORKERS) for size in batches)
    assert report.algorithm == "cross"
    assert sum(batches) / waves > 0.6 * WORKERS
    assert np.abs(model(*points.T) - coupled(points)).max() < 1e-3


def test_the_points_do_not_depend_on_the_workers():
    def points_with(workers):
        seen = []

        def simulator(*point):
            seen.append(point)
            return coupled(np.array(point))

        with ThreadPoolExecutor(workers) as executor:
            jl.fit(jl.BlackBox.pointwise(simulator, executor), bounds=[(0, 1)] * 4, max_samples=900)
        return sorted(seen)

    assert points_with(1) == points_with(8)

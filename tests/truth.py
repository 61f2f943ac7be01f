"""Independent truth that several test files share."""

import numpy as np

import jloewner as jl


def sample(function, grid):
    """A NumPy function on a tensor grid."""
    return function(*np.meshgrid(*grid, indexing="ij"))


def random_points(bounds, count=500, seed=0):
    """Uniform points of a box, one row a variable."""
    low, high = np.array(bounds, dtype=float).T
    return (low + (high - low) * np.random.default_rng(seed).random((count, len(low)))).T


def relative_error(model, function, points):
    """max |model - f| / max |f|, for the worst output."""
    expected = np.asarray(function(*points)).reshape(len(points[0]), -1)
    actual = np.asarray(model(*points)).reshape(expected.shape)
    sizes = np.abs(expected).max(axis=0)
    return float((np.abs(actual - expected).max(axis=0) / np.where(sizes > 0, sizes, 1)).max())


def exact_model(numerator, denominator, nodes, **options):
    """The barycentric form of a ratio of polynomials, from the textbook formula for weights."""
    nodes = [np.asarray(axis) for axis in nodes]
    below = sample(denominator, nodes) * np.ones([len(axis) for axis in nodes])
    above = sample(numerator, nodes)
    values = above / below.reshape(below.shape + (1,) * (above.ndim - below.ndim))
    weights = below
    for factor in np.ix_(*(1 / (a[:, None] - a + np.eye(len(a))).prod(axis=1) for a in nodes)):
        weights = weights * factor
    return jl.DenseModel(nodes, weights, values, **options)

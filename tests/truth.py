"""Independent truth that several test files share."""

import math

import jax
import jax.numpy as jnp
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


def rational(x, y):
    """Degrees (2, 2), with no pole near the square."""
    return (x * x + y + 1) / (3 + x * y + y * y)


def smooth(x, y):
    xp = jnp if isinstance(x, jax.Array) else np
    return xp.exp(x * y) * xp.cos(x + 2 * y)


SQUARE = [np.linspace(-1, 1, 40)] * 2


def error_on(model, function, grid, count=500):
    """`relative_error` at random points of a real grid's box."""
    return relative_error(model, function, random_points([(min(a), max(a)) for a in grid], count))


def random_rational(degrees, seed, dtype=float, output=()):
    """Numerator and denominator with random coefficients; no pole in the unit polydisc."""
    generator = np.random.default_rng(seed)

    def draw(shape):
        real, imaginary = generator.standard_normal((2, *shape))
        return real + 1j * imaginary if np.dtype(dtype).kind == "c" else real

    counts = tuple(degree + 1 for degree in degrees)
    above, below = draw(counts + output), draw(counts)
    below.flat[0] = 1.2 * np.abs(below).sum()

    def polynomial(coefficients):
        def evaluate(*point):
            extra = (1,) * (coefficients.ndim - len(counts))
            terms = (
                (math.prod(map(np.power, point, powers)), powers) for powers in np.ndindex(counts)
            )
            return sum(np.reshape(t, np.shape(t) + extra) * coefficients[at] for t, at in terms)

        return evaluate

    return polynomial(above), polynomial(below)


def ratio(numerator, denominator):
    def evaluate(*point):
        above, below = numerator(*point), denominator(*point)
        return above / np.reshape(below, np.shape(below) + (1,) * (above.ndim - np.ndim(below)))

    return evaluate


def tableau(function, right, left):
    return sample(function, [np.concatenate(pair) for pair in zip(right, left, strict=True)])

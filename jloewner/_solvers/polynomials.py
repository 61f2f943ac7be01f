"""Orthonormal polynomials of one variable in barycentric form, for traced code.

The nodes are Leja's, at which Newton's basis is well conditioned on any set of points, real or
complex (Reichel 1990). So one Cholesky factor makes it orthonormal. Over many decades no polynomial
basis suits a ratio; a pole for each node, as in Bagby's points, spreads the nodes over them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._kernels.arrays import epsilon_of, or_one
from .._kernels.linalg import whitener


class Polynomials(NamedTuple):
    """Of rising degree, the first being 1. Several variables stack along a first axis.

    Attributes:
        weights: the barycentric weights; zero for the unused nodes, which come last.
        table: each polynomial's values at the nodes. There is one for each used node, then zeros.
    """

    nodes: Inexact[Array, "*n k"]
    weights: Inexact[Array, "*n k"]
    table: Inexact[Array, "*n k k"]

    @property
    def is_used(self) -> Bool[Array, "*n k"]:
        return self.weights != 0

    def at(self, points: Inexact[Array, " m"]) -> Inexact[Array, "k m"]:
        """The points count as constants, which allows a faster form than a model's."""
        offsets = points - self.nodes[:, None]
        # At a node, its term dwarfs the others.
        tiny = epsilon_of(points) ** 2 * or_one(abs(self.nodes).max())
        terms = self.weights[:, None] / jnp.where(offsets == 0, tiny, offsets)
        return self.table @ terms / terms.sum(axis=0)

    def first(self, count: int) -> "Polynomials":
        """Of one variable, without the unused nodes beyond `count`."""
        return Polynomials(self.nodes[:count], self.weights[:count], self.table[:count, :count])

    def cardinal(self) -> "Polynomials":
        """Of one variable: Lagrange's basis of the same functions."""
        return self._replace(table=jnp.diag(self.is_used).astype(self.table.dtype))


def orthonormal_polynomials(
    points: Inexact[Array, " m"],
    count: Int[Array, ""],
    nearest_pole: Float[Array, ""],
    *,
    size: int,
    conjugate: bool,
) -> Polynomials:
    """`count` polynomials, or one for each distinct point, padded to `size`.

    They are orthonormal in the mean over `points`. With `conjugate`, these come in conjugate
    pairs, and so do the nodes but for the last. Unless `nearest_pole` is 0, they share a
    denominator: its zeros are minus the nodes' magnitudes, and at least that far from the origin.
    """

    def denominator_factor(x: Array, node: Array) -> Array:
        return jnp.where(nearest_pole > 0, x + jnp.maximum(abs(node), nearest_pole), 1)

    def add_node(
        state: tuple[Array, Array], degree: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        newton, place = state
        following = newton * (points - points[place]) * (degree + 1 < count)
        following = following / denominator_factor(points, points[place])
        farthest = abs(following).argmax()
        following = following / or_one(abs(following[farthest]))
        if conjugate:
            twin = abs(points - points[place].conj()).argmin()
            farthest = jnp.where(following[twin] == 0, farthest, twin)
        return (following, farthest), (newton, place)

    start = jnp.ones_like(points), abs(points - points.mean()).argmax()
    _, (newton, places) = jax.lax.scan(add_node, start, jnp.arange(size))
    is_used = (newton != 0).any(axis=1)
    gram = newton @ newton.conj().T / len(points)
    ridge = jnp.where(is_used, size * epsilon_of(points) * jnp.diag(gram).real, 1)
    table = whitener(gram, ridge) @ newton[:, places]

    # Unused nodes lie beyond the others, so that no two are the same.
    beyond = or_one(abs(points).max()) * (2 + jnp.arange(size))
    nodes = jnp.where(is_used, points[places], beyond)
    gaps = jnp.where(is_used, or_one(nodes[:, None] - nodes), 1)
    # The last used node has no pole.
    has_pole = jnp.append(is_used[1:], False)
    gaps = gaps / jnp.where(has_pole, denominator_factor(nodes[:, None], nodes), 1)
    # The product of the gaps would overflow.
    logarithms = jnp.where(is_used, jnp.log(abs(gaps)).sum(axis=1), jnp.inf)
    weights = jnp.exp(logarithms.min() - logarithms) / jnp.sign(gaps).prod(axis=1)
    return Polynomials(nodes, weights, table)

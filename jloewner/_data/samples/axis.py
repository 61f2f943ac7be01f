"""One variable's points, in the order and form that the solvers expect."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int
from scipy.spatial import KDTree

from ..._kernels.arrays import AnyArray, epsilon_of, namespace, spread
from ..._kernels.placement import doubled

Indices = Int[AnyArray, " _count"]
# The shares of an outer cell at which a branch point at its end would show, down to rounding.
_TOWARDS_END = 2.0 ** -(np.arange(2, 14) ** 1.48)
# The shares of any cell at which models are compared. Those that follow a spline have nodes at
# the quarters.
_WITHIN_CELL = np.array([0.2, 0.45, 0.8])


class Axis(NamedTuple):
    """Distinct points, sorted along the line or curve they lie on.

    Attributes:
        points: the points.
        origin: where each stands in the user's axis.
        mirrored: whether it is the conjugate of that point, added to complete the axis.
        partner: the index of its conjugate where nodes come in pairs, else its own.
    """

    points: Inexact[AnyArray, " m"]
    origin: Indices
    mirrored: Bool[AnyArray, " m"]
    partner: Indices

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def given_points(self) -> Inexact[AnyArray, " m"]:
        """For each point, the user's own that it is or mirrors."""
        return namespace(self.points).where(self.mirrored, self.points.conj(), self.points)

    @property
    def is_gap(self) -> Bool[AnyArray, " m-1"]:
        """The cell between a band and its mirror image. Nothing is asked of a model there."""
        return (self.points.imag[:-1] * self.points.imag[1:] < 0) & self.mirrored.any()

    def nearest(self, points: np.ndarray) -> Indices:
        if self.points.dtype.kind == "f":
            return np.searchsorted((self.points[1:] + self.points[:-1]) / 2, np.real(points))
        return np.asarray(KDTree(_in_plane(self.points)).query(_in_plane(points))[1])

    def between(self, most: int) -> Inexact[AnyArray, " _count"]:
        """Points ever closer to the ends, then some in each of at most `most` cells."""
        xp, x = namespace(self.points), self.points
        if self.size == 1:
            return x
        steps, cells = xp.where(self.is_gap, 0, xp.diff(x)), spread(self.size - 1, most)
        ends, inner = (shares.astype(x.real.dtype) for shares in (_TOWARDS_END, _WITHIN_CELL))
        within = (x[cells, None] + steps[cells, None] * inner).ravel()
        return xp.concatenate([x[0] + steps[0] * ends, x[-1] - steps[-1] * ends, within])


def make_axis(given: np.ndarray, conjugate: bool = False) -> Axis:
    """Sort a user's axis, drop repeats and, with `conjugate`, close it under conjugation."""
    given = _snapped_to_conjugates(doubled(given)) if conjugate else doubled(given)
    extended = np.concatenate([given, given.conj()]) if conjugate else given
    points, first = np.unique(extended, return_index=True)
    order = order_along_curve(points)
    points, first, partner = points[order], first[order], np.arange(len(points))
    if conjugate:
        partner[np.argsort(points.conj())] = np.argsort(points)
    return Axis(points, first % len(given), first >= len(given), partner)


def traced_axis(given: Inexact[Array, " m"], conjugate: bool) -> tuple[Axis, Bool[Array, " _m"]]:
    """`make_axis` with a fixed shape: repeats stay, and the mask says which points are not such."""
    is_lower = (given.imag < 0) & conjugate
    order = order_along_curve(points := jnp.where(is_lower, given.conj(), given))
    order = jnp.where(points.imag[order[0]] > points.imag[order[-1]], order[::-1], order)
    points, is_lower, rounding = points[order], is_lower[order], 8 * epsilon_of(given)
    is_new = jnp.append(True, abs(jnp.diff(points)) > rounding * abs(points[1:]))
    if not conjugate:
        return Axis(points, order, is_lower, jnp.arange(len(order))), is_new
    is_real = abs(points.imag) <= rounding * abs(points)
    halves = (
        (points.conj(), points),
        (order, order),
        (~is_lower, is_lower),
        (is_real, is_real),
        (is_new & ~is_real, is_new),
    )
    *parts, is_real, is_new = (jnp.append(lower[::-1], upper) for lower, upper in halves)
    places = jnp.arange(len(is_new))
    return Axis(parts[0], parts[1], parts[2], jnp.where(is_real, places, places[::-1])), is_new


def _snapped_to_conjugates(points: np.ndarray) -> np.ndarray:
    """Make pairs exact that are conjugate up to rounding, as in `1j * linspace(-1, 1, 10)`."""
    rounding = epsilon_of(points) ** 0.85 * np.abs(points)
    # A point such as exp(i pi) is its own conjugate.
    points = np.where(np.abs(np.imag(points)) <= rounding, np.real(points), points)
    if len(upper := points[np.imag(points) > 0]) == 0:
        return points
    mirror = upper[KDTree(_in_plane(upper)).query(_in_plane(points.conj()))[1]].conj()
    return np.where(np.abs(points - mirror) <= rounding, mirror, points)


def order_along_curve(points: Inexact[AnyArray, " m"]) -> Indices:
    xp = namespace(points)
    if points.dtype.kind != "c":
        return xp.argsort(points)
    centred = points - points.mean()
    along = points * xp.exp(-0.5j * xp.angle((centred**2).sum()))
    is_line = xp.ptp(along.imag) <= 0.1 * xp.ptp(along.real)
    return xp.argsort(xp.where(is_line, along.real, xp.angle(centred)))


def _in_plane(points: np.ndarray) -> np.ndarray:
    return np.stack([np.real(points), np.imag(points)], axis=-1)

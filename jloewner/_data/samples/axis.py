"""One variable's points, in the order and form that the solvers expect."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
        crosses_real_line = self.points.imag[:-1] * self.points.imag[1:] < 0
        return crosses_real_line & self.mirrored.any()

    def nearest(self, points: np.ndarray) -> Indices:
        if self.points.dtype.kind == "f":
            midpoints = (self.points[1:] + self.points[:-1]) / 2
            return np.searchsorted(midpoints, np.real(points))
        return np.asarray(KDTree(_in_plane(self.points)).query(_in_plane(points))[1])

    def between(self, most: int) -> Inexact[AnyArray, " _count"]:
        """Points ever closer to the ends, then some in each of at most `most` cells."""
        x = self.points
        xp = namespace(x)
        if self.size == 1:
            return x
        steps = xp.where(self.is_gap, 0, xp.diff(x))
        cells = spread(self.size - 1, most)
        ends = _TOWARDS_END.astype(x.real.dtype)
        inner = _WITHIN_CELL.astype(x.real.dtype)
        within = (x[cells, None] + steps[cells, None] * inner).ravel()
        return xp.concatenate([x[0] + steps[0] * ends, x[-1] - steps[-1] * ends, within])


def make_axis(given: np.ndarray, conjugate: bool = False) -> Axis:
    """Sort a user's axis, drop repeats and, with `conjugate`, close it under conjugation."""
    given = doubled(given)
    extended = given
    if conjugate:
        given = _snapped_to_conjugates(given)
        extended = np.concatenate([given, given.conj()])
    points, first = np.unique(extended, return_index=True)
    order = order_along_curve(points)
    points = points[order]
    first = first[order]
    partner = np.arange(len(points))
    if conjugate:
        partner[np.argsort(points.conj())] = np.argsort(points)
    return Axis(points, origin=first % len(given), mirrored=first >= len(given), partner=partner)


def make_axes(grid: Sequence[Any], conjugate: bool) -> list[Axis]:
    """`conjugate` applies to the first variable."""
    return [make_axis(x, conjugate and at == 0) for at, x in enumerate(grid)]


def traced_axis(given: Inexact[Array, " m"], conjugate: bool) -> tuple[Axis, Bool[Array, " _m"]]:
    """`make_axis` with a fixed shape: repeats stay, and the mask says which points are not such."""
    is_lower = (given.imag < 0) & conjugate
    points = jnp.where(is_lower, given.conj(), given)
    order = order_along_curve(points)
    is_descending = points.imag[order[0]] > points.imag[order[-1]]
    order = jnp.where(is_descending, order[::-1], order)
    points = points[order]
    is_lower = is_lower[order]
    rounding = 8 * epsilon_of(given)
    is_new = jnp.append(True, abs(jnp.diff(points)) > rounding * abs(points[1:]))
    if not conjugate:
        return Axis(points, origin=order, mirrored=is_lower, partner=jnp.arange(len(order))), is_new

    def joined(lower: Array, upper: Array) -> Array:
        return jnp.append(lower[::-1], upper)

    is_real = abs(points.imag) <= rounding * abs(points)
    # A real point is its own mirror image, so its copy in the lower half is a repeat.
    is_new = joined(is_new & ~is_real, is_new)
    places = jnp.arange(len(is_new))
    axis = Axis(
        points=joined(points.conj(), points),
        origin=joined(order, order),
        mirrored=joined(~is_lower, is_lower),
        partner=jnp.where(joined(is_real, is_real), places, places[::-1]),
    )
    return axis, is_new


def _snapped_to_conjugates(points: np.ndarray) -> np.ndarray:
    """Make pairs exact that are conjugate up to rounding, as in `1j * linspace(-1, 1, 10)`."""
    rounding = epsilon_of(points) ** 0.85 * np.abs(points)
    # A point such as exp(i pi) is its own conjugate.
    points = np.where(np.abs(np.imag(points)) <= rounding, np.real(points), points)
    upper = points[np.imag(points) > 0]
    if len(upper) == 0:
        return points
    _, nearest = KDTree(_in_plane(upper)).query(_in_plane(points.conj()))
    mirror = upper[nearest].conj()
    return np.where(np.abs(points - mirror) <= rounding, mirror, points)


def order_along_curve(points: Inexact[AnyArray, " m"]) -> Indices:
    xp = namespace(points)
    if points.dtype.kind != "c":
        return xp.argsort(points)
    centred = points - points.mean()
    # Turned so that the points' principal direction is the real axis.
    along = points * xp.exp(-0.5j * xp.angle((centred**2).sum()))
    is_line = xp.ptp(along.imag) <= 0.1 * xp.ptp(along.real)
    return xp.argsort(xp.where(is_line, along.real, xp.angle(centred)))


def _in_plane(points: np.ndarray) -> np.ndarray:
    return np.stack([np.real(points), np.imag(points)], axis=-1)

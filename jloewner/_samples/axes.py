"""One variable's points, in the order and form that the fitters expect."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact, Int
from scipy.spatial import KDTree

Indices = Int[np.ndarray, " _count"]


class Axis(NamedTuple):
    """Distinct points in double precision, sorted along the line or curve they lie on.

    Attributes:
        points: the points.
        origin: where each stands in the user's axis.
        mirrored: whether it is the conjugate of that point, added to complete the axis.
        partner: the index of its conjugate where nodes come in pairs, else its own.
    """

    points: Inexact[np.ndarray, " m"]
    origin: Indices
    mirrored: Bool[np.ndarray, " m"]
    partner: Indices

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def given_points(self) -> Inexact[np.ndarray, " m"]:
        """For each point, the user's own that it is or mirrors."""
        return np.where(self.mirrored, self.points.conj(), self.points)

    def subset(self, keep: Bool[np.ndarray, " m"]) -> "Axis":
        """The points kept, among which a point whose partner is dropped goes too."""
        keep = keep & keep[self.partner]
        renumbered = np.cumsum(keep) - 1
        points, origin, mirrored, partner = (column[keep] for column in self)
        return Axis(points, origin, mirrored, renumbered[partner])

    def is_mirrored(self) -> bool:
        """Whether the points are symmetric about their middle."""
        sums, width = self.points + self.points[::-1], np.abs(self.points - self.points[0]).max()
        return bool(np.abs(sums - sums[0]).max() <= 1e-6 * width)

    def shares(self) -> np.ndarray:
        """The fractions of the axis's length at which one point's stretch ends."""
        steps = np.abs(np.diff(self.points))
        return (np.cumsum(steps) - steps / 2) / (steps.sum() or 1)

    def between(self, fractions: tuple[float, ...] = (0.25, 0.5, 0.75)) -> np.ndarray:
        """Points between neighbouring samples, where a model can go wrong unseen."""
        points = self.points
        if self.size == 1:
            return points
        if np.iscomplexobj(points):
            # Nearest neighbours follow any curve, and do not bridge the gap between two bands.
            plane = np.column_stack([np.real(points), np.imag(points)])
            _, nearest = KDTree(plane).query(plane, min(3, self.size))
            nearest = np.asarray(nearest)
            pairs = np.concatenate([nearest[:, [0, 1]], nearest[:, [0, -1]]])
            start, end = points[np.unique(np.sort(pairs, axis=1), axis=0).T]
        else:
            start, end = points[:-1], points[1:]
        return (start[:, None] + (end - start)[:, None] * np.array(fractions)).ravel()


def make_axis(given: np.ndarray, conjugate: bool = False) -> Axis:
    """Sort a user's axis, drop repeats and, with `conjugate`, close it under conjugation."""
    given = np.asarray(given, complex if np.iscomplexobj(given) else float)
    if conjugate:
        # A point such as exp(i pi), a rounding error from the real axis, is its own conjugate.
        given = np.where(np.abs(np.imag(given)) <= 1e-14 * np.abs(given), np.real(given), given)
        given = _snapped_to_conjugates(given)
    extended = np.concatenate([given, given.conj()]) if conjugate else given
    points, first = np.unique(extended, return_index=True)
    order = _order_along_curve(points)
    points, first = points[order], first[order]
    partner = np.arange(len(points))
    if conjugate:
        partner[np.argsort(points.conj())] = np.argsort(points)
    return Axis(points, first % len(given), first >= len(given), partner)


def _snapped_to_conjugates(points: np.ndarray) -> np.ndarray:
    """Make pairs exact that are conjugate up to rounding, as in `1j * linspace(-1, 1, 10)`."""
    upper = points[np.imag(points) > 0]
    if len(upper) == 0:
        return points
    _, nearest = KDTree(np.column_stack([np.real(upper), np.imag(upper)])).query(
        np.column_stack([np.real(points), -np.imag(points)])
    )
    mirror = upper[nearest].conj()
    return np.where(np.abs(points - mirror) <= 1e-13 * np.abs(points), mirror, points)


def _order_along_curve(points: np.ndarray) -> Indices:
    if not np.iscomplexobj(points):
        return np.arange(len(points))
    centred = points - points.mean()
    along = points * np.exp(-0.5j * np.angle((centred**2).sum()))
    is_line = np.ptp(along.imag) <= 0.1 * np.ptp(along.real)
    return np.argsort(along.real if is_line else np.angle(centred))


def spread(length: int, count: int) -> Indices:
    """At most `count` evenly spread indices below `length`, with both ends."""
    return np.linspace(0, length - 1, min(count, length)).round().astype(int)


def chebyshev_axis(low: complex, high: complex, count: int, conjugate: bool = False) -> Axis:
    """Points from `low` to `high` that nest when `count - 1` doubles.

    They are Chebyshev's, bent a little: fibres through the centre or through mirror-image points
    are so often degenerate.
    """
    fraction = np.sin(np.arange(count) / (count - 1) * np.pi / 2) ** 2
    fraction = fraction / (fraction + 1.0731 * (1 - fraction))
    return make_axis(place(low, high, fraction), conjugate)


def place(low: complex, high: complex, fraction: np.ndarray) -> np.ndarray:
    """The points at `fraction` of the way from `low` to `high`, never outside them.

    Over two decades or more, half of the way is measured by the logarithm.
    """
    ratio = complex(high / low) if low != 0 else 0j
    if ratio.imag == 0 and ratio.real > 0 and abs(np.log10(ratio.real)) >= 2:
        logarithmic = np.linspace(0, 1, 2049)
        linear = (ratio.real**logarithmic - 1) / (ratio.real - 1)
        fraction = np.interp(fraction, (linear + logarithmic) / 2, linear)
    return np.where(fraction >= 1, high, low + (high - low) * fraction)

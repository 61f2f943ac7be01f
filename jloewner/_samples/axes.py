"""One variable's points, in the order and form that the fitters expect."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from scipy.spatial import KDTree

from .._kernels.arrays import middle
from .._kernels.neighbours import cubic_misses, surprise

Indices = Int[np.ndarray, " _count"]

# The nearest to each end is 3^-9 of a cell from it.
EDGE_POINTS = 18
# A share of a cell at which no rule has a node. Those that follow a spline have them at quarters.
OFF_NODES = 0.4


class Axis(NamedTuple):
    """Distinct points in double precision, sorted along the line or curve they lie on.

    Attributes:
        points: the points.
        origin: where each stands in the user's axis.
        mirrored: whether it is the conjugate of that point, added to complete the axis.
        partner: the index of its conjugate where nodes come in pairs, else its own.
        emphasis: how much an error there counts, where errors are not relative to the peak.
    """

    points: Inexact[np.ndarray, " m"]
    origin: Indices
    mirrored: Bool[np.ndarray, " m"]
    partner: Indices
    emphasis: Float[np.ndarray, " m"]

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def given_points(self) -> Inexact[np.ndarray, " m"]:
        """For each point, the user's own that it is or mirrors."""
        is_real = self.points.dtype.kind != "c"
        return self.points if is_real else np.where(self.mirrored, self.points.conj(), self.points)

    def subset(self, keep: Bool[np.ndarray, " m"]) -> "Axis":
        """The points kept, among which a point whose partner is dropped goes too."""
        keep = keep & keep[self.partner]
        renumbered = np.cumsum(keep) - 1
        points, origin, mirrored, partner, emphasis = (column[keep] for column in self)
        return Axis(points, origin, mirrored, renumbered[partner], emphasis)

    def is_other(self, places: Indices | Sequence[int]) -> Bool[np.ndarray, " m"]:
        is_other = np.ones(self.size, bool)
        is_other[np.asarray(places, int)] = False
        return is_other

    def others(self, places: Indices) -> Indices:
        return self.is_other(places).nonzero()[0]

    def with_partners(self, places: Indices) -> Indices:
        is_other = self.is_other(places)
        return (~(is_other & is_other[self.partner])).nonzero()[0]

    def without(self, places: Indices) -> "Axis":
        return self.subset(self.is_other(places))

    def nearest(self, points: np.ndarray) -> Indices:
        if len(points) < 16:
            return np.abs(self.points - points[:, None]).argmin(axis=1)
        plane, asked = (np.column_stack([np.real(x), np.imag(x)]) for x in (self.points, points))
        return np.asarray(KDTree(plane).query(asked)[1])

    def weighed(self, errors: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Errors, a row per point, times the emphasis of the nearest sample."""
        if (self.emphasis == 1).all():
            return errors
        return errors * self.emphasis[self.nearest(points), None]

    def is_mirrored(self) -> bool:
        """Whether the points are symmetric about their middle."""
        sums, width = self.points + self.points[::-1], np.abs(self.points - self.points[0]).max()
        return bool(np.abs(sums - sums[0]).max() <= 1e-6 * width)

    def spacing(self) -> Float[np.ndarray, " m"]:
        steps = np.abs(self.points[1:] - self.points[:-1])
        return np.concatenate([steps[:1], (steps[1:] + steps[:-1]) / 2, steps[-1:]])

    def shares(self) -> np.ndarray:
        """The fractions of the axis's length at which one point's stretch ends."""
        steps = np.abs(np.diff(self.points))
        return (np.cumsum(steps) - steps / 2) / (steps.sum() or 1)

    def ends(self) -> Indices:
        """The outer places, and those beside the gap between a band and its mirror image."""
        heights, is_end = np.imag(self.points), np.ones(self.size, bool)
        is_gap = (heights[:-1] * heights[1:] < 0) & self.mirrored.any()
        is_end[1:-1] = is_gap[:-1] | is_gap[1:]
        return is_end.nonzero()[0]

    def critical(self, fibres: Inexact[np.ndarray, "m fibres"]) -> tuple[Indices, Indices, Indices]:
        """The places beside each end, and the most surprising others; each with its partner."""
        inner = self.others(self.ends())
        inner = inner[~self.mirrored[inner]]
        rest = inner[1:-1]
        misses = surprise(self.points, fibres, 1)
        worst = rest[np.argsort(-misses[rest])[:1]]
        # A kink stands out. It lies between two samples, and either one would give it away.
        if len(rest) > 7 and misses[worst[0]] > 100 * middle(misses[rest])[0]:
            near = rest[np.abs(rest - worst[0]) <= 2]
            # It disturbs the cubics of the two samples on either side.
            shares = np.convolve(cubic_misses(self.points, fibres).max(axis=1), [1, 2, 2, 1])[2:-1]
            worst = np.intersect1d(rest, near[shares[near].argmax()] + np.arange(2))
        places = inner[:1], inner[1:][-1:], worst
        low, high, worst = (self.with_partners(place) for place in places)
        return low, high, worst

    def beside_ends(self) -> np.ndarray:
        """Points of the two outer cells, ever closer to the ends, where a branch point may lie."""
        ends, inner = self.points[[0, -1]], self.points[[1 % self.size, -2 % self.size]]
        return (
            ends[:, None] + (inner - ends)[:, None] * 3.0 ** -np.arange(1, EDGE_POINTS // 2 + 1)
        ).ravel()

    def probes(self, fractions: tuple[float, ...], most: int) -> np.ndarray:
        """The `EDGE_POINTS` beside the ends, then an even share of the points `between`."""
        between = self.between(fractions)
        return np.concatenate([self.beside_ends(), between[spread(len(between), most)]])

    def between(self, fractions: tuple[float, ...] = (0.25, 0.5, 0.75)) -> np.ndarray:
        """Points between neighbouring samples, where a model can go wrong unseen."""
        points = self.points
        if self.size == 1:
            return points
        if np.iscomplexobj(points) and np.ptp(np.real(points)) > 0:
            # Nearest neighbours follow any curve, and do not bridge the gap between two bands.
            plane = np.column_stack([np.real(points), np.imag(points)])
            _, nearest = KDTree(plane).query(plane, min(3, self.size))
            nearest = np.asarray(nearest)
            pairs = np.concatenate([nearest[:, [0, 1]], nearest[:, [0, -1]]])
            start, end = points[np.unique(np.sort(pairs, axis=1), axis=0).T]
        else:
            # The gap between a band and its mirror image was not asked about.
            is_inner = (np.imag(points[:-1]) * np.imag(points[1:]) >= 0) | ~self.mirrored.any()
            is_inner |= not is_inner.any()
            start, end = points[:-1][is_inner], points[1:][is_inner]
        return (start[:, None] + (end - start)[:, None] * np.array(fractions)).ravel()


def make_axis(given: np.ndarray, conjugate: bool = False) -> Axis:
    """Sort a user's axis, drop repeats and, with `conjugate`, close it under conjugation."""
    given = np.asarray(given, complex if np.iscomplexobj(given) else float)
    if given.dtype.kind == "f" and not conjugate and (given[1:] > given[:-1]).all():
        places = np.arange(len(given))
        return Axis(given.copy(), places, places < 0, places, np.ones(len(given)))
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
    return Axis(points, first % len(given), first >= len(given), partner, np.ones(len(points)))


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
    count = min(count, length)
    return (np.arange(count) * ((length - 1) / max(1, count - 1))).round().astype(int)

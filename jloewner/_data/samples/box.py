"""A box within which a function may be sampled anywhere, and how its points are named.

A *station* is a number from 0 to 1 that names a point of one variable's range.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._kernels.arrays import cast
from .axis import make_axis

Stations = Float[np.ndarray, "..."]

# Fibres through the centre or through mirror-image points are so often degenerate.
_BEND = 1.0731
# The entries of a table that inverts a monotone map.
_TABLE = 257
# A point is on a variable's range to within this share of its length.
_ON_LINE = 1e-6
# Halvings of a climb's stride. Its leaps then end within 1e-16 of an edge.
_CLIMB_STEPS = 7


class Box(NamedTuple):
    """`precision` is the model's: a node must be the very point that was sampled.

    With `levels`, `rows` and `nearest` keep to the points of that grid.
    """

    bounds: list[tuple[complex, complex]]
    precision: np.dtype
    bend: float = _BEND
    levels: Sequence[np.ndarray] | None = None

    def points(self, at: int, stations: Stations) -> np.ndarray:
        """Even stations give Chebyshev's points, bent a little."""
        return self._table(self.bounds[at : at + 1], np.asarray(stations)[..., None])[..., 0]

    def rows(self, stations: Float[np.ndarray, "m n"]) -> Inexact[np.ndarray, "m n"]:
        points = self._table(self.bounds, stations)
        return self.nearest(points) if self.levels else points

    def evenly(self, places: Float[np.ndarray, "m n"]) -> Inexact[np.ndarray, "m n"]:
        """Like `rows`, without the crowding to the edges."""
        return self.rows(np.arcsin(places**0.5) / (np.pi / 2))

    def nearest(self, points: Inexact[np.ndarray, "m n"]) -> Inexact[np.ndarray, "m n"]:
        """The points that can be sampled."""
        if not self.levels:
            return cast(cast(points, self.precision), np.dtype(float))
        axes = map(make_axis, self.levels)
        pairs = zip(axes, points.T, strict=True)
        return np.column_stack([axis.points[axis.nearest(x)] for axis, x in pairs])

    def _table(self, bounds: Sequence[tuple[complex, complex]], stations: Stations) -> np.ndarray:
        """The last axis runs over `bounds`."""
        low, high = np.transpose(bounds)
        # Each half is measured from its own end, to come as close to it as numbers can.
        up = np.sin(stations * np.pi / 2) ** 2
        down = self.bend * np.sin((1 - stations) * np.pi / 2) ** 2
        total = up + down
        up = up / total
        down = down / total
        inner = np.where(up < 0.5, low + (high - low) * up, high - (high - low) * down)
        for at, (start, end) in enumerate(bounds):
            ratio = decades_ratio(start, end)
            if ratio:
                inner[..., at] = start * _half_logarithmic(up[..., at], ratio)
        points = np.where(stations <= 0, low, np.where(stations >= 1, high, inner))
        return cast(cast(points, self.precision), np.dtype(float))

    def stations(self, point: Inexact[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The inverse of `rows` for one point, by narrowing a table of stations."""
        low, high = np.transpose(self.bounds)
        variables = np.arange(len(point))
        below = np.zeros(len(point))
        above = np.ones(len(point))
        for _ in range(4):
            table = np.linspace(below, above, _TABLE)
            is_before = np.real((self.rows(table[:-1]) - point) / (high - low)) < 0
            place = is_before.sum(axis=0)
            below = table[np.maximum(place - 1, 0), variables]
            above = table[place, variables]
        return above

    def random_rows(self, count: int, random: np.random.Generator) -> Inexact[np.ndarray, "m n"]:
        """Two in three uniform, the third crowding to the edges as Chebyshev's points do."""
        draws = random.random((count, len(self.bounds)))
        low, high = np.transpose(self.bounds)
        uniform = cast(low + (high - low) * draws, self.precision)
        is_uniform = np.arange(count)[:, None] % 3 != 0
        return np.where(is_uniform, uniform, self.rows(draws))

    def columns(self, points: Inexact[np.ndarray, "m n"]) -> list[np.ndarray]:
        """One array per variable, real where the variable is."""
        pairs = zip(points.T, self.bounds, strict=True)
        return [x if np.any(np.imag(ends)) else np.real(x) for x, ends in pairs]

    def shares(self, points: Inexact[np.ndarray, "m n"]) -> Inexact[np.ndarray, "m n"]:
        """Of the way from each variable's low end to its high one."""
        low, high = np.transpose(self.bounds)
        return (points - low) / (high - low)

    def places(self, points: Inexact[np.ndarray, "m n"]) -> Float[np.ndarray, "m n"]:
        """Like `shares`, but real; and over decades, half by the logarithm, as samples are."""
        places = np.real(self.shares(points))
        for at, (start, end) in enumerate(self.bounds):
            ratio = decades_ratio(start, end)
            if ratio:
                powers = np.log(np.abs(points[:, at] / start)) / math.log(ratio)
                places[:, at] = (places[:, at] + powers) / 2
        return places

    def holds(self, points: Inexact[np.ndarray, "m n"]) -> np.ndarray:
        shares = self.shares(points)
        beyond_ends = np.abs(np.real(shares) - 0.5) - 0.5
        off_line = np.abs(np.imag(shares))
        return np.maximum(beyond_ends, off_line).max(axis=1) < _ON_LINE


def box_of_grid(levels: Sequence[np.ndarray], precision: np.dtype) -> Box | None:
    """None unless each variable's points lie on a straight line."""
    ends = [make_axis(x).points[[0, -1]] for x in levels]
    # A lone point gets a range all the same, in which it is the only level.
    ends = [pair + np.array([0, 1 + abs(pair[0])]) if pair[0] == pair[1] else pair for pair in ends]
    for x, (low, high) in zip(levels, ends, strict=True):
        if np.abs(np.imag((x - low) / (high - low))).max() > _ON_LINE:
            return None
    return Box([tuple(pair.tolist()) for pair in ends], precision, levels=levels)


def decades_ratio(start: complex, end: complex) -> float | None:
    """Of the ends of a range that spans two decades or more; else None."""
    ratio = complex(end / start) if start != 0 else 0j
    spans_decades = ratio.imag == 0 and ratio.real > 0 and abs(math.log10(ratio.real)) >= 2
    return ratio.real if spans_decades else None


def _half_logarithmic(fraction: np.ndarray, ratio: float) -> np.ndarray:
    """Over two decades or more, half of the way from 1 to `ratio` is measured by the logarithm."""
    table = np.linspace(0, 1, _TABLE)
    power = np.interp(fraction, ((ratio**table - 1) / (ratio - 1) + table) / 2, table)
    # Newton's steps make the map analytic, which interpolation at its points relies on.
    for _ in range(4):
        excess = (ratio**power - 1) / (ratio - 1) + power - 2 * fraction
        slope = ratio**power * np.log(ratio) / (ratio - 1) + 1
        power = power - excess / slope
    return ratio ** power.clip(0, 1)


def edge_stations(shape: tuple[int, int], random: np.random.Generator) -> Stations:
    """Points beside faces, edges and corners, at every depth down to rounding."""
    exponents = random.uniform(1, 5.5, (shape[0], 1)) ** 2
    depths = 2.0**-exponents * random.random(shape)
    is_low = random.random(shape) < 0.5
    # Some keep to one side in all variables, as the diagonal does.
    is_low[::4] = True
    is_low[2::8] = False
    is_free = random.random(shape) < random.uniform(-0.5, 1, (shape[0], 1))
    return np.where(is_free, random.random(shape), np.where(is_low, depths, 1 - depths))


def can_climb(variables: int, affordable: float) -> bool:
    """Within an eighth of the samples left. Its work grows as the square of the variables."""
    samples = _CLIMB_STEPS * (4 * variables + 1)
    return 0 < variables <= 256 and 8 * samples < affordable


def climb(score: Callable[[Stations], np.ndarray], starts: Stations) -> Stations:
    """A local maximum, from a start per row. Strides halve, and leaps to an edge grow."""
    climbs, count = starts.shape
    points = starts
    tops = starts
    best = np.full(climbs, -np.inf)
    for step in range(_CLIMB_STEPS):
        # The trials are the point itself, and then each move of one variable at a time.
        moves = _moves(points, step)
        trials = np.where(np.eye(count, dtype=bool), moves[:, :, None], points[:, None, None])
        trials = np.hstack([points[:, None], trials.reshape(climbs, -1, count)])
        scores = score(trials.reshape(-1, count)).reshape(climbs, -1)
        point_scores = scores[:, :1]
        move_scores = scores[:, 1:].reshape(moves.shape)

        # All moves that gain are made at once, and checked in the next batch.
        chosen = np.take_along_axis(moves, move_scores.argmax(axis=1)[:, None], 1)[:, 0]
        together = np.where(move_scores.max(axis=1) > point_scores, chosen, points)
        has_held = point_scores >= best[:, None]

        trials = np.hstack([tops[:, None], trials])
        scores = np.column_stack([best, scores])
        tops = trials[np.arange(climbs), scores.argmax(axis=1)]
        best = scores.max(axis=1)
        points = np.where(has_held, together, tops)
    finalists = np.vstack([tops, points])
    return finalists[np.append(best, score(points)).argmax()]


def _moves(points: Float[np.ndarray, "climbs n"], step: int) -> Float[np.ndarray, "climbs 4 n"]:
    """For each coordinate: a stride down, a stride up, a leap towards its edge, and the edge."""
    room = np.minimum(points, 1 - points)
    edge = points.round()
    stride = 2.0 ** -(step + 2)
    reach = np.minimum(stride, np.where(room > 0, room, stride))
    # At an edge the model may be exact, and wrong beside it: look at every depth.
    depth = np.where(room > 0, room / 2 ** (step + 1), stride**2)
    return np.stack([points - reach, points + reach, np.abs(edge - depth), edge], 1).clip(0, 1)

"""The margin around a table's box, where a model returns numbers too, and its reach into it.

A high degree or a pole can make a model that is right at the rows run away just beyond them. Unless
its refits bear that out, it extrapolates only up to there, and is constant to the margin's end.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._kernels.arrays import or_one
from ..._models.base import Model
from ..._models.trial import Columns
from ..._solvers.bases import Span
from ..estimate import are_positive

# For each variable, below and above the box: a share of its range.
Depths = Float[np.ndarray, "n 2"]
# The weighted distance between a model's values at two sets of points.
ModelChange = Callable[[Columns, Columns], np.ndarray]
_OUTWARDS = np.array([-1, 1])
# The lines that lead out through each face of the box; with many variables, so many in all.
_LINES_PER_FACE = 4
_MOST_LINES = 256
# The rows at each face whose gaps show how far beyond it new rows fall.
_OUTER_ROWS = 4
# A model runs away if it changes by this many times as much as over the same distance inwards.
_RUNAWAY = 2
# The steps of a walk along the lines, and the first one's share of the margin.
_STEPS = 16
_FIRST_STEP = 1 / 32
# A reach that is still too long in the corners is cut to this share, so many times at most.
_CUT = 0.7
_MOST_CUTS = 12


class Margin(NamedTuple):
    """Only a real variable that varies has one.

    Attributes:
        ends: of the box.
        depths: 0 for the other variables.
        branches: the depth of the branch point, if a variable has a logarithm; else infinite.
        gaps: between the rows nearest to each face, as a share of the range.
        is_barred: whether a variable that spans decades would change its sign on the way out. No
            function need exist there.
        starts: each variable in the rows nearest to each face. From these, lines lead out.
        has_logarithms: whether the model is made of those. It then has poles beyond `branches`.
    """

    ends: Float[np.ndarray, "n 2"]
    depths: Depths
    branches: Depths
    gaps: Depths
    is_barred: Bool[np.ndarray, "n 2"]
    starts: Sequence[np.ndarray]
    has_logarithms: bool = False

    @property
    def variables(self) -> list[int]:
        return np.flatnonzero(self.depths[:, 0]).tolist()

    @property
    def possible(self) -> Depths:
        """The longest reach."""
        return np.minimum(self.depths, self.branches) if self.has_logarithms else self.depths

    def at(self, depths: Depths) -> Float[np.ndarray, "n 2"]:
        return self.ends + _OUTWARDS * depths * np.diff(self.ends)

    def on_lines(self, depths: Depths) -> list[np.ndarray]:
        """Points at these depths, by variable, side and line. Negative ones are inside."""
        columns = [x.copy() for x in self.starts]
        for at, ends in zip(self.variables, self.at(depths)[self.variables], strict=True):
            columns[at][at] = ends[:, None]
        return [x.ravel() for x in columns]

    def by_face(self, array: np.ndarray, *steps: int) -> np.ndarray:
        """The largest over each face's lines, of entries at the points of `on_lines`."""
        shape = self.starts[0].shape
        return array.reshape(*steps, *shape).max(axis=-1, initial=0)

    def pushed_out(self, probes: Columns, random: np.random.Generator) -> list[np.ndarray]:
        """With some coordinates that are on a face moved into the margin, half to its end."""
        probes = list(probes)
        targets = self.at(np.where(self.is_barred, 0, self.depths))
        # In some probes none is moved, and in some all are.
        odds = random.uniform(-0.5, 1.5, len(probes[0]))
        for at in self.variables:
            is_drawn = random.random(len(odds)) < odds
            shares = random.uniform(0, 2, len(odds)).clip(max=1)
            for end, target in zip(self.ends[at], targets[at], strict=True):
                moved = end + shares * (target - end)
                probes[at] = np.where(is_drawn & (probes[at] == end), moved, probes[at])
        return probes

    def clipped(self, points: Columns, depths: Depths) -> list[np.ndarray]:
        points = list(points)
        limits = self.at(depths)
        for at in self.variables:
            points[at] = points[at].clip(*limits[at])
        return points

    def holds(self, points: Columns, depths: Depths) -> Bool[np.ndarray, " m"]:
        """Whether each point lies within these depths."""
        return np.all(list(map(np.equal, points, self.clipped(points, depths))), axis=0)


def make_margin(points: Columns, covered: Columns, spans: Sequence[Span], share: float) -> Margin:
    """Around the box that is `covered`, by this share of each range. The `points` are its rows."""
    ends = np.array([(x.min(), x.max()) if np.isrealobj(x) else (0, 0) for x in covered], float)
    widths = np.diff(ends)
    depths = np.where(widths > 0, share, np.zeros(2))
    # A logarithm has its branch point beyond the end that the rows crowd to.
    shifts = np.where(ends == [[span.start] for span in spans], [[s.shift] for s in spans], np.inf)
    to_zero = -_OUTWARDS * ends / or_one(widths)
    is_barred = np.isfinite(shifts) & (to_zero >= 0) & (to_zero < depths)

    lines = np.clip(_MOST_LINES // (2 * len(points)), 1, min(_LINES_PER_FACE, len(points[0])))
    nearest = np.zeros((len(points), 2, lines if depths.any() else 0), int)
    gaps = np.zeros_like(depths)
    for at in np.flatnonzero(depths[:, 0]).tolist():
        order = np.argsort(points[at])
        nearest[at] = order[:lines], order[-lines:]
        outer = points[at][order[:_OUTER_ROWS]], points[at][order[-_OUTER_ROWS:]]
        gaps[at] = np.diff(outer).mean(axis=1) / widths[at]
    return Margin(ends, depths, shifts, gaps, is_barred, starts=[x[nearest] for x in points])


class Extrapolation(NamedTuple):
    """How deep into the margin a model goes, and what that adds to its largest error.

    `squares` is what it adds to the sum of squared errors at as many new rows as the table has.
    """

    reach: Depths
    error: float
    squares: float = 0.0


def extrapolation(
    margin: Margin,
    model: Model,
    probes: Columns,
    *,
    at_probes: Float[np.ndarray, " probes"],
    on_lines: Float[np.ndarray, " lines"],
    change: ModelChange,
    floor: float,
) -> Extrapolation:
    """Each face's reach from its own lines; then all of them, from the corners.

    Args:
        probes: points all over the box and the margin.
        at_probes, on_lines: the weighted deviation of the refits; on the lines, at their ends.
        floor: the error under which a fit is exact.
    """
    none = 0 * margin.depths
    in_box = at_probes[margin.holds(probes, none)].max()
    deviation = margin.by_face(on_lines)
    beyond = max(at_probes.max(), deviation.max()) - in_box
    # A pole that the refits all but share is the function's own.
    is_exact = in_box + beyond <= floor**0.5 and (margin.possible == margin.depths).all()
    if is_exact or not margin.variables:
        return Extrapolation(margin.depths, beyond)

    on_box = margin.clipped(probes, none)
    mirrored = [2 * near - far for near, far in zip(on_box, probes, strict=True)]
    usual = change(on_box, margin.clipped(mirrored, none)).max()
    faces = margin.on_lines(none)
    inwards = margin.by_face(change(faces, margin.on_lines(-margin.depths.clip(max=1))))
    limits = np.where(deviation > inwards, _RUNAWAY * np.maximum(inwards, usual), np.inf)
    reach = _along_lines(margin, model, faces, change, limits)
    limit = max(_RUNAWAY * usual, in_box)
    reach = _in_corners(margin, model, probes, reach, change, limit, is_unsure=at_probes > limit)
    # The function changes about as much outwards as inwards.
    bound = (1 + _RUNAWAY) * usual
    is_held = reach < margin.depths
    squares = _lost_squares(margin, reach, slopes=inwards / or_one(margin.depths))
    if (is_held & ~margin.is_barred).any():
        return Extrapolation(reach, bound, squares)
    beyond = max(at_probes.max(), deviation[~margin.is_barred].max(initial=0)) - in_box
    return Extrapolation(reach, min(beyond, bound), squares)


def _along_lines(
    margin: Margin, model: Model, faces: Columns, change: ModelChange, limits: Depths
) -> Depths:
    """From the `faces` up to a pole, or to where the model has changed by over each one's limit."""
    # A walk outwards: a bisection could land between two poles.
    last = or_one(margin.possible)
    steps = np.geomspace(np.minimum(_FIRST_STEP * last, margin.branches / 2), last, _STEPS)
    by_step = [margin.on_lines(depths) for depths in steps]
    points = [np.concatenate(columns) for columns in zip(*by_step, strict=True)]
    starts = [np.tile(x, _STEPS) for x in faces]
    has_grown = ~(margin.by_face(change(starts, points), _STEPS) <= limits)
    has_crossed = margin.by_face(are_positive(model, points) != are_positive(model, starts), _STEPS)
    is_tame = np.logical_and.accumulate(~(has_grown | has_crossed))
    return np.minimum(np.where(is_tame, steps, 0).max(axis=0), margin.possible)


def _in_corners(
    margin: Margin,
    model: Model,
    probes: Columns,
    reach: Depths,
    change: ModelChange,
    limit: float,
    *,
    is_unsure: Bool[np.ndarray, " probes"],
) -> Depths:
    """The reach, cut until it holds no pole, and no unsure probe that changes by over `limit`."""
    on_box = margin.clipped(probes, 0 * reach)
    # No reach avoids poles that lie in the box too.
    minds_poles = not _has_poles(model, on_box)
    for _ in range(_MOST_CUTS):
        reached = margin.clipped(probes, reach)
        growth = change(on_box, reached)[is_unsure].max() if is_unsure.any() else 0
        if growth <= limit and not (minds_poles and _has_poles(model, reached)):
            break
        reach = reach * _CUT
    return reach


def _lost_squares(margin: Margin, reach: Depths, slopes: Depths) -> float:
    """The squared errors that a constant beyond the reach makes, at as many new rows as old ones.

    One of them falls beyond each face, by an exponential distance of about a gap.
    """
    is_lossy = (reach < margin.depths) & (margin.gaps > 0)
    odds = np.exp(-reach / margin.gaps, where=is_lossy, out=np.zeros_like(reach))
    return (odds * 2 * (slopes * margin.gaps) ** 2).sum()


def _has_poles(model: Model, points: Columns) -> bool:
    signs = are_positive(model, points)
    return bool(signs.any() and not signs.all())

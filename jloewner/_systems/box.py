"""Searching a box of parameters for the least value of a margin, such as that of stability."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._models.base import Model, require_model
from .._models.variables import bind_arguments
from .line import restrict
from .roots import host_roots

Range = Sequence[float] | float
Box = Float[np.ndarray, "parameters 2"]
Points = Float[np.ndarray, "m parameters"]

# With more variables a grid has too few points per side.
_MOST_GRID_VARIABLES = 4
# Random points are drawn this far beyond the unit box, and clipped. It is also their spacing.
_OVERHANG = 0.3
# The lowest dip of a scan is often not the lowest once zoomed in on: passivity levels them all.
_STARTS = 12
# With one variable, the zooms then place a dip to 4e-6 of its range.
_LONGEST_SIDE = 257
_ZOOMS = 5
# Nine points along one variable, so that each zoom narrows it fourfold.
_ZOOM_SIDE = 9


def parameter_box(model: Model, ranges: Sequence[Range], named: Mapping[str, Range]) -> Box:
    """The ranges of all variables but the first; those not given come from `model.bounds`."""
    names, known = model.names[1:], (model.bounds or ())[1:]
    named = dict(list(zip(names, known, strict=False))[len(ranges) :]) | dict(named)
    pairs = zip(bind_arguments(names, ranges, named), names, strict=True)
    return np.array([_checked_range(given, name) for given, name in pairs]).reshape(-1, 2)


def _checked_range(given: Range, name: str) -> tuple[float, float]:
    ends = np.ravel(np.asarray(given))
    is_real = ends.dtype.kind in "biuf" and np.isfinite(ends).all()
    if len(ends) not in (1, 2) or not is_real or ends[0] > ends[-1]:
        raise ValueError(f"The range of {name} must be real (low, high) or one value, got {given}.")
    return float(ends[0]), float(ends[-1])


def search_box(margins_at: Callable[[Points], np.ndarray], box: Box, count: int) -> Points:
    """Scan about `count` points, then zoom in on the few lowest dips.

    Returns the dips, the lowest first. NaN counts as lowest.
    """
    varies = box[:, 1] > box[:, 0]

    def margins(fractions: np.ndarray) -> np.ndarray:
        found = margins_at(_points_at(box, fractions))
        return np.where(np.isnan(found), -np.inf, found)

    fractions, reach = _scan(varies, count)
    found = margins(fractions)
    order = np.argsort(found, kind="stable")
    # A dip is a point that no neighbour undercuts.
    gaps = np.abs(fractions[order, None] - fractions[order]).max(axis=2, initial=0)
    chosen = order[~np.tril(gaps < 1.01 * reach, -1).any(axis=1)][:_STARTS]
    centres, lowest = fractions[chosen], found[chosen]
    pattern, share = _scan(varies, _ZOOM_SIDE ** min(int(varies.sum()), 2))
    for _ in range(_ZOOMS if varies.any() else 0):
        trials = np.clip(centres[:, None] + reach * (2 * pattern - 1) * varies, 0, 1)
        found = margins(trials.reshape(-1, len(box))).reshape(len(centres), -1)
        best = trials[np.arange(len(centres)), found.argmin(axis=1)]
        centres = np.where((found.min(axis=1) < lowest)[:, None], best, centres)
        lowest, reach = np.minimum(lowest, found.min(axis=1)), reach * min(0.5, 2 * share)
    return _points_at(box, centres[np.argsort(lowest, kind="stable")])


def box_points(box: Box, count: int) -> Points:
    """About `count` points that cover the box."""
    return _points_at(box, _scan(box[:, 1] > box[:, 0], count)[0])


def _points_at(box: Box, fractions: np.ndarray) -> Points:
    columns = [_place(low, high, x) for (low, high), x in zip(box, fractions.T, strict=True)]
    return np.array(columns).reshape(len(box), len(fractions)).T


def _place(low: float, high: float, fractions: np.ndarray) -> np.ndarray:
    """Over decades, half of the way is measured by the logarithm."""
    if low * high <= 0 or low == high:
        return low * (1 - fractions) + high * fractions
    table = np.geomspace(low, high, _LONGEST_SIDE)
    shares = ((table - low) / (high - low) + np.linspace(0, 1, _LONGEST_SIDE)) / 2
    return np.interp(fractions, shares, table)


def _scan(varies: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Points of the unit box, and their spacing: a grid, or random with many on the faces."""
    dimensions = int(varies.sum())
    if dimensions > _MOST_GRID_VARIABLES:
        draws = np.random.default_rng(0).uniform(-_OVERHANG, 1 + _OVERHANG, (count, len(varies)))
        return np.clip(draws, 0, 1) * varies, _OVERHANG
    side = min(_LONGEST_SIDE, max(2, round(count ** (1 / max(1, dimensions)))))
    fractions = np.zeros((side**dimensions, len(varies)))
    steps = np.indices([side] * dimensions).reshape(dimensions, len(fractions))
    fractions[:, varies] = steps.T / (side - 1)
    return fractions, 1 / (side - 1)


# Each costs only one line's poles.
_SCAN_POINTS = 1024


class Stability(NamedTuple):
    """The least stable pole found, and where. It is true if the model is stable.

    Attributes:
        margin: the pole's distance inside the stable region; negative if outside.
    """

    stable: bool
    margin: float
    pole: complex
    parameters: tuple[float, ...]

    def __bool__(self) -> bool:
        return self.stable


def stability(model: Model, /, *ranges: Range, discrete: bool = False, **named: Range) -> Stability:
    """Search a box of parameters for an unstable pole in the first variable.

    It scans about a thousand points and zooms in on the worst: a search, not a proof.

    Args:
        model: the model.
        ranges: `(low, high)`, or a fixed value, for each other variable, by position or by name.
            Those not given come from `model.bounds`.
        discrete: take the unit disc as the stable region, in place of the left half-plane.
    """
    require_model(model)
    box = parameter_box(model, ranges, named)

    def poles_and_margins(points: Points) -> tuple[np.ndarray, np.ndarray]:
        line, _ = restrict(model, 0, list(points.T), {})
        rows = (each.reshape(len(points), -1) for each in (line.weights, line.is_used))
        # One more at infinity stands in where there is no pole.
        found = np.pad(host_roots(line.nodes, *rows), [(0, 0), (0, 1)], constant_values=np.inf)
        inside = 1 - np.abs(found) if discrete else -np.real(found)
        return found, np.where(np.isinf(found), np.inf, inside)

    dips = search_box(lambda x: poles_and_margins(x)[1].min(axis=1), box, _SCAN_POINTS)
    (found,), (margins,) = poles_and_margins(dips[:1])
    margin = float(margins.min())
    pole = complex(np.nan if margin == np.inf else found[margins.argmin()])
    return Stability(margin > 0, margin, pole, tuple(dips[0].tolist()))

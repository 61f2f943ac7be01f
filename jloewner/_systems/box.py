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
ParameterBox = Float[np.ndarray, "parameters 2"]
ParameterPoints = Float[np.ndarray, "m parameters"]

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
# Points this many spacings apart are neighbours: one, with room for rounding.
_NEIGHBOURHOOD = 1.01
# The points that `stability` scans. Each costs only one line's poles.
_SCAN_POINTS = 1024


def parameter_box(
    model: Model, ranges: Sequence[Range], named: Mapping[str, Range]
) -> ParameterBox:
    """The ranges of all variables but the first; those not given come from `model.bounds`."""
    names = model.names[1:]
    known = (model.bounds or ())[1:]
    defaults = dict(zip(names[len(ranges) :], known[len(ranges) :], strict=False))
    bound = bind_arguments(names, ranges, defaults | dict(named))
    ends = [_checked_range(given, name) for given, name in zip(bound, names, strict=True)]
    return np.array(ends).reshape(-1, 2)


def _checked_range(given: Range, name: str) -> tuple[float, float]:
    ends = np.ravel(np.asarray(given))
    is_real = ends.dtype.kind in "biuf" and np.isfinite(ends).all()
    if len(ends) not in (1, 2) or not is_real or ends[0] > ends[-1]:
        raise ValueError(f"The range of {name} must be real (low, high) or one value, got {given}.")
    return float(ends[0]), float(ends[-1])


def search_box(
    margins_at: Callable[[ParameterPoints], np.ndarray], box: ParameterBox, count: int
) -> ParameterPoints:
    """Scan about `count` points, then zoom in on the few lowest dips.

    Returns the dips, the lowest first. NaN counts as lowest.
    """
    varies = box[:, 1] > box[:, 0]

    def margins(fractions: np.ndarray) -> np.ndarray:
        found = margins_at(_points_at(box, fractions))
        return np.where(np.isnan(found), -np.inf, found)

    fractions, reach = _scan(varies, count)
    found = margins(fractions)
    dips = _lowest_dips(fractions, found, reach)
    centres = fractions[dips]
    lowest = found[dips]
    if varies.any():
        pattern, spacing = _scan(varies, _ZOOM_SIDE ** min(int(varies.sum()), 2))
        for _ in range(_ZOOMS):
            trials = np.clip(centres[:, None] + reach * (2 * pattern - 1) * varies, 0, 1)
            found = margins(trials.reshape(-1, len(box))).reshape(len(centres), -1)
            best = trials[np.arange(len(centres)), found.argmin(axis=1)]
            least = found.min(axis=1)
            centres = np.where((least < lowest)[:, None], best, centres)
            lowest = np.minimum(lowest, least)
            reach *= min(0.5, 2 * spacing)
    return _points_at(box, centres[np.argsort(lowest, kind="stable")])


def _lowest_dips(fractions: np.ndarray, margins: np.ndarray, spacing: float) -> np.ndarray:
    """The indices of the lowest few points that no neighbour undercuts."""
    order = np.argsort(margins, kind="stable")
    gaps = np.abs(fractions[order, None] - fractions[order]).max(axis=2, initial=0)
    is_undercut = np.tril(gaps < _NEIGHBOURHOOD * spacing, -1).any(axis=1)
    return order[~is_undercut][:_STARTS]


def box_points(box: ParameterBox, count: int) -> ParameterPoints:
    """About `count` points that cover the box."""
    fractions, _ = _scan(box[:, 1] > box[:, 0], count)
    return _points_at(box, fractions)


def _points_at(box: ParameterBox, fractions: np.ndarray) -> ParameterPoints:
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

    def poles_and_margins(points: ParameterPoints) -> tuple[np.ndarray, np.ndarray]:
        line, _ = restrict(model, 0, list(points.T), {})
        weights = line.weights.reshape(len(points), -1)
        is_used = line.is_used.reshape(len(points), -1)
        found = host_roots(line.nodes, weights, is_used)
        # One more at infinity stands in where there is no pole.
        found = np.pad(found, [(0, 0), (0, 1)], constant_values=np.inf)
        inside = 1 - np.abs(found) if discrete else -np.real(found)
        return found, np.where(np.isinf(found), np.inf, inside)

    def least_margins(points: ParameterPoints) -> np.ndarray:
        _, margins = poles_and_margins(points)
        return margins.min(axis=1)

    dips = search_box(least_margins, box, _SCAN_POINTS)
    (found,), (margins,) = poles_and_margins(dips[:1])
    margin = float(margins.min())
    pole = complex(np.nan if margin == np.inf else found[margins.argmin()])
    return Stability(
        stable=margin > 0, margin=margin, pole=pole, parameters=tuple(dips[0].tolist())
    )

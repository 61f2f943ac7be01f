"""The three error estimators. Each gives a largest weighted error.

| data | estimator |
| --- | --- |
| more samples can be had | `fresh_error`: at new points, and at the top of a climb from the worst |
| fixed samples, some to spare | `held_out_error`, `cross_validated`: a refit without some |
| a wide gap, a missing end | `baseline_error`: the distance from interpolants of other orders |
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Inexact

from .._data.samples.axis import Axis
from .._data.samples.base import NEAR_POLE, Values, distance, random_stream
from .._data.samples.box import Box, can_climb, climb, edge_stations
from .._data.samples.function_grid import FunctionGrid
from .._data.samples.grid import Grid
from .._data.sources.memo import Points
from .._kernels.arrays import AnyArray, epsilon_of, namespace, or_one, spread
from .._kernels.basis import node_product
from .._models.base import Model
from .._models.trial import Columns, bases_at, is_on_host, values_at
from .._solvers.aaa import Fibres
from .._solvers.regression import Validation
from .._solvers.separable import Factor
from .._systems.roots import host_roots

Mask = Bool[AnyArray, " m"]
# Points at which two models of several variables are compared.
PROBES = 1024
# Beyond this many, only a train can hold a model.
MANY_VARIABLES = 12
# The nodes, and the points at the grid's ends, at which a jump is looked for.
_JUMP_PROBES = 64
# With so many samples for each node, one refit can do without all the critical samples.
SAMPLES_PER_NODE_TO_MERGE = 8
# The RMS error in the worst cell over the hold-out's largest: the median in the census.
_CELL_RMS = 1 / 8


def fresh_error(model: Model, grid: FunctionGrid, worst: Any) -> tuple[float, np.ndarray | None]:
    """Beside edges, corners and the model's poles, and up a climb; and where it is largest."""
    variables = len(grid.axes)
    count = min(grid.checks // 2 + 1, 64 * variables)
    if not grid.box or 4 * count > grid.affordable:
        return 0.0, None
    random = random_stream(grid.seed, "edges")
    edges = grid.box.rows(edge_stations((count, variables), random))
    between = [random.choice(axis.between(PROBES), count // 2 + 1) for axis in grid.axes]
    points = np.concatenate([edges, np.column_stack(with_poles_among(model, between))])
    errors = _fresh_errors(model, grid, points)
    top = points[errors.argmax()]
    is_free = np.ones(variables, bool)
    if variables > MANY_VARIABLES:
        # Among many variables, an idle one must cost next to nothing.
        is_free = np.array(model.degrees) > 0
    if not can_climb(int(is_free.sum()), grid.affordable):
        return float(errors.max()), top
    top = _climbed(model, grid, grid.box, [top, worst], is_free)
    return float(_fresh_errors(model, grid, top[None])[0]), top


def _fresh_errors(model: Model, grid: FunctionGrid, points: Points) -> np.ndarray:
    return grid.errors_at(model, points, grid.anywhere(points))


def _climbed(
    model: Model, grid: FunctionGrid, box: Box, starts: Sequence[np.ndarray], is_free: Mask
) -> Inexact[np.ndarray, " n"]:
    """A point of locally largest error. Variables that are not free stay as in the first start."""
    first, second = (box.stations(point) for point in starts)

    def points_at(stations: np.ndarray) -> Points:
        whole = np.tile(first, (len(stations), 1))
        whole[:, is_free] = stations
        return box.rows(whole)

    def heights(stations: np.ndarray) -> np.ndarray:
        return np.real(values_at(model, grid.columns(points_at(stations)))[:, 0])

    def errors(stations: np.ndarray) -> np.ndarray:
        return _fresh_errors(model, grid, points_at(stations))

    # Among many variables no random point comes near the lowest or the highest one.
    middle = np.full((1, is_free.sum()), 0.5)
    highest = climb(heights, middle)
    lowest = climb(lambda stations: -heights(stations), middle)
    others = np.array([highest, lowest, second[is_free]])
    top = climb(errors, np.array([first[is_free], others[errors(others).argmax()]]))
    return points_at(top[None])[0]


def held_out_error(own: Values, refits: Iterable, weights: Values, to_beat: float = np.inf) -> Any:
    """From a model's values between the samples, and those of its solver without some of them."""
    xp = namespace(own)
    error = 0.0
    for other in refits:
        error = xp.maximum(error, (distance(own, other) * weights).max())
        if xp is np and error > 4 * to_beat:
            break
    return error


def rms_between(error: Any, points: int) -> Any:
    """Over an axis of so many points. A hold-out's largest `error` holds in its worst cell."""
    return _CELL_RMS * error / points**0.5


def baseline_error(own: np.ndarray, others: Iterable[np.ndarray], weights: np.ndarray) -> float:
    """From an interpolant's values in wide cells, and those of the next orders up and down.

    Leaving a sample out hardly changes an interpolant there.
    """
    gaps = [(distance(own, other) * weights).max(initial=0) for other in others]
    return math.prod(gaps) ** (1 / len(gaps)) if gaps else 0


def cross_validated(refits: Iterable[Columns], values: np.ndarray, own: np.ndarray) -> Validation:
    """The hold-out for rows. Each refit gives its values at the next rows, and at some probes.

    `own` is the whole fit at the probes. The deviation is the jackknife's.
    """
    at_rows, at_probes = zip(*refits, strict=True)
    held = np.concatenate(at_rows)
    variance = (distance(np.array(at_probes), own) ** 2).sum(axis=0) * len(values) / len(held)
    return Validation(values[: len(held)] - held, np.sqrt(variance))


def jump_at_nodes(model: Model, grid: Grid) -> float:
    """At some of the model's nodes, at the grid's ends and at its hard points."""
    # Stretched threefold and clipped, two in three indices lie at an end.
    stretched = 3 * grid.random_indices(_JUMP_PROBES, "ends") - grid.shape
    ends = np.clip(stretched, 0, np.subtract(grid.shape, 1))
    draws = random_stream(grid.seed, "nodes").integers(2**31, size=(len(grid.axes), _JUMP_PROBES))
    nodes = [np.asarray(own)[draw % len(own)] for own, draw in zip(model.nodes, draws, strict=True)]
    others = grid.nearest(np.vstack([np.transpose(nodes), grid.hard_points]))
    places = np.vstack([ends, others]).T
    return jump(lambda x: values_at(model, x), grid.axes, places, epsilon_of(model.nodes[0]))


def jump(predict: Callable, axes: Sequence[Axis], places: np.ndarray, epsilon: float) -> float:
    """A weight near zero meets a sample at its node alone: the cells beside it are then unknown."""
    points = []
    beside = []
    for axis, index in zip(axes, places, strict=True):
        x = axis.points[index]
        neighbours = axis.points[abs(index - 1) % axis.size]
        points.append(x)
        beside.append(x + (neighbours - x) * epsilon**0.5)
    own = predict(points)
    near = predict(beside)
    # On a pole the model is steep by right.
    is_on_pole = np.minimum(abs(own), abs(near)) > NEAR_POLE
    height = float(np.where(is_on_pole, 0, distance(near, own)).max())
    return height if height**4 > epsilon else 0.0


def critical_folds(fibres: Fibres) -> Bool[AnyArray, "3 m"]:
    """The samples to keep: all but that beside each end, and all but the least predictable.

    A rational fit goes wrong unseen beside an edge, and any fit at a kink or a peak.
    """
    axis, values, weights = fibres
    xp = namespace(*axis, values)
    is_present = fibres.is_present
    places = xp.arange(axis.size)
    is_end = xp.pad(axis.is_gap, 1, constant_values=True)
    is_inner = is_present & ~is_end[:-1] & ~is_end[1:] & ~axis.mirrored
    # With two samples, only a constant is left to compare with.
    second = (is_present & (places > is_present.argmax())).argmax()
    is_inner |= ~is_inner[is_inner.argmax()] & is_present & (places == second) & (places > 0)
    lowest = is_inner.argmax()
    highest = xp.where(is_inner, places, -1).argmax()
    is_other = is_inner & (places != lowest) & (places != highest)
    misses = xp.where(is_other, (cubic_misses(axis.points, values) * weights).max(axis=1), -1)
    is_held = places == xp.stack([lowest, highest, misses.argmax()])[:, None]
    is_held &= xp.stack([is_inner, is_inner, is_other])
    # The mirror image of an even or odd function's sample would give it away.
    is_twin = is_inner & _is_symmetric(axis.points, values) & (axis.size >= 4)
    is_held |= is_held[:, ::-1] & is_twin
    return ~(is_held | is_held[:, axis.partner])


def _is_symmetric(points: AnyArray, values: AnyArray) -> AnyArray:
    """Whether the fibres are even or odd about the middle, but for a straight line."""
    share = ((points - points[0]) / or_one(points[-1] - points[0]))[:, None]
    bent = values - values[0] - (values[-1] - values[0]) * share
    from_odd = abs(bent + bent[::-1]).max(axis=0)
    from_even = abs(bent - bent[::-1]).max(axis=0)
    asymmetry = namespace(bent).minimum(from_odd, from_even)
    return (asymmetry <= epsilon_of(values) ** 0.5 * abs(bent).max()).all()


def cubic_misses(points: AnyArray, values: Inexact[AnyArray, "m columns"]) -> AnyArray:
    """How far each sample is from the cubic through its four nearest neighbours."""
    xp = namespace(points, values)
    places = np.arange(len(points))
    width = min(4, len(points) - 1)
    around = np.clip(places - 2, 0, len(points) - 1 - width) + np.arange(width)[:, None]
    # A sample is no neighbour of its own.
    around = np.where(around >= places, around + 1, around)
    offsets = points[around] - points
    is_diagonal = np.eye(width, dtype=bool)[..., None]
    lagrange = xp.where(is_diagonal, 1, offsets / or_one(offsets - offsets[:, None])).prod(axis=1)
    terms = (factor[:, None] * values[at] for factor, at in zip(lagrange, around, strict=True))
    return abs(values - sum(terms))


def beside_poles(factor: Factor, points: np.ndarray) -> np.ndarray:
    """Points of the axis next to the poles within a cell of it, where a spike could hide."""
    (poles,) = host_roots(factor.nodes, factor.weights[None], factor.weights[None] != 0)
    poles = poles[np.isfinite(poles)]
    if len(poles) == 0:
        return points[:0]
    place = np.abs(poles[:, None] - points).argmin(axis=1)
    nearest = points[place]
    probes = []
    for side in (-1, 1):
        step = points.take(place + side, mode="clip") - nearest
        shares = np.abs(((poles - nearest) / step).real)
        is_near = np.abs(poles - nearest) < np.abs(step)
        probes.append((nearest + step * shares * (1 + epsilon_of(points) ** 0.5))[is_near])
    return np.concatenate(probes)


def are_positive(model: Any, points: Columns) -> Bool[np.ndarray, " m"]:
    """Whether a real denominator is positive at each point. Any other counts as such."""
    if not is_on_host(model) or model.dtype.kind == "c":
        return np.ones(len(points[0]), bool)
    angles = np.imag(node_product(points, model.nodes))
    _, below = model._fraction(bases_at(model, points))
    return below[0] * np.cos(angles) > 0


def poles_among(model: Any, probes: Columns) -> list[np.ndarray]:
    """Points next to a real denominator's zeros, by bisection between probes of opposite signs."""
    signs = are_positive(model, probes)
    count = min(16, signs.sum(), (~signs).sum())
    if not count:
        return [x[:0] for x in probes]
    table = np.array(probes)
    negative = table[:, ~signs][:, spread((~signs).sum(), count)]
    positive = table[:, signs][:, spread(signs.sum(), count)]
    for _ in range(np.finfo(model.dtype).nmant // 2):
        middle = (negative + positive) / 2
        signs = are_positive(model, list(middle))
        negative = np.where(signs, negative, middle)
        positive = np.where(signs, middle, positive)
    return list(negative)


def with_poles_among(model: Model, probes: Columns) -> list[np.ndarray]:
    return list(map(np.append, probes, poles_among(model, probes)))

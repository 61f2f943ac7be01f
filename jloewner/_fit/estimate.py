"""The three error estimators. Each gives a largest weighted error.

| data | estimator |
| --- | --- |
| more samples can be had | `fresh_error`: at new points, and at the top of a climb from the worst |
| fixed samples, some to spare | `held_out_error`, `cross_validated`: a refit without some |
| a wide gap, a missing end | `baseline_error`: the distance from interpolants of other orders |
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Inexact

from .._data.samples.axis import Axis
from .._data.samples.base import NEAR_POLE, Values, distance, random_stream
from .._data.samples.box import can_climb, climb, edge_stations
from .._data.samples.grid import FunctionGrid, Grid
from .._kernels.arrays import AnyArray, epsilon_of, namespace, or_one, put, spread
from .._kernels.basis import node_polynomial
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


def fresh_error(model: Model, grid: FunctionGrid, worst: Any) -> tuple[float, np.ndarray | None]:
    """Beside edges, corners and the model's poles, and up a climb; and where it is largest."""
    box, count = grid.box, len(grid.axes)
    if not box or 4 * (edges := min(grid.checks // 2 + 1, 64 * count)) > grid.affordable:
        return 0.0, None

    def errors(points: np.ndarray) -> np.ndarray:
        return grid.errors_at(model, points, grid.anywhere(points))

    random = random_stream(grid.seed, "edges")
    edges = box.rows(edge_stations((edges, count), random))
    # Between its points a grid is probed most where it was refined.
    between = [random.choice(axis.between(PROBES), len(edges) // 2 + 1) for axis in grid.axes]
    points = np.concatenate([edges, np.column_stack(with_poles_among(model, between))])
    top = points[(found := errors(points)).argmax()]
    # Among many variables, an idle one must cost next to nothing.
    is_free = (np.array(model.degrees) > 0) | (count <= MANY_VARIABLES)
    if not can_climb(int(is_free.sum()), grid.affordable):
        return float(found.max()), top
    starts = np.array([box.stations(point) for point in (top, worst)])

    def whole(stations: np.ndarray) -> np.ndarray:
        return box.rows(put(starts[:1].repeat(len(stations), 0), np.s_[:, is_free], stations))

    def heights(sign: int, stations: np.ndarray) -> np.ndarray:
        return sign * np.real(values_at(model, grid.columns(whole(stations)))[:, 0])

    # Among many variables no random point comes near the lowest or the highest one.
    middle = np.full((1, is_free.sum()), 0.5)
    ends = [climb(functools.partial(heights, sign), middle) for sign in (1, -1)]
    ends = np.array([*ends, starts[1, is_free]])
    starts[1, is_free] = ends[errors(whole(ends)).argmax()]
    top = whole(climb(lambda stations: errors(whole(stations)), starts[:, is_free])[None])
    return float(errors(top)[0]), top[0]


def held_out_error(own: Values, refits: Iterable, weights: Values, to_beat: float = np.inf) -> Any:
    """From a model's values between the samples, and those of its solver without some of them."""
    xp, error = namespace(own), 0.0
    for other in refits:
        error = xp.maximum(error, (distance(own, other) * weights).max())
        if xp is np and error > 4 * to_beat:
            break
    return error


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
    ends = np.clip(3 * grid.random_indices(64, "ends") - grid.shape, 0, np.add(grid.shape, -1))
    draws = random_stream(grid.seed, "nodes").integers(2**31, size=(len(grid.axes), 64))
    nodes = [np.asarray(own)[draw % len(own)] for own, draw in zip(model.nodes, draws, strict=True)]
    places = np.vstack([ends, grid.nearest(np.vstack([np.transpose(nodes), grid.hard_points]))])
    return jump(lambda x: values_at(model, x), grid.axes, places.T, epsilon_of(model.nodes[0]))


def jump(predict: Callable, axes: Sequence[Axis], places: np.ndarray, epsilon: float) -> float:
    """A weight near zero meets a sample at its node alone: the cells beside it are then unknown."""
    pairs = (a.points[[i, abs(i - 1) % a.size]] for a, i in zip(axes, places, strict=True))
    points, beside = zip(*((x, x + (other - x) * epsilon**0.5) for x, other in pairs), strict=True)
    own, near = predict(points), predict(beside)
    # On a pole the model is steep by right.
    height = float(
        np.where(np.minimum(abs(own), abs(near)) > NEAR_POLE, 0, distance(near, own)).max()
    )
    return height if height**4 > epsilon else 0.0


def critical_folds(fibres: Fibres) -> list[Mask]:
    """The samples to keep: all but that beside each end, and all but the least predictable.

    A rational fit goes wrong unseen beside an edge, and any fit at a kink or a peak.
    """
    (axis, values, weights), present = fibres, fibres.is_present
    xp = namespace(*axis, values)
    is_end = xp.pad(axis.is_gap, 1, constant_values=True)
    is_inner = present & ~is_end[:-1] & ~is_end[1:] & ~axis.mirrored
    # With two samples, only a constant is left to compare with.
    is_inner |= ~is_inner.any() & present & (present.cumsum() == 2)
    low, high = (is_inner & (is_inner.cumsum() == rank) for rank in (1, is_inner.sum()))
    is_other = is_inner & ~low & ~high
    misses = xp.where(is_other, (cubic_misses(axis.points, values) * weights).max(axis=1), -1)
    worst = is_other & (xp.arange(axis.size) == misses.argmax())
    # The mirror image of an even or odd function's sample would give it away.
    is_twin = is_inner & _is_symmetric(axis.points, values) & (axis.size >= 4)
    folds = (held | held[::-1] & is_twin for held in (low, high, worst))
    return [~(held | held[axis.partner]) for held in folds]


def _is_symmetric(points: AnyArray, values: AnyArray) -> AnyArray:
    """Whether the fibres are even or odd about the middle, but for a straight line."""
    share = ((points - points[0]) / or_one(points[-1] - points[0]))[:, None]
    bent = values - values[0] - (values[-1] - values[0]) * share
    asymmetry = (abs(bent + sign * bent[::-1]).max(axis=0) for sign in (1, -1))
    least = namespace(bent).minimum(*asymmetry)
    return (least <= epsilon_of(values) ** 0.5 * abs(bent).max()).all()


def cubic_misses(points: AnyArray, values: Inexact[AnyArray, "m columns"]) -> AnyArray:
    """How far each sample is from the cubic through its four nearest neighbours."""
    xp, places, width = namespace(points, values), np.arange(len(points)), min(4, len(points) - 1)
    around = np.clip(places - 2, 0, len(points) - 1 - width) + np.arange(width)[:, None]
    around += around >= places
    offsets, own = points[around] - points, np.eye(width, dtype=bool)[..., None]
    factors = xp.where(own, 1, offsets / or_one(offsets - offsets[:, None])).prod(axis=1)
    return abs(values - sum(f[:, None] * values[at] for f, at in zip(factors, around, strict=True)))


def beside_poles(factor: Factor, points: np.ndarray) -> np.ndarray:
    """Points of the axis next to the poles within a cell of it, where a spike could hide."""
    (poles,) = host_roots(factor.nodes, factor.weights[None], factor.weights[None] != 0)
    if len(poles := poles[np.isfinite(poles)]) == 0:
        return points[:0]
    place = np.abs(poles[:, None] - points).argmin(axis=1)
    probes = []
    for side in (-1, 1):
        step = points.take(place + side, mode="clip") - points[place]
        shares = np.abs(((poles - points[place]) / step).real)
        is_near = np.abs(poles - points[place]) < np.abs(step)
        probes.append((points[place] + step * shares * (1 + epsilon_of(points) ** 0.5))[is_near])
    return np.concatenate(probes)


def poles_among(model: Any, probes: Columns) -> list[np.ndarray]:
    """Points next to a real denominator's zeros, by bisection between probes of opposite signs."""
    if not is_on_host(model) or model.dtype.kind == "c":
        return [x[:0] for x in probes]

    def is_positive(points: Columns) -> np.ndarray:
        angles = np.imag(sum(map(node_polynomial, points, model.nodes)))
        return model._fraction(bases_at(model, points))[1][0] * np.cos(angles) > 0

    signs, table = is_positive(probes), np.array(probes)
    count = min(16, signs.sum(), (~signs).sum())
    low, high = (table[:, side][:, spread(side.sum(), count)] for side in (~signs, signs))
    for _ in range(np.finfo(model.dtype).nmant // 2 if count else 0):
        middle = (low + high) / 2
        low, high = np.where(is_positive(list(middle)), (low, middle), (middle, high))  # fmt: skip
    return list(low)


def with_poles_among(model: Model, probes: Columns) -> list[np.ndarray]:
    return list(map(np.append, probes, poles_among(model, probes)))

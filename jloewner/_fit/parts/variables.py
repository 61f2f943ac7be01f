"""What the fibres of each variable say: their span, and their degree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ..._data.samples.axis import Axis
from ..._data.samples.grid import Grid
from ..._data.sources.sampler import BudgetSpentError
from ..._kernels.arrays import mixed, or_one, spread
from ..._kernels.linalg import lapack, spanning_rows, thin_qr
from ..._kernels.placement import padded_size, padded_to, run
from ..._solvers.aaa import Fibres, Steps, aaa
from ..._solvers.separable import Factor
from ..estimate import SAMPLES_PER_NODE_TO_MERGE, Mask

# A rational function's last singular value stands this far above rounding; a smooth one's fade.
_CLEAR_GAP = 1e5
# A cliff is a fall by this factor, to within the second of rounding.
_CLIFF_FALL = 10**7.5
_CLIFF_FOOT = 10**2.5
# A degree is read from this many points of a fibre at most, and from so many mixtures of outputs.
_MOST_POINTS = 128
_OUTPUT_MIXTURES = 4
# The fibres that a factor is fitted to, out of the most that are read.
_MOST_SPANNING = 32
_MOST_FIBRES = 512
# The nodes that a compiled AAA has room for at first.
_FIRST_COMPILED_SIZE = 32


class Variable(NamedTuple):
    """One variable, as a few of its fibres show it.

    Attributes:
        degree: the largest rank of their Loewner matrices above rounding.
        is_resolved: whether the samples were enough to show that the rank ends there.
        is_rational: whether it ends abruptly.
        singular_values: the largest at each position among the fibres, the first being 1.
    """

    fibres: Fibres
    degree: int
    is_resolved: bool
    is_rational: bool
    singular_values: Float[np.ndarray, " count"]

    @property
    def present(self) -> np.ndarray:
        return np.flatnonzero(self.fibres.is_present)


Variables = Sequence[Variable]


def all_present(variables: Variables) -> list[Mask]:
    return [variable.fibres.is_present for variable in variables]


def folds_of(folds: Bool[np.ndarray, "3 m"], count: int) -> list[Mask]:
    """The distinct `critical_folds`. If `count` nodes can spare them, they are merged."""
    low, high, worst = folds
    merged = [low, high, worst]
    if (low & high & worst).sum() >= SAMPLES_PER_NODE_TO_MERGE * count:
        merged = [low & high & worst]
    elif (low & high).sum() >= 2 * count:
        merged = [low & high, worst]
    distinct = {kept.tobytes(): kept for kept in merged}
    return [kept for kept in distinct.values() if not kept.all()]


def read_fibres(grid: Grid, at: int, anchors: np.ndarray) -> Fibres:
    """A column per anchor and output. A point at which all are missing gets no weight."""
    where = grid.along(at, anchors)
    values = grid.observed(where)
    is_present = ~np.isnan(values[..., 0]).all(axis=1)
    if np.isnan(values[is_present]).any():
        values[is_present] = grid.at([i[is_present] if len(i) > 1 else i for i in where])
    values[~is_present] = 0
    # Above the peak, errors are relative.
    weights = grid.weights(grid.coordinates(where), values) / (np.abs(values) / 2).clip(1)
    weights[~is_present] = 0
    return Fibres(grid.axes[at], values.reshape(len(values), -1), weights.reshape(len(values), -1))


def spanning(fibres: Fibres, epsilon: float, may_mix: bool = False) -> Fibres:
    """The few fibres that span the others best, by pivoted QR; or mixtures, if no few do."""
    axis, values, weights = fibres
    if values.shape[1] == 1:
        return fibres
    weighted = values * weights
    # Pivoting is slow, and a few mixtures of the rows give the same choice.
    sketch = mixed(weighted.T, 2 * _MOST_SPANNING).T
    triangle, order, *_ = lapack("geqp3", sketch.dtype)(sketch)
    added = np.abs(triangle.diagonal()[:_MOST_SPANNING])
    count = max(1, np.count_nonzero(added > 4 * epsilon * added[0]))
    # LAPACK counts from 1.
    chosen = order[:count] - 1
    if len(chosen) < _MOST_SPANNING or not may_mix:
        return Fibres(axis, values[:, chosen], weights[:, chosen])
    rows = weights.max(axis=1, keepdims=True)
    return Fibres(axis, mixed(weighted / or_one(rows), _MOST_SPANNING), rows)


def many_fibres(grid: Grid, at: int, count: int) -> Fibres:
    """Those that span `count` of a function's fibres, or up to some hundreds of an array's."""
    if not grid.cost:
        count = max(count, _MOST_FIBRES // grid.outputs)
    anchors = grid.anchors(at, count)
    if len(grid.axes) > 1:
        corners = np.outer([0, 1], np.subtract(grid.shape, 1))
        anchors = np.concatenate([anchors, corners])
    return spanning(read_fibres(grid, at, anchors), grid.epsilon, may_mix=not grid.cost)


def greedy_steps(grid: Grid, fibres: Fibres, tol: float, most: int) -> Steps:
    """AAA, on the device if the grid's work is done there."""
    length, columns = fibres.values.shape
    most = min(most, length)
    if not grid.is_compiled(length * columns * most**2):
        return aaa(fibres, tol, most, most)
    padded = _padded(fibres)
    most = min(most, fibres.most_nodes)
    size = _FIRST_COMPILED_SIZE
    while True:
        steps = run(aaa, padded, tol, min(most, size), size=size, compiled=True)
        if size >= most or steps.scores.min() <= tol or np.isinf(steps.residuals[-2:]).all():
            return steps
        size *= 2


def _padded(fibres: Fibres) -> Fibres:
    """With points and columns of no weight, so that few shapes compile."""
    axis, values, weights = fibres
    length, columns = map(padded_size, values.shape)
    longer = Axis(*(np.pad(field, (0, length - axis.size), "edge") for field in axis))
    longer = longer._replace(partner=np.append(axis.partner, np.arange(axis.size, length)))
    weights = np.broadcast_to(weights, values.shape)
    return Fibres(longer, padded_to(values, length, columns), padded_to(weights, length, columns))


def survey_variable(grid: Grid, at: int) -> Variable:
    """Step 2 of the paper's Algorithm 1, on fibres at random, which are rarely degenerate."""
    count = int(np.clip(grid.affordable / (8 * sum(grid.shape)), 1, 4 if grid.cost else 8))
    anchors = grid.anchors(at, count)
    fibres = read_fibres(grid, at, anchors)
    places = np.flatnonzero(fibres.is_present)
    if not len(places) and count == 1:
        # All runs on the one fibre that the budget has room for have failed.
        raise BudgetSpentError
    places = places[spread(len(places), _MOST_POINTS)]
    if len(places) < 2:
        return Variable(fibres, 0, is_resolved=True, is_rational=True, singular_values=np.ones(0))
    values = fibres.values[places].reshape(len(places), len(anchors), -1)
    sizes = _rounding_sizes(values, grid.epsilon)
    outputs = values.shape[2]
    if outputs > _OUTPUT_MIXTURES:
        sizes = np.hypot.reduce(sizes, 2)[..., None] / outputs**0.5 * np.ones(_OUTPUT_MIXTURES)
        values = mixed(values, _OUTPUT_MIXTURES)
    singular = _singular_values(fibres.axis.points[places], values, sizes)
    multiples = singular.max(axis=0) / (2 * grid.epsilon)
    above = _above_rounding(multiples)
    is_resolved = len(above) < len(multiples)
    has_gap = above.min(initial=np.inf) > min(_CLEAR_GAP, grid.epsilon ** (-1 / 3))
    return Variable(
        fibres,
        degree=len(above),
        is_resolved=is_resolved,
        is_rational=is_resolved and bool(has_gap),
        singular_values=multiples / (multiples[0] or 1),
    )


def _rounding_sizes(values: Inexact[np.ndarray, "m fibres outputs"], epsilon: float) -> np.ndarray:
    """What each sample's rounding is relative to. One near zero is as unsure as its neighbours."""
    own = np.abs(values)
    sizes = np.minimum(own + own.mean(axis=0) / 2, own + 2 * np.median(own, axis=0))
    return (sizes + np.median(own) / 8).clip(epsilon**4)


def _above_rounding(multiples: Float[np.ndarray, " count"]) -> np.ndarray:
    """The leading singular values that count. They come as multiples of the rounding level."""
    above = multiples[multiples > 1]
    # Samples that came through a cancellation have lost a few digits. What is left at the foot of
    # such a cliff is their rounding, and fitting it would add poles at random.
    is_cliff = (above[1:] < _CLIFF_FOOT) & (above[:-1] > _CLIFF_FALL * above[1:])
    return above[: is_cliff.argmax() + 1] if is_cliff.any() else above


def _singular_values(points: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Of each fibre's Loewner matrix, scaled so that errors of these `sizes` make one of norm 1."""
    cauchy = 1 / (points[1::2, None] - points[::2])

    def loewner(array: np.ndarray, sign: int) -> np.ndarray:
        array = array.transpose(1, 2, 0)
        entries = (array[..., 1::2, None] + sign * array[..., None, ::2]) * cauchy
        return entries.reshape(len(array), -1, cauchy.shape[1])

    errors = np.abs(loewner(sizes, 1))
    # Balance rows and columns by their error, or a few large samples would hide the rest.
    columns = np.ones_like(errors[:, :1])
    for _ in range(4):
        rows = 1 / (errors @ columns.swapaxes(1, 2))
        columns = 1 / (rows.swapaxes(1, 2) @ errors)
    aspect = (errors.shape[2] / errors.shape[1]) ** 0.5
    scales = columns / (errors @ columns.swapaxes(1, 2)) * aspect
    return np.linalg.svd(loewner(values, -1) * scales, compute_uv=False)


def steadiest_places(fibres: Fibres, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As many nodes, where fractions with this denominator magnify the samples' errors least."""
    axis = fibres.axis
    rows = Factor(axis.points[places], weights, places).cardinal(axis.points)
    if axis.mirrored.any() or not np.isfinite(rows).all() or not weights.all():
        return places
    basis, _ = thin_qr(rows * fibres.weights.max(axis=1)[:, None])
    return spanning_rows(basis, len(places))


def extremes(variables: Variables) -> Int[np.ndarray, "2 n"]:
    """The grid points where each variable's fibre is lowest, and highest."""
    ends = []
    for variable in variables:
        heights = variable.fibres.values[:, -1].real
        # A fibre may be missing whole.
        is_present = variable.fibres.is_present
        lowest = np.where(is_present, heights, np.inf).argmin()
        ends.append([lowest, np.where(is_present, heights, -np.inf).argmax()])
    return np.transpose(ends)

"""Weights that couple the variables, so that poles can move: their solve and their hold-out."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._data.samples.axis import Indices
from ..._data.samples.base import POOL, random_stream
from ..._data.samples.grid import Grid, Where
from ..._kernels.arrays import mixed, spread
from ..._kernels.basis import barycentric_basis
from ..._kernels.contraction import digits, outer_product, pointwise_kronecker
from ..._kernels.cost import require_memory
from ..._kernels.placement import WORK, padded_size, padded_to, run
from ..._models import trial
from ..._models.base import Model
from ..._models.forms import DenseModel
from ..._solvers import aaa
from ..._solvers.separable import Factor
from ..estimate import PROBES, Mask, beside_poles, critical_folds, held_out_error, with_poles_among
from ..goal import Goal
from ..proposals import Estimator
from .variables import Variables, all_present, folds_of

Nodes = Sequence[Indices]
# A solver, run on the places that each axis keeps.
Refit = Callable[[Sequence[Mask]], Model]
# A least-squares solve with this many weights takes seconds, and with this many a few hundredths.
MOST_WEIGHTS = 2400
CHEAP_WEIGHTS = 400


class Solved(NamedTuple):
    """A model, its errors at the samples, and whether its weights' signs allow no pole."""

    model: Model
    errors: Float[np.ndarray, " m"]
    is_sound: bool


def node_counts(goal: Goal, surplus: int = 0) -> list[int]:
    """The nodes for each variable's degree, and `surplus` more where that is not plain."""
    counts = []
    for at, variable in enumerate(goal.variables):
        length = len(variable.present)
        room = (length + 1) // 2 if length > 2 else length
        wanted = variable.degree + 1 if variable.is_rational else variable.degree + 1 + surplus
        counts.append(min(wanted, room, goal.options.most_nodes(at)))
    return counts


def weights_needed(goal: Goal) -> int:
    """To beat the best model, by the ranks of each variable's fibres."""
    error = max(goal.error, goal.target)
    ranks = (int((each.singular_values[: each.degree] > error).sum()) for each in goal.variables)
    return math.prod(max(2, rank + 1) for rank in ranks)


def require_room(count: int, grid: Grid) -> None:
    size = count * (3 * grid.outputs + 4) * np.dtype(complex).itemsize
    advice = 'Use `weights="tensor-train"`, or lower `max_degrees`.'
    require_memory(size, f"A dense model of {count:,} weights", advice, on_host=True)


def hold_out(grid: Grid, variables: Variables, refit: Refit, is_chain: bool = False) -> Estimator:
    """The distance of a model from its solver's fits without some of the samples."""

    def estimate(model: Model, to_beat: float) -> float:
        probes = _probes(grid, model)
        own = trial.values_at(model, probes)
        folds = _folds(variables, model.degrees, is_chain)
        refits = (trial.values_at(refit(fold), probes) for fold in folds)
        return held_out_error(own, refits, grid.weights(probes, own), to_beat)

    return estimate


def _folds(variables: Variables, degrees: Sequence[int], is_chain: bool) -> list[list[Mask]]:
    """Axes with samples to spare lose theirs together, in up to three folds.

    The others lose them one axis at a time, and lean on the rest. A chain cannot, so it does only
    if the axis has no other fold.
    """
    present = all_present(variables)
    joint = [list(present) for _ in range(3)]
    single = []
    for at, (variable, degree) in enumerate(zip(variables, degrees, strict=True)):
        own = [kept & present[at] for kept in folds_of(critical_folds(variable.fibres), degree + 1)]
        has_spare = [kept.sum() > 2 * degree for kept in own]
        for fold, kept, is_spare in zip(joint, own, has_spare, strict=False):
            if is_spare:
                fold[at] = kept
            elif not (is_chain and any(has_spare)):
                single.append([*present[:at], kept, *present[at + 1 :]])
    return [fold for fold in joint + single if not all(map(np.array_equal, fold, present))]


def _probes(grid: Grid, model: Model) -> list[np.ndarray]:
    """Points between the samples, and beside the model's poles."""
    probes = [axis.between(PROBES) for axis in grid.axes]
    if len(probes) > 1:
        random = random_stream(grid.seed, "probes")
        count = min(PROBES, 16 + WORK // 2 // model.size)
        probes = [random.choice(x, count) for x in probes]
    elif isinstance(model, DenseModel) and trial.is_on_host(model) and model.degrees[0]:
        factor = Factor(model.nodes[0], model.weights, np.zeros(0, int))
        probes = [np.append(probes, beside_poles(factor, grid.axes[0].points))]
    return with_poles_among(model, probes)


def moved_to_kept(nodes: Nodes, kept: Sequence[Mask]) -> list[Indices]:
    moved = []
    for own, is_kept in zip(nodes, kept, strict=True):
        places, count = aaa.moved_to_present(own, len(own), is_kept)
        moved.append(places[:count])
    return moved


def left_points(nodes: Indices, kept: Mask, most: int) -> Indices:
    left = np.setdiff1d(np.flatnonzero(kept), nodes)
    return left[spread(len(left), most)]


def through_nodes(grid: Grid, nodes: Nodes, kept: Sequence[Mask], is_full: bool = False) -> Model:
    """Least squares over the fibres through the nodes, and for full weights over other samples."""
    nodes = moved_to_kept(nodes, kept)
    total = math.prod(map(len, nodes))
    require_room(total**2, grid)
    # More left points steady a null vector, but each is a sample on every fibre.
    plenty = 1 if grid.cost or total > CHEAP_WEIGHTS else 4
    parts = []
    for at, own in enumerate(nodes):
        left = left_points(own, kept[at], plenty * (len(own) + 2))
        sides = [*nodes[:at], left if len(left) else own, *nodes[at + 1 :]]
        lengths = [len(side) for side in sides]
        indices = digits(np.arange(math.prod(lengths)), lengths)
        parts.append(np.array(list(map(np.take, sides, indices))))
    if is_full:
        parts.append(grid.random_indices(POOL, "pool").T)
    return null_vector_fit(grid, nodes, list(np.hstack(parts)), kept, is_exact=True).model


def null_vector_fit(
    grid: Grid, nodes: Nodes, where: Where, kept: Sequence[Mask], is_exact: bool = False
) -> Solved:
    """The weights that make the Loewner matrix of these samples least.

    For data that should be matched exactly, each sample counts by its own rounding error.
    """
    points = grid.coordinates(where)
    values = grid.observed(where)
    is_kept = np.all(list(map(np.take, kept, where)), axis=0) & ~np.isnan(values[:, 0])
    values = np.nan_to_num(values)
    weights = np.where(is_kept[:, None], grid.weights(points, values).max(axis=1, keepdims=True), 0)
    if is_exact and len(values):
        sizes = np.abs(values).max(axis=1, keepdims=True)
        weights = weights / (sizes + (np.median(sizes) or 1))
    axes = grid.coordinates(nodes)
    at_nodes = grid.at(np.ix_(*nodes))
    basis = pointwise_kronecker(list(map(barycentric_basis, points, axes)))
    signs = outer_product([aaa.alternating_signs(own, own >= 0) for own in nodes]).ravel()
    total = len(basis)
    size, rows = basis.shape
    is_compiled = grid.is_compiled(rows * size**2)
    if is_compiled:
        # Greedy steps change every shape. Padded, a few programs serve them all.
        size, rows = map(padded_size, basis.shape)
        basis = padded_to(basis, size, rows)
    system = aaa.LoewnerSystem(
        basis=basis,
        values=padded_to(mixed(values, aaa.FITTED_MIXTURES), rows),
        weights=padded_to(weights, rows),
        node_values=padded_to(mixed(at_nodes.reshape(total, -1), aaa.FITTED_MIXTURES), size),
        signs=padded_to(signs, size),
    )
    found, errors, is_sound = run(aaa.least_squares_weights, system, compiled=is_compiled)
    model = trial.dense(axes, found[:total].reshape(at_nodes.shape[:-1]), at_nodes)
    return Solved(model, errors[: len(values)], bool(is_sound))

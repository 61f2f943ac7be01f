"""Dense models whose poles move with the other variables: the paper's two algorithms."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._data.samples.axis import Indices
from .._data.samples.base import POOL, random_stream
from .._data.samples.grid import Grid, Where
from .._data.samples.tableau import Tableau, make_tableau
from .._kernels.arrays import mixed, spread
from .._kernels.basis import barycentric_basis
from .._kernels.contraction import digits, outer_product, pointwise_kronecker
from .._kernels.cost import require_memory
from .._kernels.placement import WORK, padded_size, padded_to, run
from .._models import trial
from .._models.base import Model
from .._models.forms import DenseModel
from .._models.sharded import ShardedModel
from .._solvers import aaa
from .._solvers.decoupled import decoupled_samples, decoupled_weights
from .._solvers.separable import Factor
from .estimate import PROBES, Mask, beside_poles, critical_folds, held_out_error, with_poles_among
from .interpolate import check_sizes, compiled_model
from .search import PROMISING, Candidate, Search
from .variables import Variable, folds_of, spanning, steadiest_places

Nodes = Sequence[Indices]
Refit = Callable[[Sequence[Mask]], Model]
# A least-squares solve with this many weights takes seconds, and with this many a few hundredths.
MOST_WEIGHTS, _CHEAP_WEIGHTS = 2400, 400
# From here the chain is compiled.
_MANY_WEIGHTS = 2**17


def between_samples(
    search: Search, grid: Grid, variables: Sequence[Variable], refit: Refit, is_chain: bool = False
) -> Callable[[Model], float]:
    """The hold-out error of a solver, which `refit` runs on the places that each axis keeps.

    Axes with samples to spare lose theirs together. The others lose them one axis at a time, and
    lean on the rest; a chain cannot, so it does only if the axis has no other fold.
    """

    def estimate(model: Model) -> float:
        present = [variable.fibres.is_present for variable in variables]
        folds = [list(present) for _ in range(3)]
        for at, (variable, degree) in enumerate(zip(variables, model.degrees, strict=True)):
            own = folds_of(critical_folds(variable.fibres), degree + 1)
            has_spare = [(kept & present[at]).sum() > 2 * degree for kept in own]
            for joint, kept, is_spare in zip(folds[:3], own, has_spare, strict=False):
                if is_spare:
                    joint[at] = kept & present[at]
                elif not (is_chain and any(has_spare)):
                    folds.append([*present[:at], kept & present[at], *present[at + 1 :]])
        random, probes = random_stream(grid.seed, "probes"), [a.between(PROBES) for a in grid.axes]
        if len(probes) > 1:
            probes = [random.choice(x, min(PROBES, 16 + WORK // 2 // model.size)) for x in probes]
        elif isinstance(model, DenseModel) and trial.is_on_host(model) and model.degrees[0]:
            factor = Factor(model.nodes[0], model.weights, np.zeros(0, int))
            probes = [np.append(probes, beside_poles(factor, grid.axes[0].points))]
        probes = with_poles_among(model, probes)
        own = trial.values_at(model, probes)
        refits = (refit(fold) for fold in folds if not all(map(np.array_equal, fold, present)))
        others = (trial.values_at(other, probes) for other in refits)
        return held_out_error(own, others, grid.weights(probes, own), search.error)

    return estimate


def direct(search: Search, grid: Grid, variables: Sequence[Variable]) -> None:
    """Algorithm 1: the degrees from ranks, then the weights.

    The chain is cheap, but a degenerate fibre breaks it. One least-squares null vector of all
    fibres through the nodes is not so broken. A long fibre can hide its last degrees below
    rounding, so those that are not plainly rational are raised for as long as the error falls.
    """
    options, best, tried = search.options, math.inf, None
    is_full, is_rational = options.weights == "full", all(v.is_rational for v in variables)
    for surplus in range(4):
        counts = [node_count(search, at, each, surplus) for at, each in enumerate(variables)]
        if counts == tried or not search.has_use_for(math.prod(counts) * (1 + grid.outputs)):
            return
        before, tried, is_large = best, counts, (total := math.prod(counts)) > _CHEAP_WEIGHTS
        require_room(total // (options.mesh.size if options.mesh else 1), grid)
        pairs = zip(variables, counts, strict=True)
        nodes = [_nodes(spanning(variable.fibres, grid.epsilon), k) for variable, k in pairs]
        chain = functools.partial(_chained, search, grid, nodes)
        solve = functools.partial(_through_nodes, grid, nodes, is_full)
        for solver in [chain] * (not is_full and (is_rational or is_large)) + [solve]:
            model = solver([variable.fibres.is_present for variable in variables])
            refit = solver if is_large else solve
            between = between_samples(search, grid, variables, refit, is_large)
            candidate = Candidate(model, "direct", "full" if is_full else "decoupled", between)
            best = min(best, search.submit(candidate))
            is_settled = best <= 8 * search.floor or (best > PROMISING and not is_rational)
            if best <= search.target or total > MOST_WEIGHTS or (is_large and is_settled):
                break
        if not search.floor * (8 if len(counts) > 1 else 1) < best <= min(before / 2, PROMISING):
            return


def _nodes(fibres: aaa.Fibres, count: int) -> Indices:
    """From AAA's, or if they are few and need no pairs from even ones, which take one solve."""
    if count > 8 or fibres.axis.mirrored.any():
        steps = aaa.aaa(fibres, -1, count, count)
        return steadiest_places(fibres, steps.places, steps.weights[-1])
    places = (present := np.flatnonzero(fibres.is_present))[spread(len(present), count)]
    return steadiest_places(fibres, places, aaa.shared_weights(fibres, places, count)[0])


def node_count(search: Search, at: int, variable: Variable, surplus: int = 0) -> int:
    length, count = len(variable.present), variable.degree + 1
    room = (length + 1) // 2 if length > 2 else length
    return min(count + surplus * (not variable.is_rational), room, search.options.most_nodes(at))


def require_room(count: int, grid: Grid) -> None:
    size = count * (3 * grid.outputs + 4) * np.dtype(complex).itemsize
    advice = 'Use `weights="tensor-train"`, or lower `max_degrees`.'
    require_memory(size, f"A dense model of {count:,} weights", advice, on_host=True)


def _moved(nodes: Nodes, kept: Sequence[Mask]) -> list[Indices]:
    moved = map(aaa.moved_to_present, nodes, map(len, nodes), kept)
    return [places[:count] for places, count in moved]


def _left_points(nodes: Indices, kept: Mask, most: int) -> Indices:
    left = np.setdiff1d(np.flatnonzero(kept), nodes)
    return left[spread(len(left), most)]


@dataclasses.dataclass
class _Subgrid:
    """The source of a tableau on the host."""

    grid: Grid
    places: Sequence[Indices]
    output_shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, indices: Where) -> np.ndarray:
        where = [own[index] for own, index in zip(self.places, indices, strict=True)]
        return np.moveaxis(self.grid.at(where), -1, 0)


def _chained(search: Search, grid: Grid, nodes: Nodes, kept: Sequence[Mask]) -> Model:
    """The paper's chain; compiled if it is long or on a mesh, and the samples can be had there."""
    options, pairs = search.options, zip(_moved(nodes, kept), kept, strict=True)
    nodes = [own[spread(len(own), (mask.sum() + 1) // 2)] for own, mask in pairs]
    left = [_left_points(own, mask, len(own) + 2) for own, mask in zip(nodes, kept, strict=True)]
    places, counts = list(map(np.append, nodes, left)), tuple(map(len, nodes))
    is_large = options.mesh is not None or math.prod(counts) > _MANY_WEIGHTS
    is_plain = not (len(grid.left_out) or grid.offset.any() or options.conjugate)
    is_plain &= all(map(len, left))
    if not (is_large and is_plain and grid.sampler and (function := grid.sampler.traced)):
        source = _Subgrid(grid, places, (grid.outputs,), grid.at([own[:1] for own in nodes]).dtype)
        points: Any = tuple(grid.coordinates(places))
        tableau = Tableau(source, points, counts, options.names)
        weights, values, _ = decoupled_weights(tableau)
        return trial.dense(tableau.nodes, weights / np.abs(weights).max(), values)
    left = [own[spread(len(own), count)] for own, count in zip(left, counts, strict=True)]
    tableau = make_tableau(function, grid.coordinates(nodes), grid.coordinates(left), options.names)
    check_sizes(tableau, "decoupled", options.mesh)
    grid.sampler.spend(decoupled_samples(tableau))
    model: Any = compiled_model(tableau, "decoupled", options.mesh)[0]
    values = getattr(model, name := "row_values" if isinstance(model, ShardedModel) else "values")
    values = values.reshape(*values.shape[: values.ndim - len(grid.output_shape)], -1)
    scale = grid.scale.astype(values.dtype)[(None,) * (values.ndim - 1)]
    return model._replaced(**{name: values / scale})


def _through_nodes(grid: Grid, nodes: Nodes, is_full: bool, kept: Sequence[Mask]) -> Model:
    """Least squares over the fibres through the nodes, and for full weights over other samples."""
    nodes, parts = _moved(nodes, kept), []
    require_room((total := math.prod(map(len, nodes))) ** 2, grid)
    for at, own in enumerate(nodes):
        # More left points steady a null vector, but each is a sample on every fibre.
        most = (len(own) + 2) * (1 if grid.cost or total > _CHEAP_WEIGHTS else 4)
        left = _left_points(own, kept[at], most)
        sides = [*nodes[:at], left if len(left) else own, *nodes[at + 1 :]]
        index = digits(np.arange(math.prod(map(len, sides))), list(map(len, sides)))
        parts.append(np.array(list(map(np.take, sides, index))))
    parts += [grid.random_indices(POOL, "pool").T] * is_full
    return _least_squares(grid, nodes, list(np.hstack(parts)), kept, True)[0]


def _least_squares(
    grid: Grid, nodes: Nodes, where: Where, kept: Sequence[Mask], is_exact: bool = False
) -> tuple[Model, np.ndarray, bool]:
    """The model, its errors at these samples, and whether its weights' signs allow no pole.

    For data that should be matched exactly, each sample counts by its own rounding error.
    """
    points, values = grid.coordinates(where), grid.observed(where)
    is_kept = np.all(list(map(np.take, kept, where)), axis=0) & ~np.isnan(values[:, 0])
    values, axes, at_nodes = np.nan_to_num(values), grid.coordinates(nodes), grid.at(np.ix_(*nodes))
    weights = grid.weights(points, values).max(axis=1, keepdims=True) * is_kept[:, None]
    if is_exact and len(sizes := np.abs(values).max(axis=1, keepdims=True)):
        weights = weights / (sizes + (np.median(sizes) or 1))
    basis = pointwise_kronecker(list(map(barycentric_basis, points, axes)))
    signs = outer_product([aaa.alternating_signs(own, own >= 0) for own in nodes]).ravel()
    size, rows = basis.shape
    if compiled := grid.is_compiled(rows * size**2):
        # Greedy steps change every shape. Padded, a few programs serve them all.
        size, rows = padded_size(size), padded_size(rows)
    by_row = (padded_to(each, rows) for each in (mixed(values, 4), weights))
    by_node = (padded_to(a, size) for a in (mixed(at_nodes.reshape(len(basis), -1), 4), signs))
    operands = padded_to(basis, size, rows) if compiled else basis, *by_row, *by_node
    found, errors, is_sound = run(aaa.least_squares_weights, *operands, compiled=compiled)
    model = trial.dense(axes, found[: len(basis)].reshape(at_nodes.shape[:-1]), at_nodes)
    return model, errors[: len(values)], bool(is_sound)


def adaptive(search: Search, grid: Grid, variables: Sequence[Variable]) -> None:
    """Algorithm 2: add nodes at the worst sample. The closest steps are submitted."""
    options, present = search.options, [variable.fibres.is_present for variable in variables]
    label = "decoupled" if options.weights == "decoupled" else "full"
    is_unasked = options.weights == options.algorithm == "auto"
    count = int(min(2 * POOL / max(1, grid.cost) ** 0.5, grid.affordable / 2))
    values = grid.observed(list((pool := grid.random_indices(count, "pool")).T))
    where, values = list(pool[is_known := ~np.isnan(values[:, 0])].T), values[is_known]
    limits = [min(max(m.sum() - 1, 2), options.most_nodes(at)) for at, m in enumerate(present)]
    for at, variable in enumerate(variables):
        # Above a variable's own degree full weights gain nothing, and a fibre's null vector fails.
        if variable.is_rational or label == "decoupled":
            limits[at] = node_count(search, at, variable)

    def solve(nodes: Nodes, kept: Sequence[Mask]) -> tuple[Model, np.ndarray, bool]:
        if label == "full":
            return _least_squares(grid, _moved(nodes, kept), where, kept)
        model, points = _through_nodes(grid, nodes, False, kept), grid.coordinates(where)
        return model, grid.errors(trial.values_at(model, points), values, points), True

    nodes, steps, work = [np.zeros(0, int) for _ in variables], [], 0
    errors, rival = np.abs(values - values.mean(axis=0)).max(axis=1), search.error
    while grown := _with_worst(grid, nodes, limits, where, errors):
        nodes, total = grown, math.prod(map(len, grown))
        work += min(values.size, 4 * len(values)) * total**2 * (4 if values.dtype == complex else 1)
        # Unasked, it gets a few seconds, and a fraction of that while it is far from the samples.
        is_near = any(step[1] < 100 * PROMISING for step in steps)
        is_spent = is_unasked and work > WORK * (4 if is_near else 1 / 2)
        is_too_large = is_spent or total > max(2, min(MOST_WEIGHTS, values.size // 2))
        if (steps and is_too_large) or not search.has_use_for(total * (1 + grid.outputs)):
            break
        model, errors, is_sound = solve(nodes, present)
        between = between_samples(search, grid, variables, lambda kept, n=nodes: solve(n, kept)[0])
        candidate, worst = Candidate(model, "adaptive", label, between), errors.max()
        if worst > search.target:
            search.log(candidate, worst)
            steps.append((worst * (1 if is_sound else aaa.PRICE_OF_A_POLE), worst, candidate))
        elif search.submit(candidate) <= search.target or worst <= search.floor:
            break
        if _has_stalled([step[1] for step in steps], rival if is_unasked else math.inf):
            break
    # Near rounding, the closest steps have more nodes than the samples can set.
    losses = 0
    for _, residual, candidate in sorted(steps, key=lambda step: step[0]):
        if (residual < search.error / 2 and losses < 4 and not search.is_done) or not search.best:
            losses += search.submit(candidate) > search.error


def _with_worst(grid: Grid, nodes: Nodes, limits: list[int], where: Where, errors: Any) -> Nodes:
    """The nodes with those of the worst sample that brings a new one; empty if none does."""
    triples = zip(where, nodes, limits, strict=True)
    is_new = np.any([~np.isin(i, own) & (len(own) < most) for i, own, most in triples], axis=0)
    if not is_new.any():
        return []
    worst, grown = np.where(is_new, errors, -1).argmax(), []
    for axis, index, own, most in zip(grid.axes, where, nodes, limits, strict=True):
        new = np.setdiff1d([index[worst], axis.partner[index[worst]]], own)
        grown.append(np.append(own, new)[:most])
    return grown


def _has_stalled(residuals: Sequence[float], rival: float) -> bool:
    """Whether the last steps gained nothing, or even twice their pace would not catch the rival."""
    least, patience = np.minimum.accumulate(residuals), 6
    if len(least) <= patience or least[-1] > 100 * PROMISING:
        return False
    pace = least[-1] / least[-1 - patience]
    return pace > 0.5 or least[-1] * pace ** (len(least) / 3) > rival

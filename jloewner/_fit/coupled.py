"""Dense models whose poles move with the other variables: the paper's two algorithms."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._data.axis import Indices
from .._data.grid import Grid, Where
from .._data.samples import POOL, random_stream
from .._data.tableau import Tableau, make_tableau
from .._kernels.arrays import mixed, spread
from .._kernels.basis import barycentric_basis
from .._kernels.contraction import digits, outer_product, pointwise_kronecker
from .._kernels.cost import require_memory
from .._kernels.modules import assembled
from .._kernels.placement import WORK, padded_size, padded_to, run
from .._models import trial
from .._models.base import Model
from .._models.sharded import ShardedModel
from .._solvers.aaa import (
    PRICE_OF_A_POLE,
    aaa,
    alternating_signs,
    least_squares_weights,
    moved_to_present,
)
from .._solvers.decoupled import decoupled_samples, decoupled_weights
from .estimate import PROBES, Mask, critical_folds, held_out_error, poles_among
from .interpolate import check_sizes, compiled_model
from .search import Candidate, Search
from .variables import Variable, folds_of, spanning

# A least-squares solve with this many weights takes seconds, and with this many a few hundredths.
MOST_WEIGHTS, _CHEAP_WEIGHTS = 2400, 400
# From here the chain is compiled.
_MANY_WEIGHTS = 2**17
# Above this error the data are not rational, and more nodes will not make them so.
PROMISING = 1e-3


def between_samples(
    search: Search,
    grid: Grid,
    variables: Sequence[Variable],
    refit: Callable[[Sequence[Mask]], Model],
    is_chained: bool = False,
) -> Callable[[Model], float]:
    """The hold-out error of a solver, which `refit` runs on the places that each axis keeps.

    Axes with samples to spare lose theirs together. The others lose them one axis at a time, and
    lean on the rest; a chain cannot, so it does only if the axis has no other fold.
    """

    def estimate(model: Model) -> float:
        present = [variable.fibres.is_present for variable in variables]
        folds = [list(present) for _ in range(3)]
        for at, (variable, degree) in enumerate(zip(variables, model.degrees, strict=True)):
            own = [
                kept & present[at] for kept in folds_of(critical_folds(variable.fibres), degree + 1)
            ]
            has_spare = [kept.sum() > 2 * degree for kept in own]
            for joint, kept, is_spare in zip(folds[:3], own, has_spare, strict=False):
                if is_spare:
                    joint[at] = kept
                elif not (is_chained and any(has_spare)):
                    folds.append([*present[:at], kept, *present[at + 1 :]])
        random, count = (
            random_stream(grid.seed, "probes"),
            min(PROBES, 16 + WORK // 2 // model.size),
        )
        probes = [axis.between(PROBES) for axis in grid.axes]
        probes = probes if len(probes) == 1 else [random.choice(x, count) for x in probes]
        probes = list(map(np.append, probes, poles_among(model, probes)))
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
    options, best = search.options, math.inf
    weights = "full" if options.weights == "full" else "decoupled"
    is_rational, tried = all(variable.is_rational for variable in variables), None
    for surplus in range(4):
        counts = [node_count(search, at, each, surplus) for at, each in enumerate(variables)]
        if counts == tried or not search.has_use_for(math.prod(counts) * (1 + grid.outputs)):
            return
        before, tried, total = best, counts, math.prod(counts)
        require_room(total // (options.mesh.size if options.mesh else 1), grid)
        pairs = zip(variables, counts, strict=True)
        nodes = [aaa(spanning(v.fibres, grid.epsilon), -1, k, k).places for v, k in pairs]
        chain = functools.partial(_chained, search, grid, nodes)
        solve = functools.partial(_through_nodes, grid, nodes, weights == "full")
        solvers = [chain] * (weights != "full" and (is_rational or total > _CHEAP_WEIGHTS))
        for solver in [*solvers, solve]:
            is_hopeless = (
                best > PROMISING and not is_rational and total > _CHEAP_WEIGHTS and solvers
            )
            if (
                solver is solve
                and solvers
                and (total > MOST_WEIGHTS or is_hopeless or best <= search.target)
            ):
                break
            model = solver([variable.fibres.is_present for variable in variables])
            again = solve if total <= _CHEAP_WEIGHTS or weights == "full" else solver
            between = between_samples(search, grid, variables, again, total > _CHEAP_WEIGHTS)
            best = min(best, search.submit(Candidate(model, "direct", weights, between)))
        if best > min(before / 2, PROMISING):
            return


def node_count(search: Search, at: int, variable: Variable, surplus: int = 0) -> int:
    length, count = (
        len(variable.present),
        variable.degree + 1 + surplus * (not variable.is_rational),
    )
    return min(count, (length + 1) // 2 if length > 2 else length, search.options.most_nodes(at))


def require_room(count: int, grid: Grid) -> None:
    require_memory(
        count * (3 * grid.outputs + 4) * np.dtype(complex).itemsize,
        f"A dense model of {count:,} weights",
        'Use `weights="tensor-train"`, or lower `max_degrees`.',
        on_host=True,
    )


def _moved(nodes: Sequence[Indices], kept: Sequence[Mask]) -> list[Indices]:
    moved = (moved_to_present(own, len(own), mask) for own, mask in zip(nodes, kept, strict=True))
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


def _chained(search: Search, grid: Grid, nodes: Sequence[Indices], kept: Sequence[Mask]) -> Model:
    """The paper's chain; compiled if it is long or on a mesh, and the samples can be had there."""
    options, nodes = search.options, _moved(nodes, kept)
    nodes = [
        own[spread(len(own), (mask.sum() + 1) // 2)] for own, mask in zip(nodes, kept, strict=True)
    ]
    left = [_left_points(own, mask, len(own) + 2) for own, mask in zip(nodes, kept, strict=True)]
    places, source = list(map(np.append, nodes, left)), grid.sampler and grid.sampler.traced
    is_large = options.mesh is not None or math.prod(map(len, nodes)) > _MANY_WEIGHTS
    if not (is_large and source) or grid.missing or options.conjugate or not all(map(len, left)):
        dtype = grid.at([own[:1] for own in nodes]).dtype
        fields = (
            _Subgrid(grid, places, (grid.outputs,), dtype),
            grid.coordinates(places),
            tuple(map(len, nodes)),
        )
        tableau = assembled(Tableau, dict(zip(("source", "points", "counts"), fields, strict=True)))
        weights, values, _ = decoupled_weights(tableau)
        return trial.dense(tableau.nodes, weights / np.abs(weights).max(), values)
    left = [own[spread(len(own), len(right))] for own, right in zip(left, nodes, strict=True)]
    tableau = make_tableau(source, grid.coordinates(nodes), grid.coordinates(left), options.names)
    check_sizes(tableau, "decoupled", options.mesh)
    assert grid.sampler
    grid.sampler.spend(decoupled_samples(tableau))
    model: Any = compiled_model(tableau, "decoupled", options.mesh)[0]
    name = "row_values" if isinstance(model, ShardedModel) else "values"
    values = getattr(model, name)
    values = values.reshape(*values.shape[: values.ndim - len(grid.output_shape)], -1)
    scale = grid.scale.astype(values.dtype)[(None,) * (values.ndim - 1)]
    return model._replaced(**{name: values / scale})


def _through_nodes(
    grid: Grid, nodes: Sequence[Indices], is_full: bool, kept: Sequence[Mask]
) -> Model:
    """Least squares over the fibres through the nodes, and for full weights over other samples."""
    nodes = _moved(nodes, kept)
    total, parts = math.prod(map(len, nodes)), []
    require_room(total**2, grid)
    for at, own in enumerate(nodes):
        # More left points steady a null vector, but each is a sample on every fibre.
        left = _left_points(
            own,
            kept[at],
            len(own) + 2 if grid.cost or total > _CHEAP_WEIGHTS else 4 * len(own) + 16,
        )
        sides = [*nodes[:at], left, *nodes[at + 1 :]]
        index = digits(np.arange(math.prod(map(len, sides))), [max(1, len(side)) for side in sides])
        parts.append(np.array([side[i] for side, i in zip(sides, index, strict=True)]))
    parts += [grid.random_indices(POOL, "pool").T] * is_full
    return _least_squares(grid, nodes, list(np.hstack(parts)), kept, True)[0]


def _least_squares(
    grid: Grid, nodes: Sequence[Indices], where: Where, kept: Sequence[Mask], is_exact: bool = False
) -> tuple[Model, np.ndarray, bool]:
    """The model, its errors at these samples, and whether its weights' signs allow no pole.

    For data that should be matched exactly, each sample counts by its own rounding error.
    """
    points, values, node_values = (
        grid.coordinates(where),
        grid.observed(where),
        grid.at(np.ix_(*nodes)),
    )
    is_kept = np.all([mask[i] for mask, i in zip(kept, where, strict=True)], axis=0) & ~np.isnan(
        values[:, 0]
    )
    values, axes = np.nan_to_num(values), grid.coordinates(nodes)
    weights = grid.weights(points, values).max(axis=1, keepdims=True) * is_kept[:, None]
    if is_exact and len(values):
        sizes = np.abs(values).max(axis=1, keepdims=True)
        weights = weights / (sizes + (np.median(sizes) or 1))
    basis = pointwise_kronecker(list(map(barycentric_basis, points, axes)))
    signs = outer_product([alternating_signs(own, own >= 0) for own in nodes]).ravel()
    operands = [
        basis,
        mixed(values, 4),
        weights,
        mixed(node_values.reshape(len(basis), -1), 4),
        signs,
    ]
    if compiled := grid.is_compiled(basis.size * len(basis)):
        # Greedy steps change every shape. Padded, a few programs serve them all.
        size, rows = padded_size(max(len(basis), 64)), padded_size(len(values))
        operands = list(
            map(
                lambda a, lengths: padded_to(a, *lengths),
                operands,
                [(size, rows), (rows,), (rows,), (size,), (size,)],
            )
        )
    found, errors, is_sound = run(least_squares_weights, *operands, compiled=compiled)
    model = trial.dense(axes, found[: len(basis)].reshape(node_values.shape[:-1]), node_values)
    return model, errors[: len(values)], bool(is_sound)


def adaptive(search: Search, grid: Grid, variables: Sequence[Variable]) -> None:
    """Algorithm 2: add nodes at the worst sample. The steps closest to the samples are submitted."""
    options, present = search.options, [variable.fibres.is_present for variable in variables]
    label, is_unasked = (
        "decoupled" if options.weights == "decoupled" else "full",
        options.weights == options.algorithm == "auto",
    )
    where = list(
        grid.random_indices(
            int(min(2 * POOL / max(1, grid.cost) ** 0.5, grid.affordable / 2)), "pool"
        ).T
    )
    values = grid.observed(where)
    is_known = ~np.isnan(values[:, 0])
    where, values = [index[is_known] for index in where], values[is_known]
    # Full weights gain nothing above a variable's own degree, and a fibre's null vector breaks down.
    limits = [
        node_count(search, at, v)
        if v.is_rational or label == "decoupled"
        else min(max(len(v.present) - 1, 2), options.most_nodes(at))
        for at, v in enumerate(variables)
    ]

    def solve(nodes: Sequence[Indices], kept: Sequence[Mask]) -> tuple[Model, np.ndarray, bool]:
        if label == "full":
            return _least_squares(grid, _moved(nodes, kept), where, kept)
        model, points = _through_nodes(grid, nodes, False, kept), grid.coordinates(where)
        return model, grid.errors(trial.values_at(model, points), values, points), True

    nodes, steps, work = [np.zeros(0, int) for _ in variables], [], 0
    errors = np.abs(values - values.mean(axis=0)).max(axis=1)
    while grown := _with_worst(grid, nodes, limits, where, errors):
        nodes, best = grown, min((score for score, *_ in steps), default=math.inf)
        total = math.prod(map(len, nodes))
        work += min(values.size, 4 * len(values)) * values.itemsize**2 // 64 * total**2
        # Unasked, it gets a few seconds, and a fraction of that while it trails far behind.
        allowed = (
            WORK * (2 if best < search.error / PROMISING else 1) / (1 if best < PROMISING else 8)
        )
        is_too_large = total > max(2, min(MOST_WEIGHTS, values.size // 2)) or (
            is_unasked and work > allowed
        )
        if (steps and is_too_large) or not search.has_use_for(total * (1 + grid.outputs)):
            break
        model, errors, is_sound = solve(nodes, present)

        def refit(kept: Sequence[Mask], nodes: Sequence[Indices] = nodes) -> Model:
            return solve(nodes, kept)[0]

        candidate = Candidate(
            model, "adaptive", label, between_samples(search, grid, variables, refit)
        )
        if errors.max() > search.target:
            search.log(candidate, errors.max())
            steps.append(
                (errors.max() * (1 if is_sound else PRICE_OF_A_POLE), errors.max(), candidate)
            )
        elif search.submit(candidate) <= search.target or errors.max() <= search.floor:
            break
        if _has_stalled(
            [residual for _, residual, _ in steps], search.error if is_unasked else math.inf
        ):
            break
    # Near rounding, the closest steps have more nodes than the samples can set.
    losses = 0
    for _, residual, candidate in sorted(steps, key=lambda step: step[0]):
        if (residual < search.error / 4 and losses < 4 and not search.is_done) or not search.best:
            losses += search.submit(candidate) > search.error


def _with_worst(
    grid: Grid, nodes: Sequence[Indices], limits: Sequence[int], where: Where, errors: np.ndarray
) -> list[Indices] | None:
    """The nodes with those of the worst sample that brings a new one; None if none does.

    Large models grow by two samples, so that all steps together cost a few of the last.
    """
    grown, is_far = list(nodes), True
    for _ in range(1 + (math.prod(map(len, nodes)) > _CHEAP_WEIGHTS / 3)):
        is_new = [
            ~np.isin(i, own) & (len(own) < most)
            for i, own, most in zip(where, grown, limits, strict=True)
        ]
        if (is_open := np.any(is_new, axis=0) & is_far).any():
            worst = np.where(is_open, errors, -1).argmax()
            for at, (axis, index) in enumerate(zip(grid.axes, where, strict=True)):
                new = np.setdiff1d([index[worst], axis.partner[index[worst]]], grown[at])
                grown[at] = np.append(grown[at], new)[: limits[at]]
            is_far = np.all([np.abs(index - index[worst]) > 2 for index in where], axis=0)
    return grown if sum(map(len, grown)) > sum(map(len, nodes)) else None


def _has_stalled(residuals: Sequence[float], rival: float) -> bool:
    """Whether the last steps gained nothing, or even twice their pace would not catch the rival."""
    least, patience = np.minimum.accumulate(residuals), 6
    if len(least) <= patience or least[-1] > 100 * PROMISING:
        return False
    pace = least[-1] / least[-1 - patience]
    return pace > 0.5 or least[-1] * pace ** (len(least) / 3) > rival

"""The paper's Algorithm 2, or p-AAA, for poles that move: add nodes at the worst sample."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._data.samples.base import POOL, Values
from ..._data.samples.grid import Grid, Where
from ..._kernels.placement import WORK
from ..._solvers import aaa
from ..estimate import Mask
from ..goal import Goal, Proposals
from ..parts import coupled
from ..parts.coupled import Nodes, Solved
from ..parts.variables import all_present
from ..proposals import Candidate, Passed

# A model with a larger residual is still far from the samples, and its pace says nothing.
_FAR = 0.1
# Unasked, the route gets a few seconds, and a fraction of that while it is far from the samples.
_WORK_WHEN_NEAR = 4 * WORK
_WORK_WHEN_FAR = WORK / 2
# The steps over which the pace is measured.
_PATIENCE = 6
# Of the steps that miss the target, the closest are submitted until so many have lost.
_MOST_LOSSES = 4


class _Drawn(NamedTuple):
    """The samples that the weights are fitted to and nodes are chosen from."""

    where: Where
    values: Values


class _Miss(NamedTuple):
    """A step that missed the target. `score` is its residual, raised if it may have a pole."""

    score: float
    residual: float
    candidate: Candidate


def adaptive(grid: Grid, goal: Goal) -> Proposals[None]:
    options = goal.options
    kind = "decoupled" if options.weights == "decoupled" else "full"
    is_asked = options.weights != "auto" or options.algorithm != "auto"
    rival = math.inf if is_asked else goal.error
    pool = _draw_pool(grid)
    limits = _node_limits(goal)
    nodes: Nodes = [np.zeros(0, int) for _ in grid.axes]
    errors = np.abs(pool.values - pool.values.mean(axis=0)).max(axis=1)
    misses: list[_Miss] = []
    work = 0
    while not _has_stalled(misses, rival):
        nodes = _with_worst(grid, nodes, limits, pool.where, errors)
        total = math.prod(map(len, nodes))
        if not nodes or not goal.has_use_for(total * (1 + grid.outputs)):
            break
        work += _work_of_step(pool, total)
        if misses and (total > _most_weights(pool) or (not is_asked and _is_spent(work, misses))):
            break
        solve = functools.partial(_solved, grid, pool, kind, nodes)
        model, errors, is_sound = solve(all_present(goal.variables))
        between = coupled.hold_out(grid, goal.variables, lambda kept, f=solve: f(kept).model)
        candidate = Candidate(model, "adaptive", kind, between)
        residual = errors.max()
        if residual > goal.target:
            yield Passed(candidate, residual)
            score = residual if is_sound else residual * aaa.PRICE_OF_A_POLE
            misses.append(_Miss(score, residual, candidate))
            continue
        error, goal = yield candidate
        if error <= goal.target or residual <= goal.floor:
            break
    yield from _closest(misses, goal)


def _closest(misses: Sequence[_Miss], goal: Goal) -> Proposals[None]:
    """Not just the very closest: near rounding, that has more nodes than the samples can set."""
    losses = 0
    for miss in sorted(misses, key=lambda miss: miss.score):
        if miss.residual < goal.error / 2 and losses < _MOST_LOSSES and not goal.is_met:
            error, goal = yield miss.candidate
            if error > goal.error:
                losses += 1


def _draw_pool(grid: Grid) -> _Drawn:
    count = int(min(2 * POOL / max(1, grid.cost) ** 0.5, grid.affordable / 2))
    indices = grid.random_indices(max(2, count), "pool")
    values = grid.observed(list(indices.T))
    is_known = ~np.isnan(values[:, 0])
    return _Drawn(list(indices[is_known].T), values[is_known])


def _node_limits(goal: Goal) -> list[int]:
    """Above a variable's own degree full weights gain nothing, and a fibre's null vector fails."""
    limits = coupled.node_counts(goal)
    for at, variable in enumerate(goal.variables):
        if not (variable.is_rational or goal.options.weights == "decoupled"):
            limits[at] = min(max(len(variable.present) - 1, 2), goal.options.most_nodes(at))
    return limits


def _solved(grid: Grid, pool: _Drawn, kind: str, nodes: Nodes, kept: Sequence[Mask]) -> Solved:
    if kind == "full":
        return coupled.null_vector_fit(grid, coupled.moved_to_kept(nodes, kept), pool.where, kept)
    model = coupled.through_nodes(grid, nodes, kept)
    errors = grid.errors_of(model, grid.coordinates(pool.where), pool.values)
    return Solved(model, errors, is_sound=True)


def _with_worst(
    grid: Grid, nodes: Nodes, limits: list[int], where: Where, errors: np.ndarray
) -> Nodes:
    """The nodes with those of the worst sample that brings a new one; empty if none does."""
    is_new = np.zeros(len(errors), bool)
    for index, own, most in zip(where, nodes, limits, strict=True):
        if len(own) < most:
            is_new |= ~np.isin(index, own)
    if not is_new.any():
        return []
    worst = np.where(is_new, errors, -1).argmax()
    grown = []
    for axis, index, own, most in zip(grid.axes, where, nodes, limits, strict=True):
        new = np.setdiff1d([index[worst], axis.partner[index[worst]]], own)
        grown.append(np.append(own, new)[:most])
    return grown


def _most_weights(pool: _Drawn) -> int:
    return max(2, min(coupled.MOST_WEIGHTS, pool.values.size // 2))


def _work_of_step(pool: _Drawn, weights: int) -> int:
    count, outputs = pool.values.shape
    work = count * min(outputs, aaa.FITTED_MIXTURES) * weights**2
    return 4 * work if pool.values.dtype == complex else work


def _is_spent(work: float, misses: Sequence[_Miss]) -> bool:
    is_near = any(miss.residual < _FAR for miss in misses)
    return work > (_WORK_WHEN_NEAR if is_near else _WORK_WHEN_FAR)


def _has_stalled(misses: Sequence[_Miss], rival: float) -> bool:
    """Whether the last steps gained nothing, or even twice their pace would not catch the rival."""
    least = np.minimum.accumulate([miss.residual for miss in misses])
    if len(least) <= _PATIENCE or least[-1] > _FAR:
        return False
    pace = least[-1] / least[-1 - _PATIENCE]
    return pace > 0.5 or least[-1] * pace ** (2 * len(least) / _PATIENCE) > rival

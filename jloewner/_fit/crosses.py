"""Tensor trains of a function's values: by the greedy cross, or compiled at a fixed rank."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.samples.base import random_stream
from .._data.sources.sampler import BudgetSpentError
from .._data.sources.traced import TracedFunction, at_rows, jit_per_function
from .._kernels.placement import at_full_precision, doubled, padded_size
from .._kernels.train import Core
from .._solvers.cross import fixed_rank_cross
from .._solvers.greedy_cross import MOST_RANK, GreedyCross
from .fibres import Lines, NotFiniteError
from .places import Fixed, Order, drawn, suited_order
from .search import PROMISING, Search

# A chain of pairs needs no higher rank, if the train has its order.
_RANK_IN_ORDER = 5


class _Growth:
    """A greedy cross in some order of the variables. Once, if its ranks grow, that may change."""

    def __init__(self, space: Lines | Fixed) -> None:
        self.space, self.random = space, random_stream(space.grid.seed, "tails")
        self.order, self.may_reorder = np.arange(len(space.hard.T)), True
        self.cross: GreedyCross | None = None
        self.whole: tuple[list[Core], Order] | None = None
        self.error, self.rank, self.size = math.inf, 1, 0

    def step(self, tol: float) -> bool:
        """False if nothing was left to gain at this `tol`."""
        space, order, cross, random = self.space, self.order, self.cross, self.random
        counts, known = [len(space.places[at]) for at in order], cross.cores if cross else []
        if self.error <= tol and counts == [core.shape[1] for core in known]:
            return False
        active = sum(count > 1 for count in counts)
        fresh = drawn(space, min(16 + active * self.rank, MOST_RANK), random)
        if not cross:
            inverse = np.argsort(order)
            cross = GreedyCross(lambda table: space.sample(table[:, inverse]), fresh[:, order])
            if not cross.values.any():
                return False
        # Points that differ little from the worst climb, from step to step.
        is_kept = random.random(fresh.shape) > random.random((len(fresh), 1)) ** 4
        near = np.where(is_kept, random.choice(cross.pool[:8], len(fresh)), fresh[:, order])
        self.cross, before = cross, cross.size
        try:
            cross.step(counts, np.vstack([fresh[:, order], near[::2]]), tol)
        finally:
            self.whole = (cross.cores, order) if cross.cores else self.whole
        self.error, self.rank, self.size = cross.errors[0], max(map(len, cross.cores)), cross.size
        if self.may_reorder and self.rank > _RANK_IN_ORDER and self.size > active**2 > 4:
            self.may_reorder, self.order = False, suited_order(space, fresh)
            self.cross = cross if (self.order == order).all() else None
        return self.size > before


def _least(search: Search) -> float:
    """Below this, a rank or a node would only fit rounding or noise."""
    return max(8 * search.noise, 4 * search.samples.epsilon, search.epsilon / 8)


def greedy(search: Search, space: Lines | Fixed, patience: float = math.inf) -> bool:
    """Fibres and ranks grow together, to ever finer tolerances. A model stands at every step.

    It gives way, and returns False, if the error is large with `patience` numbers in its slabs.
    """
    grid, growth, count = space.grid, _Growth(space), len(space.hard.T)
    goal = search.target / grid.weights(*grid.at_hand()).max() * bool(search.options.tol)
    least, best, lowest, stalls = _least(search), math.inf, math.inf, 0
    room, limit = grid.affordable + grid.count, math.inf
    # A budget may end at any tolerance, so none is skipped.
    may_skip = goal and not search.options.max_samples
    tol = min(1 / (8 * count), max(least, goal / 4) if may_skip else 1)
    while stalls < 2:
        is_slow, is_spent, rough = False, False, 0.0
        try:
            with grid.limited_to(limit):
                rough = space.refine(tol)
                while not is_slow and growth.step(tol) and growth.error + rough > goal:
                    is_slow = growth.size > patience and growth.error > PROMISING
        except BudgetSpentError:
            is_spent = True
            search.is_cut_short |= limit >= room
        estimate = growth.error + rough
        is_full = bool(growth.cross and growth.cross.is_full and growth.error > 4 * count * tol)
        if estimate < min(lowest / 2, search.epsilon**0.5):
            # Near rounding, an error that no longer falls is noise, and not worth the budget.
            limit = grid.count * (4 if estimate > search.floor else 3 / 2) + 64 * count
            lowest = estimate
        is_last = (is_spent and limit >= room) or is_slow or is_full
        if is_last or is_spent or estimate <= goal or tol <= max(least, rough / 64 / count):
            if not growth.whole:
                return False
            share = min(tol, goal / count or tol) + is_last * growth.error / 8 / count
            error = search.submit(space.candidate(*growth.whole, max(least, share / 2)))
            search.is_settled |= is_full
            if search.is_done or is_last or error <= max(rough, least):
                return not is_slow
            stalls, best = stalls + (not error < best / 2), min(best, error)
            goal, limit, growth.error = min(goal, estimate) / 4, 2 * limit, math.inf
            space.through([] if search.worst is None else [search.worst])
        tol = max(tol / 4, least)
    return True


def compiled(search: Search, lines: Lines, function: TracedFunction) -> None:
    """One program samples and sweeps, and another validates. The rank doubles between them."""
    grid, random, count = lines.grid, random_stream(lines.grid.seed, "tails"), len(lines.lines)
    tol = max(_least(search), search.target / count / (4 if search.options.tol else 64))
    order, rank, sweeps, best, stalls = np.arange(count), 0, 1, math.inf, 0
    # The test of all pairs would take longer than the sweeps.
    may_reorder = count <= 2 * MOST_RANK
    while stalls < 3:
        rough, counts = lines.refine(tol), np.array([len(own) for own in lines.places])[order]
        rank = max(rank, padded_size(min(int(counts.max()), _RANK_IN_ORDER) + 1))
        tails, is_node = drawn(lines, 2 * rank, random), np.arange(max(counts)) < counts[:, None]
        grid.sampler.spend(sweeps * int(counts.sum()) * rank * 2 * rank)
        places = lines.table, np.argsort(order), is_node, tails[: 2 * rank, order]
        with at_full_precision():
            found = _sweeps(function, places, grid.offset, grid.scale, tol, rank, sweeps)
        stack, last = map(doubled, found)
        if not np.isfinite(stack.sum() + last.sum()):
            raise NotFiniteError
        ranks = [1, *stack.any(axis=(1, 2)).sum(axis=1), grid.outputs]
        parts = zip([*stack, last], ranks, counts, ranks[1:], strict=False)
        candidate = lines.candidate([core[:r, :k, :s] for core, r, k, s in parts], order, tol)
        is_limited = max(ranks[:-1]) == rank < MOST_RANK
        error = grid.residual(search.as_returned(candidate.model))[0] if is_limited else 0
        if error <= search.target or (stalls == 2 and error > best / 2):
            error = search.submit(candidate)
            if search.is_done or error <= rough or rank == MOST_RANK:
                return
        stalls, best, old = stalls + (not error < best / 2), min(best, error), order
        if not is_limited:
            tol, sweeps = max(_least(search), tol / 8), 3
            lines.through([search.worst])
        elif may_reorder and rank > _RANK_IN_ORDER:
            may_reorder, order = False, suited_order(lines, tails)
        rank *= 2 if is_limited and (order == old).all() else 1


@jit_per_function(static_argnums=(5, 6))
def _sweeps(function: TracedFunction, places: Any, offset: Array, scale: Array, *sizes: Any) -> Any:
    (table, inverse, is_node, tails), (tol, rank, sweeps) = places, sizes

    def sample(index: Array) -> Array:
        rows = index.reshape(-1, len(table)).T[inverse]
        values = at_rows(function, jnp.take_along_axis(table, rows, 1, mode="clip"))
        return ((values - offset) / scale).reshape(*index.shape[:-1], -1)

    return fixed_rank_cross(sample, is_node, tails, rank, tol, sweeps)

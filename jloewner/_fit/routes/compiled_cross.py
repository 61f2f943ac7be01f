"""A tensor train of a JAX function of many variables.

One compiled program samples and sweeps at a fixed rank, and another validates. The rank doubles
between them. The host keeps no record of the samples.
"""

import contextlib
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from ..._data.samples.base import random_stream
from ..._data.samples.function_grid import FunctionGrid
from ..._data.sources.traced import TracedFunction, at_rows, jit_per_function
from ..._kernels.arrays import AnyArray
from ..._kernels.placement import at_full_precision, doubled, padded_size
from ..._kernels.train import Core
from ..._solvers.cross import fixed_rank_cross
from ..._solvers.greedy_cross import MOST_RANK, IndexTable
from ..goal import Goal, Proposals
from ..parts.fibres import NotFiniteError, ResolvedFibres
from ..parts.peaks import between_ridges
from ..parts.places import RANK_IN_ORDER, Order, drawn, finest_tol, nearest_places, suited_order
from ..proposals import Limit
from ..returned import as_returned

# It ends after so many trains that did not halve the error.
_MOST_STALLS = 3
# With more variables, the test of all pairs would take longer than the sweeps.
_MOST_REORDERED = 256
# About a lone peak, as many checks as a fit makes over the whole box.
_PEAK_CHECKS = 1024


class _Inputs(NamedTuple):
    """Of the compiled sweeps. `places` are by variable; `is_node` and `tails` are by core."""

    places: Inexact[AnyArray, "n k"]
    core_of: Int[AnyArray, " n"]
    is_node: Bool[AnyArray, "n k"]
    tails: Int[AnyArray, "*cores count n"]
    offset: Inexact[AnyArray, " outputs"]
    scale: Inexact[AnyArray, " outputs"]


def compiled_cross(grid: FunctionGrid, goal: Goal) -> Proposals[None]:
    """It gives way to other routes where a sample is not finite."""
    with contextlib.suppress(NotFiniteError):
        fibres = ResolvedFibres(grid.unrecorded(), goal.options)
        if grid.box and fibres.ridges.size:
            # Models are checked at recorded samples, and no others lie about the peak.
            random = random_stream(grid.seed, "peak")
            grid.anywhere(between_ridges(grid.box, fibres.ridges, _PEAK_CHECKS, random))
        yield from _at_rising_ranks(fibres, goal)
        if fibres.is_smooth:
            yield Limit.RESOLVED


def _at_rising_ranks(fibres: ResolvedFibres, goal: Goal) -> Proposals[None]:
    grid = fibres.grid
    count = len(grid.axes)
    random = random_stream(grid.seed, "tails")
    finest = finest_tol(grid, goal)
    tol = max(finest, goal.target / count / (4 if goal.options.tol else 64))
    order = np.arange(count)
    may_reorder = count <= _MOST_REORDERED
    rank = 0
    sweeps = 1
    least = math.inf
    stalls = 0
    while stalls < _MOST_STALLS:
        fibres.refine(tol)
        most_places = max(map(len, fibres.places))
        rank = max(rank, padded_size(min(most_places, RANK_IN_ORDER) + 1))
        tails = drawn(fibres, 2 * rank, random)
        cores = _swept(fibres, order, tails, tol=tol, rank=rank, sweeps=sweeps)
        candidate = fibres.candidate(cores, order, tol)._replace(is_compiled=True)
        is_limited = max(map(len, cores)) == rank < MOST_RANK
        # While the rank is too low, a residual shows that more cheaply than an estimate.
        error = grid.residual(as_returned(candidate.model, goal))[0] if is_limited else 0
        is_last = stalls == _MOST_STALLS - 1 and error > least / 2
        if error <= goal.target or is_last:
            error, goal = yield candidate
            if goal.is_met or error <= fibres.error or rank == MOST_RANK:
                return
        if not error < least / 2:
            stalls += 1
        least = min(least, error)
        if not is_limited:
            tol = max(finest, tol / 8)
            sweeps = 3
            fibres.through([] if goal.worst is None else [goal.worst])
            continue
        before = order
        if may_reorder and rank > RANK_IN_ORDER:
            may_reorder = False
            order = suited_order(fibres, tails)
        if (order == before).all():
            rank *= 2


def _swept(
    fibres: ResolvedFibres, order: Order, tails: IndexTable, *, tol: float, rank: int, sweeps: int
) -> list[Core]:
    """The cores, without their unused ranks and places."""
    grid = fibres.grid
    counts = np.array([len(own) for own in fibres.places])[order]
    grid.sampler.spend(sweeps * int(counts.sum()) * rank * 2 * rank)
    inputs = _Inputs(
        places=fibres.table,
        core_of=np.argsort(order),
        is_node=np.arange(counts.max()) < counts[:, None],
        tails=_on_ridges(fibres, order, tails[: 2 * rank])[..., order],
        offset=grid.offset,
        scale=grid.scale,
    )
    with at_full_precision():
        found = _sweeps(grid.sampler.traced, inputs, tol, rank, sweeps)
    stack, last = map(doubled, found)
    if not np.isfinite(stack.sum() + last.sum()):
        raise NotFiniteError
    ranks = [1, *stack.any(axis=(1, 2)).sum(axis=1), grid.outputs]
    cores = enumerate([*stack, last])
    return [core[: ranks[at], : counts[at], : ranks[at + 1]] for at, core in cores]


def _on_ridges(fibres: ResolvedFibres, order: Order, tails: IndexTable) -> np.ndarray:
    """Beside a lone peak, each core's last tails lie on the ridge of the variable after it."""
    count = min(len(tails) * 3 // 4, fibres.ridges.shape[1])
    if not count:
        return tails
    own = (nearest_places(fibres, fibres.ridges[at, :count]) for at in order[1:])
    return np.array([np.vstack([tails[:-count], each]) for each in own])


@jit_per_function(static_argnums=(3, 4))
def _sweeps(
    function: TracedFunction, inputs: _Inputs, tol: float, rank: int, sweeps: int
) -> tuple[Array, Array]:
    def sample(index: Array) -> Array:
        rows = index.reshape(-1, len(inputs.places)).T[inputs.core_of]
        values = at_rows(function, jnp.take_along_axis(inputs.places, rows, 1, mode="clip"))
        return ((values - inputs.offset) / inputs.scale).reshape(*index.shape[:-1], -1)

    return fixed_rank_cross(sample, inputs.is_node, inputs.tails, rank, tol=tol, sweeps=sweeps)

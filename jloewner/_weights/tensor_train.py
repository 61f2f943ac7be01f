"""Numerator and denominator as a tensor train, by a cross approximation over fibres.

One sweep goes through the variables. The cores so far give each *head* (values of the earlier
variables) a short state vector. A *tail* freezes the later variables. The fibres through a few
heads and one tail make a slab, on which numerator and denominator are both linear in
`state (x) basis`, so `numerator - f * denominator = 0` has them as its one null vector. The span
of the slabs' solutions over several tails is the next core. Three things follow:

- A slab's unknown scale does not change a span, so no weight is chained back to an anchor, and
  the samples grow linearly with the number of variables.
- A degenerate fibre is only a few missing equations among its slab's.
- A rank is accepted when it fits tails that had no part in the core.

With the denominator fixed by separable weights, the null vector becomes a least-squares fit.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Int

from .._kernels.train import Core
from .._samples.axes import Indices
from .._samples.base import Samples
from .._samples.streams import Stream, random_stream
from .rule import Rule
from .slabs import TEST_TAILS, Slabs, least_span

# A core of this rank already takes some hundred thousand samples.
MOST_RANK = 128


class Variable(NamedTuple):
    """The basis that a variable's cores are written in. Its fibres run over the rule's places."""

    axis: int
    rule: Rule


class Sweep(NamedTuple):
    """Cores whose last rank runs over channels: the denominator if it is free, then the outputs."""

    cores: list[Core]
    hit_rank_limit: bool


def sweep(
    samples: Samples, variables: Sequence[Variable], rational: bool, tol: float, most_rank: int
) -> Sweep:
    """Find a core for each of `variables`, of the least rank that fits its slabs to `tol`.

    A rational sweep that would run out of samples stops at once, with no cores, to leave them.
    """
    start = samples.count
    heads, states = np.zeros((1, 0), int), np.ones((1, 1))
    cores, hit_rank_limit, tails = [], False, _tails(samples, 2 * most_rank + 16)
    # Heads run through the hard points too: elsewhere the cores only extrapolate to them.
    hard = np.zeros(0 if rational else len(samples.hard_points), int)
    for level, (at, rule) in enumerate(variables):
        needed = (samples.count - start) * (len(variables) - level) / max(level, 1)
        if rational and level > 3 and needed > samples.affordable:
            return Sweep([], True)
        axis, positions = samples.axes[at], rule.places
        # A rule that follows a spline has more nodes than samples: its cores are found at those.
        follows = len(positions) < rule.size
        basis = np.eye(len(positions)) if follows else rule.cardinal(axis.points[positions]).T
        rows = np.einsum("ha,pk->hpak", states, basis).reshape(len(heads) * len(positions), -1)
        row_sizes = np.linalg.norm(rows, axis=1) + 1e-300 if rational else np.ones(len(rows))
        design, factor = np.linalg.qr(rows / row_sizes[:, None])
        slabs = functools.partial(_sample, samples, variables, tails, heads, design, rational)
        if is_last := level == len(variables) - 1:
            span = slabs(1).solve()[0]
        elif level == 0 and rational:
            # Without heads a slab is one fibre, which a wrong span can fit as well as the right.
            span = np.eye(design.shape[1])
        else:
            span, fits = _grown_span(slabs, states.shape[1] + 3, tol, most_rank)
            hit_rank_limit |= not fits
        core = np.linalg.lstsq(factor, span)[0]
        if not is_last:
            core = core / (np.abs(rows @ core).max() or 1)
            apart = np.abs(positions - samples.hard_points[: len(hard), at, None])
            hard = hard * len(positions) + apart.argmin(axis=1)
            chosen = np.union1d(_next_heads(design @ span, rational), hard)
            hard = np.searchsorted(chosen, hard)
            head, position = np.divmod(chosen, len(positions))
            heads, states = np.column_stack([heads[head], positions[position]]), rows[chosen] @ core
        core = core.reshape(-1, basis.shape[1], core.shape[1])
        cores.append(rule.node_values(axis, basis) @ core if follows else core)
    return Sweep(cores, hit_rank_limit)


def _tails(samples: Samples, count: int) -> Int[np.ndarray, "count n"]:
    """Sums over many variables concentrate, so every other tail is a mix of the extremes."""
    tails = samples.random_indices(count, Stream.TAILS)
    draws = random_stream(samples.seed, Stream.EXTREMES).random((count, len(samples.axes)))
    # Steps of the golden ratio spread any first few leanings evenly.
    leanings = (np.arange(count) * 0.618 % 1 - 0.1) * 1.25
    corners = np.where(draws < leanings[:, None], *samples.extremes)
    tails[1::2] = corners[: count // 2]
    tails[TEST_TAILS : TEST_TAILS + 2] = samples.extremes
    return tails


def _sample(
    samples: Samples,
    variables: Sequence[Variable],
    all_tails: Int[np.ndarray, "tails n"],
    heads: Int[np.ndarray, "heads earlier"],
    design: np.ndarray,
    rational: bool,
    tail_count: int,
) -> Slabs:
    tails = np.concatenate([all_tails[:tail_count], samples.hard_points])
    where = list(tails[: 1 if tail_count == 1 else None].T[:, :, None, None])
    for variable, column in zip(variables, heads.T, strict=False):
        where[variable.axis] = column[None, :, None]
    current = variables[heads.shape[1]]
    where[current.axis] = current.rule.places[None, None, :]
    return Slabs(design, samples.at(where).reshape(-1, len(design), samples.outputs), rational)


def _grown_span(
    slabs: Callable[[int], Slabs], tail_count: int, tol: float, most_rank: int
) -> tuple[np.ndarray, bool]:
    """`least_span`, with more tails until they outnumber the rank."""
    while True:
        span, fits = least_span(slabs(TEST_TAILS + tail_count), tol, most_rank)
        if (fits and span.shape[1] < tail_count) or tail_count > most_rank:
            return span, fits
        tail_count = 3 * tail_count // 2 + 1


def _next_heads(states: np.ndarray, rational: bool) -> Indices:
    """The rows that span the states best, by pivoting; then the best of the rest, and so on."""
    rank = states.shape[1]
    # A free denominator leaves each of `rank` fibres a scale of its own. The extra heads tie them.
    count = min(len(states), 2 * rank + 6 if rational else 3 * rank // 2 + 2)
    chosen, rest = [], np.arange(len(states))
    while len(chosen) < count:
        pivots = scipy.linalg.qr(states[rest].T, mode="r", pivoting=True, check_finite=False)[-1]
        chosen.extend(rest[pivots[:rank]])
        rest = np.delete(rest, pivots[:rank])
    return np.array(chosen[:count])

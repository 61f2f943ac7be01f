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
from jaxtyping import Int

from .._kernels.pivots import leading_rows
from .._kernels.train import Core
from .._samples.axes import Indices
from .._samples.base import Samples
from .._samples.streams import Stream, random_stream
from .rule import Rule
from .slabs import TEST_TAILS, RationalLevel, Sampled, Span
from .value_slabs import ValueLevel

# A core of this rank already takes some hundred thousand samples.
MOST_RANK = 128
# From slabs of this size on, looking up each sample costs more than the few repeats that it saves;
# but not beside a rational sweep's solves.
_LEAST_BULK = 128


class Variable(NamedTuple):
    """The basis that a variable's cores are written in. Its fibres run over the rule's places."""

    axis: int
    rule: Rule


class Sweep(NamedTuple):
    """Cores whose last rank runs over channels: the denominator if it is free, then the outputs."""

    cores: list[Core]
    hit_rank_limit: bool


def sweep(
    samples: Samples,
    variables: Sequence[Variable],
    rational: bool,
    tol: float,
    most_rank: int,
    guides: Sequence[Int[np.ndarray, "_tails n"]] = (),
) -> Sweep:
    """Find a core for each of `variables`, of the least rank that fits its slabs to `tol`.

    `guides` are tails for each variable that are known to matter.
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
        is_plain = follows or (len(positions) == rule.size and not rational)
        basis = np.eye(len(positions)) if is_plain else rule.cardinal(axis.points[positions]).T
        # As a rule one rational sweep reaches a rank, and four of the others, if the budget allows.
        levels = (samples.count + samples.affordable) / (len(heads) ** 2 * len(positions))
        repeats = min((1 if rational else 4) * len(variables), levels)
        if rational:
            solver = RationalLevel(states, basis, repeats)
        else:
            solver = ValueLevel(states, None if is_plain else basis, repeats)
        in_bulk = not rational and most_rank * len(positions) >= _LEAST_BULK
        slabs = functools.partial(_slabs, samples, variables, heads, in_bulk)
        if is_last := level == len(variables) - 1:
            span = solver.solution(slabs(tails[:1]))
        elif level == 0 and rational:
            # Without heads a slab is one fibre, which a wrong span can fit as well as the right.
            span = np.eye(basis.shape[1])
        else:
            fixed = TEST_TAILS + len(samples.hard_points)
            known = guides[at] if guides else tails[:0]
            own = np.insert(tails, fixed + 2, known, axis=0)
            count = max(states.shape[1], len(known)) + 3
            span, fits = _grown_span(solver, slabs, own, fixed, count, tol, most_rank)
            hit_rank_limit |= not fits
        core = solver.core(span)
        if not is_last:
            size = np.abs(every := solver.states(core)).max() or 1
            core = core / size
            apart = np.abs(positions - samples.hard_points[: len(hard), at, None])
            hard = hard * len(positions) + apart.argmin(axis=1)
            even = solver.orthonormal_states(span) if isinstance(solver, RationalLevel) else every
            best = _next_heads(even, rational, repeats)
            chosen = np.union1d(best, hard)
            hard = np.searchsorted(chosen, hard)
            head, position = np.divmod(chosen, len(positions))
            heads = np.column_stack([heads[head], positions[position]])
            states = every[chosen] / size
        core = core.reshape(-1, basis.shape[1], core.shape[1])
        cores.append(rule.node_values(axis, basis) @ core if follows else core)
    return Sweep(cores, hit_rank_limit)


def _tails(samples: Samples, count: int) -> Int[np.ndarray, "count n"]:
    """Sums over many variables concentrate, so every other tail is a mix of the extremes."""
    tails = samples.random_indices(count, Stream.TAILS)
    draws = random_stream(samples.seed, Stream.EXTREMES).random((count, len(samples.axes)))
    # Steps of the golden ratio spread any first few leanings. They crowd to the extremes.
    leanings = np.sin(((np.arange(count) + 1) * 0.618 + 0.5) % 1 * np.pi / 2) ** 2
    corners = np.where(draws < leanings[:, None], *samples.extremes)
    tails[1::2] = corners[: count // 2]
    tails[TEST_TAILS : TEST_TAILS + 2] = samples.extremes
    return np.insert(tails, TEST_TAILS, samples.hard_points, axis=0)


def _slabs(
    samples: Samples,
    variables: Sequence[Variable],
    heads: Int[np.ndarray, "heads earlier"],
    in_bulk: bool,
    tails: Int[np.ndarray, "tails n"],
) -> Sampled:
    where = list(tails.T[:, :, None, None])
    for variable, column in zip(variables, heads.T, strict=False):
        where[variable.axis] = column[None, :, None]
    current = variables[heads.shape[1]]
    where[current.axis] = current.rule.places[None, None, :]
    sampled = samples.at(where, fibres_of=current.axis if in_bulk else None)
    return sampled.reshape(len(tails), -1, samples.outputs)


def _grown_span(
    solver: RationalLevel | ValueLevel,
    slabs: Callable[[np.ndarray], Sampled],
    tails: Int[np.ndarray, "tails n"],
    fixed: int,
    count: int,
    tol: float,
    most_rank: int,
) -> tuple[Span, bool]:
    """The least span, with more tails until those beyond the `fixed` ones outnumber the rank."""
    sampled = slabs(tails[: fixed + count])
    while True:
        span, fits = solver.least_span(sampled, tol, most_rank)
        if (fits and span.shape[1] < count) or count > most_rank:
            return span, fits
        count += count // 2 + 1
        # New tails take over the test. One that no others span would else fail it at every rank.
        sampled = np.concatenate([slabs(tails[len(sampled) : fixed + count]), sampled])


def _next_heads(states: np.ndarray, rational: bool, repeats: float) -> Indices:
    rank = states.shape[1]
    # A free denominator leaves each of `rank` fibres a scale of its own. The extra heads tie them.
    return leading_rows(states, 2 * rank + 6 if rational else 3 * rank // 2 + 2, repeats)

"""Tensor trains of numerator and denominator, for a rational function of many variables.

On the fibres through a few heads and one tail, `numerator - f * denominator = 0` has one null
vector. The span of those over several tails is the next core. Each sweep keeps all that the samples
resolve: a direction dropped early is not regained.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..._data.samples.axis import Axis
from ..._data.samples.base import random_stream
from ..._data.samples.grid import Grid
from ..._kernels.basis import leja_order, polynomial_weights
from ..._kernels.linalg import spanning_rows, thin_qr
from ..._kernels.rounding import sort_train
from ..._models import trial
from ..._models.forms import TensorTrainModel
from ..._solvers import cross
from ..._solvers.cross import Slabs, Subspace
from ..._solvers.greedy_cross import IndexTable, leaning
from ..._solvers.separable import Factor
from ..estimate import Mask
from ..goal import Goal, Proposals
from ..parts.coupled import hold_out, node_counts
from ..parts.variables import Variables, all_present, extremes
from ..proposals import Candidate

# The limit on the ranks at first, and for a second sweep.
_LOW_RANK = 16
_HIGH_RANK = 64
# A long fibre hides its last degrees, and a surplus node only raises a rank.
_SURPLUS = 2
# Slabs that have no part in a core, and test it.
_TEST_SLABS = 3
# Unknowns of a Gauss-Newton step, whose cost is their square.
_MOST_POLISHED = 300
# What lies below a fall in the singular values by more than this is rounding.
_WIDE_GAP = 1000


def rational_cross(grid: Grid, goal: Goal) -> Proposals[None]:
    is_rational = all(variable.is_rational for variable in goal.variables)
    counts = node_counts(goal, _SURPLUS)
    half_digits = grid.epsilon**0.5
    # High ranks are slow here, and a loose tolerance is met sooner with separable weights.
    is_loose = (goal.options.tol or 0) > half_digits
    for most in (_LOW_RANK, _HIGH_RANK) if is_rational and not is_loose else (_LOW_RANK,):
        sweep = functools.partial(_sweep, grid, goal, counts, most)
        model = sweep(all_present(goal.variables))
        between = hold_out(grid, goal.variables, sweep, is_chain=True)
        error, goal = yield Candidate(model, "cross", "tensor-train", between)
        if max(model.ranks, default=0) < most or error <= half_digits:
            return


def _sweep(
    grid: Grid, goal: Goal, counts: Sequence[int], most: int, kept: Sequence[Mask]
) -> TensorTrainModel:
    # Those of uncertain degree go last, where the most heads are there to settle them.
    order = sorted(range(len(counts)), key=lambda at: not goal.variables[at].is_rational)
    bases = list(map(_basis, grid.axes, kept, counts))
    tails = _tails(grid, goal.variables, 2 * most + 16)
    tol = 64 * grid.epsilon
    if goal.epsilon == grid.epsilon:
        # Among many variables each has little effect, and a rank spent on rounding breeds more.
        tol = max(tol, goal.floor / 600)
    heads = np.zeros((1, 0), int)
    states = np.ones((1, 1))
    cores = []
    for at in order:
        basis = bases[at]
        rows = np.kron(states, basis.cardinal(grid.axes[at].points[basis.places]))
        design, triangle = thin_qr(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        slabs_at = functools.partial(_slabs, grid, order, heads, basis)
        if at == order[-1]:
            span = cross.fractions(design, slabs_at(tails[:1]))[0]
        elif at == order[0]:
            # Without heads a slab is one fibre, which a wrong span can fit as well as the right.
            span = np.eye(design.shape[1])
        else:
            spare = _TEST_SLABS + len(grid.hard_points)
            search = _SpanSearch(design, tol, most)
            span = search.tested(slabs_at, tails, spare=spare, count=states.shape[1] + 3)
        core = np.linalg.lstsq(triangle, span)[0]
        core = core / np.abs(rows @ core).max()
        cores.append(core.reshape(states.shape[1], len(basis.nodes), -1) * basis.weights[:, None])
        # A free denominator leaves each of `rank` fibres a scale of its own. More heads tie them.
        chosen = np.sort(spanning_rows(design @ span, 2 * (span.shape[1] + 3)))
        head, place = np.divmod(chosen, len(basis.places))
        heads = np.column_stack([heads[head], basis.places[place]])
        states = rows[chosen] @ core
    *shared, last = cores
    below = sort_train([*shared, last[..., :1]], order, grid.epsilon)
    above = sort_train([*shared, last[..., 1:]], order, grid.epsilon)
    return trial.train([basis.nodes for basis in bases], below, above)


def _tails(grid: Grid, variables: Variables, count: int) -> IndexTable:
    """Grid points at random, the hard ones, and corners between the lowest and the highest."""
    random = random_stream(grid.seed, "tails")
    ends = extremes(variables)
    tails = np.column_stack([random.choice(variable.present, count) for variable in variables])
    hard = np.concatenate([ends, grid.nearest(grid.hard_points)])
    return np.insert(leaning(tails, ends, random), _TEST_SLABS, hard, 0)


def _slabs(
    grid: Grid, order: Sequence[int], heads: IndexTable, along: Factor, tails: IndexTable
) -> Slabs:
    """Shape `(tails, heads * places, outputs)`, along the variable in `order` after the heads'."""
    where = list(tails.T[:, :, None, None])
    for at, column in zip(order, heads.T, strict=False):
        where[at] = column[None, :, None]
    where[order[heads.shape[1]]] = along.places[None, None, :]
    values = grid.at(where).reshape(-1, len(heads) * len(along.places), grid.outputs)
    return np.broadcast_to(values, (len(tails), *values.shape[1:]))


def _basis(axis: Axis, kept: Mask, count: int) -> Factor:
    """With enough other places to set a fraction of these polynomials."""
    present = np.flatnonzero(kept)
    partners = np.searchsorted(present, axis.partner[present])
    places = present[leja_order(axis.points[present], min(len(present), 2 * count + 2), partners)]
    nodes = axis.points[np.sort(places[:count])]
    return Factor(nodes, polynomial_weights(nodes), np.sort(places))


class _SpanSearch:
    """For the span of one core, of rank `most` at the highest."""

    def __init__(self, design: np.ndarray, tol: float, most: int) -> None:
        self.design = design
        self.tol = tol
        self.most = most

    def tested(
        self, slabs_at: Callable[[IndexTable], Slabs], tails: IndexTable, *, spare: int, count: int
    ) -> Subspace:
        """From ever more tails, until they are more than the rank and fit the test tails too."""
        shift = 0
        while True:
            slabs = slabs_at(np.roll(tails[: spare + count], shift, axis=0))
            span, fits = self._least(slabs)
            if (fits and span.shape[1] < count) or count > self.most:
                return span
            count += count // 2 + 1
            # New tails take over the test. One that no others span would fail it at every rank.
            shift = _TEST_SLABS

    def _least(self, slabs: Slabs) -> tuple[Subspace, bool]:
        """The fewest leading directions that fit all slabs, and whether any do."""
        solutions = cross.fractions(self.design, slabs)
        directions, singular, _ = np.linalg.svd(
            np.hstack(solutions[_TEST_SLABS:]), full_matrices=False
        )
        directions = directions[:, : self.most]
        singular = singular[: self.most + 1]
        # Rounding left by earlier cores is not this one's to mend. It varies by chance.
        enough = max(self.tol, 3 * cross.misfit(self.design, slabs, solutions))
        # A surplus rank polishes badly, and can fail where the right one fits. So the search
        # starts at the widest gap of the singular values, and its strides double from there.
        gaps = np.diff(np.log(singular + self.tol * singular[0]), append=np.inf)
        margin = 10 if gaps.min() < -np.log(_WIDE_GAP) else 1
        rank = min(int(gaps.argmin()) + 1, directions.shape[1])
        stride = 1
        best = None
        failing = 0
        fitting = directions.shape[1] + 1
        while fitting - failing > 1:
            span = self._polished(slabs[_TEST_SLABS:], directions[:, :rank])
            within = self.design @ span
            if cross.misfit(within, slabs, cross.fractions(within, slabs)) <= enough * margin:
                best = span
                fitting = rank
                rank -= stride
            else:
                failing = rank
                rank += stride
            if not failing < rank < fitting:
                rank = (failing + fitting) // 2
            stride *= 2
            margin = 1
        return (directions, False) if best is None else (self._polished(slabs, best), True)

    def _polished(self, slabs: Slabs, span: Subspace) -> Subspace:
        length, rank = span.shape
        is_cheap = 0 < (length - rank) * rank <= _MOST_POLISHED
        return cross.polished(self.design, slabs, span) if is_cheap else span

"""Tensor trains of rational functions, and those of sparse grids."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .._data.samples.axis import Axis
from .._data.samples.base import random_stream
from .._data.samples.grid import Grid
from .._kernels.arrays import spread
from .._kernels.basis import leja_order, polynomial_weights
from .._kernels.linalg import spanning_rows, thin_qr
from .._kernels.rounding import rounded_train, sort_train
from .._models import trial
from .._models.base import Model
from .._solvers import cross, sparse_grid
from .._solvers.cross import Slabs, Subspace
from .._solvers.greedy_cross import MOST_RANK, IndexTable, leaning
from .._solvers.separable import Factor, floater_hormann_weights
from .coupled import between_samples, node_count
from .estimate import Mask
from .factors import Estimated, with_factors
from .search import PROMISING, Candidate, Search
from .variables import Variables, extremes, many_fibres

# Slabs that have no part in a core, and test it.
_TESTS = 3
# Unknowns of a Gauss-Newton step, whose cost is their square.
_MOST_POLISHED = 300


def _tails(grid: Grid, variables: Variables, count: int) -> IndexTable:
    """Grid points at random, the hard ones, and corners between the lowest and the highest."""
    random, ends = random_stream(grid.seed, "tails"), extremes(variables)
    tails = np.column_stack([random.choice(variable.present, count) for variable in variables])
    hard = np.concatenate([ends, grid.nearest(grid.hard_points)])
    return np.insert(leaning(tails, ends, random), _TESTS, hard, 0)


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


def rational_cross(search: Search, grid: Grid, variables: Variables) -> None:
    """Each sweep keeps all that the samples resolve: a direction dropped early is not regained."""
    is_rational, best = all(variable.is_rational for variable in variables), math.inf
    is_loose = (search.options.tol or 0) > grid.epsilon**0.5
    # A long fibre hides its last degrees, and a surplus node only raises a rank.
    for surplus in (0,) if is_rational else (2, 4):
        before = best
        # High ranks are slow here, and a tolerance is met sooner with separable weights.
        for most in (MOST_RANK // 8, MOST_RANK // 2)[: 1 + (is_rational and not is_loose)]:
            solve = functools.partial(_rational_sweep, search, grid, variables, surplus, most)
            model = solve([variable.fibres.is_present for variable in variables])
            between = between_samples(search, grid, variables, solve, True)
            best = min(best, search.submit(Candidate(model, "cross", "tensor-train", between)))
            if max(getattr(model, "ranks", ()), default=0) < most or best**2 <= grid.epsilon:
                break
        if best**2 <= grid.epsilon or search.is_done or best > min(before / 3, PROMISING):
            return


def _basis(axis: Axis, kept: Mask, count: int) -> Factor:
    """With enough other places to set a fraction of these polynomials."""
    present, cells = np.flatnonzero(kept), np.abs(np.diff(axis.points))
    partner = np.searchsorted(present, axis.partner[present])
    places = present[leja_order(axis.points[present], min(len(present), 2 * count + 2), partner)]
    nodes = axis.points[np.sort(places[:count])]
    factor = Factor(nodes, polynomial_weights(nodes), np.sort(places))
    # On a logarithmic axis polynomials are a poor basis.
    lebesgue = np.abs(factor.cardinal(axis.points)).sum(axis=1).max()
    if max(lebesgue, cells.max(initial=0) / cells.min(initial=np.inf)) < 1 / PROMISING:
        return factor
    own, places = (present[spread(len(present), each)] for each in (count, 2 * count + 2))
    return Factor(axis.points[own], floater_hormann_weights(axis.points[own], 0), places)


def _rational_sweep(
    search: Search, grid: Grid, variables: Variables, surplus: int, most: int, kept: Sequence[Mask]
) -> Model:
    # Those of uncertain degree go last, where the most heads are there to settle them.
    order = sorted(range(len(variables)), key=lambda at: not variables[at].is_rational)
    counts = (node_count(search, at, variable, surplus) for at, variable in enumerate(variables))
    bases = list(map(_basis, grid.axes, kept, counts))
    heads, states, cores = np.zeros((1, 0), int), np.ones((1, 1)), []
    tails, spare = _tails(grid, variables, 2 * most + 16), _TESTS + len(grid.hard_points)
    # Among many variables each has little effect, and a rank spent on rounding breeds more.
    tol = max(64 * grid.epsilon, search.floor / 600 if search.epsilon == grid.epsilon else 0)
    for at, basis in ((at, bases[at]) for at in order):
        rows = np.kron(states, basis.cardinal(grid.axes[at].points[basis.places]))
        design, triangle = thin_qr(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        span, count, shift = np.eye(design.shape[1]), states.shape[1] + 3, 0
        if at == order[-1]:
            span = cross.fractions(design, _slabs(grid, order, heads, basis, tails[:1]))[0]
        # Without heads a slab is one fibre, which a wrong span can fit as well as the right.
        while at not in (order[0], order[-1]):
            slabs = _slabs(grid, order, heads, basis, np.roll(tails[: spare + count], shift, 0))
            span, fits = _least_span(design, slabs, tol, most)
            if (fits and span.shape[1] < count) or count > most:
                break
            # New tails take over the test. One that no others span would fail it at every rank.
            count, shift = count + count // 2 + 1, _TESTS
        core = np.linalg.lstsq(triangle, span)[0]
        core = core / np.abs(rows @ core).max()
        cores.append(core.reshape(states.shape[1], len(basis.nodes), -1) * basis.weights[:, None])
        # A free denominator leaves each of `rank` fibres a scale of its own. More heads tie them.
        chosen = np.sort(spanning_rows(design @ span, 2 * (span.shape[1] + 3)))
        head, place = np.divmod(chosen, len(basis.places))
        heads, states = np.column_stack([heads[head], basis.places[place]]), rows[chosen] @ core
    trains = ([*cores[:-1], last] for last in np.split(cores[-1], [1], axis=2))
    below, above = (sort_train(train, order, grid.epsilon) for train in trains)
    return trial.train([basis.nodes for basis in bases], below, above)


def _least_span(design: np.ndarray, slabs: Slabs, tol: float, most: int) -> tuple[Subspace, bool]:
    """The fewest leading directions that fit all slabs, the test tails' too, and whether any do."""

    def polished(slabs: np.ndarray, span: np.ndarray) -> np.ndarray:
        is_cheap = 0 < (len(span) - span.shape[1]) * span.shape[1] <= _MOST_POLISHED
        return cross.polished(design, slabs, span) if is_cheap else span

    solutions = cross.fractions(design, slabs)
    directions, singular, _ = np.linalg.svd(np.hstack(solutions[_TESTS:]), full_matrices=False)
    directions, singular = directions[:, :most], singular[: most + 1]
    # Rounding left by earlier cores is not this one's to mend. It varies by chance.
    enough = max(tol, 3 * cross.misfit(design, slabs, solutions))
    best, low, high = None, 0, directions.shape[1] + 1
    # A surplus rank polishes badly, and can fail where the right one fits. So the search starts at
    # the widest gap of the singular values. What lies below a wide one is rounding.
    gaps = np.diff(np.log(singular + tol * singular[0]), append=np.inf)
    rank, stride = min(int(gaps.argmin()) + 1, high - 1), 1
    margin = 10 if gaps.min() < np.log(PROMISING) else 1
    while high - low > 1:
        within = design @ (span := polished(slabs[_TESTS:], directions[:, :rank]))
        if cross.misfit(within, slabs, cross.fractions(within, slabs)) <= enough * margin:
            best, high, rank = span, rank, rank - stride
        else:
            low, rank = rank, rank + stride
        rank = rank if low < rank < high else (low + high) // 2
        stride, margin = 2 * stride, 1
    return (directions, False) if best is None else (polished(slabs, best), True)


def sparse(search: Search, grid: Grid, chosen: list[Estimated]) -> None:
    """It gives way once its rate of convergence shows that another method would be cheaper."""
    factors, least = [each.factor for each in chosen], max(each.error for each in chosen)
    fibres = (many_fibres(grid, at, 4).values[f.places] for at, f in enumerate(factors))
    hierarchies = list(map(sparse_grid.hierarchy, fibres))
    places = [factor.places[each.order] for factor, each in zip(factors, hierarchies, strict=True)]
    # The samples of the full grid, or of a train's sweeps. Many outputs raise its ranks.
    rivals = math.prod(map(len, places)), (24 * min(grid.outputs, 4)) ** 2 * sum(map(len, places))
    most = min(grid.affordable * 3 / 4, *rivals)

    def sample(levels: IndexTable) -> np.ndarray:
        return grid.at([own[level] for own, level in zip(places, levels.T, strict=True)])

    terms, history = sparse_grid.grown(None, np.zeros(0, int), hierarchies, sample), []
    target, best = search.target, math.inf
    while True:
        sizes = sparse_grid.open_sizes(terms, grid.peak)
        history.append((len(sizes), estimate := float(np.linalg.norm(sizes))))
        if estimate <= target and len(history) > 2:
            basis, few = search.output_basis(terms.values), terms
            if basis is not None:
                few = terms._replace(surpluses=terms.surpluses @ basis.conj().T)
            tol = target / 100
            cores = rounded_train(sparse_grid.as_train(few, hierarchies, tol / 3), tol)
            cores[-1] = cores[-1] if basis is None else cores[-1] @ basis
            model = cross.value_train(factors, cores)
            error = search.submit(with_factors(model, chosen, "sparse grid", "tensor-train"))
            if search.is_done or error > best * 3 / 4 or error <= least or not estimate:
                return
            best, target = error, estimate * min(0.5, search.target / error * 3 / 4)
        elif not terms.is_open.any() or _terms_needed(history, target) > most:
            return
        # The few terms that hold most of the estimate, as in Doerfler's marking. Each round passes
        # over the whole grid, so they are at least a quarter.
        order = np.flatnonzero(terms.is_open)[np.argsort(-sizes[terms.is_open])]
        count = np.searchsorted(np.cumsum(sizes[order] ** 2), estimate**2 / 2) + 1
        terms = sparse_grid.grown(terms, order[: max(count, len(order) // 4)], hierarchies, sample)


def _terms_needed(history: Sequence[tuple[int, float]], target: float) -> float:
    """The rate of convergence rises as a grid grows, so it is doubled."""
    count, now = history[-1][0], min(estimate for _, estimate in history[-3:])
    earlier = [entry for entry in history if 100 <= entry[0] <= count / 3]
    if not earlier or now <= target:
        return count
    rate = math.log(earlier[-1][1] / now) / math.log(count / earlier[-1][0])
    return count * (now / target) ** (0.5 / max(rate, 0.5))

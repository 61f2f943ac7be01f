"""Tensor trains of a grid's samples: sweeps of rising rank, and sparse grids of rising size."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from .._data.axis import Axis
from .._data.grid import Grid
from .._data.samples import POOL, random_stream
from .._kernels.arrays import mixed, spread
from .._kernels.basis import leja_order, polynomial_weights
from .._kernels.linalg import spanning_rows, thin_qr
from .._kernels.placement import padded_size, padded_to, run
from .._kernels.rounding import rounded_train, sort_train
from .._kernels.train import Core
from .._models import trial
from .._models.base import Model
from .._solvers import cross, sparse_grid
from .._solvers.cross import Slabs, Span
from .._solvers.separable import Factor, floater_hormann_weights
from .coupled import between_samples, node_count
from .estimate import Mask
from .factors import Estimated, with_factors
from .search import PROMISING, Candidate, Search, tie
from .variables import Variables, many_fibres

Table = Int[np.ndarray, "count n"]
# A core of this rank already takes some hundred thousand samples.
_MOST_RANK = 128
# Slabs that have no part in a core, and test it.
_TESTS = 3
# Unknowns of a Gauss-Newton step, whose cost is their square.
_MOST_POLISHED = 300


def _tails(grid: Grid, variables: Variables, count: int, stream: int = 0) -> Table:
    """Grid points at random, the hard ones, and corners between the lowest and the highest.

    Sums over many variables concentrate, so random points miss a function's extremes.
    """
    random = random_stream(grid.seed, "tails", stream)
    tails = np.column_stack([random.choice(variable.present, count) for variable in variables])
    by_height = (v.present[np.argsort(v.fibres.values[v.present, -1].real)] for v in variables)
    ends = np.transpose([places[[0, -1]] for places in by_height])
    # Steps of the golden ratio spread any first few leanings. They crowd to the extremes.
    leanings = np.sin((np.arange(1, count + 1) * 0.618 + 0.5) % 1 * np.pi / 2) ** 2
    tails[1::2] = np.where(random.random(tails.shape) < leanings[:, None], *ends)[: count // 2]
    return np.insert(tails, _TESTS, np.concatenate([ends, grid.nearest(grid.hard_points)]), 0)


def _slabs(grid: Grid, order: Sequence[int], heads: Table, along: Factor, tails: Table) -> Slabs:
    """Shape `(tails, heads * places, outputs)`, along the variable in `order` after the heads'."""
    where = list(tails.T[:, :, None, None])
    for at, column in zip(order, heads.T, strict=False):
        where[at] = column[None, :, None]
    where[order[heads.shape[1]]] = along.places[None, None, :]
    values = grid.at(where).reshape(-1, len(heads) * len(along.places), grid.outputs)
    return np.broadcast_to(values, (len(tails), *values.shape[1:]))


def value_cross(search: Search, grid: Grid, variables: Variables, chosen: list[Estimated]) -> None:
    """Sweeps of rising rank and accuracy, until the factors' own error is all that is left.

    Low ranks come first, in case the budget runs out.
    """
    factors, least = [each.factor for each in chosen], max(each.error for each in chosen)
    guides, most, best, stalls = [np.zeros((0, len(factors)), int)] * len(factors), 4, math.inf, 0
    # The truncations at each variable add up.
    share = search.target / len(factors) / max(v.fibres.weights.max() for v in variables)
    while stalls < 2:
        tol = max(share / 8**stalls, 8 * search.noise, 4 * grid.epsilon, least / 100)
        start, tails = grid.count, _tails(grid, variables, 2 * _MOST_RANK, stalls)
        model = cross.value_train(factors, cores := _sweep(grid, factors, guides, tails, tol, most))
        error = search.submit(with_factors(model, chosen, "cross", "tensor-train"))
        is_limited = max(map(len, cores)) >= most
        if search.is_done or error <= least or (is_limited and most == _MOST_RANK):
            return
        if is_limited:
            # Twice the rank takes four times the samples, and at times twice that.
            has_plenty = grid.affordable > 2 * _MOST_RANK * (grid.count - start)
            most = min(_MOST_RANK, most * (8 if has_plenty else 2))
        else:
            stalls += int(error > best / 2) + int(error > best / tie())
            grid.hard_points = np.concatenate([grid.hard_points, _worst(search, grid, model)])
        best, guides = min(best, error), _best_tails(factors, cores)


def _sweep(grid: Grid, factors: list, guides: list, tails: Table, tol: float, most: int) -> list:
    """Each core takes its guides, then more tails until a few are left over beyond its rank."""
    heads, cores, order = np.zeros((1, 0), int), [], range(len(factors))
    for factor, own in zip(factors[:-1], guides, strict=False):
        count = max(len(own), len(heads) // grid.outputs) + _TESTS + 2 + len(grid.hard_points)
        while True:
            slab = np.hstack(_slabs(grid, order, heads, factor, np.vstack([own, tails])[:count]))
            slab = mixed(slab, 2 * most + count) * max(1, slab.shape[1] / (2 * most + count)) ** 0.5
            rows, limit = len(slab), min(most, *slab.shape)
            if jit := grid.is_compiled(16 * len(factors) * slab.size * limit):
                slab = padded_to(slab, *(padded_size(max(side, _MOST_RANK)) for side in slab.shape))
            size = _MOST_RANK if jit else limit
            core, pivots, is_used = run(cross.value_core, slab, tol, limit, size=size, compiled=jit)
            rank, has_all = int(is_used.sum()), count >= len(own) + len(tails)
            if rank + _TESTS <= count * min(grid.outputs, 2) or rank in (most, rows) or has_all:
                break
            count += count // 2
        cores.append(core[:rows, :rank].reshape(len(heads), -1, rank))
        head, place = np.divmod(pivots[:rank], len(factor.places))
        heads = np.column_stack([heads[head], factor.places[place]])
    last = _slabs(grid, order, heads, factors[-1], tails[:1])
    return [*cores, last.reshape(len(heads), -1, grid.outputs)]


def _best_tails(factors: Sequence[Factor], cores: Sequence[Core]) -> list[Table]:
    """For each core, the tails at which the train differs most. They cost no sample."""
    state, found = np.eye(cores[-1].shape[2]), []
    tails = np.zeros((len(state), len(cores)), int)
    for at in range(len(cores) - 1, 0, -1):
        state, place, old = cross.best_tails(cores[at], state)
        tails = tails[old]
        tails[:, at] = factors[at].places[place]
        found.append(tails)
    return found[::-1]


def _worst(search: Search, grid: Grid, model: Model) -> np.ndarray:
    if search.worst is not None:
        return search.worst[None]
    where = list(grid.random_indices(POOL, "worst", len(grid.hard_points)).T)
    points = grid.coordinates(where)
    errors = grid.errors(trial.values_at(model, points), grid.observed(where), points)
    return np.column_stack(points)[np.argsort(errors)[-4:]]


def rational_cross(search: Search, grid: Grid, variables: Variables) -> None:
    """Each sweep keeps all that the samples resolve: a direction dropped early is not regained."""
    is_rational, best = all(variable.is_rational for variable in variables), math.inf
    is_loose = (search.options.tol or 0) > grid.epsilon**0.5
    # A long fibre hides its last degrees, and a surplus node only raises a rank.
    for surplus in (0,) if is_rational else (2, 4):
        before = best
        # High ranks are slow here, and a tolerance is met sooner with separable weights.
        for most in (_MOST_RANK // 8, _MOST_RANK // 2)[: 1 + (is_rational and not is_loose)]:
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


def _least_span(design: np.ndarray, slabs: Slabs, tol: float, most: int) -> tuple[Span, bool]:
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

    def sample(levels: Table) -> np.ndarray:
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

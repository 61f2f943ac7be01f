"""Samples on a grid or within bounds: which solvers run, in which order. The cheapest come first."""

import math
from collections.abc import Sequence

import numpy as np

from .._data.grid import FunctionGrid, Grid
from .._models.base import Model
from .._solvers.separable import product_model
from . import coupled, trains
from .factors import Choice, Estimated, FactorSearch, affordable
from .ratios import rational
from .refinement import Refinement
from .rows import make_table
from .search import Candidate, Search
from .stable import stable_models
from .variables import Variable, many_fibres, survey

# The fibres of a function that a variable's first factor is fitted to.
_FIBRES = 6
# From this many weights of a JAX function, a train takes fewer samples.
_MOST_DENSE = 2**18


def on_grid(search: Search, grid: Grid) -> None:
    variables = _surveyed(search, grid)
    if not search.options.stable:
        _rational(search, grid, variables)
    if search.has_use_for(0):
        choices = _choices(search, grid, variables, range(search.options.stable, len(variables)))
        _others(search, grid, variables, choices)


def within_bounds(search: Search, grid: FunctionGrid) -> None:
    """Each round refines the grid through the worst point so far, and looks at more fibres."""
    options, refinement, count = search.options, Refinement(search, grid), len(grid.axes)
    variables = _surveyed(search, grid)
    while coarse := [at for at, v in enumerate(variables) if _is_coarse(search, refinement, at, v)]:
        grid = refinement.doubled(coarse)
        variables = _surveyed(
            search, grid, {at: v for at, v in enumerate(variables) if at not in coarse}
        )
    if not options.stable:
        _rational(search, grid, variables)
    search.noise = 0 if search.is_done else refinement.noise()
    fibres, target, stalls = (
        _FIBRES,
        search.target / (2 * count) if options.tol else 8 * search.epsilon,
        0,
    )
    while not search.is_done and stalls < 2:
        before = search.error
        choices = refinement.resolve(
            max(target, 16 * search.noise),
            min(fibres, int(grid.affordable // (4 * sum(grid.shape))) + 1),
        )
        grid = refinement.grid
        variables = [_resampled(grid, at, variable) for at, variable in enumerate(variables)]
        if options.stable or (
            16 * search.noise > target and 4 * math.prod(grid.shape) < grid.affordable
        ):
            # Noise averages out over all the samples.
            choices = _choices(search, grid, variables, range(options.stable, count))
        _others(search, grid, variables, choices)
        # Slow convergence is worth following only towards a tolerance.
        stalls += search.error > before / (2 if options.tol else 8)
        if (
            search.is_cut_short
            or search.error < search.floor
            or (search.is_at_noise and (stalls or not options.tol))
        ):
            return
        if search.worst is not None:
            refinement.through(search.worst)
        if search.noise or options.stable:
            refinement.doubled(
                [at for at in range(count) if refinement.can_afford(2 * grid.axes[at].size)]
            )
        fibres, target = fibres * (3 if count < 4 else 1), target / 4


def _surveyed(
    search: Search, grid: Grid, known: dict[int, Variable] | None = None
) -> list[Variable]:
    variables = [(known or {}).get(at) or survey(grid, at) for at in range(len(grid.axes))]
    search.singular_values = tuple(variable.singular_values for variable in variables)
    return variables


def _resampled(grid: Grid, at: int, variable: Variable) -> Variable:
    return variable if variable.fibres.axis.size == grid.axes[at].size else survey(grid, at)


def _is_coarse(search: Search, refinement: Refinement, at: int, variable: Variable) -> bool:
    """Whether more points may show a degree that matters."""
    count = refinement.cells[at]
    rank = (
        np.count_nonzero(variable.singular_values > search.target / 32)
        if search.options.tol
        else variable.degree
    )
    is_shown = variable.is_rational or 3 * rank < count
    return not is_shown and count < 64 and refinement.can_afford(2 * count)


def _needs_train(search: Search, grid: Grid, count: int) -> bool:
    """Whether a tensor train is asked for, or is cheaper to sample than `count` weights."""
    options = search.options
    if options.weights != "auto" or options.mesh is not None:
        return options.weights == "tensor-train"
    if not grid.cost or len(grid.axes) < 3:
        return False
    most = grid.affordable / 4
    return count > (most if len(grid.axes) == 3 else min(most, _MOST_DENSE / grid.cost))


def _rational(search: Search, grid: Grid, variables: Sequence[Variable]) -> None:
    """The solvers for data that show their degrees."""
    options, shown = search.options, [variable.is_rational for variable in variables]
    counts = [coupled.node_count(search, at, variable) for at, variable in enumerate(variables)]
    is_asked = options.algorithm == "direct" or options.weights in ("decoupled", "full")
    if options.algorithm == "adaptive" or options.weights == "separable":
        return
    if _needs_train(search, grid, math.prod(counts)):
        # A guess that the data are rational must leave samples for the case that they are not.
        is_affordable = grid.affordable > (300 if all(shown) else 1000) * sum(counts)
        if np.mean(shown) >= 0.5 and is_affordable:
            trains.rational_cross(search, grid, variables)
        return
    is_shown = all(v.is_resolved or len(v.present) <= 2 for v in variables)
    is_likely = any(shown) or not (grid.cost and options.tol)
    is_affordable = all(shown) or math.prod(counts) <= coupled.MOST_WEIGHTS
    if is_asked or (is_shown and is_likely and is_affordable):
        coupled.direct(search, grid, variables)


def _choices(
    search: Search, grid: Grid, variables: Sequence[Variable], axes: Sequence[int]
) -> list[Choice]:
    """Each variable's factors by hold-out. Noise is seen on the axis that predicts best."""
    searches = [FactorSearch(search, grid, at, many_fibres(grid, at, 4 * _FIBRES)) for at in axes]
    if not grid.box and not any(v.is_resolved and v.degree for v in variables):
        noise = min((each.noise() for each in searches), default=(0, 0))[1]
        search.noise = noise * (noise > 4 * search.epsilon)
    return [each.choose for each in searches]


def _others(
    search: Search, grid: Grid, variables: Sequence[Variable], choices: Sequence[Choice]
) -> None:
    options = search.options
    if options.stable:
        stable_models(search, grid, variables, choices)
        return
    if options.algorithm == "adaptive" and options.allows("decoupled", "full"):
        coupled.adaptive(search, grid, variables)
    if options.allows("separable", "tensor-train") and search.has_use_for(0):
        _separable(search, grid, variables, choices)
    # Affordable full weights could beat the best model only if the fibres' ranks are low.
    error = max(search.error, search.target)
    ranks = [np.count_nonzero(v.singular_values[: v.degree] > error) for v in variables]
    count = max(math.prod(rank + 1 for rank in ranks), 2 ** len(ranks))
    is_low = options.weights != "auto" or count <= coupled.MOST_WEIGHTS / 3
    is_open = is_low and search.has_use_for(count * (1 + grid.outputs))
    if search.noise and is_open and options.allows("full"):
        rational(search, make_table(search), 4 * count)
    is_coupled = len(variables) > 1 or options.weights != "auto"
    if (
        is_open
        and is_coupled
        and options.algorithm == "auto"
        and options.allows("decoupled", "full")
    ):
        if not search.is_at_noise:
            coupled.adaptive(search, grid, variables)


def _separable(
    search: Search, grid: Grid, variables: Sequence[Variable], choices: Sequence[Choice]
) -> None:
    """The factors that should meet `tol`; then, since the fibres may be too kind, better ones."""
    options, tried = search.options, None
    for share in (1, 32) if options.tol else (32,):
        target = search.target / share / len(choices)
        chosen = [choose(target) for choose in choices]
        count = math.prod(len(each.factor.places) for each in chosen)
        is_train = _needs_train(search, grid, count)
        is_sparse = (
            bool(grid.cost and options.tol) and options.weights == "auto" and not options.mesh
        )
        if is_train or (is_sparse := is_sparse and len(chosen) > 2 and count > 2 * grid.count):
            # A node costs little here, and in a corner the variables' errors add up.
            chosen = [choose(target / 32) for choose in choices]
        sizes = [len(each.factor.nodes) for each in chosen]
        if sizes == tried or not search.has_use_for(math.prod(sizes) * (1 + grid.outputs)):
            return
        tried = sizes
        if is_sparse and 2 < len(chosen) <= 12 and not search.noise:
            factors, least = [each.factor for each in chosen], max(each.error for each in chosen)
            if least <= 8 * search.target:
                trains.sparse(
                    search, grid, factors, least, _submitting(search, chosen, "tensor-train")
                )
            if search.is_done:
                return
        chosen = affordable(
            search,
            choices,
            target / (32 if is_train else 1),
            _cross_samples if is_train else math.prod,
        )
        factors = [each.factor for each in chosen]
        if is_train:
            submit = _submitting(search, chosen, "tensor-train")
            trains.value_cross(
                search, grid, variables, factors, max(each.error for each in chosen), submit
            )
            return
        coupled.require_room(math.prod(len(factor.nodes) for factor in factors), grid)
        model = product_model(factors, grid.at(np.ix_(*(factor.places for factor in factors))))
        _submitting(search, chosen, "separable")(model, "adaptive")


def _cross_samples(counts: Sequence[int]) -> int:
    """About what the first two sweeps take. Few nodes keep ranks low too."""
    return sum(25 * count * min(count, 4) for count in counts)


def _submitting(search: Search, chosen: Sequence[Estimated], weights: str) -> trains.Submit:
    def submit(model: Model, algorithm: str) -> float:
        is_pole_free, between = all(c.is_pole_free for c in chosen), sum(c.between for c in chosen)
        algorithm = "pole-free" if is_pole_free and weights == "separable" else algorithm
        return search.submit(Candidate(model, algorithm, weights, lambda _: between, is_pole_free))

    return submit

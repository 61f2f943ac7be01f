"""Samples on a grid or within bounds: which solvers run, the cheapest first."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from .._data.samples.box import Box
from .._data.samples.grid import FunctionGrid, Grid
from .._kernels.arrays import spread
from .._solvers.separable import product_model
from . import coupled, crosses, trains
from .estimate import MANY_VARIABLES
from .factors import Choices, FactorSearch, affordable, with_factors
from .fibres import Lines, NotFiniteError, slopes
from .options import MOST_AXES
from .places import Fixed
from .ratios import rational
from .refinement import Refinement
from .rows import make_table
from .scattered import MOST_SCATTERED
from .search import LEAST_COMPRESSED, PROMISING, Search
from .stable import stable_models
from .variables import Variable, Variables, many_fibres, survey

# The fibres of a function that a variable's first factor is fitted to.
_FIBRES = 6
# From this many weights of a JAX function, a train takes fewer samples.
_MOST_DENSE = 2**18
# How far below a target the factors aim, where that costs little.
_MARGIN = 32


def on_grid(search: Search, grid: Grid) -> None:
    variables = [survey(grid, at) for at in range(len(grid.axes))]
    if not _rational(search, grid, variables) and search.has_use_for(0):
        _others(search, grid, variables, _choices(search, grid, variables))


def within_bounds(search: Search, grid: FunctionGrid) -> None:
    """Each round refines the grid through the worst point so far, and looks at more fibres."""
    options, refinement, axes = search.options, Refinement(search, grid), range(len(grid.axes))
    # A dense model suits few variables with cheap samples, and a sparse grid many outputs.
    few = 2 if options.max_samples or grid.cost > 1 else 4
    few = few if grid.outputs < LEAST_COMPRESSED else MANY_VARIABLES
    is_suited = options.is_plain and len(axes) > few
    is_first = is_suited and not _may_be_rational(search, grid, refinement.box)
    if is_first and _fibres_first(search, refinement):
        return
    variables = [survey(grid, at) for at in axes]
    while coarse := [at for at in axes if _is_coarse(search, refinement, at, variables[at])]:
        variables = _resampled(grid := refinement.doubled(coarse), variables)
    if _rational(search, grid, variables) or search.is_done:
        return
    if is_suited and not is_first and _fibres_first(search, refinement):
        return
    search.noise, fibres, stalls, share = refinement.noise(), _FIBRES, 0, 1.0
    target = search.target / (2 * len(axes)) if options.tol else 4 * search.epsilon
    while not search.is_done and stalls < 2:
        before, least = search.error, 16 * search.noise
        count = min(fibres, int(grid.affordable // (4 * sum(grid.shape))) + 1)
        choices = refinement.resolve(max(target * share, least), count)
        variables = _resampled(grid := refinement.grid, variables)
        # Noise averages out over all the samples.
        if options.stable or (least > target and 4 * math.prod(grid.shape) < grid.affordable):
            choices = _choices(search, grid, variables)
        # The fibres of the rounds before were too kind.
        tightened = [lambda error, c=choose, s=share: c(error * s) for choose in choices]
        _others(search, grid, variables, tightened)
        # Slow convergence is worth following only towards a tolerance.
        stalls += search.error > before / (2 if options.tol else 8)
        is_at_noise = search.is_at_noise and (stalls or not options.tol)
        if search.is_cut_short or search.error < search.floor or is_at_noise:
            return
        if search.worst is not None:
            refinement.through(search.worst)
        if search.noise or options.stable:
            refinement.doubled([at for at in axes if refinement.can_afford(2 * grid.shape[at])])
        fibres, share = (3 * fibres, share / 4) if len(axes) < 4 else (fibres, share / _MARGIN)


def _may_be_rational(search: Search, grid: FunctionGrid, box: Box) -> bool:
    """By a few variables. The work of those solvers is the square of their number."""
    if (count := len(grid.axes)) > (256 if search.options.tol else 1024):
        return False
    with contextlib.suppress(NotFiniteError):
        if count > MANY_VARIABLES and not slopes(grid, box).all():
            return False
    shown = (survey(grid, at).is_rational for at in spread(count, MANY_VARIABLES).tolist())
    is_loose = (search.options.tol or 0) > grid.epsilon**0.5
    return all(shown) if is_loose or count <= MANY_VARIABLES else 2 * sum(shown) >= MANY_VARIABLES


def _fibres_first(search: Search, refinement: Refinement) -> bool:
    """For expensive samples and for many variables. True if no other grid would do better."""
    options, grid, box = search.options, refinement.grid, refinement.box
    is_many, budget = len(grid.axes) > MANY_VARIABLES, options.max_samples or math.inf
    search.noise, is_small = refinement.noise(), budget <= MOST_SCATTERED
    # Noise needs a regression.
    if search.noise > max(search.target / _MARGIN, PROMISING**2) and (is_small or not is_many):
        return is_small
    try:
        is_cheap = not options.max_samples and grid.muted is None and grid.sampler.traced
        function = is_cheap if np.count_nonzero(slopes(grid, box)) > MANY_VARIABLES else None
        grid.is_recorded = not function
        # Where samples are plenty, a rough variable is left to AAA.
        lines = Lines(grid, box, options, 1024 if options.max_samples or is_many else 128)
        if function:
            crosses.compiled(search, lines, function)
        elif crosses.greedy(search, lines, grid.outputs * budget / 5 if is_small else math.inf):
            search.is_settled |= is_small or grid.affordable < grid.count
    except NotFiniteError:
        return is_small
    finally:
        grid.is_recorded = True
    is_smooth = all(len(line.points) <= lines.most_cells for line in lines.lines)
    is_close = search.is_done or (not options.tol and search.error < _MARGIN * search.floor)
    is_final = is_many and is_smooth and bool(search.best)
    return is_close or is_small or search.is_settled or is_final


def _resampled(grid: Grid, variables: Variables) -> Variables:
    is_same = [v.fibres.axis.size == size for v, size in zip(variables, grid.shape, strict=True)]
    return [variable if is_same[at] else survey(grid, at) for at, variable in enumerate(variables)]


def _is_coarse(search: Search, refinement: Refinement, at: int, variable: Variable) -> bool:
    """Whether more points may show a degree that matters."""
    count = refinement.cells[at]
    visible = int((variable.singular_values > search.target / _MARGIN).sum())
    rank = visible if search.options.tol else variable.degree
    is_short = not variable.is_rational and count <= min(3 * rank, _MARGIN)
    return is_short and refinement.can_afford(2 * count)


def _needs_train(search: Search, grid: Grid, count: int) -> bool:
    """Whether a tensor train is asked for, or is cheaper to sample than `count` weights."""
    options = search.options
    if len(grid.axes) > MOST_AXES:
        return True
    if options.weights != "auto" or options.mesh is not None:
        return options.weights == "tensor-train"
    if not grid.cost or len(grid.axes) < 3:
        return False
    most = grid.affordable / 4
    return count > (most if len(grid.axes) == 3 else min(most, _MOST_DENSE / grid.cost))


def _rational(search: Search, grid: Grid, variables: Variables) -> bool:
    """The solvers for data that show their degrees. True if the model is their function."""
    options, shown = search.options, [variable.is_rational for variable in variables]
    search.singular_values = tuple(variable.singular_values for variable in variables)
    counts = [coupled.node_count(search, at, variable) for at, variable in enumerate(variables)]
    is_asked = options.algorithm == "direct" or options.weights in ("decoupled", "full")
    is_shown = all(variable.is_resolved for variable in variables)
    is_likely = any(shown) or not (grid.cost and options.tol)
    is_affordable = all(shown) or math.prod(counts) <= coupled.MOST_WEIGHTS
    if options.stable or options.algorithm == "adaptive" or options.weights == "separable":
        return False
    if _needs_train(search, grid, math.prod(counts)):
        # A guess that the data are rational must leave samples for the case that they are not.
        if np.mean(shown) >= 0.5 and grid.affordable > 300 * (3 - 2 * all(shown)) * sum(counts):
            trains.rational_cross(search, grid, variables)
    elif is_asked or (is_shown and is_likely and is_affordable):
        coupled.direct(search, grid, variables)
    # In several variables the other solvers are too slow to run for one more digit.
    margin = 1 / PROMISING if all(shown) else (16 if len(shown) > 1 else 1)
    return not options.tol and search.error / margin < search.floor < PROMISING**3


def _choices(search: Search, grid: Grid, variables: Variables) -> Choices:
    """Each variable's factors by hold-out. Noise is seen on the axis that predicts best."""
    # Stable poles take the place of the first factor. Alone, that variable needs no search.
    axes = range(search.options.stable and len(variables) == 1, len(variables))
    searches = [FactorSearch(search, grid, at, many_fibres(grid, at, 4 * _FIBRES)) for at in axes]
    if not grid.box and not any(v.is_resolved and v.degree for v in variables):
        noise = min((each.noise() for each in searches), default=(0, 0))[1]
        search.noise = noise * (noise > 4 * search.epsilon)
    return [each.choose for each in searches[search.options.stable :]]


def _others(search: Search, grid: Grid, variables: Variables, choices: Choices) -> None:
    options = search.options
    if options.stable:
        return stable_models(search, grid, variables, choices)
    if options.algorithm == "adaptive" and options.allows("decoupled", "full"):
        coupled.adaptive(search, grid, variables)
    if options.allows("separable", "tensor-train") and search.has_use_for(0):
        _separable(search, grid, variables, choices)
    # Affordable full weights could beat the best model only if the fibres' ranks are low.
    error, is_asked = max(search.error, search.target), options.weights != "auto"
    ranks = [int((v.singular_values[: v.degree] > error).sum()) for v in variables]
    count = math.prod(max(2, rank + 1) for rank in ranks)
    is_open = is_asked or count <= coupled.MOST_WEIGHTS / 3
    is_open &= options.allows("decoupled", "full") and search.has_use_for(count * grid.outputs)
    # Noise keeps the singular values level, also where sharp features hide it from the factors.
    spectra = [v.singular_values for v in variables if not v.is_resolved and v.degree >= 8]
    is_level = any(s[len(s) // 2] < 8 * min(s[3 * len(s) // 4], error) for s in spectra)
    if is_open and (search.noise or (is_level and not grid.box)) and options.allows("full"):
        rational(search, make_table(search), int(np.clip(2 * count, 64, 128)))
    is_open &= options.algorithm == "auto" and (is_asked or len(variables) > 1)
    if is_open and not search.is_at_noise and (options.tol or search.error > 8 * search.floor):
        coupled.adaptive(search, grid, variables)


def _separable(search: Search, grid: Grid, variables: Variables, choices: Choices) -> None:
    """The factors that should meet `tol`; then, since the fibres may be too kind, better ones."""
    options, tried = search.options, None
    may_be_sparse = grid.cost and options.tol and options.weights == "auto" and not options.mesh
    for share in (1, _MARGIN) if options.tol else (_MARGIN,):
        target = search.target / share / len(choices)
        count = math.prod(len(choose(target).factor.places) for choose in choices)
        is_train = _needs_train(search, grid, count)
        is_sparse = may_be_sparse and len(choices) > 2 and (is_train or count > 2 * grid.count)
        # A node costs little in these, and in a corner the variables' errors add up.
        chosen = [each(target / _MARGIN if is_train or is_sparse else target) for each in choices]
        sizes = [len(each.factor.nodes) for each in chosen]
        if sizes == tried or not search.has_use_for(math.prod(sizes) * (1 + grid.outputs)):
            return
        tried, is_close = sizes, max(each.error for each in chosen) <= 8 * search.target
        if is_sparse and is_close and len(chosen) <= 12 and not search.noise:
            trains.sparse(search, grid, chosen)
            if search.is_done:
                return
        if is_train:
            chosen = affordable(search, choices, target / _MARGIN, _cross_samples)
            crosses.greedy(search, Fixed(grid, variables, chosen))
            return
        chosen = affordable(search, choices, target, math.prod)
        factors = [each.factor for each in chosen]
        coupled.require_room(math.prod(len(factor.nodes) for factor in factors), grid)
        model = product_model(factors, grid.at(np.ix_(*(factor.places for factor in factors))))
        algorithm = "pole-free" if all(each.is_pole_free for each in chosen) else "adaptive"
        search.submit(with_factors(model, chosen, algorithm, "separable"))


def _cross_samples(counts: Sequence[int]) -> int:
    """About what the first two sweeps take. Few nodes keep ranks low too."""
    return sum(25 * count * min(count, 4) for count in counts)

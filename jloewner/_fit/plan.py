"""Which routes the data and the options get, in which order. No other file chooses a route.

| data | it starts from | tables, in order |
| --- | --- | --- |
| `points`; an array with too many holes | those rows | `ROWS` |
| an array or a function, on a `grid` | that grid | `RATIONAL`, `GENERAL` |
| `bounds`, if `_is_short_of_runs` | a coarse grid | `SEPARATED` |
| `bounds`, if `_suits_cross` | a coarse grid | `CROSS`, `RATIONAL`, `REFINEMENT` |
| the same, if `_may_be_rational` | a coarse grid | `RATIONAL`, `CROSS`, `REFINEMENT` |
| any other `bounds` | a coarse grid | `RATIONAL`, `REFINEMENT` |

If runs are dear, `loop.py` goes through the phases of `budgets.py`. Each gives rows, an array or a
grid to these tables.

Below come the thresholds, the conditions, and last the tables. The conditions use
`options.for_grids`: `algorithm`, `weights`, `stable` or `mesh` was given; and
`options.is_plain`: no option rules out a train of polynomials. `search.py` has the rules that stop.
"""

import contextlib
import math
from functools import partial

import numpy as np

from .._data.samples.base import Samples
from .._data.samples.function_grid import FunctionGrid
from .._data.samples.grid import Grid
from .._data.samples.rows import Rows
from .._kernels.arrays import spread
from .._kernels.placement import CHUNK_NUMBERS
from .._solvers.bases import find_span
from . import budgets, search
from .entries import FirstOf, Plan, Rounds, Stop, Try
from .estimate import MANY_VARIABLES
from .goal import Goal, Proposals
from .options import MOST_AXES, Options
from .parts.choices import NODE_MARGIN, choose_all, place_counts
from .parts.coupled import MOST_WEIGHTS, node_counts, weights_needed
from .parts.fibres import NotFiniteError, slopes
from .parts.variables import survey_variable
from .proposals import Sizing
from .returned import LEAST_COMPRESSED
from .routes.adaptive import adaptive
from .routes.compiled_cross import compiled_cross
from .routes.constant import constant
from .routes.direct import direct
from .routes.expansion import expansion
from .routes.greedy_cross import cross_of_factors, greedy_cross
from .routes.least_squares import least_squares, least_squares_on_grid
from .routes.moving_poles import moving_poles
from .routes.rational_cross import rational_cross
from .routes.rounding import rounding
from .routes.separable import separable
from .routes.sparse_grid import sparse_grid
from .routes.sparse_ratio import sparse_ratio
from .routes.sum_or_product import sum_or_product
from .routes.vector_fitting import vector_fitting
from .sampling import noise, refinement, surveys

# Crosses.
# With cheap samples, a dense model suits this many variables.
_DENSE_VARIABLES_IF_CHEAP = 4
# The routes for rational data cost the square of the variables. Past these, they are not tried.
_MOST_RATIONAL_WITH_TOL = 256
_MOST_RATIONAL_WITHOUT_TOL = 1024
# A cross interpolates, so noise must be this far below the target, or negligible.
_NOISE_MARGIN = 32
_NEGLIGIBLE_NOISE = 1e-6
# Each output of a sum or a product adds one to its train's ranks.
_MOST_SEPARATED_OUTPUTS = 8

# Routes on a grid.
# From this many weights of a JAX function, a train takes fewer samples. A black box's sample costs
# more, and it has fewer.
_MOST_DENSE = 2**18
# The samples per node that a guess of rational data must leave, in case it is wrong: if every
# variable looks rational, and if only half of them do.
_SURE_GUESS = 300
_UNSURE_GUESS = 900
# Full weights could beat the best model only if the fibres' ranks ask for no more than these.
_MOST_PROMISING_WEIGHTS = MOST_WEIGHTS / 3
# A sparse grid cannot mend factors that miss the target by more than this.
_MOST_FACTOR_MISS = 8
# Singular values that fall by less than this over a quarter of a long spectrum are level.
_LEVEL_FALL = 8
_LONG_SPECTRUM = 8
# With more parameters, the terms of even a low degree outnumber the frequency responses.
_MOST_MOVING_PARAMETERS = 5

# Routes on rows.
# Each step of a dense fit tries every variable, and beyond a few it is seldom the best. These are
# the most variables that get a large dense fit and a small one, and the weights of each.
_LARGE_FIT_VARIABLES = 4
_SMALL_FIT_VARIABLES = 8
_LARGE_FIT_WEIGHTS = 320
_SMALL_FIT_WEIGHTS = 128
# The folds of a ratio need so many rows.
_LEAST_RATIO_ROWS = 5

# A model that is off by more than this may be worse than the samples' mean.
_USELESS_ERROR = 0.5
# A model of fewer numbers per variable is not worth rounding.
_SMALL_MODEL = 512


def may_fit_array_as_rows(options: Options, points: int) -> bool:
    """For an array with too many holes. Its rows must fit in memory."""
    return not options.for_grids and points <= CHUNK_NUMBERS


# Conditions on the kind of data.


def _are_rows(samples: Samples, goal: Goal) -> bool:
    return isinstance(samples, Rows)


def _is_given_grid(samples: Samples, goal: Goal) -> bool:
    return isinstance(samples, Grid) and not samples.box


def _leaves_rest_to_rows(samples: Samples, goal: Goal) -> bool:
    return budgets.rows_take_over(goal.options)


def _is_short_of_runs(grid: FunctionGrid, goal: Goal) -> bool:
    return not budgets.affords_routes(goal.options)


def _may_separate(grid: FunctionGrid, goal: Goal) -> bool:
    has_few_outputs = grid.outputs <= _MOST_SEPARATED_OUTPUTS
    return has_few_outputs and budgets.are_dear(grid.sampler, goal.options)


def _has_many_variables(samples: Samples, goal: Goal) -> bool:
    return len(goal.options.names) > MANY_VARIABLES


def _is_useless(samples: Samples, goal: Goal) -> bool:
    return goal.error > _USELESS_ERROR


def _is_worth_rounding(samples: Samples, goal: Goal) -> bool:
    if not (goal.options.tol and goal.is_met and goal.best):
        return False
    return goal.best.model.size >= _SMALL_MODEL * len(goal.options.names)


# Conditions for the crosses of a function within `bounds`.


def _suits_cross(grid: FunctionGrid, goal: Goal) -> bool:
    options = goal.options
    if grid.outputs >= LEAST_COMPRESSED:
        # Many outputs raise a train's ranks, and suit a sparse grid.
        most_dense = MANY_VARIABLES
    elif budgets.are_dear(grid.sampler, options):
        most_dense = budgets.DENSE_VARIABLES
    else:
        most_dense = _DENSE_VARIABLES_IF_CHEAP
    return options.is_plain and len(grid.axes) > most_dense


def _may_be_rational(grid: FunctionGrid, goal: Goal) -> bool:
    """By the fibres of a few variables, which this samples."""
    tol = goal.options.tol
    count = len(grid.axes)
    if count > (_MOST_RATIONAL_WITH_TOL if tol else _MOST_RATIONAL_WITHOUT_TOL):
        return False
    with contextlib.suppress(NotFiniteError):
        # An idle variable costs a cross next to nothing.
        if count > MANY_VARIABLES and not slopes(grid).all():
            return False
    some = spread(count, MANY_VARIABLES).tolist()
    are_rational = (survey_variable(grid, at).is_rational for at in some)
    if count <= MANY_VARIABLES or (tol and tol > grid.epsilon**0.5):
        return all(are_rational)
    return 2 * sum(are_rational) >= len(some)


def _is_quiet(grid: FunctionGrid, goal: Goal) -> bool:
    """Noise needs a regression. Many variables on a large budget have none, and get the cross."""
    if goal.noise <= max(goal.target / _NOISE_MARGIN, _NEGLIGIBLE_NOISE):
        return True
    return _has_many_variables(grid, goal) and not budgets.rows_take_over(goal.options)


def _suits_compiled_cross(grid: FunctionGrid, goal: Goal) -> bool:
    """A JAX function that depends on many variables. A sweep cannot end where a budget does."""
    if goal.options.max_samples or grid.muted is not None or not grid.sampler.traced:
        return False
    try:
        return bool(np.count_nonzero(slopes(grid)) > MANY_VARIABLES)
    except NotFiniteError:
        return False


# Conditions for data that show their degrees.


def _allows_rational(grid: Grid, goal: Goal) -> bool:
    options = goal.options
    return not (options.stable or options.algorithm == "adaptive" or options.weights == "separable")


def _needs_train(grid: Grid, options: Options, weights: int) -> bool:
    """Whether a tensor train is asked for, or is cheaper to sample than so many weights."""
    count = len(grid.axes)
    if count > MOST_AXES:
        return True
    if options.weights != "auto" or options.mesh is not None:
        return options.weights == "tensor-train"
    if not grid.sampler or count < 3:
        return False
    if weights > grid.affordable / 4:
        return True
    # In three variables, a train of high rank takes as many samples as a dense model.
    return count > 3 and weights > _MOST_DENSE / grid.sampler.cost


def _degrees_need_train(grid: Grid, goal: Goal) -> bool:
    return _needs_train(grid, goal.options, math.prod(node_counts(goal)))


def _suits_rational_cross(grid: Grid, goal: Goal) -> bool:
    if not _degrees_need_train(grid, goal):
        return False
    are_rational = [variable.is_rational for variable in goal.variables]
    if 2 * sum(are_rational) < len(are_rational):
        return False
    samples_per_node = _SURE_GUESS if all(are_rational) else _UNSURE_GUESS
    return grid.affordable > samples_per_node * sum(node_counts(goal))


def _suits_direct(grid: Grid, goal: Goal) -> bool:
    options = goal.options
    if _degrees_need_train(grid, goal):
        return False
    if options.algorithm == "direct" or options.weights in ("decoupled", "full"):
        return True
    if not all(variable.is_resolved for variable in goal.variables):
        return False
    are_rational = [variable.is_rational for variable in goal.variables]
    if grid.sampler and options.tol and not any(are_rational):
        # Degrees that reach rounding would take far more samples than `tol` does.
        return False
    return all(are_rational) or math.prod(node_counts(goal)) <= MOST_WEIGHTS


# Conditions for any data on a grid.


def _is_stable(grid: Grid, goal: Goal) -> bool:
    return goal.options.stable


def _may_have_moving_poles(grid: Grid, goal: Goal) -> bool:
    return 0 < len(grid.axes) - 1 <= _MOST_MOVING_PARAMETERS


def _asks_for_adaptive(grid: Grid, goal: Goal) -> bool:
    return goal.options.algorithm == "adaptive" and goal.options.allows("decoupled", "full")


def _allows_separable(grid: Grid, goal: Goal) -> bool:
    return goal.options.allows("separable", "tensor-train")


def _suits_sparse_grid(grid: Grid, goal: Goal) -> bool:
    if not goal.sizing.is_sparse or goal.noise or _has_many_variables(grid, goal):
        return False
    chosen = choose_all(goal.choices, goal.sizing.error / NODE_MARGIN)
    return max(each.error for each in chosen) <= _MOST_FACTOR_MISS * goal.target


def _factors_need_train(grid: Grid, goal: Goal) -> bool:
    return goal.sizing.is_train


def _full_weights_may_win(grid: Grid, goal: Goal) -> bool:
    if not goal.options.allows("decoupled", "full"):
        return False
    weights = weights_needed(goal)
    is_asked = goal.options.weights != "auto"
    is_affordable = is_asked or weights <= _MOST_PROMISING_WEIGHTS
    return is_affordable and goal.has_use_for(weights * grid.outputs)


def _is_noisy(grid: Grid, goal: Goal) -> bool:
    """Noise keeps the singular values level, also where sharp features hide it from the factors."""
    if not goal.options.allows("full"):
        return False
    if goal.noise or grid.box:
        return bool(goal.noise)
    for variable in goal.variables:
        if not variable.is_resolved and variable.degree >= _LONG_SPECTRUM:
            spectrum = variable.singular_values
            later = min(spectrum[3 * len(spectrum) // 4], max(goal.error, goal.target))
            if spectrum[len(spectrum) // 2] < _LEVEL_FALL * later:
                return True
    return False


def _adaptive_may_win(grid: Grid, goal: Goal) -> bool:
    """In one variable, it would repeat the separable factor's AAA."""
    options = goal.options
    if options.algorithm != "auto" or (options.weights == "auto" and len(grid.axes) == 1):
        return False
    if goal.error <= goal.near_noise(grid):
        return False
    return bool(options.tol) or goal.error > goal.near_floor


# The step that sizes separable factors, and so decides the form of their model.


def _sizings(grid: Grid, goal: Goal) -> Proposals[None]:
    """Factors that should meet `tol`; then, since the fibres may be too kind, better ones."""
    options = goal.options
    may_be_sparse = bool(grid.sampler and options.tol) and options.weights == "auto"
    may_be_sparse = may_be_sparse and not options.mesh and len(grid.axes) > 2
    tried = None
    for margin in (1, NODE_MARGIN) if options.tol else (NODE_MARGIN,):
        error = goal.target / margin / len(goal.choices)
        weights = math.prod(place_counts(choose_all(goal.choices, error)))
        is_train = _needs_train(grid, options, weights)
        is_sparse = may_be_sparse and (is_train or weights > 2 * grid.count)
        finest = error / NODE_MARGIN if is_train or is_sparse else error
        sizes = [len(each.factor.nodes) for each in choose_all(goal.choices, finest)]
        if sizes == tried or not goal.has_use_for(math.prod(sizes) * (1 + grid.outputs)):
            return
        tried = sizes
        _, goal = yield Sizing(error, is_train, is_sparse)
        if is_train:
            return


# Conditions for rows.


def _suits_large_fit(rows: Rows, goal: Goal) -> bool:
    return len(rows.points) <= _LARGE_FIT_VARIABLES


def _suits_small_fit(rows: Rows, goal: Goal) -> bool:
    return len(rows.points) <= _SMALL_FIT_VARIABLES


def _has_crowded_variable(rows: Rows, goal: Goal) -> bool:
    """Rows may crowd to one end because the function is simple in the logarithm, or by chance."""
    return any(find_span(x).shift < np.inf for x in rows.covered)


def _suits_sparse_ratio(rows: Rows, goal: Goal) -> bool:
    count = len(rows.points)
    may_vary = any(goal.options.most_nodes(at) > 1 for at in range(count))
    return may_vary and rows.outputs == 1 and count > 1 and len(rows.values) >= _LEAST_RATIO_ROWS


# The tables. Entries are followed in order. A `Stop` within `Rounds` ends that round. Any other
# ends the entry of `PLAN` that it was reached from, with all the tables that are joined in it.
# fmt: off

ROWS: Plan = [
    Try(noise.of_replicates),
    FirstOf([
        Try(partial(least_squares, most_weights=_LARGE_FIT_WEIGHTS), when=_suits_large_fit),
        Try(partial(least_squares, most_weights=_SMALL_FIT_WEIGHTS), when=_suits_small_fit),
    ]),
    Stop(when=search.is_met),
    Try(expansion),
    Stop(when=search.is_met),
    Try(partial(expansion, in_logarithms=False), when=_has_crowded_variable),
    Stop(when=search.is_met),
    Try(sparse_ratio, when=_suits_sparse_ratio),
]

# For data whose fibres show their degrees.
RATIONAL: Plan = [
    Try(surveys.degrees),
    FirstOf([
        Try(rational_cross, when=_suits_rational_cross),
        Try(direct, when=_suits_direct),
    ], when=_allows_rational),
    Stop(when=search.is_exact),
    Stop(when=search.has_nothing_to_gain),
]

STABLE: Plan = [
    Try(vector_fitting),
    Stop(when=search.has_nothing_to_gain),
    Try(moving_poles, when=_may_have_moving_poles),
]

SEPARABLE: Plan = [
    Try(sparse_grid, when=_suits_sparse_grid),
    Stop(when=search.has_nothing_to_gain),
    FirstOf([
        Try(cross_of_factors, when=_factors_need_train),
        Try(separable),
    ]),
]

FULL_WEIGHTS: Plan = [
    Try(least_squares_on_grid, when=_is_noisy),
    Try(adaptive, when=_adaptive_may_win),
]

# For any data on a grid, once each variable has its choice of factors.
GENERAL: Plan = [
    FirstOf([
        Try(STABLE, when=_is_stable),
        Try([
            Try(adaptive, when=_asks_for_adaptive),
            Stop(when=search.has_nothing_to_gain),
            Rounds(_sizings, SEPARABLE, when=_allows_separable),
            Try(FULL_WEIGHTS, when=_full_weights_may_win),
        ]),
    ]),
]

REFINEMENT: Plan = [
    Try(noise.within_bounds),
    Rounds(refinement.finer_grids, GENERAL, until=search.has_refined_enough),
]

SEPARATED: Plan = [
    Try(sum_or_product, when=_may_separate),
    Stop(when=search.is_separated),
]

CROSS: Plan = [
    *SEPARATED,
    Try(noise.within_bounds),
    FirstOf([
        Try(compiled_cross, when=_suits_compiled_cross),
        Try(greedy_cross),
    ], when=_is_quiet),
    Stop(when=_leaves_rest_to_rows),
    Stop(when=search.is_cross_final),
    Stop(when=search.are_fibres_resolved),
]

LAST_RESORT: Plan = [
    Try(constant, when=_is_useless),
]

PLAN: Plan = [
    FirstOf([
        Try(ROWS, when=_are_rows),
        Try([*RATIONAL, Try(surveys.factors), *GENERAL], when=_is_given_grid),
        Try(SEPARATED, when=_is_short_of_runs),
        FirstOf([
            Try([*RATIONAL, *CROSS, *REFINEMENT], when=_may_be_rational),
            Try([*CROSS, *RATIONAL, *REFINEMENT]),
        ], when=_suits_cross),
        Try([*RATIONAL, *REFINEMENT]),
    ]),
    *LAST_RESORT,
    Try(rounding, when=_is_worth_rounding),
]

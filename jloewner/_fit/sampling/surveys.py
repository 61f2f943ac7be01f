"""What the routes on a grid need to know first: each variable's degree, and its factors."""

from ..._data.samples.function_grid import FunctionGrid
from ..._data.samples.grid import Grid
from ..goal import Goal, Proposals
from ..parts.factors import all_trials, choices_among
from ..parts.variables import Variable, survey_variable
from ..proposals import Noise, Survey
from .refinement import Refinement, resurveyed

# A degree shows on so many cells per rank. A rational function has shown its own by the second.
_CELLS_PER_RANK = 3
_CELLS_TO_SHOW_A_DEGREE = 32
# With `tol`, singular values this far below the target do not matter.
_RANK_MARGIN = 32


def degrees(grid: Grid, goal: Goal) -> Proposals[None]:
    """Within bounds, a variable's points are doubled while they may hide a degree that matters."""
    variables = [survey_variable(grid, at) for at in range(len(grid.axes))]
    if isinstance(grid, FunctionGrid) and grid.box:
        refinement = Refinement(grid, goal)
        while True:
            coarse = [at for at, v in enumerate(variables) if _is_coarse(refinement, at, v, goal)]
            if not coarse:
                break
            refinement.double(coarse)
            grid = refinement.grid
            variables = resurveyed(grid, variables)
    yield Survey(grid, variables)


def _is_coarse(refinement: Refinement, at: int, variable: Variable, goal: Goal) -> bool:
    cells = refinement.cells[at]
    rank = variable.degree
    if goal.options.tol:
        rank = int((variable.singular_values > goal.target / _RANK_MARGIN).sum())
    is_short = not variable.is_rational and cells <= min(
        _CELLS_PER_RANK * rank, _CELLS_TO_SHOW_A_DEGREE
    )
    return is_short and refinement.can_afford(2 * cells)


def factors(grid: Grid, goal: Goal) -> Proposals[None]:
    """On a given grid, by hold-out. Noise is seen on the axis that predicts best."""
    may_be_noisy = not any(each.is_resolved and each.degree for each in goal.variables)
    trials = all_trials(grid, goal, may_be_noisy)
    if trials:
        noise = min(each.noise() for each in trials).noise
        _, goal = yield Noise(noise if noise > 4 * goal.epsilon else 0.0)
    yield Survey(grid, goal.variables, choices_among(trials, goal))

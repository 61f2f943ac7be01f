"""A dense model with separable weights: the product of each variable's chosen factor."""

import math

import numpy as np

from ..._data.samples.grid import Grid
from ..._solvers.separable import product_model
from ..goal import Goal, Proposals
from ..parts.choices import candidate_of, choose_affordable
from ..parts.coupled import require_room


def separable(grid: Grid, goal: Goal) -> Proposals[None]:
    chosen = yield from choose_affordable(grid, goal.choices, goal.sizing.error, math.prod)
    factors = [each.factor for each in chosen]
    require_room(math.prod(len(factor.nodes) for factor in factors), grid)
    samples = grid.at(np.ix_(*(factor.places for factor in factors)))
    algorithm = "pole-free" if all(each.is_pole_free for each in chosen) else "adaptive"
    yield candidate_of(product_model(factors, samples), chosen, algorithm, "separable")

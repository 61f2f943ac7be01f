"""From each variable's choice of factors to those of one model."""

from collections.abc import Callable, Sequence

from ..._data.samples.grid import Grid
from ..._models.base import Model
from ..goal import Proposals
from ..proposals import Candidate, Choices, Limit, RatedFactor

# How far below a target factors aim, where a node costs little. In a corner their errors add up.
NODE_MARGIN = 32


def choose_all(choices: Choices, error: float) -> list[RatedFactor]:
    return [choose(error) for choose in choices]


def place_counts(chosen: Sequence[RatedFactor]) -> list[int]:
    return [len(each.factor.places) for each in chosen]


def choose_affordable(
    grid: Grid, choices: Choices, error: float, samples_for: Callable[[list[int]], float]
) -> Proposals[list[RatedFactor]]:
    """The factors for this `error`, or for as much more as the budget demands."""
    while True:
        chosen = choose_all(choices, error)
        if samples_for(place_counts(chosen)) <= grid.affordable or error > 1:
            return chosen
        yield Limit.BUDGET
        error *= 2


def candidate_of(
    model: Model, chosen: Sequence[RatedFactor], algorithm: str, weights: str
) -> Candidate:
    """The variables' errors between the samples add up."""
    between = sum(each.between for each in chosen)
    is_pole_free = all(each.is_pole_free for each in chosen)
    return Candidate(model, algorithm, weights, between=between, is_pole_free=is_pole_free)

"""Smaller models: separable ones as tensor trains, with their ranks rounded down."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._kernels.arrays import or_one
from ..._kernels.placement import doubled
from ..._kernels.rounding import rounded_train, split_fraction
from ..._models import trial
from ..._models.base import Model
from ..._models.forms import TensorTrainModel
from ..goal import Goal
from ..proposals import Candidate

# Rounding by less than the best error over this, at each core, changes nothing that matters.
_HARMLESS = 512


def as_train(best: Candidate, goal: Goal) -> TensorTrainModel | None:
    """The model's own function or coefficients, if a train with a separable denominator."""
    options = goal.options
    if options.conjugate or options.mesh or not options.allows("tensor-train"):
        return None
    if len(best.model.nodes) < 3 or not trial.is_on_host(best.model):
        return None
    model: Any = getattr(best.model, "inner", best.model)
    if isinstance(model, TensorTrainModel):
        return model if all(len(core) == 1 for core in model.denominator) else None
    return _separable_as_train(model, goal.epsilon) if best.weights == "separable" else None


def _separable_as_train(model: Any, epsilon: float) -> TensorTrainModel:
    weights = model.weights
    top = np.unravel_index(np.abs(weights).argmax(), weights.shape)
    below = []
    for at in range(len(top)):
        fibre = weights[(*top[:at], slice(None), *top[at + 1 :])]
        below.append(fibre[None, :, None] / weights[top])
    _, values = split_fraction(np.ones(weights.shape), model.values, 4 * epsilon)
    return trial.train(model.nodes, below, list(map(np.multiply, values, below)))


def bracket(
    best: Candidate, train: Any, goal: Goal, is_enough: Callable[[Model], bool]
) -> tuple[Model, Model]:
    """The smallest rounding of `train` that `is_enough`, and one a little smaller, by bisection."""
    sizes = [doubled(or_one(core)) * core.size**0.5 for core in train.denominator]
    # Cores of unit size at each node keep the norm of a long train in range.
    values = [core / size for core, size in zip(train.numerator, sizes, strict=True)]

    def rounded(log_tol: float) -> Model:
        cores = map(np.multiply, rounded_train(values, np.exp(log_tol)), sizes)
        model = train._replaced(numerator=tuple(cores))
        return best.model._replaced(inner=model) if hasattr(best.model, "inner") else model

    low = np.log(max(goal.epsilon, goal.error / _HARMLESS / len(values)))
    high = 0.0
    while high - low > 1 / 4:
        middle = (low + high) / 2
        if is_enough(rounded(middle)):
            low = middle
        else:
            high = middle
    return rounded(low), rounded(high)


def in_place_of(best: Candidate, model: Model) -> Candidate:
    """A rounded model shares the best one's errors between the samples."""

    def between(_: Model, to_beat: float) -> float:
        return best.error_between(best.model, to_beat)

    return best._replace(
        model=model, weights="tensor-train", between=between, held_out=None, is_compiled=False
    )


def down_to_size(best: Candidate, goal: Goal, most: int) -> Candidate | None:
    """The best model, if it has at most so many numbers, or can be rounded to them."""
    if best.model.size <= most:
        return best
    train = as_train(best, goal)
    if not train:
        return None
    _, model = bracket(best, train, goal, lambda model: model.size > most)
    return in_place_of(best, model) if model.size <= most else None

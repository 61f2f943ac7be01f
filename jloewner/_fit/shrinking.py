"""Smaller models: separable ones as tensor trains, rounded down to `tol` or to `max_size`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.arrays import or_one
from .._kernels.placement import doubled
from .._kernels.rounding import rounded_train, split_fraction
from .._models import trial
from .._models.base import Model
from .._models.forms import TensorTrainModel
from .rows import make_table
from .search import Candidate, Search

# A model of fewer numbers per variable is not worth the time.
_SMALL = 512


def as_train(search: Search) -> TensorTrainModel | None:
    """The best model's own function or coefficients, if a train with a separable denominator."""
    if not (best := search.best) or len(best.model.nodes) < 3 or not trial.is_on_host(best.model):
        return None
    model: Any = getattr(best.model, "inner", best.model)
    if search.options.conjugate or search.options.mesh or not search.options.allows("tensor-train"):
        return None
    if isinstance(model, TensorTrainModel):
        return model if all(len(core) == 1 for core in model.denominator) else None
    if best.weights != "separable":
        return None
    top = np.unravel_index(np.abs(model.weights).argmax(), model.weights.shape)
    fibres = (model.weights[(*top[:at], slice(None), *top[at + 1 :])] for at in range(len(top)))
    below = [fibre[None, :, None] / model.weights[top] for fibre in fibres]
    values = split_fraction(np.ones(model.weights.shape), model.values, 4 * search.epsilon)[1]
    return trial.train(model.nodes, below, list(map(np.multiply, values, below)))


def _rounded(search: Search, train: Any, is_enough: Callable[[Model], bool]) -> tuple[Model, Model]:
    """The smallest train that `is_enough`, and one a little smaller, by bisection."""
    sizes = [doubled(or_one(core)) * core.size**0.5 for core in train.denominator]
    # Cores of unit size at each node keep the norm of a long train in range.
    values = [core / size for core, size in zip(train.numerator, sizes, strict=True)]
    basis = getattr(search.best and search.best.model, "basis", None)

    def at(exponent: float) -> Model:
        cores = map(np.multiply, rounded_train(values, np.exp(exponent)), sizes)
        model = train._replaced(numerator=tuple(cores))
        return model if basis is None else trial.compressed(model, basis)

    low, high = np.log(max(search.epsilon, search.error / _SMALL / len(values))), 0.0
    while high - low > 1 / 4:
        middle = (low + high) / 2
        low, high = (middle, high) if is_enough(at(middle)) else (low, middle)
    return at(low), at(high)


def _candidate(best: Candidate, model: Model) -> Candidate:
    """It shares the errors of the best model between the samples."""
    return best._replace(
        model=model, weights="tensor-train", between=lambda _: best.between(best.model)
    )


def down_to_tol(search: Search) -> None:
    best, samples = search.best, search.samples
    if not (best and search.options.tol and search.is_done):
        return
    if best.model.size < _SMALL * len(best.model.nodes) or not (train := as_train(search)):
        return
    probes, room = make_table(search).probes, search.target - search.error / 2
    expected = trial.values_at(best.model, probes)

    def is_close(model: Model) -> bool:
        return samples.errors(trial.values_at(model, probes), expected, probes).max() <= room

    # The probes may miss the worst point, which the search then finds.
    for _ in range(4):
        room /= 2
        model = _rounded(search, train, is_close)[0]
        is_smaller = model.size <= best.model.size * 3 / 4
        if not is_smaller or search.submit(_candidate(best, model)) <= search.target:
            return


def down_to_size(search: Search, most: int) -> Candidate | None:
    """The best model, if it has at most so many numbers, or can be rounded to them."""
    if (best := search.best) and best.model.size > most and (train := as_train(search)):
        best = _candidate(best, _rounded(search, train, lambda model: model.size > most)[1])
    return best if best and best.model.size <= most else None

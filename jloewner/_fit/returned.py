"""A model as `fit` would return it: symmetric, with few outputs, and in the caller's precision.

Errors are estimated in this form, so that the report holds for what the user gets.
"""

from typing import Any

import numpy as np
from jaxtyping import Inexact

from .._kernels.arrays import mixed, or_one
from .._models import trial
from .._models.base import Model
from .._models.compressed import CompressedModel
from .._models.forms import TensorTrainModel
from .._models.renode import conjugate_symmetric
from .goal import Goal

# With fewer outputs, a basis saves too little to pay for its own product.
LEAST_COMPRESSED = 48
# The mixtures of the rows that a basis is found from.
_MOST_MIXTURES = 512


def as_returned(model: Model, goal: Goal) -> Model:
    options = goal.options
    if trial.is_on_host(model):
        if options.conjugate:
            model = _symmetric(model)
        if options.is_by_peak and not (options.stable or options.mesh):
            model = _compressed(model, goal)
    return trial.rounded(model, options.precision)


def _symmetric(model: Model) -> Model:
    if isinstance(model, CompressedModel):
        return model._replaced(inner=conjugate_symmetric(model.inner))
    return conjugate_symmetric(model)


def _compressed(model: Any, goal: Goal) -> Model:
    """Many outputs as combinations of a few, if under half of them will do."""
    if isinstance(model, CompressedModel):
        return model
    if isinstance(model, TensorTrainModel):
        return _compressed_train(model, goal)
    basis = output_basis(model.values.reshape(-1, model.values.shape[-1]), goal)
    if basis is None:
        return model
    inner = trial.dense(model.nodes, model.weights, model.values @ basis.conj().T)
    return trial.compressed(inner, basis)


def _compressed_train(model: Any, goal: Goal) -> Model:
    *cores, last = model.numerator
    values = last / or_one(np.abs(model.denominator[-1]).max(axis=0))
    basis = output_basis(values.reshape(-1, last.shape[-1]), goal)
    if basis is None:
        return model
    numerator = (*cores, last @ basis.conj().T)
    inner = model._replaced(numerator=numerator, _output_shape=(len(basis),))
    return trial.compressed(inner, basis)


def output_basis(rows: Inexact[np.ndarray, "m outputs"], goal: Goal) -> np.ndarray | None:
    """Orthonormal rows that span these to well within the target; None if that saves little."""
    outputs = rows.shape[1]
    if outputs < LEAST_COMPRESSED or not np.isfinite(rows).all():
        return None
    directions = principal_directions(rows, goal)
    return directions if 2 * len(directions) <= outputs else None


def principal_directions(rows: Inexact[np.ndarray, "m outputs"], goal: Goal) -> np.ndarray:
    """Orthonormal rows, of falling importance, that span these to well within the target."""
    if goal.options.conjugate:
        # Only a real basis keeps the conjugate symmetry.
        rows = np.concatenate([np.real(rows), np.imag(rows)])
    # Their mixtures have about the length of one row.
    sketch = mixed(rows.T, min(rows.shape[1], _MOST_MIXTURES)).T
    _, singular, right = np.linalg.svd(sketch, full_matrices=False)
    least = goal.target / 4 * np.abs(rows).max() * len(sketch) / len(rows)
    rank = max(1, np.count_nonzero(singular > least))
    return right[:rank]

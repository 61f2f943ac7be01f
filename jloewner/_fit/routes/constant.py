"""The last resort, if no model is closer to the samples than their mean is."""

import numpy as np
from jaxtyping import Inexact

from ..._data.samples.base import Samples, distance
from ..._kernels.arrays import rms
from ..._models import trial
from ..._models.base import Model
from ..._models.trial import Columns
from ..goal import Goal, Proposals
from ..proposals import Candidate

# A constant of more variables is a train, as their other models are.
_MOST_DENSE_VARIABLES = 4


def constant(samples: Samples, goal: Goal) -> Proposals[None]:
    points, values = samples.at_hand()
    mean = np.nanmean(values, axis=0)
    errors = samples.errors(mean[None], values, points)
    best = goal.best
    held_out = None
    if best and best.held_out:
        # A row that is left out of the mean moves it away by its share.
        growth = len(values) / (len(values) - 1)
        misses = growth * distance(mean[None], values) * samples.weights(points, values)
        held_out = best.held_out._replace(
            errors=growth * errors[: len(best.held_out.errors)],
            squares=(misses**2).mean(axis=1),
            in_box=growth * errors.max(),
        )
    elif best and rms(samples.errors_of(best.model, points, values)) < rms(errors):
        return
    is_train = len(points) > _MOST_DENSE_VARIABLES or goal.options.weights == "tensor-train"
    model = _model(points, mean, is_train)
    yield Candidate(
        model,
        "constant",
        "separable",
        between=errors.max() / 2,
        is_pole_free=True,
        held_out=held_out,
    )


def _model(points: Columns, mean: Inexact[np.ndarray, " outputs"], is_train: bool) -> Model:
    # A real node is its own conjugate.
    nodes = [np.real(x[:1]).astype(x.dtype) for x in points]
    if is_train:
        ones = [np.ones((1, 1, 1))] * len(nodes)
        return trial.train(nodes, ones, [*ones[1:], mean[None, None]])
    shape = (1,) * len(nodes)
    return trial.dense(nodes, np.ones(shape), mean.reshape(*shape, -1))

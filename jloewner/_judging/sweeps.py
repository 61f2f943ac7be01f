"""The samples as frequency responses, for the methods that make stable models."""

import numpy as np
from jaxtyping import Float, Int

from .._kernels.placement import CHUNK_NUMBERS
from .._models import trial
from .._models.base import Model
from .._samples.axes import Indices
from .._samples.base import Samples
from .._samples.records import Rows, Where
from .._systems.line import dense_lines
from .._systems.roots import host_roots
from .._weights.moving_poles import Sweeps
from .._weights.vector_fitting import Responses
from .goal import Goal

# Parameter values at which a model's poles are checked once it is rounded.
_CHECKED_LINES = 16


def upper_places(samples: Samples) -> Indices:
    """The places of the frequencies from 0 up. The others are their mirror images."""
    heights = np.imag(samples.axes[0].points)
    order = np.argsort(heights)
    return order[heights[order] >= 0]


def top_frequency(samples: Samples) -> float:
    return float(np.abs(samples.axes[0].points).max())


def parameter_box(samples: Samples) -> Float[np.ndarray, "parameters 2"]:
    ends = [[np.real(axis.points).min(), np.real(axis.points).max()] for axis in samples.axes[1:]]
    return np.array(ends).reshape(-1, 2)


def affordable_lines(samples: Samples, most: int) -> int:
    length = len(upper_places(samples))
    room = min(samples.affordable / 4, CHUNK_NUMBERS / samples.outputs)
    return int(np.clip(room // length, 1, most))


def weights_at(samples: Samples, where: Where, values: np.ndarray) -> np.ndarray:
    """What an error of one peak counts for at each of these samples, shaped like `values`."""
    points = [x.ravel() for x in np.broadcast_arrays(*samples.coordinates(where))]
    flat = values.reshape(-1, samples.outputs)
    sizes = np.broadcast_to(samples.sizes(Rows(points, flat)), flat.shape)
    return (samples.peak / sizes).reshape(values.shape)


def sweeps_through(samples: Samples, anchors: Int[np.ndarray, "lines n"], goal: Goal) -> Sweeps:
    """Each output over its peak, with one weight for all. A missing sample has next to none."""
    places = upper_places(samples)
    where = samples.along(0, anchors, places)
    values = samples.at(where)
    weights = np.exp(np.log(weights_at(samples, where, values)).mean(axis=-1))
    weights = weights * np.where(np.isnan(samples.observed(where)[..., 0]), goal.epsilon, 1)
    low, high = parameter_box(samples).T
    given = [np.real(x[:, 0]) for x in samples.coordinates(where)[1:]]
    given = np.reshape(given, (len(low), len(anchors))).T
    parameters = (2 * given - low - high) / np.where(high > low, high - low, 1)
    points = samples.axes[0].points[places] / top_frequency(samples)
    return Sweeps(points, parameters, values / samples.peak, weights, goal.epsilon)


def as_columns(sweeps: Sweeps) -> Responses:
    """All lines and outputs side by side."""
    values = sweeps.values.swapaxes(0, 1).reshape(len(sweeps.points), -1)
    return Responses(sweeps.points, values, np.median(sweeps.weights, axis=0), sweeps.epsilon)


def stays_stable(model: Model, samples: Samples, goal: Goal) -> bool:
    """Whether rounding to the precision of the result has left the poles finite and stable."""
    whole = trial.rounded(model, goal.precision).to_dense()
    nodes = [axis.astype(np.result_type(axis, float)) for axis in trial.nodes_of(whole)]
    low, high = parameter_box(samples).T
    shares = np.random.default_rng(0).uniform(-0.3, 1.3, (_CHECKED_LINES, len(low))).clip(0, 1)
    weights = np.asarray(whole.weights).astype(complex)
    others = list((low + (high - low) * shares).T)
    lines = dense_lines(nodes, weights, np.zeros((*weights.shape, 1)), 0, others)
    poles, _ = host_roots(nodes[0], lines.weights.reshape(-1, len(nodes[0])))
    return bool((np.real(poles) < 0).all() and np.isfinite(whole.values).all())

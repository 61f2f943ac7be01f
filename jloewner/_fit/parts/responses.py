"""A grid's samples as frequency responses, and the checks that every stable model must pass."""

import math
from typing import Any

import numpy as np
from jaxtyping import Int

from ..._data.samples.grid import Grid
from ..._kernels.arrays import or_one, rms
from ..._kernels.placement import CHUNK_NUMBERS, doubled
from ..._models import trial
from ..._models.base import Model
from ..._solvers.moving_poles import Sweeps
from ..._solvers.stable import Responses
from ..._systems.enforcement import MOST_NODES, Scattering, made_passive
from ..._systems.line import dense_lines
from ..._systems.roots import host_roots
from ..goal import Goal
from ..returned import as_returned

Anchors = Int[np.ndarray, "lines n"]
# The largest error over the RMS one: resonances concentrate it in few samples.
PEAK_TO_RMS = 20
# The parameter values at which the poles of a rounded model are checked.
_STABILITY_CHECKS = 16


class FrequencyLines:
    """The fibres of the first variable, at the frequencies from 0 up.

    Attributes:
        places: those frequencies on the first axis, in order. `top` is the highest.
        box: each parameter's lowest and highest value.
        most: how many lines the budget and the memory have room for.
    """

    def __init__(self, grid: Grid, epsilon: float) -> None:
        self.grid = grid
        self.epsilon = epsilon
        points = grid.axes[0].points
        order = np.argsort(points.imag)
        self.places = order[points.imag[order] >= 0]
        self.top = np.abs(points).max()
        ends = [[axis.points.real.min(), axis.points.real.max()] for axis in grid.axes[1:]]
        self.box = np.reshape(ends, (-1, 2))
        room = min(grid.affordable / 4, CHUNK_NUMBERS / grid.outputs)
        self.most = max(1, int(room // len(self.places)))

    def where(self, anchors: Anchors) -> list[np.ndarray]:
        """Index arrays of shape `(lines, frequencies)`."""
        shape = len(anchors), len(self.places)
        return [np.broadcast_to(i, shape) for i in (self.places, *anchors.T[1:, :, None])]

    def sweeps(self, anchors: Anchors) -> Sweeps:
        """Each output over its peak, with one weight for all. A missing sample has next to none."""
        grid = self.grid
        where = self.where(anchors)
        values = grid.at(where)
        points = grid.coordinates(where)
        weights = np.exp(np.log(grid.weights(points, values) * grid.peak).mean(axis=-1))
        weights = weights * np.where(np.isnan(grid.observed(where)[..., 0]), self.epsilon, 1)
        low, high = self.box.T
        parameters = (2 * np.real(points)[1:, :, 0].T - low - high) / or_one(high - low)
        frequencies = points[0][0] / self.top
        return Sweeps(frequencies, parameters, values / grid.peak, weights, self.epsilon)

    def responses(self, anchors: Anchors) -> Responses:
        """The lines side by side, as columns."""
        sweeps = self.sweeps(anchors)
        columns = np.hstack(list(sweeps.values))
        return Responses(sweeps.points, columns, np.median(sweeps.weights, axis=0), self.epsilon)


def still_stable(lines: FrequencyLines, model: Model, goal: Goal) -> Model | None:
    """The model as it would be returned; None if rounding has cost it its stability."""
    returned: Any = as_returned(model, goal)
    nodes = [doubled(own) for own in returned.nodes]
    weights = doubled(returned.weights)
    # Two in five coordinates lie at an end of their range.
    draws = np.random.default_rng(0).uniform(-1, 4, (_STABILITY_CHECKS, len(lines.box)))
    parameters = list((lines.box[:, 0] + np.ptp(lines.box, axis=1) * (draws.clip(0, 3) / 3)).T)
    rows = dense_lines(nodes, weights, weights[..., None], 0, parameters).weights
    rows = rows.reshape(-1, len(nodes[0]))
    poles = host_roots(nodes[0], rows, rows != 0)
    return returned if (np.real(poles) < 0).all() else None


def passive_if_asked(lines: FrequencyLines, model: Any, goal: Goal) -> Model:
    """With the same poles, and the least change at the samples."""
    if not goal.options.passive:
        return model
    grid = lines.grid
    nodes = [doubled(own) for own in model.nodes]
    weights = doubled(model.weights) + 0j
    if weights.size > MOST_NODES:
        raise ValueError(
            f"`passive=True` takes a model of at most {MOST_NODES:,} nodes, but the stable fit has "
            f"degrees {model.degrees}. Set `max_degrees`, or a `tol`."
        )
    error = rms(grid.errors_of(model, *grid.at_hand()))
    anchors = grid.anchors(0, max(1, 8 * CHUNK_NUMBERS // weights.size // len(lines.places)))
    points = [x.ravel() for x in grid.coordinates(lines.where(anchors))]
    # The fit stands in for the samples, of which a function has given only some.
    costs = grid.weights(points, trial.values_at(model, points)) / grid.scale
    ports = math.isqrt(grid.outputs)
    values = (doubled(model.values) * grid.scale).reshape(*weights.shape, ports, ports)
    given = Scattering(nodes, weights, values)
    values = made_passive(given, lines.box, points, costs, error=error, epsilon=goal.epsilon)
    return trial.dense(nodes, weights, values.reshape(*weights.shape, -1) / grid.scale)

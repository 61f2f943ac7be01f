"""Doubt about a model that is too large to be fitted again: a few fibres are, each on its own."""

import numpy as np

from .._kernels.arrays import middle
from .._kernels.neighbours import chordal
from .._models.base import Model
from .._models.trial import nodes_of, values_along
from .._samples.axes import EDGE_POINTS
from .._samples.base import Samples
from .._weights.greedy import shared_weights
from .._weights.least_squares import mixed_outputs
from .._weights.nodes import moved_off
from .degrees import fibre_count
from .diagnosis import Diagnosis
from .errors import Errors, measured

# Cells of one variable in which the two are compared, besides the outer ones.
_MOST_CELLS = 128


def fibre_error(model: Model, samples: Samples, diagnosis: Diagnosis) -> Errors:
    """The worst over the variables that are not certainly rational."""
    errors = Errors()
    for at, nodes in enumerate(nodes_of(model)):
        is_affordable = fibre_count(samples) * samples.shape[at] <= samples.affordable
        if is_affordable and samples.shape[at] >= 5 and not diagnosis.is_certain[at]:
            errors = errors.worse(_along(model, samples, at, nodes))
    return errors


def _along(model: Model, samples: Samples, at: int, points: np.ndarray) -> Errors:
    """The distance from fits of the same degree, without the sample beside either end."""
    axis = samples.axes[at]
    dropped = axis.with_partners(np.array([1, axis.size - 2]))
    nodes = moved_off(axis, np.unique(axis.nearest(points)), dropped)
    left = axis.others(np.append(nodes, dropped))
    if len(left) < len(nodes) - 1:
        return Errors()
    probes = axis.probes((0.5,), _MOST_CELLS)
    anchors = samples.random_anchors(at, fibre_count(samples))
    own = values_along(model, at, samples.coordinates(list(anchors.T)), probes)
    own = own.reshape(len(probes), len(anchors), -1).swapaxes(0, 1) / samples.peak
    fibres = samples.at(where := samples.along(at, anchors))
    emphasis = samples.peak / samples.sizes_at(where, fibres).max(axis=1)
    found = []
    for fibre, values, counts in zip(fibres / samples.peak, own, emphasis, strict=True):
        again = shared_weights(axis, mixed_outputs(fibre), nodes, left).predict(axis, fibre, probes)
        gaps = chordal(values, again) * counts
        found.append((gaps.max(), measured(gaps[EDGE_POINTS:]).rms))
    # A lone fibre's fit may stray by itself.
    return Errors(*middle(np.array(found))[0].tolist()).eased()

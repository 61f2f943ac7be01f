"""From a sweep's cores to the smallest tensor train that the checks allow."""

import math
from collections.abc import Sequence

import numpy as np

from .._kernels.contraction import outer_product
from .._kernels.neighbours import chordal
from .._kernels.rounding import roundings, sort_train
from .._kernels.train import Core, expand_train
from .._models import trial
from .._models.base import Model
from .._models.forms import TensorTrainModel
from .._models.trial_train import ranks_of
from .._samples.base import Samples
from .._samples.records import Rows
from .._samples.streams import Stream, random_stream
from .._weights.tensor_train import Variable
from .goal import Goal
from .judge import error_at_checks

# Checks enough to show that a draft is far from the goal.
_GLIMPSE = 32


def smallest_train(
    samples: Samples,
    goal: Goal,
    variables: Sequence[Variable],
    cores: Sequence[Core],
    rational: bool,
    may_be_dense: bool = False,
    is_draft: bool = False,
) -> Model:
    """Split the channels into two trains, and round them as far as validation allows.

    A draft only guides the next sweep, so it stays whole unless it is near the goal.
    """
    *shared, last = cores
    order = [variable.axis for variable in variables]
    rules = [variable.rule for variable in sorted(variables, key=lambda variable: variable.axis)]
    above = [*shared, last[..., int(rational) :]]
    below = [*shared, last[..., :1]] if rational else [np.ones((1, c.shape[1], 1)) for c in cores]
    if order != sorted(order):
        below, above = (sort_train(train, order, 1e-14) for train in (below, above))

    def as_model(*trains: Sequence[Core]) -> TensorTrainModel:
        weighted = ([c * r.weights[:, None] for c, r in zip(t, rules, strict=True)] for t in trains)
        return trial.train([rule.nodes for rule in rules], *_balanced(*weighted))

    best = as_model(below, above)
    if is_draft and error_at_checks(best, samples, _GLIMPSE).largest > 100 * goal.error:
        return best
    cuts = roundings(below) if rational else lambda _: below, roundings(above)
    probes = _probes(samples)
    whole = trial.values_at(best, probes)
    sizes = samples.sizes(Rows(probes, whole))
    # A cut may add little to the goal, or to the error that the train has anyway.
    enough = max(error_at_checks(best, samples).largest, goal.error) / 8
    turned, (loose, tight), least = as_model(*(cut(0) for cut in cuts)), (2, 34), None
    while tight - loose > 1:
        digits = (loose + tight) // 2
        trains = [cut(10.0 ** -(digits / 2)) for cut in cuts]
        ranks = ranks_of(*trains[::-1])
        gaps = chordal(trial.cut_values(turned, ranks, probes) / samples.peak, whole / samples.peak)
        if (gaps * samples.peak / sizes).max() <= enough:
            least, tight = trains, digits
        else:
            loose = digits
    best = as_model(*least) if least else best
    if may_be_dense and math.prod(rule.size for rule in rules) * (samples.outputs + 1) < best.size:
        weights = outer_product([rule.weights for rule in rules])
        return trial.dense([rule.nodes for rule in rules], weights, expand_train(above))
    return best


def _probes(samples: Samples) -> trial.Points:
    """One chunk of points: checks, and where a cut costs most, as at corners and extreme values."""
    generator, probes = random_stream(samples.seed, Stream.PROBES), []
    lean = np.linspace(-0.2, 1.2, 256)
    rare = np.concatenate([samples.hard_points[-14:], samples.extremes])
    for axis, checks, own in zip(samples.axes, samples.checks.points, rare.T, strict=True):
        corners = axis.points[np.where(generator.random(len(lean)) < lean, -1, 0)]
        diagonal = axis.points[np.linspace(0, axis.size - 1, 16).astype(int)]
        probes.append(
            np.concatenate([checks[: 240 - len(own)], axis.points[own], corners, diagonal])
        )
    return probes


def _balanced(below: Sequence[Core], above: Sequence[Core]) -> tuple[list[Core], list[Core]]:
    """Denominator cores of size 1, and the numerator's all alike, so that none overflows."""
    sizes, heights = (np.array([np.abs(c).max() or 1 for c in train]) for train in (below, above))
    heights = heights / np.exp(np.log(heights / sizes).mean())
    return list(map(np.divide, below, sizes)), list(map(np.divide, above, heights))

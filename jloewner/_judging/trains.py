"""From a sweep's cores to the smallest tensor train that the checks allow."""

from collections.abc import Sequence

import numpy as np

from .._kernels.rounding import round_train, sort_train
from .._kernels.train import Core
from .._models import trial
from .._models.base import Model
from .._samples.base import Samples
from .._weights.tensor_train import Variable
from .goal import Goal
from .judge import error_at_checks


def smallest_train(
    samples: Samples,
    goal: Goal,
    variables: Sequence[Variable],
    cores: Sequence[Core],
    rational: bool,
) -> Model:
    """Split the channels into two trains, and round them as far as validation allows."""
    *shared, last = cores
    order = [variable.axis for variable in variables]
    rules = [variable.rule for variable in sorted(variables, key=lambda variable: variable.axis)]
    above = [*shared, last[..., int(rational) :]]
    below = [*shared, last[..., :1]] if rational else [np.ones((1, c.shape[1], 1)) for c in cores]
    if order != sorted(order):
        below, above = (sort_train(train, order, 1e-14) for train in (below, above))

    def rounded_to(tol: float) -> Model:
        trains = []
        for train in (below, above):
            train = round_train(train, tol) if tol and (rational or train is above) else train
            trains.append([c * r.weights[:, None] for c, r in zip(train, rules, strict=True)])
        return trial.train([rule.nodes for rule in rules], *_balanced(*trains))

    best = rounded_to(0)
    # The checks miss the corners, where a cut costs most: it may use little of the goal.
    enough = max(2 * error_at_checks(best, samples).largest, goal.error / 10)
    loose, tight = 1, 16
    while tight - loose > 1:
        digits = (loose + tight) // 2
        if error_at_checks(model := rounded_to(10.0**-digits), samples).largest <= enough:
            best, tight = model, digits
        else:
            loose = digits
    return best


def _balanced(below: Sequence[Core], above: Sequence[Core]) -> tuple[list[Core], list[Core]]:
    """Spread the numerator's size evenly over its cores, so that no one of them overflows."""
    ratios = [(np.abs(a).max() or 1) / np.abs(b).max() for a, b in zip(above, below, strict=True)]
    factors = np.exp(np.log(ratios).mean()) / np.array(ratios)
    return list(below), [core * factor for core, factor in zip(above, factors, strict=True)]

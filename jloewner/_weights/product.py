"""The dense model that one rule per variable makes of the samples."""

import math
from collections.abc import Sequence

import numpy as np

from .._kernels.contraction import outer_product
from .._kernels.memory import require_memory
from .._kernels.placement import CHUNK_NUMBERS
from .._models import trial
from .._models.base import Model
from .._samples.axes import spread
from .._samples.base import Samples
from .rule import Rule


def require_room(count: int, samples: Samples) -> None:
    require_memory(
        count * (3 * samples.outputs + 4) * 16,
        f"A dense model of {count:,} weights",
        'Use `weights="tensor-train"`, or lower `max_degrees`.',
        on_host=True,
    )


def product_model(samples: Samples, rules: Sequence[Rule]) -> Model:
    require_room(math.prod(rule.size for rule in rules), samples)
    rules = _affordable(samples, rules)
    values = samples.block([rule.places for rule in rules])
    for at, (axis, rule) in enumerate(zip(samples.axes, rules, strict=True)):
        if len(rule.places) != rule.size:
            fibres = np.moveaxis(values, at, 0)
            at_nodes = rule.node_values(axis, fibres.reshape(len(fibres), -1))
            values = np.moveaxis(at_nodes.reshape(-1, *fibres.shape[1:]), 0, at)
    weights = outer_product([rule.weights / np.abs(rule.weights).max() for rule in rules])
    return trial.dense([rule.nodes for rule in rules], weights, values)


def _affordable(samples: Samples, rules: Sequence[Rule]) -> list[Rule]:
    """Smoothing rules keep their nodes, and as many of their other places as fit."""
    most = min(samples.affordable, 2 * CHUNK_NUMBERS // samples.outputs)
    thinned, share = list(rules), 1.0
    while math.prod(len(rule.places) for rule in thinned) > most and share > 1e-4:
        share *= 0.8
        for at, (axis, rule) in enumerate(zip(samples.axes, rules, strict=True)):
            if len(rule.places) > rule.size:
                others = spread(axis.size, int(axis.size * share))
                thinned[at] = rule._replace(places=np.union1d(axis.nearest(rule.nodes), others))
    return thinned

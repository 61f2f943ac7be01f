"""One variable's nodes and weights, shared by many fibres: set-valued AAA."""

from collections.abc import Iterator

import numpy as np

from .._kernels.loewner import loewner_rows
from .._kernels.placement import WORK
from .._kernels.triangular import near_null_vectors, triangular_factor
from .._samples.axes import Axis, Indices
from .rule import Fibres, Rule

# How much worse a residual is worth taking, to be rid of a pole between two nodes.
_PRICE_OF_A_POLE = 300


def shared_weights(axis: Axis, fibres: Fibres, nodes: Indices, left: Indices) -> Rule:
    """A least-squares null vector of all the fibres' Loewner matrices, stacked.

    Real weights that fail to alternate in sign have a pole between two nodes. A slightly worse
    vector that does alternate is taken in their place.
    """
    cauchy = 1 / (axis.points[left][None, :] - axis.points[nodes][:, None])
    # Rows count by the samples' spacing, so that an axis of many decades is fitted all along.
    spacing = axis.spacing()[left] * axis.emphasis[left]
    matrix = loewner_rows(fibres[left], fibres[nodes], cauchy * spacing)
    factor = triangular_factor(matrix)
    best, least = None, np.inf
    for weights in near_null_vectors(factor, [(-1.0) ** np.arange(len(nodes))]):
        misses = (matrix @ weights).reshape(len(left), -1) / (weights @ cauchy * spacing)[:, None]
        residual = np.fmin(np.abs(misses * axis.emphasis[left, None]).max(), np.inf) + 1e-16
        products = weights[1:] * weights[:-1]
        is_sound = bool((products != 0).all() if np.iscomplexobj(weights) else (products < 0).all())
        score = residual * (1 if is_sound else _PRICE_OF_A_POLE)
        if best is None or score < least:
            best, least = weights, score
        if is_sound or residual > least:
            break
    return Rule(axis.points[nodes], np.asarray(best), nodes)


def greedy_rules(axis: Axis, fibres: Fibres, most: int) -> Iterator[tuple[Rule, float]]:
    """Rules with ever more nodes, each placed at the worst sample, and their residuals."""
    is_node = np.zeros(axis.size, bool)
    errors = np.linalg.norm(fibres - fibres.mean(axis=0), axis=1)
    best, best_count, exact = np.inf, 0, 0
    while True:
        # Large rules grow by a share, so that all steps together cost a few times the last.
        for _ in range(1 + np.count_nonzero(is_node) // 24):
            worst = int(np.where(is_node, -1, errors).argmax())
            is_node[worst] = True
            is_node[axis.partner[worst]] |= is_node.sum() < most
            errors[max(0, worst - 2) : worst + 3] = 0
        nodes, left = np.flatnonzero(is_node), np.flatnonzero(~is_node)
        if len(nodes) > most or len(left) * fibres.shape[1] < max(1, len(nodes) - 1):
            return
        rule = shared_weights(axis, fibres, nodes, left)
        errors = np.linalg.norm(rule.predict(axis, fibres, axis.points) - fibres, axis=1)
        errors = np.fmin(errors * axis.emphasis, 1e300)
        yield rule, float(errors.max())
        if errors.max() < best / 2:
            best, best_count = errors.max(), len(nodes)
        # Oscillating data converge late, so only a small residual counts as a plateau.
        is_dear = (fibres.size + 16 * len(nodes)) * len(nodes) ** 2 > WORK / (
            2 if best < 0.1 else 8
        )
        exact += errors.max() < 64 * np.finfo(float).eps
        if is_dear or exact > 4 or (best < 1e-2 and len(nodes) > 2 * best_count + 12):
            return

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
# A residual up to the first is rounding. Up to the second, it may be rounding that was magnified.
_EXACT, _MOST_MAGNIFIED = 2.0**-46, 1e-10


def shared_weights(axis: Axis, fibres: Fibres, nodes: Indices, left: Indices) -> Rule:
    """A least-squares null vector of all the fibres' Loewner matrices, stacked."""
    return solved_rule(axis, axis.spacing() * axis.emphasis, fibres, nodes, left)[0]


def solved_rule(
    axis: Axis, counts: np.ndarray, fibres: Fibres, nodes: Indices, left: Indices
) -> tuple[Rule, np.ndarray]:
    """The rule, and its errors at the `left` points.

    Rows count by the samples' spacing, so that an axis of many decades is fitted all along.
    Real weights that fail to alternate in sign have a pole between two nodes. A slightly worse
    vector that does alternate is taken in their place. Alternating weights also magnify least.
    """
    points, emphasis = axis.points[nodes], axis.emphasis[left]
    cauchy = counts[left] / (axis.points[left] - points[:, None])
    matrix = loewner_rows(fibres[left], fibres[nodes], cauchy)
    signs, trials = np.ones(len(nodes)), []
    signs[1::2] = -1
    for weights in near_null_vectors(triangular_factor(matrix), [signs]):
        misses = np.abs(matrix @ weights).reshape(len(left), -1)
        misses *= (emphasis / np.abs(weights @ cauchy))[:, None]
        residual = min(np.inf, misses.max()) + 1e-16
        products = weights[1:] * weights[:-1]
        is_sound = (products != 0 if weights.dtype.kind == "c" else products < 0).all()
        trials.append(
            (residual * (1 if is_sound else _PRICE_OF_A_POLE), len(trials), weights, misses)
        )
        is_final = is_sound and not _EXACT < residual < _MOST_MAGNIFIED
        if is_final or residual > min(trials)[0]:
            break
    *_, weights, misses = min(trials)
    return Rule(points, weights, nodes), np.fmin(np.sqrt(np.vecdot(misses, misses)), 1e300)


def greedy_rules(axis: Axis, fibres: Fibres, most: int) -> Iterator[tuple[Rule, float]]:
    """Rules with ever more nodes, each placed at the worst sample, and their residuals."""
    is_node, counts = np.zeros(axis.size, bool), axis.spacing() * axis.emphasis
    errors = np.linalg.norm(fibres - fibres.mean(axis=0), axis=1)
    best, best_count, exact, stride = np.inf, 0, 0, 1
    while True:
        for _ in range(stride):
            worst = int(np.where(is_node, -1, errors).argmax())
            is_node[worst] = True
            is_node[axis.partner[worst]] |= np.count_nonzero(is_node) < most
            errors[max(0, worst - 2) : worst + 3] = 0
        (nodes,), (left,) = is_node.nonzero(), (~is_node).nonzero()
        if len(nodes) > most or len(left) * fibres.shape[1] < max(1, len(nodes) - 1):
            return
        rule, errors[left] = solved_rule(axis, counts, fibres, nodes, left)
        yield rule, (residual := float(errors[left].max()))
        # Large rules grow by a share, so that all steps together cost a few times the last.
        stride = 1 + len(nodes) // 24
        if residual < best / 2:
            best, best_count = residual, len(nodes)
        # Oscillating data converge late, so only a small residual counts as a plateau.
        is_dear = (fibres.size + 16 * len(nodes)) * len(nodes) ** 2 > WORK / (
            2 if best < 0.1 else 8
        )
        exact += residual < _EXACT
        # Within a few digits of rounding, eight steps that gain nothing are enough.
        patience = 8 * stride if best < 1e-13 else best_count + 12
        if is_dear or exact > 4 or (best < 1e-2 and len(nodes) > best_count + patience):
            return

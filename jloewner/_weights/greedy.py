"""One variable's nodes and weights, shared by many fibres: set-valued AAA."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._kernels.basis import cardinal_basis
from .._kernels.loewner import loewner_rows
from .._kernels.null_vector import triangular_factor
from .._samples.axes import Axis, Indices
from .least_squares import near_null_vectors

Fibres = Inexact[np.ndarray, "m fibres"]

# Beyond this many nodes, each step adds several, so the cost stays near that of the last one.
_NODES_PER_EXTRA = 32
_PRICE_OF_A_POLE = 300


class Rule(NamedTuple):
    """Nodes, as indices into an axis, and their weights."""

    nodes: Indices
    weights: Inexact[np.ndarray, " k"]

    def cardinal(self, axis: Axis, points: np.ndarray) -> Inexact[np.ndarray, "k m"]:
        return cardinal_basis(points, axis.points[self.nodes], self.weights)


def shared_weights(axis: Axis, fibres: Fibres, nodes: Indices, left: Indices) -> Rule:
    """A least-squares null vector of all the fibres' Loewner matrices, stacked.

    Real weights that fail to alternate in sign have a pole between two nodes. A slightly worse
    vector that does alternate is taken in their place.
    """
    cauchy = 1 / (axis.points[left][None, :] - axis.points[nodes][:, None])
    # Rows count by the samples' spacing, so that an axis of many decades is fitted all along.
    spacing = np.abs(np.gradient(axis.points))[left]
    matrix = loewner_rows(fibres[left], fibres[nodes], cauchy * spacing)
    factor = triangular_factor(np.concatenate([matrix, np.zeros((1, len(nodes)))]))
    best, least = None, np.inf
    for weights in near_null_vectors(factor, [(-1.0) ** np.arange(len(nodes))]):
        misses = (matrix @ weights).reshape(len(left), -1) / (weights @ cauchy * spacing)[:, None]
        residual = np.nan_to_num(np.abs(misses).max(), nan=np.inf) + 1e-16
        products = weights[1:] * weights[:-1]
        is_sound = bool((products != 0).all() if np.iscomplexobj(weights) else (products < 0).all())
        score = residual * (1 if is_sound else _PRICE_OF_A_POLE)
        if best is None or score < least:
            best, least = weights, score
        if is_sound or residual > least:
            break
    return Rule(nodes, np.asarray(best))


def greedy_rules(axis: Axis, fibres: Fibres, most: int) -> Iterator[tuple[Rule, float]]:
    """Rules with ever more nodes, each placed at the worst sample, and their residuals."""
    is_node = np.zeros(axis.size, bool)
    errors = np.linalg.norm(fibres - fibres.mean(axis=0), axis=1)
    best, best_count = np.inf, 0
    while True:
        for _ in range(1 + is_node.sum() // _NODES_PER_EXTRA):
            worst = int(np.where(is_node, -1, errors).argmax())
            is_node[worst] = True
            is_node[axis.partner[worst]] |= is_node.sum() < most
            errors[max(0, worst - 2) : worst + 3] = 0
        nodes, left = np.flatnonzero(is_node), np.flatnonzero(~is_node)
        if len(nodes) > most or len(left) * fibres.shape[1] < max(1, len(nodes) - 1):
            return
        rule = shared_weights(axis, fibres, nodes, left)
        errors = np.linalg.norm(rule.cardinal(axis, axis.points).T @ fibres[nodes] - fibres, axis=1)
        errors = np.where(np.isfinite(errors), errors, 1e300)
        yield rule, float(errors.max())
        if errors.max() < best / 2:
            best, best_count = errors.max(), len(nodes)
        # Oscillating data converge late, so only a small residual counts as a plateau.
        if best < 1e-2 and len(nodes) > 2 * best_count + 12:
            return

"""One variable's nodes and weights, shared by many fibres: set-valued AAA."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._kernels.basis import cardinal_basis
from .._kernels.loewner import loewner_rows
from .._kernels.null_vector import unit_column_null_vector
from .._samples.axes import Axis, Indices

Fibres = Inexact[np.ndarray, "m fibres"]

# Beyond this many nodes, each step adds several, so the cost stays near that of the last one.
_NODES_PER_EXTRA = 32


class Rule(NamedTuple):
    """Nodes, as indices into an axis, and their weights."""

    nodes: Indices
    weights: Inexact[np.ndarray, " k"]

    def cardinal(self, axis: Axis, points: np.ndarray) -> Inexact[np.ndarray, "k m"]:
        return cardinal_basis(points, axis.points[self.nodes], self.weights)


def shared_weights(axis: Axis, fibres: Fibres, nodes: Indices, left: Indices) -> Rule:
    """The least-squares null vector of all the fibres' Loewner matrices, stacked."""
    cauchy = 1 / (axis.points[left][None, :] - axis.points[nodes][:, None])
    # Rows count by the samples' spacing, so that an axis of many decades is fitted all along.
    spacing = np.abs(np.gradient(axis.points))[left]
    matrix = loewner_rows(fibres[left], fibres[nodes], cauchy * spacing)
    return Rule(nodes, unit_column_null_vector(matrix))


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
        if best < 1e-2 and len(nodes) > best_count + max(12, best_count // 2):
            return

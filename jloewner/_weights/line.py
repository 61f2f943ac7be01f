"""Solving for the weights of one long line, on nodes that move."""

from typing import NamedTuple

import numpy as np

from .._samples.axes import Axis, Indices
from .greedy import solved_rule
from .rule import Fibres, Rule

# Equations from each node to the next. More would only add up the rounding of their factorisation.
_EQUATIONS = 8


class Solved(NamedTuple):
    """A rule, its largest error at the samples, and the place of that."""

    rule: Rule
    residual: float
    worst: int


def most_line_nodes(axis: Axis) -> int:
    """Four samples stay to spare, lest a match be luck: an even function's count only by pairs."""
    return (axis.size - 3) // 2


def solved_line(axis: Axis, fibres: Fibres, nodes: Indices) -> Solved:
    """Of many samples the equations take a share, which is densest where the nodes are."""
    left, counts = axis.others(nodes), axis.spacing() * axis.emphasis
    if len(left) <= max(2 * _EQUATIONS * len(nodes), 128):
        rule, errors = solved_rule(axis, counts, fibres, nodes, left)
        return Solved(rule, float(errors.max()), int(left[errors.argmax()]))
    knots = np.concatenate([[0], nodes, [axis.size - 1]])
    places = np.arange(_EQUATIONS * (len(knots) - 1) + 1) / _EQUATIONS
    some = axis.with_partners(np.interp(places, np.arange(len(knots)), knots).round())
    rule, _ = solved_rule(axis, counts, fibres, nodes, some[axis.is_other(nodes)[some]])
    misses = (1 / (axis.points[left, None] - rule.nodes)) * rule.weights
    misses = misses @ fibres[nodes] / misses.sum(axis=1, keepdims=True) - fibres[left]
    errors = np.fmin(np.sqrt(np.vecdot(misses, misses).real) * axis.emphasis[left], 1e300)
    return Solved(rule, float(errors.max()), int(left[errors.argmax()]))


def sign_faults(rule: Rule) -> Indices:
    """The nodes after which real weights fail to alternate, so that a pole lies before the next."""
    if rule.weights.dtype.kind == "c":
        return rule.places[:0]
    return (rule.weights[1:] * rule.weights[:-1] >= 0).nonzero()[0]


def pruned_nodes(rule: Rule) -> Indices:
    """The places without the faintest node: beside the first real pole, or else of all."""
    sizes, gaps = np.abs(rule.weights), np.abs(rule.nodes[:, None] - rule.nodes)
    if len(faults := sign_faults(rule)):
        return np.delete(rule.places, faults[0] + sizes[faults[0] :][:2].argmin())
    np.fill_diagonal(gaps, np.inf)
    return np.delete(rule.places, (sizes / gaps.min(axis=1) / (1 / gaps @ sizes)).argmin())

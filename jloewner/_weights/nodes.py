"""Choosing nodes and left points among an axis's samples."""

import numpy as np
from jaxtyping import Float

from .._kernels.arrays import middle
from .._kernels.basis import barycentric_basis, cardinal_basis, log_basis_factor
from .._kernels.loewner import fibre_loewner
from .._kernels.null_vector import unit_column_null_vector
from .._kernels.pivots import interpolating_rows
from .._samples.axes import Axis, Indices, spread
from .._samples.base import Samples
from .rule import Rule


def fekete_nodes(
    axis: Axis, count: int, bias: Float[np.ndarray, " m"] | float = 0.0, rounds: int = 3
) -> Indices:
    """Nodes that about maximise the product of their distances times `exp(bias)` at each.

    With no bias they are like Chebyshev's. With `-log|q|` they condition interpolation by
    fractions with denominator `q` as well. They come in conjugate pairs as far as `count` allows.
    """
    nodes = spread(axis.size, count)
    logarithms = np.log(np.abs(axis.points - axis.points[nodes, None]) + 1e-300)
    total = logarithms.sum(axis=0) + bias
    for place in list(range(count)) * rounds:
        total -= logarithms[place]
        if (best := total.argmax()) != nodes[place]:
            nodes[place], logarithms[place] = (
                best,
                np.log(np.abs(axis.points - axis.points[best]) + 1e-300),
            )
        total += logarithms[place]
    return _paired(axis, np.sort(nodes))


def exchanged_nodes(axis: Axis, rule: Rule, nodes: Indices) -> Indices:
    """`nodes`, which hold the rule's own, each moved in turn to where its cardinal function peaks.

    That is one round of `fekete_nodes` for the rule's denominator, and LU's pivots make it.
    """
    points, is_new = axis.points[nodes], axis.is_other(rule.places)[nodes]
    weights, gaps = np.empty(len(nodes), rule.weights.dtype), points[:, None] - points[is_new]
    weights[~is_new] = rule.weights
    weights[is_new] = (1 / gaps[~is_new]).T @ -rule.weights
    gaps[gaps == 0] = 1
    cardinal = cardinal_basis(axis.points, points, weights / gaps.prod(axis=1)) * axis.emphasis
    if not np.isfinite(cardinal).all():
        return nodes
    return _paired(axis, np.sort(interpolating_rows(cardinal.T)))


def _paired(axis: Axis, nodes: Indices) -> Indices:
    """The nodes on one side of the real axis and their mirror images, and one more if odd."""
    if (axis.partner == np.arange(axis.size)).all():
        return nodes
    heights = np.imag(axis.points)
    upper = np.unique(np.where(heights[nodes] < 0, axis.partner[nodes], nodes))
    upper = upper[heights[upper] > 0]
    spare = np.setdiff1d(np.flatnonzero(heights > 0), upper)
    half = len(nodes) // 2
    upper = np.concatenate([upper[spread(len(upper), half)], spare])[:half]
    pairs = np.concatenate([upper, axis.partner[upper]])
    rest = np.setdiff1d(np.arange(axis.size), pairs)
    rest = rest[np.argsort(np.abs(heights[rest]), kind="stable")]
    return np.sort(np.concatenate([pairs, rest[: len(nodes) - len(pairs)]]))


def denominator_bias(samples: Samples, at: int, count: int, fibre_count: int) -> np.ndarray:
    """`-log|q|` along an axis, averaged over a few fibres, for `fekete_nodes`."""
    axis = samples.axes[at]
    nodes = spread(axis.size, count)
    left = left_points(axis, nodes, min(8 * count, count + 128))
    if count == 1 or len(left) < count - 1:
        return np.zeros(axis.size)
    anchors = samples.random_anchors(at, fibre_count)
    fibres = samples.at(samples.along(at, anchors, np.append(nodes, left))).T
    at_nodes, at_left = fibres[:, :count], fibres[:, count:]
    basis = barycentric_basis(axis.points, axis.points[nodes])
    matrices = fibre_loewner(at_left, at_nodes, basis[:, left, None])
    below = unit_column_null_vector(np.moveaxis(matrices, -1, 0)) @ basis
    sizes = np.abs(below) + 1e-6 * middle(np.abs(below), 1) + 1e-300
    return -np.log(sizes).sum(axis=0) / len(sizes) - log_basis_factor(
        axis.points, axis.points[nodes]
    )


def left_points(axis: Axis, nodes: Indices, most: int) -> Indices:
    """The points that are not nodes, thinned evenly to at most `most`."""
    left = axis.others(nodes)
    return left[spread(len(left), most)] if len(left) > most else left


def moved_off(axis: Axis, nodes: Indices, dropped: Indices) -> Indices:
    """The nodes, each one on a dropped place moved to the nearest free one, if any is left."""
    gone = set(np.asarray(dropped).tolist())
    moved = [node for node in np.asarray(nodes).tolist() if node not in gone]
    for node in sorted(gone.intersection(np.asarray(nodes).tolist())):
        free = axis.others(np.append(moved, dropped))
        if len(free) > 1 or (len(free) and not moved):
            moved.append(int(free[np.abs(free - node).argmin()]))
    return np.sort(moved)

"""Weights that depend on the nodes alone and put no pole on the line through them."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Inexact

from .._samples.axes import Axis, Indices
from .rule import Rule


def floater_hormann_weights(
    nodes: Inexact[np.ndarray, " k"], order: int
) -> Inexact[np.ndarray, " k"]:
    """Blend the polynomials through each `order + 1` consecutive nodes (Floater and Hormann).

    The nodes are in order along their line. Order 0 gives Berrut's alternating weights, and an
    order of `k - 1` or more the polynomial through all of them.
    """
    order = min(order, len(nodes) - 1)
    count, scaled = len(nodes) - order, nodes / (np.abs(nodes - nodes[0]).max() or 1)
    # Each window is a column, so that the long axis is last.
    places = np.arange(order + 1)[:, None] + np.arange(count)
    windows = scaled[places]
    gaps = windows[None] - windows[:, None] + np.eye(order + 1)[..., None]
    weights = np.zeros_like(nodes)
    np.add.at(weights, places[::-1], ((1 - places[0] % 2 * 2) / gaps.prod(axis=0))[::-1])
    return weights / np.abs(weights).max()


def blended_rule(axis: Axis, places: Indices, order: int, pieces: int = 1) -> Rule:
    """Floater and Hormann's rule at `places`. With each cell cut in pieces, it follows a spline.

    On uneven points their rule spreads the errors of the crowded ones; a spline does not.
    """

    def on_band(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cuts = points[:-1, None] + np.diff(points)[:, None] * (np.arange(pieces) / pieces)
        nodes = np.append(cuts, points[-1])
        return nodes, floater_hormann_weights(nodes, order)

    return _by_band(axis, places, on_band)


def can_be_cut(axis: Axis, pieces: int) -> bool:
    """Whether every cell has room for its pieces: two merged grids have points a rounding apart."""
    steps = np.abs(np.diff(axis.points))
    sizes = np.maximum(np.abs(axis.points[1:]), steps.cumsum())
    return bool((steps > 2 * pieces * np.spacing(sizes)).all())


def chebyshev_rule(axis: Axis, places: Indices) -> Rule:
    """For a smooth image of Chebyshev's points: converges as their polynomial does (Salzer)."""

    def on_band(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = (-1.0) ** np.arange(len(points))
        weights[[0, -1]] /= 2
        return points, weights

    return _by_band(axis, places, on_band)


def _by_band(
    axis: Axis, places: Indices, on_band: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> Rule:
    """A band of frequencies and its mirror image get a rule each: nothing is known between them."""
    places = axis.with_partners(places) if np.iscomplexobj(axis.points) else places
    points = axis.points[places]
    if not axis.mirrored.any() or (np.imag(points) == 0).any():
        return Rule(*on_band(points), places)
    upper = np.imag(points) > 0
    nodes, weights = on_band(points[upper])
    # A quarter turn between the two denominators keeps their sum from vanishing.
    weights = weights / np.sign(weights[0]) * np.exp(0.25j * np.pi)
    turn = 1 if upper[-1] else -1
    halves = [(array[::-1].conj(), array)[::turn] for array in (nodes, weights)]
    return Rule(np.concatenate(halves[0]), np.concatenate(halves[1]), places)

"""Moving a model to other nodes without changing its function."""

from collections.abc import Sequence

import numpy as np

from .base import Model
from .trial import nodes_of, symmetrised, with_nodes


def conjugate_symmetric(model: Model) -> Model:
    """Close the first variable's nodes under conjugation, and make the symmetry exact."""
    nodes = nodes_of(model)[0].astype(complex)
    unpaired = np.flatnonzero(~np.isin(nodes.conj(), nodes))
    if len(unpaired):
        for first, second in zip(unpaired[::2], unpaired[1::2], strict=False):
            nodes[second] = nodes[first].conj()
        if len(unpaired) % 2:
            nodes[unpaired[-1]] = _free_real_point(nodes, complex(nodes[unpaired[-1]]))
        model = with_nodes(model, 0, nodes)
    return symmetrised(model, np.argmax(nodes[:, None] == nodes.conj(), axis=1))


def _free_real_point(nodes: np.ndarray, near: complex) -> float:
    """A real point as far from the origin as `near`, on the side where stable poles are not."""
    point = abs(near)
    while np.abs(nodes - point).min() < 0.1 * point:
        point *= 1.3
    return point


def raised_to(
    model: Model, degrees: Sequence[int], axes: Sequence[np.ndarray], paired: bool
) -> Model:
    """Add nodes up to `degrees`. The polynomials stay as they are, so no pole comes with them."""
    for at, (degree, axis) in enumerate(zip(degrees, axes, strict=True)):
        nodes = nodes_of(model)[at]
        while len(nodes) <= degree:
            # Leja's choice: the sample farthest, by the product of distances, from the nodes.
            farthest = np.log(np.abs(axis[:, None] - nodes)).sum(axis=1).argmax()
            pair = np.setdiff1d([axis[farthest], axis[farthest].conj()][: 1 + paired], nodes)
            nodes = np.concatenate([nodes, pair])[: degree + 1]
        if len(nodes) > len(model.nodes[at]):
            model = with_nodes(model, at, nodes)
    return model

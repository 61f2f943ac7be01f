"""Moving a candidate to other nodes without changing its function."""

from collections.abc import Sequence

import numpy as np

from .._samples.axes import Axis
from .candidates import Candidate


def conjugate_symmetric(candidate: Candidate) -> Candidate:
    """Close the first variable's nodes under conjugation, and make the symmetry exact."""
    nodes = candidate.nodes[0].astype(complex)
    unpaired = np.flatnonzero(~np.isin(nodes.conj(), nodes))
    if len(unpaired):
        for first, second in zip(unpaired[::2], unpaired[1::2], strict=False):
            nodes[second] = nodes[first].conj()
        if len(unpaired) % 2:
            nodes[unpaired[-1]] = _free_real_point(nodes, complex(nodes[unpaired[-1]]))
        candidate = candidate.with_nodes(0, nodes)
    return candidate.symmetrised(np.argmax(nodes[:, None] == nodes.conj(), axis=1))


def _free_real_point(nodes: np.ndarray, near: complex) -> float:
    """A real point as far from the origin as `near`, on the side where stable poles are not."""
    point = abs(near)
    while np.abs(nodes - point).min() < 0.1 * point:
        point *= 1.3
    return point


def raised_to(candidate: Candidate, degrees: Sequence[int], axes: Sequence[Axis]) -> Candidate:
    """Add nodes up to `degrees`. The polynomials stay as they are, so no pole comes with them."""
    for at, (degree, axis) in enumerate(zip(degrees, axes, strict=True)):
        nodes = candidate.nodes[at]
        while len(nodes) <= degree:
            # Leja's choice: the sample farthest, by the product of distances, from the nodes.
            farthest = np.log(np.abs(axis.points[:, None] - nodes)).sum(axis=1).argmax()
            pair = np.setdiff1d(axis.points[[farthest, axis.partner[farthest]]], nodes)
            nodes = np.concatenate([nodes, pair])[: degree + 1]
        if len(nodes) > len(candidate.nodes[at]):
            candidate = candidate.with_nodes(at, nodes)
    return candidate

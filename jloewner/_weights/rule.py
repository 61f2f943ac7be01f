"""One variable's part in a model with separable weights."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact
from scipy.interpolate import make_interp_spline

from .._kernels.basis import barycentric_basis, cardinal_basis
from .._kernels.triangular import least_squares_solution
from .._samples.axes import Axis, Indices

Fibres = Inexact[np.ndarray, "m fibres"]


class Rule(NamedTuple):
    """Nodes and weights, and the places on the axis whose samples give the node values.

    With as many places as nodes, the rule interpolates. With more it smooths, by least squares,
    with the axis's `emphasis`. With fewer, the nodes carry a cubic spline through the places.
    """

    nodes: Inexact[np.ndarray, " k"]
    weights: Inexact[np.ndarray, " k"]
    places: Indices
    emphasis: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.nodes)

    def cardinal(self, points: np.ndarray) -> Inexact[np.ndarray, "k m"]:
        return cardinal_basis(points, self.nodes, self.weights)

    def node_values(self, axis: Axis, at_places: Fibres) -> Inexact[np.ndarray, "k fibres"]:
        points = axis.points[self.places]
        if len(points) == self.size:
            return at_places
        if len(points) > self.size:
            counts = 1 if self.emphasis is None else self.emphasis[self.places, None]
            design = np.nan_to_num(self.cardinal(points).T, posinf=0, neginf=0) * counts
            lengths = np.linalg.norm(design, axis=0).clip(1e-300)
            return (
                least_squares_solution(design / lengths, at_places * counts, 1e-15)
                / lengths[:, None]
            )
        bands = [slice(None)]
        if axis.mirrored.any() and not (np.imag(points) == 0).any():
            bands = [np.imag(points) < 0, np.imag(points) > 0]
        along = np.concatenate([[0], np.cumsum(np.abs(np.diff(self.nodes)))])
        known, parts = along[np.isin(self.nodes, points)], []
        for band in bands:
            spline = make_interp_spline(known[band], at_places[band], min(3, len(known[band]) - 1))
            parts.append(spline(along[(known[band][0] <= along) & (along <= known[band][-1])]))
        return np.concatenate(parts)

    def predict(self, axis: Axis, fibres: Fibres, points: np.ndarray) -> Fibres:
        """The fibres, given on the whole axis, at other points."""
        values = self.node_values(axis, fibres[self.places])
        # Whichever is smaller is divided: the basis, or the result.
        if values.shape[1] > self.size:
            return self.cardinal(points).T @ values
        basis = barycentric_basis(points, self.nodes).T
        above = basis @ (self.weights[:, None] * values)
        return np.divide(above, (basis @ self.weights)[:, None], out=above)

    def smoothing(self, axis: Axis) -> "Rule":
        return self._replace(places=np.arange(axis.size), emphasis=axis.emphasis)

"""Orthonormal functions of one variable that a barycentric form holds exactly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._kernels.basis import cardinal_basis, polynomial_weights
from .nodes import paired
from .ranges import Range

# Least squares may use functions up to this condition number on a column's levels. Beyond it,
# a fit swings between the levels, where no held-out row can show it.
_MOST_CONDITION = 100.0
# Nodes for each factor of e that a logarithmic coordinate spans, on top of one per function.
_NODES_PER_E_FOLD = 1.5


class Basis(NamedTuple):
    """Functions of rising degree, the first being 1, by their values at barycentric nodes.

    Attributes:
        resolved: how many of them the column's levels tell apart.
    """

    nodes: Inexact[np.ndarray, " nodes"]
    weights: Inexact[np.ndarray, " nodes"]
    table: Inexact[np.ndarray, "nodes size"]
    resolved: int
    span: Range

    @property
    def size(self) -> int:
        return self.table.shape[1]

    def at(self, points: Inexact[np.ndarray, " m"]) -> Inexact[np.ndarray, "size m"]:
        values = self.table.T @ cardinal_basis(points, self.nodes, self.weights)
        return values if np.iscomplexobj(self.table) else values.real

    def first(self, size: int, conjugate: bool = False) -> "Basis":
        """The first `size` functions, on as few nodes as hold them: in pairs, if `conjugate`."""
        span = self.span
        if not span.is_linear and size > 1:
            return self._replace(table=self.table[:, :size])
        if span.is_segment:
            # Chebyshev's points, written so that their symmetry is exact.
            offsets = np.sin(np.arange(1 - size, size, 2) / max(1, size - 1) * np.pi / 2)
            nodes = (span.start + span.end) / 2 + (span.end - span.start) / 2 * offsets
        else:
            nodes = paired(self.nodes[:size]) if conjugate else self.nodes[:size]
        return Basis(nodes, polynomial_weights(nodes), self.at(nodes)[:size].T, size, span)


def make_basis(span: Range, size: int, most_nodes: int) -> Basis:
    """At most `size` functions: Legendre's in the range's coordinate, where it has one."""
    levels = len(span.levels)
    # Between a few levels nothing supports more than their interpolant.
    size = min(size, most_nodes, levels if levels <= 4 or not span.is_segment else 2 * levels)
    if not span.is_segment:
        return _orthonormal_on(span, size)
    count = size
    if not span.is_linear:
        count = min(most_nodes, size + int(_NODES_PER_E_FOLD * np.log1p(1 / span.shift)))
    fractions = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    if span.is_linear:
        weights = polynomial_weights(fractions)
    else:
        fractions, weights = _logarithmic_nodes(span.shift, count)
    basis = Basis(span.at(fractions), weights, _legendre(fractions, size), size, span)
    # The triangle's diagonal is what each function adds to those before it.
    added = np.abs(np.diag(np.linalg.qr(basis.at(span.levels).T, mode="r")))
    is_new = added * _MOST_CONDITION > added[0]
    return basis._replace(resolved=int(np.cumprod(is_new).sum()))


def tables_at(
    bases: Sequence[Basis], columns: Sequence[np.ndarray], weights: Float[np.ndarray, " m"]
) -> Inexact[np.ndarray, "n size m"]:
    """Every variable's functions, padded with zeros. The first variable's carry the weights."""
    dtype = np.result_type(*(basis.table.dtype for basis in bases))
    tables = np.zeros((len(bases), max(basis.size for basis in bases), len(weights)), dtype)
    for table, basis, column in zip(tables, bases, columns, strict=True):
        table[: basis.size] = basis.at(column)
    tables[0] *= weights
    return tables


def _legendre(fractions: np.ndarray, size: int) -> np.ndarray:
    table = np.polynomial.legendre.legvander(2 * fractions - 1, size - 1)
    return table * np.sqrt(2 * np.arange(size) + 1)


def _logarithmic_nodes(shift: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates and weights for poles that mirror the nodes in the logarithm's branch point.

    The nodes are Zolotarev's, `dn(u)` for even steps of `u`, to leading order in the shift.
    """
    span = np.log1p(1 / shift)
    quarter = span + np.log(4)
    steps = np.linspace(0, quarter, count)
    images = 2 * quarter * np.arange(-4, 5)[:, None]
    logarithms = np.log((1 / np.cosh(steps - images)).sum(axis=0))
    fractions = (logarithms - logarithms[-1]) / ((logarithms[0] - logarithms[-1]) or 1)
    nodes = np.exp(span * fractions)
    poles = -np.sqrt(nodes[1:] * nodes[:-1])
    gaps = nodes[:, None] - nodes + np.eye(count)
    sizes = np.log(nodes[:, None] - poles).sum(axis=1) - np.log(np.abs(gaps)).sum(axis=1)
    return fractions, np.sign(gaps).prod(axis=1) * np.exp(sizes - sizes.max())


def _leja_order(points: np.ndarray, count: int) -> list[int]:
    """Each point as far as can be from those before it, so every leading set interpolates well."""
    order, distances = [int(np.abs(points - points.mean()).argmax())], np.ones(len(points))
    while len(order) < count:
        distances = distances * np.abs(points - points[order[-1]])
        distances /= distances.max()
        order.append(int(distances.argmax()))
    return order


def _orthonormal_on(span: Range, size: int) -> Basis:
    """Polynomials orthonormal on complex points, from Newton's basis at Leja's nodes."""
    points = span.levels
    order = _leja_order(points, size)
    newton = np.ones((len(points), size), complex)
    for degree in range(1, size):
        column = newton[:, degree - 1] * (points - points[order[degree - 1]])
        newton[:, degree] = column / np.abs(column).max()
    orthonormal = np.linalg.qr(newton)[0]
    nodes = points[order]
    return Basis(
        nodes, polynomial_weights(nodes), orthonormal[order] / orthonormal[0, 0], size, span
    )

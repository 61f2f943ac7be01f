"""Orthonormal functions of one variable that a barycentric form holds exactly."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.arrays import or_one, spread
from .._kernels.basis import cardinal_basis, leja_order, newton_basis, paired, polynomial_weights
from .._models.trial import Columns

Tables = Inexact[np.ndarray, "n size m"]


class Span(NamedTuple):
    """The segment that a variable's distinct points, its `levels`, lie on; if they do.

    Its coordinate is `log(shift + share of the segment)`, or for an infinite shift the share.
    """

    start: Any
    end: Any
    shift: float
    levels: Inexact[np.ndarray, " levels"]
    is_segment: bool

    def at(self, fractions: Float[np.ndarray, " m"]) -> Inexact[np.ndarray, " m"]:
        if not self.is_segment:
            return self.levels[np.rint(fractions * (len(self.levels) - 1)).astype(int)]
        if self.shift < np.inf:
            fractions = self.shift * np.expm1(fractions * np.log1p(1 / self.shift))
        return np.where(fractions >= 1, self.end, self.start + (self.end - self.start) * fractions)


def find_span(points: Inexact[np.ndarray, " m"]) -> Span:
    """Points that crowd to one end get the logarithm that spreads them most evenly."""
    levels = np.unique(points)
    start = levels[np.abs(levels - levels[0]).argmax()]
    end = levels[np.abs(levels - start).argmax()]
    start, end = sorted((start, end), key=lambda x: np.median(np.abs(levels - x)))
    levels = levels[np.argsort(np.abs(levels - start))][spread(len(levels), 2048)]
    shares = (levels - start) / or_one(end - start)
    # Float32 points of a line must pass.
    span = Span(start, end, np.inf, levels, np.abs(shares.imag).max() <= 1e-6)
    shares, even = shares.real.clip(0, 1), np.linspace(0, 1, len(levels))
    unevenness = np.abs(shares - even).max()
    if not span.is_segment or len(levels) <= 4 or unevenness < 0.3 + 0.5 / len(levels) ** 0.5:
        return span
    # Functions of a quantity that spans decades tend to be simple in its own logarithm.
    own = np.real(start / (end - start))
    shifts = np.append(np.geomspace(shares[1] / 2, 0.5, 50), [own] * int(own > 0))[:, None]
    scores = np.abs(np.log1p(shares / shifts) / np.log1p(1 / shifts) - even).max(axis=1)
    best = (scores - 0.1 * (shifts[:, 0] == own)).argmin()
    return span._replace(shift=shifts[best, 0]) if scores[best] < unevenness / 2 else span


class Basis(NamedTuple):
    """Functions of rising degree, the first being 1, by their values at barycentric nodes."""

    nodes: Inexact[np.ndarray, " nodes"]
    weights: Inexact[np.ndarray, " nodes"]
    table: Inexact[np.ndarray, "nodes size"]
    span: Span

    def at(self, points: Inexact[np.ndarray, " m"]) -> Inexact[np.ndarray, "size m"]:
        values = self.table.T @ cardinal_basis(points, self.nodes, self.weights)
        return values if np.iscomplexobj(self.table) else values.real

    def resolved(self) -> int:
        """How many the levels tell apart. With more, a fit swings where no row can show it."""
        added = np.abs(np.diag(np.linalg.qr(self.at(self.span.levels).T, mode="r")))
        return int(np.cumprod(100 * added > added[0]).sum())

    def first(self, size: int, conjugate: bool) -> "Basis":
        """The first functions, on as few nodes as hold them: in pairs, if `conjugate`."""
        start, end, shift, _, is_segment = self.span
        if shift < np.inf and size > 1:
            return self._replace(table=self.table[:, :size])
        # Chebyshev's points, written so that their symmetry is exact.
        offsets = np.sin(np.arange(1 - size, size, 2) / max(1, size - 1) * np.pi / 2)
        nodes = (start + end) / 2 + (end - start) / 2 * offsets
        if not is_segment:
            nodes = paired(self.nodes[:size]) if conjugate else self.nodes[:size]
        return Basis(nodes, polynomial_weights(nodes), self.at(nodes)[:size].T, self.span)


def make_basis(span: Span, size: int, most_nodes: int) -> Basis:
    """At most `size` functions: Legendre's in the span's coordinate, where it has one."""
    levels = len(span.levels)
    # Between a few levels nothing supports more than their interpolant.
    size = min(size, most_nodes, levels if levels <= 4 or not span.is_segment else 2 * levels)
    if not span.is_segment:
        order = leja_order(span.levels, size)
        table = np.linalg.qr(newton_basis(span.levels, nodes := span.levels[order]))[0]
        return Basis(nodes, polynomial_weights(nodes), table[order] / table[0, 0], span)
    if span.shift < np.inf:
        extent = np.log1p(1 / span.shift)
        fractions, weights = _logarithmic(extent, min(most_nodes, size + int(3 * extent / 2)))
    else:
        weights = polynomial_weights(fractions := np.sin(np.linspace(0, np.pi / 2, size)) ** 2)
    return Basis(span.at(fractions), weights, legendre(2 * fractions - 1, size), span)


def _logarithmic(extent: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates and weights for poles that mirror the nodes in the logarithm's branch point.

    The nodes are Zolotarev's, `dn(u)` for even steps of `u`, to leading order in the shift.
    """
    quarter = extent + np.log(4)
    steps = np.linspace(0, quarter, count) - 2 * quarter * np.arange(-4, 4)[:, None]
    logarithms = np.log((1 / np.cosh(steps)).sum(axis=0))
    fractions = (logarithms - logarithms[-1]) / or_one(logarithms[0] - logarithms[-1])
    nodes = np.exp(extent * fractions)
    gaps = or_one(nodes[:, None] - nodes)
    sizes = np.log(nodes[:, None] + np.sqrt(nodes[1:] * nodes[:-1])).sum(axis=1)
    sizes -= np.log(np.abs(gaps)).sum(axis=1)
    return fractions, np.sign(gaps).prod(axis=1) * np.exp(sizes - sizes.max())


def legendre(points: Float[np.ndarray, " m"], size: int) -> Float[np.ndarray, "m size"]:
    return np.polynomial.legendre.legvander(points, size - 1) * np.sqrt(2 * np.arange(size) + 1)


def tables_at(bases: Sequence[Basis], points: Columns) -> Tables:
    """Every variable's functions, padded with zeros."""
    size = max(basis.table.shape[1] for basis in bases)
    tables = (basis.at(x) for basis, x in zip(bases, points, strict=True))
    return np.array([np.pad(table, [(0, size - len(table)), (0, 0)]) for table in tables])

"""Orthonormal functions of one variable that a barycentric form holds exactly."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.arrays import or_one, spread
from .._kernels.basis import cardinal_basis, leja_order, newton_basis, paired, polynomial_weights
from .._models.trial import Columns

Tables = Inexact[np.ndarray, "n size m"]
# A span keeps at most this many of its levels, evenly spread.
_MOST_LEVELS = 2048
# Between so few levels nothing supports more than their interpolant.
_FEW_LEVELS = 4
# How far levels may stray from their segment, over its length. Float32 points of a line must pass.
_OFF_SEGMENT = 1e-6
# Functions of a quantity that spans decades tend to be simple in its own logarithm, so that one
# may spread the levels this much less evenly than another.
_OWN_LOGARITHM_BONUS = 0.1
# New points fall beyond an end by up to about the width of so many outer gaps.
_OUTER_GAPS = 3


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

    def widened(self, most: float) -> "Span":
        """To where new points are likely to fall: far if the outer levels are far apart.

        `most` is a share of its length. Just beyond its own span, a high degree is huge.
        """
        if np.iscomplexobj(self.levels) or len(self.levels) <= _FEW_LEVELS:
            return self
        length = self.end - self.start
        inner = (self.levels[[_OUTER_GAPS, -1 - _OUTER_GAPS]] - self.start) / length
        before = inner[0]
        if self.shift < np.inf:
            # As far in the logarithm.
            before = self.shift * inner[0] / (self.shift + inner[0])
        before = min(before, most)
        after = min(1 - inner[1], most)
        return self._replace(
            start=self.start - before * length,
            end=self.end + after * length,
            shift=(self.shift - before) / (1 + before + after),
        )


def find_span(points: Inexact[np.ndarray, " m"]) -> Span:
    """Points that crowd to one end get the logarithm that spreads them most evenly."""
    levels = np.unique(points)
    start, end = _ends(levels)
    levels = levels[np.argsort(np.abs(levels - start))]
    levels = levels[spread(len(levels), _MOST_LEVELS)]
    shares = (levels - start) / or_one(end - start)
    is_segment = np.abs(shares.imag).max() <= _OFF_SEGMENT
    shift = np.inf
    if is_segment and len(levels) > _FEW_LEVELS:
        shift = _evenest_shift(shares.real.clip(0, 1), start, end)
    return Span(start=start, end=end, shift=shift, levels=levels, is_segment=is_segment)


def _ends(levels: Inexact[np.ndarray, " levels"]) -> tuple[Any, Any]:
    """The two outermost levels, first the one that the others crowd to."""
    one = levels[np.abs(levels - levels[0]).argmax()]
    other = levels[np.abs(levels - one).argmax()]
    start, end = sorted((one, other), key=lambda x: np.median(np.abs(levels - x)))
    return start, end


def _evenest_shift(shares: Float[np.ndarray, " levels"], start: Any, end: Any) -> float:
    """The shift of the best logarithm; infinite if none halves the shares' unevenness."""
    even = np.linspace(0, 1, len(shares))
    unevenness = np.abs(shares - even).max()
    if unevenness < 0.3 + 0.5 / len(shares) ** 0.5:
        return np.inf
    own_shift = np.real(start / (end - start))
    least = shares[shares > 0].min()
    shifts = np.append(np.geomspace(least / 2, 0.5, 50), [own_shift] if own_shift > 0 else [])
    coordinates = np.log1p(shares / shifts[:, None]) / np.log1p(1 / shifts[:, None])
    scores = np.abs(coordinates - even).max(axis=1)
    best = int(np.where(shifts == own_shift, scores - _OWN_LOGARITHM_BONUS, scores).argmin())
    return shifts[best] if scores[best] < unevenness / 2 else np.inf


class Basis(NamedTuple):
    """Functions of rising degree, the first being 1, by their values at barycentric nodes."""

    nodes: Inexact[np.ndarray, " nodes"]
    weights: Inexact[np.ndarray, " nodes"]
    table: Inexact[np.ndarray, "nodes size"]
    span: Span

    def at(self, points: Inexact[np.ndarray, " m"]) -> Inexact[np.ndarray, "size m"]:
        values = self.table.T @ cardinal_basis(points, self.nodes, self.weights)
        span = self.span
        if span.shift == np.inf and np.isrealobj(values) and np.isrealobj(span.levels):
            # Beyond the span, the barycentric sums of many nodes cancel, also for a low degree.
            offsets = 2 * (points - span.start) / or_one(span.end - span.start) - 1
            is_beyond = abs(offsets) > 1
            values[:, is_beyond] = legendre(offsets[is_beyond], len(values)).T
        # A logarithm has poles there.
        values[~np.isfinite(values)] = 1 / np.finfo(float).eps
        return values if np.iscomplexobj(self.table) else values.real

    def resolved(self) -> int:
        """How many the levels tell apart. With more, a fit swings where no row can show it."""
        triangle = np.linalg.qr(self.at(self.span.levels).T, mode="r")
        added = np.abs(np.diag(triangle))
        is_resolved = 100 * added > added[0]
        return int(np.logical_and.accumulate(is_resolved).sum())

    def first(self, size: int, conjugate: bool) -> "Basis":
        """The first functions, on as few nodes as hold them: in pairs, if `conjugate`."""
        span = self.span
        if span.shift < np.inf and size > 1:
            return self._replace(table=self.table[:, :size])
        if span.is_segment:
            # Chebyshev's points, written so that their symmetry is exact.
            offsets = np.sin(np.arange(1 - size, size, 2) / max(1, size - 1) * np.pi / 2)
            nodes = (span.start + span.end) / 2 + (span.end - span.start) / 2 * offsets
        elif conjugate:
            nodes = paired(self.nodes[:size])
        else:
            nodes = self.nodes[:size]
        return Basis(nodes, polynomial_weights(nodes), self.at(nodes)[:size].T, span)


def make_basis(span: Span, size: int, most_nodes: int) -> Basis:
    """At most `size` functions: Legendre's in the span's coordinate, where it has one."""
    levels = len(span.levels)
    supported = 2 * levels if span.is_segment and levels > _FEW_LEVELS else levels
    size = min(size, most_nodes, supported)
    if not span.is_segment:
        order = leja_order(span.levels, size)
        nodes = span.levels[order]
        table, _ = np.linalg.qr(newton_basis(span.levels, nodes))
        return Basis(nodes, polynomial_weights(nodes), table[order] / table[0, 0], span)
    if span.shift < np.inf:
        extent = np.log1p(1 / span.shift)
        node_count = min(most_nodes, size + int(3 * extent / 2))
        fractions, weights = _logarithmic(extent, node_count)
    else:
        fractions = np.sin(np.linspace(0, np.pi / 2, size)) ** 2
        weights = polynomial_weights(fractions)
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
    mirrored_poles = np.sqrt(nodes[1:] * nodes[:-1])
    log_sizes = np.log(nodes[:, None] + mirrored_poles).sum(axis=1)
    log_sizes -= np.log(np.abs(gaps)).sum(axis=1)
    weights = np.sign(gaps).prod(axis=1) * np.exp(log_sizes - log_sizes.max())
    return fractions, weights


def legendre(points: Float[np.ndarray, " m"], size: int) -> Float[np.ndarray, "m size"]:
    return np.polynomial.legendre.legvander(points, size - 1) * np.sqrt(2 * np.arange(size) + 1)


def tables_at(bases: Sequence[Basis], points: Columns) -> Tables:
    """Every variable's functions, padded with zeros."""
    size = max(basis.table.shape[1] for basis in bases)
    tables = (basis.at(x) for basis, x in zip(bases, points, strict=True))
    return np.array([np.pad(table, [(0, size - len(table)), (0, 0)]) for table in tables])

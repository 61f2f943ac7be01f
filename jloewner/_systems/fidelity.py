"""Whether a conversion still matches its model: where to compare, and how closely."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._data.checks import is_traced
from .._kernels.arrays import AnyArray, matmul, namespace
from .._kernels.basis import barycentric_basis
from .._kernels.placement import doubled
from .._kernels.warnings import FitWarning
from .._models.base import Model
from .line import Line, restrict

# A conversion may keep this share of the precision's digits without comment.
KEPT_DIGITS = 0.6
# A conversion rounds many numbers, each of which matters about as much as the model's own.
_ROUNDINGS = 10
# Rounding spoils a form over whole bands, so few probes do.
_BAND_PROBES = 40
_POINT_PROBES = 8
# Off centre, since symmetric nodes often have a pole or a zero halfway.
_FRACTION = 0.382


class Standard(NamedTuple):
    """What a conversion along one variable is held to.

    Attributes:
        epsilon: the rounding unit of the result.
        accuracy: the model's own error at its samples; 0 if unknown.
        band: the lowest and highest frequency sampled, for an imaginary variable; else None.
    """

    epsilon: float
    accuracy: float = 0.0
    band: tuple[float, float] | None = None

    def limit(self, line: Line, points: AnyArray, digits: float = KEPT_DIGITS) -> AnyArray:
        """The largest `mismatch` that passes."""
        floor = max(self.epsilon**digits, self.accuracy)
        return namespace(*line).maximum(floor, _ROUNDINGS * self.rounding(line, points))

    def rounding(self, line: Line, points: AnyArray) -> AnyArray:
        """The `mismatch` that rounding the model's own numbers could cause."""
        basis, values = barycentric_basis(points, line.nodes).T, line(points)
        weights = line.weights[:, None]
        terms = matmul(abs(basis), abs(line.numerators))
        terms = terms + abs(values) * matmul(abs(basis), abs(weights))
        return self.epsilon * _relative(terms / abs(matmul(basis, weights)), values)

    def probes(self, nodes: np.ndarray) -> Inexact[np.ndarray, " m"]:
        """Points where the model is meant to hold: in its band, or else between its nodes."""
        points = between_nodes(nodes)
        if self.band is None:
            return points
        low, high = self.band
        start = max(low, high / 1e6)
        spread = np.linspace(start, high, _BAND_PROBES), np.geomspace(start, high, _BAND_PROBES)
        heights = np.unique(np.concatenate([np.abs(points), *spread]))
        return 1j * heights[(low <= heights) & (heights <= high)]


def standard_of(model: Model, axis: int, dtype: np.dtype) -> Standard:
    bounds, band = None if is_traced(model._box) else model.bounds, None
    if bounds is not None and model.conjugate and axis == 0:
        ends = np.asarray(bounds[0], complex)
        if not np.real(ends).any() and np.imag(ends).any():
            low, high = np.sort(np.abs(ends))
            band = (float(low) if np.imag(ends).prod() > 0 else 0.0, float(high))
    return Standard(float(np.finfo(dtype).eps), model._accuracy or 0.0, band)


def between_nodes(nodes: Inexact[AnyArray, " k"]) -> Inexact[AnyArray, " m"]:
    """Points on the way from each node to its two nearest neighbours."""
    xp = namespace(nodes)
    if len(nodes) == 1:
        return nodes
    nearest = xp.argsort(abs(nodes[:, None] - nodes[None, :]), axis=1)[:, 1:3]
    return (nodes[:, None] + _FRACTION * (nodes[nearest] - nodes[:, None])).ravel()


def mismatch(
    actual: Inexact[AnyArray, "m entries"], expected: Inexact[AnyArray, "m entries"]
) -> Float[AnyArray, ""]:
    """`max |actual - expected| / max |expected|` for the worst entry; infinite for NaN."""
    return _relative(abs(actual - expected), expected)


def _relative(sizes: AnyArray, values: AnyArray) -> AnyArray:
    xp = namespace(sizes, values)
    is_finite = xp.isfinite(values)
    peaks = xp.where(is_finite, abs(values), 0).max(axis=0)
    # An entry that is zero throughout is judged against the others.
    peaks = xp.where(peaks > 0, peaks, xp.where(peaks.max() > 0, peaks.max(), 1))
    worst = (xp.where(is_finite, sizes, 0).max(axis=0) / peaks).max()
    return xp.where(xp.isnan(worst), xp.inf, worst)


def check_function(function: Callable[..., AnyArray], model: Model, name: str, advice: str) -> None:
    """Warn if a form in all of the variables misses the model at a few points between the nodes."""
    generator = np.random.default_rng(0)
    points = [generator.choice(between_nodes(np.asarray(x)), _POINT_PROBES) for x in model.nodes]
    lines = restrict(model, 0, points[1:], {})[0].each()
    standard, firsts = standard_of(model, 0, model.dtype), doubled(points[0])
    with np.errstate(all="ignore"):
        expected = np.array([lines[at % len(lines)](firsts)[at] for at in range(len(firsts))])
        loss = float(mismatch(np.asarray(function(*points)).reshape(expected.shape), expected))
        limit = max(standard.limit(line, firsts) for line in lines)
    if loss > limit:
        warn_of_loss(name, loss, advice, stacklevel=4)


def warn_of_loss(subject: str, loss: float, advice: str, stacklevel: int = 3) -> None:
    found = f"matches the model only to {loss:.0e} of its peak" if loss < 1 else "is not the model"
    warnings.warn(f"{subject} {found}. {advice}", FitWarning, stacklevel=stacklevel)

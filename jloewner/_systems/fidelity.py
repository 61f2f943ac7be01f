"""Whether a conversion still matches its model: where to compare, and how closely."""

import warnings
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Inexact

from .._data.inputs.checks import is_traced
from .._kernels.arrays import AnyArray, matmul, namespace, or_one
from .._kernels.basis import barycentric_basis
from .._kernels.warnings import FitWarning
from .._models.base import Model
from .line import Line

# A conversion may keep this share of the precision's digits without comment.
KEPT_DIGITS = 0.6
# A conversion rounds many numbers, each of which matters about as much as the model's own.
FEW_ROUNDINGS = 10
# An error of this many rounding units is not worth correcting.
MANY_ROUNDINGS = 100
# A sum that has lost this share of its digits to cancellation is zero.
MOST_DIGITS = 0.75
# Rounding spoils a form over whole bands, so few probes do.
BAND_PROBES = 40
POINT_PROBES = 8
# Off centre, since symmetric nodes often have a pole or a zero halfway.
_FRACTION = 0.382

EntryValues: TypeAlias = Inexact[AnyArray, "m entries"]


class Standard(NamedTuple):
    """What a conversion along one variable is held to.

    Attributes:
        epsilon: the rounding unit of the result.
        accuracy: the model's own error at its samples; 0 if unknown.
        band: the lowest and highest frequency sampled, for an imaginary variable; else None.
        is_relative: whether the accuracy is relative to each value.
    """

    epsilon: float
    accuracy: float = 0.0
    band: tuple[float, float] | None = None
    is_relative: bool = False

    def limit(self, line: Line, points: AnyArray, digits: float = KEPT_DIGITS) -> AnyArray:
        """The largest `mismatch` that passes: at least what rounding the model could cause."""
        basis = barycentric_basis(points, line.nodes).T
        values = line(points)
        weights = line.weights[:, None]
        terms = matmul(abs(basis), abs(line.numerators))
        terms = terms + abs(values) * matmul(abs(basis), abs(weights))
        rounding = self.epsilon * _relative(terms / abs(matmul(basis, weights)), values)
        return (FEW_ROUNDINGS * rounding).clip(min=max(self.epsilon**digits, self.accuracy))

    def probes(self, nodes: np.ndarray) -> Inexact[np.ndarray, " m"]:
        """Points where the model is meant to hold: in its band, or else between its nodes."""
        points = between_nodes(nodes)
        if self.band is None:
            return points
        low, high = self.band
        start = max(low, high / 1e6)
        even = np.linspace(start, high, BAND_PROBES)
        geometric = np.geomspace(start, high, BAND_PROBES)
        heights = np.unique(np.concatenate([np.abs(points), even, geometric]))
        return 1j * heights[(low <= heights) & (heights <= high)]


def standard_of(model: Model, axis: int, dtype: np.dtype) -> Standard:
    accuracy = model._accuracy or 0.0
    return Standard(
        epsilon=float(np.finfo(dtype).eps),
        accuracy=accuracy,
        band=_band(model, axis),
        is_relative=bool(accuracy and model._is_relative),
    )


def _band(model: Model, axis: int) -> tuple[float, float] | None:
    """The frequencies sampled, if this is a real system's variable on the imaginary axis."""
    if not model.conjugate or axis != 0 or is_traced(model._box) or not model.bounds:
        return None
    ends = np.asarray(model.bounds[0], complex)
    if np.real(ends).any() or not np.imag(ends).any():
        return None
    low, high = np.sort(np.abs(ends)).tolist()
    is_one_sided = np.imag(ends).prod() > 0
    return (low if is_one_sided else 0.0), high


def between_nodes(nodes: Inexact[AnyArray, " k"]) -> Inexact[AnyArray, " m"]:
    """Points on the way from each node to its two nearest neighbours."""
    order = abs(nodes[:, None] - nodes[None, :]).argsort(axis=1)
    nearest = order[:, 1:3] if len(nodes) > 1 else order
    return (nodes[:, None] + _FRACTION * (nodes[nearest] - nodes[:, None])).ravel()


def mismatch(actual: EntryValues, expected: EntryValues) -> Float[AnyArray, ""]:
    """`max |actual - expected| / max |expected|` for the worst entry; infinite for NaN."""
    return _relative(abs(actual - expected), expected)


def _relative(sizes: AnyArray, values: AnyArray) -> AnyArray:
    xp = namespace(sizes, values)
    is_finite = xp.isfinite(values)
    peaks = xp.where(is_finite, abs(values), 0).max(axis=0)
    # An entry that is zero throughout is judged against the others.
    peaks = xp.where(peaks > 0, peaks, or_one(peaks.max()))
    worst = (xp.where(is_finite, sizes, 0).max(axis=0) / peaks).max()
    return xp.where(xp.isnan(worst), xp.inf, worst)


def warn_of_loss(subject: str, loss: float, advice: str, stacklevel: int = 4) -> None:
    found = f"matches the model only to {loss:.0e} of its peak" if loss < 1 else "is not the model"
    warnings.warn(f"{subject} {found}. {advice}", FitWarning, stacklevel=stacklevel)

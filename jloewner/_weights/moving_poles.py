"""A denominator that is a factor polynomial in the parameters, times one with common poles.

Each line of samples along the frequency has a numerator of its own here. That leaves a small
problem for the denominator, solved by reweighting as Sanathanan and Koerner do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial.chebyshev import chebvander

from .._kernels.contraction import pointwise_kronecker
from .._kernels.triangular import triangular_factor
from .denominators import Denominator, Poles, admissible, stacked
from .vector_fitting import Responses, least_change, ridge_for

# Reweighting that has not settled by then only wanders.
_MOST_STEPS = 10
# The common poles wait until the moving ones have found what moves.
_STEPS_ALONE = 2


class Sweeps(NamedTuple):
    """Frequency responses at several parameter values, each scaled to [-1, 1]."""

    points: Complex[np.ndarray, " m"]
    parameters: Float[np.ndarray, "lines n"]
    values: Complex[np.ndarray, "lines m outputs"]
    weights: Float[np.ndarray, "lines m"]
    epsilon: float

    def lines(self, kept: np.ndarray) -> "Sweeps":
        parameters, values, weights = (part[kept] for part in self[1:4])
        return Sweeps(self.points, parameters, values, weights, self.epsilon)

    def frequencies(self, kept: np.ndarray) -> "Sweeps":
        values, weights = self.values[:, kept], self.weights[:, kept]
        return Sweeps(self.points[kept], self.parameters, values, weights, self.epsilon)

    def line(self, at: int) -> Responses:
        return Responses(self.points, self.values[at], self.weights[at], self.epsilon)


class MovingPoles(NamedTuple):
    """The zeros of a Chebyshev series of coordinates in `reference`, and the `common` poles.

    Attributes:
        rms: of the weighted residuals, with the numerators free on each line.
    """

    reference: Denominator
    coefficients: Float[np.ndarray, "*degrees k"]
    common: Poles
    rms: float = np.inf

    @property
    def degrees(self) -> tuple[int, ...]:
        return tuple(count - 1 for count in self.coefficients.shape[:-1])

    def whole(self) -> Denominator:
        """The denominator for numerators, which `factor` then divides."""
        return Denominator(np.append(self.reference.poles, self.common))

    def factor(self, points: np.ndarray, parameters: np.ndarray) -> Complex[np.ndarray, "lines m"]:
        flat = self.coefficients.reshape(-1, self.coefficients.shape[-1])
        return chebyshev_terms(parameters, self.degrees) @ flat @ self.reference.basis(points).T

    def with_degrees(self, degrees: Sequence[int]) -> "MovingPoles":
        """The series cut, or padded with zeros."""
        cut = self.coefficients[tuple(slice(degree + 1) for degree in degrees)]
        padding = [(0, degree + 1 - n) for degree, n in zip(degrees, cut.shape, strict=False)]
        return self._replace(coefficients=np.pad(cut, [*padding, (0, 0)]))


def chebyshev_terms(
    parameters: Float[np.ndarray, "lines n"], degrees: Sequence[int]
) -> Float[np.ndarray, "lines terms"]:
    pairs = zip(parameters.T, degrees, strict=True)
    return pointwise_kronecker([chebvander(x, degree).T for x, degree in pairs]).T


def at_rest(moving: Poles, common: Poles, degrees: Sequence[int]) -> MovingPoles:
    """A start. Poles that will move are damped, so that they weight all of their way alike."""
    reference = Denominator(
        np.minimum(np.real(moving), -0.2 * np.abs(moving)) + 1j * np.imag(moving)
    )
    constant = reference.one.reshape((1,) * len(degrees) + (-1,))
    return MovingPoles(reference, constant, common).with_degrees(degrees)


def refined(data: Sweeps, poles: MovingPoles, steps: int = _MOST_STEPS) -> MovingPoles:
    """The best denominator of these orders and degrees that a few steps find."""
    is_new, best = poles.rms == np.inf, poles._replace(rms=np.inf)
    ridge = ridge_for(0 if is_new else poles.rms)
    for step in range(steps + 1):
        are_alone = is_new and step < _STEPS_ALONE
        rms, following = _step(data, poles, ridge, are_alone)
        has_settled = not are_alone and step > 1 and 0.99 * best.rms < rms < 1.5 * best.rms
        best = poles._replace(rms=rms) if rms < best.rms else best
        if has_settled or following is None:
            break
        poles, ridge = following, ridge_for(best.rms)
    return best


def drifted(data: Sweeps, poles: MovingPoles, steps: int) -> MovingPoles:
    """`refined`, but never the start, which would only confirm a fit that more samples made."""
    ridge = ridge_for(poles.rms)
    for _ in range(steps):
        poles = _step(data, poles, ridge, False)[1] or poles
    return poles


def numerator_bases(
    data: Sweeps, poles: MovingPoles
) -> tuple[Complex[np.ndarray, "lines m"], Float[np.ndarray, "lines 2*m k"]]:
    """The moving factor at the samples, and each line's weighted map from numerators to values."""
    factor = poles.factor(data.points, data.parameters)
    return factor, stacked((data.weights / factor)[..., None] * poles.whole().basis(data.points))


def _step(
    data: Sweeps, poles: MovingPoles, ridge: float, are_alone: bool
) -> tuple[float, MovingPoles | None]:
    """The residual with these poles, and the next poles."""
    factor, bases = numerator_bases(data, poles)
    if not np.isfinite(bases).all():
        return np.inf, None
    common = Denominator(poles.common[:0] if are_alone else poles.common)
    own, shared = poles.reference.basis(data.points) / factor[..., None], common.basis(data.points)
    changes = np.concatenate([own, np.broadcast_to(shared, (len(own), *shared.shape))], axis=2)
    weighted = (data.values * data.weights[..., None]).swapaxes(1, 2)
    system = stacked(weighted[..., None] * changes[:, None])
    orthonormal = np.linalg.qr(bases)[0][:, None]
    system -= orthonormal @ (orthonormal.swapaxes(2, 3) @ system)
    system = triangular_factor(system.reshape(len(own), -1, changes.shape[2]))
    moving, fixed = np.split(system, [own.shape[2]], axis=2)
    residual = (fixed @ common.one).ravel()
    terms = chebyshev_terms(data.parameters, poles.degrees)
    moving = (terms[:, None, :, None] * moving[:, :, None, :]).reshape(len(residual), -1)
    # Neither factor may lower the residual by shrinking.
    squares, count = data.weights**2, moving.shape[1]
    means = np.zeros((count + shared.shape[1], 2))
    means[:count, 0] = (terms.T @ np.einsum("lm,lmk->lk", squares, own.real)).ravel()
    means[count:, 1] = squares.sum(axis=0) @ np.real(shared)
    change = least_change(
        np.hstack([moving, fixed.reshape(-1, fixed.shape[-1])]), residual, means, ridge
    )
    coefficients = poles.coefficients + change[:count].reshape(poles.coefficients.shape)
    following = poles._replace(coefficients=coefficients / np.abs(coefficients).max())
    if len(common.poles):
        moved = admissible(common.zeros(common.one + change[count:]), data.epsilon)
        following = following._replace(common=moved)
    return float(np.linalg.norm(residual) / data.values.size**0.5), following

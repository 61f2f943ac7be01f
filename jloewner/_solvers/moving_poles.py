"""Poles that move: a denominator that is polynomial in the parameters, times one with common poles.

For resonances that shift across a box of few parameters. While the denominator is found, each
line of samples along the frequency has a numerator of its own. That leaves a small problem, solved
by reweighting (Sanathanan and Koerner 1963). A step costs a vector fit's for each line.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial.chebyshev import chebpts2, chebvander

from .._kernels.basis import polynomial_weights
from .._kernels.contraction import outer_product, pointwise_kronecker
from .._kernels.linalg import solve_upper, triangular_factor
from .rational import unexplained
from .stable import Denominator, Poles, Responses, admissible, least_change, ridge_for, stacked

# More steps of reweighting only wander.
_MOST_STEPS = 10
# A numerator is affordable if it has fewer coefficients than this for each output.
_MOST_UNKNOWNS = 1500


class Sweeps(NamedTuple):
    """Frequency responses at several parameter values, each scaled to [-1, 1]."""

    points: Complex[np.ndarray, " m"]
    parameters: Float[np.ndarray, "lines n"]
    values: Complex[np.ndarray, "lines m outputs"]
    weights: Float[np.ndarray, "lines m"]
    epsilon: float

    def lines(self, kept: np.ndarray) -> "Sweeps":
        return self._replace(
            parameters=self.parameters[kept], values=self.values[kept], weights=self.weights[kept]
        )

    def line(self, at: int) -> Responses:
        return Responses(self.points, self.values[at], self.weights[at], self.epsilon)


class Series(NamedTuple):
    """A Chebyshev series in the parameters, and the RMS residual of the fit that it is part of."""

    coefficients: Float[np.ndarray, "*degrees k"]
    rms: float

    @property
    def degrees(self) -> np.ndarray:
        return np.subtract(self.coefficients.shape[:-1], 1)

    def at(self, parameters: np.ndarray) -> Float[np.ndarray, "lines k"]:
        flat = self.coefficients.reshape(-1, self.coefficients.shape[-1])
        return _terms(parameters, self.degrees) @ flat


class MovingPoles(NamedTuple):
    """The zeros of a series of coordinates in `reference`, and the `common` poles."""

    series: Series
    reference: Denominator
    common: Poles

    def whole(self) -> Denominator:
        """The denominator for numerators, which `factor` then divides."""
        return Denominator(np.append(self.reference.poles, self.common))

    def factor(self, points: np.ndarray, parameters: np.ndarray) -> Complex[np.ndarray, "lines m"]:
        return self.series.at(parameters) @ self.reference.basis(points).T

    def bases(self, data: Sweeps) -> Float[np.ndarray, "lines 2*m k"]:
        """Each line's weighted map from a numerator's coordinates to values."""
        weights = data.weights / self.factor(data.points, data.parameters)
        return stacked(weights[..., None] * self.whole().basis(data.points))


def _terms(parameters: np.ndarray, degrees: np.ndarray) -> Float[np.ndarray, "lines terms"]:
    pairs = zip(parameters.T, degrees, strict=True)
    return pointwise_kronecker([chebvander(x, degree).T for x, degree in pairs]).T


def at_rest(moving: Poles, common: Poles, count: int) -> MovingPoles:
    """A start. Poles that will move are damped, so that they weight all of their way alike."""
    damped = np.minimum(np.real(moving), -np.abs(moving) / 5) + 1j * np.imag(moving)
    reference = Denominator(damped)
    constant_series = Series(reference.one[(None,) * count], rms=np.inf)
    return MovingPoles(constant_series, reference, common)


def refined(data: Sweeps, poles: MovingPoles, degrees: np.ndarray) -> MovingPoles:
    """The best denominator of these degrees that a few steps find."""
    is_new = poles.series.rms == np.inf
    widths = [(0, added) for added in degrees - poles.series.degrees]
    padded = np.pad(poles.series.coefficients, [*widths, (0, 0)])
    poles = poles._replace(series=Series(padded, rms=np.inf))
    best = poles
    for step in range(_MOST_STEPS):
        expected = best.series.rms if step > 0 else 0
        # The common poles wait until the moving ones have found what moves.
        rms, following = moving_step(data, poles, expected, are_alone=is_new and step < 2)
        has_settled = step > 1 and 0.99 < rms / best.series.rms < 3 / 2
        if rms < best.series.rms:
            best = poles._replace(series=poles.series._replace(rms=rms))
        if has_settled or rms == np.inf:
            break
        poles = following
    return best


def moving_step(
    data: Sweeps, poles: MovingPoles, error: float, are_alone: bool
) -> tuple[float, MovingPoles]:
    """The residual with these poles, and the next poles."""
    bases = poles.bases(data)
    if not np.isfinite(bases).all():
        return np.inf, poles
    series = poles.series
    common = Denominator(poles.common[:0] if are_alone else poles.common)
    own = poles.reference.basis(data.points) / poles.factor(data.points, data.parameters)[..., None]
    shared = common.basis(data.points)
    moving, fixed = _line_equations(data, bases, own, shared)
    terms = _terms(data.parameters, series.degrees)
    residual = (fixed @ common.one).ravel()
    system = np.hstack([_spread(terms, moving), fixed.reshape(len(residual), -1)])

    # Neither factor may lower the residual by shrinking.
    count = series.coefficients.size
    means = np.zeros((system.shape[1], 2))
    means[:count, 0] = (terms.T @ np.einsum("lm,lmk->lk", data.weights**2, own.real)).ravel()
    means[count:, 1] = (data.weights**2).sum(axis=0) @ np.real(shared)
    change = least_change(system, residual, means, error)

    coefficients = series.coefficients + change[:count].reshape(series.coefficients.shape)
    poles = poles._replace(series=Series(coefficients / np.abs(coefficients).max(), series.rms))
    if len(common.poles):
        moved = common.zeros(common.one + change[count:])
        poles = poles._replace(common=admissible(moved, data.epsilon))
    return float(np.linalg.norm(residual) / data.values.size**0.5), poles


def _line_equations(
    data: Sweeps,
    bases: Float[np.ndarray, "lines 2*m k"],
    own: Complex[np.ndarray, "lines m moving"],
    shared: Complex[np.ndarray, "m common"],
) -> tuple[Float[np.ndarray, "lines rows moving"], Float[np.ndarray, "lines rows common"]]:
    """Each line's equations for a change of both factors, with its numerator projected out."""
    lines, _, moving_count = own.shape
    changes = np.concatenate([own, np.broadcast_to(shared, (lines, *shared.shape))], axis=2)
    weighted = (data.values * data.weights[..., None]).swapaxes(1, 2)
    orthonormal = np.linalg.qr(bases)[0][:, None]
    system = unexplained(orthonormal, stacked(weighted[..., None] * changes[:, None]))
    system = triangular_factor(system.reshape(lines, -1, changes.shape[2]))
    return system[..., :moving_count], system[..., moving_count:]


def _spread(terms: np.ndarray, blocks: Float[np.ndarray, "lines rows k"]) -> np.ndarray:
    """Each line's equations, for the coefficients of a series."""
    products = terms[:, None, :, None] * blocks[:, :, None]
    return products.reshape(-1, terms.shape[1] * blocks.shape[2])


class NumeratorProblem:
    """Least squares for the numerator, with each line's equations cut to as many as unknowns."""

    def __init__(self, data: Sweeps, poles: MovingPoles) -> None:
        sides = stacked(data.values * data.weights[..., None])
        orthonormal, self.factors = np.linalg.qr(poles.bases(data))
        self.sides = orthonormal.swapaxes(1, 2) @ sides
        self.data = data
        self.poles = poles
        # The squared residual that no numerator removes.
        self.rest = np.sum((sides - orthonormal @ self.sides) ** 2)

    def solved(self, degrees: np.ndarray) -> Series:
        system = _spread(_terms(self.data.parameters, degrees), self.factors)
        count = system.shape[1]
        sides = self.sides.reshape(len(system), -1)
        ridge = ridge_for(self.poles.series.rms) * np.eye(count, count + sides.shape[1])
        factor = triangular_factor(np.vstack([np.hstack([system, sides]), ridge]))[:count]
        solution = solve_upper(factor[:, :count], factor[:, count:])
        squares = self.rest + np.sum((system @ solution - sides) ** 2)
        rms = (squares / self.data.values.size) ** 0.5
        return Series(solution.reshape(*(degrees + 1), -1), rms)

    def if_affordable(self, _: Series, degrees: np.ndarray) -> Series | None:
        unknowns = np.prod(degrees + 1) * self.factors.shape[2]
        return self.solved(degrees) if unknowns < _MOST_UNKNOWNS else None

    def barycentric(self, numerator: Series) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Nodes, weights and values, in the scaled variables."""
        whole = self.poles.whole()
        axes = [chebpts2(degree + 1) if degree else np.zeros(1) for degree in numerator.degrees]
        parameters = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        parameter_weights = [polynomial_weights(axis) for axis in axes]
        weights = outer_product([whole.weights, *parameter_weights])

        factor = self.poles.factor(whole.nodes, parameters).T.reshape(weights.shape)
        coordinates = numerator.at(parameters).reshape(len(parameters), len(whole.nodes), -1)
        values = whole.to_values @ coordinates
        values = values.swapaxes(0, 1).reshape(*weights.shape, -1) / factor[..., None]
        return [whole.nodes, *axes], weights * factor, values

"""Stable poles that many frequency responses share, by relaxed vector fitting (Gustavsen 2006).

For real systems sampled on the imaginary axis. A step costs the frequencies times the responses
times the square of the order. Denominators are held in a barycentric form that rounding cannot
destabilise. Frequencies are scaled to at most 1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._kernels.arrays import or_one, rms
from .._kernels.basis import cardinal_basis, pairing
from .._kernels.linalg import solve_upper, thin_qr, triangular_factor
from .rational import unexplained

Poles = Complex[np.ndarray, " n"]
RealMatrix = Float[np.ndarray, "_rows _columns"]
# A pole beyond this multiple of the highest frequency is pulled back from infinity.
_FARTHEST_POLE = 1e3
# Poles that have not settled after this many steps go on moving at the next order.
_MOST_STEPS = 6


class Denominator:
    """`sum(weights / (s - nodes))` with these zeros, which are closed under conjugation.

    The nodes lie on the imaginary axis where the zeros' phase has grown by equal steps (Clark
    points). The cardinal functions are then nearly orthogonal, however the zeros cluster. Functions
    with this denominator are held as *coordinates*: their node values, paired into real numbers.

    Attributes:
        to_values: the matrix from coordinates to node values.
        one: the coordinates of the constant 1.
    """

    def __init__(self, poles: Poles) -> None:
        self.poles = np.asarray(poles, complex)
        self.nodes = _clark_points(self.poles)
        self.weights = _weights_for_zeros(self.nodes, self.poles)
        self.to_values = pairing(self.nodes).conj().T
        self.one = self.to_values.sum(axis=0).real

    def basis(self, points: Complex[np.ndarray, " m"]) -> Complex[np.ndarray, "m k"]:
        """The matrix from coordinates to values at the points."""
        return cardinal_basis(points, self.nodes, self.weights).T @ self.to_values

    def zeros(self, coordinates: Float[np.ndarray, "*batch k"]) -> Complex[np.ndarray, "*batch n"]:
        """The zeros of such functions, in exactly conjugate pairs."""
        to_values = self.to_values
        balance = np.sqrt(np.abs(self.weights))
        # Each function's barycentric sum is `rows @ inv(s - rotation) @ column`, all real.
        rotation = (to_values.conj().T * self.nodes @ to_values).real
        column = (to_values.conj().T @ balance).real[:, None]
        rows = (coordinates @ to_values.T * self.weights / balance @ to_values).real[..., None, :]
        # A leading coefficient that vanishes would put a zero at infinity.
        leading = rows @ column
        least = 1e-14 * np.abs(rows) @ np.abs(column)
        leading = np.where(abs(leading) > least, leading, least)
        # The zeros are the eigenvalues of the dynamics that keep the output at zero.
        kernel = np.linalg.qr(rows.swapaxes(-1, -2), "complete")[0][..., 1:]
        dynamics = rotation - column @ (rows @ rotation) / leading
        return np.linalg.eigvals(kernel.swapaxes(-1, -2) @ dynamics @ kernel).astype(complex)


def _clark_points(poles: Poles) -> Complex[np.ndarray, " n+1"]:
    """The resonances of the lossless system that these poles, and one more, come from."""
    typical_size = np.median(np.abs(poles)) if len(poles) else 1
    more = np.append(poles, -np.pi / 4 * typical_size)
    coupling = np.tril(np.abs(np.outer(np.real(more), np.real(more))) ** 0.5, -1)
    heights = np.linalg.eigvalsh(np.diag(np.imag(more)) + 1j * (coupling - coupling.T))
    return 1j * (heights - heights[::-1]) / 2


def _weights_for_zeros(nodes: Complex[np.ndarray, " k"], zeros: Poles) -> Complex[np.ndarray, " k"]:
    """The weights whose barycentric sum has these zeros, in exactly conjugate pairs."""
    gaps = or_one(nodes[:, None] - nodes)
    logarithms = np.log(nodes[:, None] - zeros).sum(axis=1) - np.log(gaps).sum(axis=1)
    weights = np.exp(logarithms - logarithms.real.max())
    return (weights + weights[::-1].conj()) / 2


def admissible(poles: Poles, epsilon: float, reflect: bool = True) -> Poles:
    """The poles clear of the imaginary axis and of infinity; with `reflect`, left of that axis.

    Their damping must outlast rounding, also that of the eigenvalue solvers that users will call.
    """
    poles = poles / np.maximum(1, np.abs(poles) / _FARTHEST_POLE)
    least = np.maximum(100 * epsilon * np.abs(poles), 1e-11)
    sides = -1 if reflect else np.where(np.real(poles) > 0, 1, -1)
    return sides * np.maximum(np.abs(np.real(poles)), least) + 1j * np.imag(poles)


def stacked(array: Complex[np.ndarray, "... m k"]) -> Float[np.ndarray, "... 2*m k"]:
    """Complex equations for real unknowns, as real ones."""
    return np.concatenate([np.real(array), np.imag(array)], axis=-2)


class Responses(NamedTuple):
    """Samples at ascending frequencies, with peaks of about 1.

    Attributes:
        epsilon: the rounding unit of the model to be made.
        reflect: whether unstable poles are moved to their mirror images.
    """

    points: Complex[np.ndarray, " m"]
    values: Complex[np.ndarray, "m columns"]
    weights: Float[np.ndarray, " m"]
    epsilon: float
    reflect: bool = True

    def rows(self, kept: np.ndarray) -> "Responses":
        return self._replace(
            points=self.points[kept], values=self.values[kept], weights=self.weights[kept]
        )


class PoleFit(NamedTuple):
    """A denominator, and the best fit with it. `basis` and `residuals` are weighted."""

    denominator: Denominator
    basis: Complex[np.ndarray, "m k"]
    orthonormal: Float[np.ndarray, "equations k"]
    triangle: Float[np.ndarray, "k k"]
    coordinates: Float[np.ndarray, "k columns"]
    residuals: Complex[np.ndarray, "m columns"]
    rms: float

    @property
    def poles(self) -> Poles:
        return self.denominator.poles

    def damping_cost(self, data: Responses) -> float:
        """The RMS residual left by poles that belong on the axis. More poles would only mask it."""
        poles = self.poles
        least = np.real(admissible(1j * np.imag(poles), data.epsilon))
        forced_damping = np.where(np.real(poles) > 2 * least, least, 0)
        shares = np.abs(forced_damping / (data.points[:, None] - poles))
        return rms(data.values * (data.weights * shares.sum(axis=1))[:, None])


def ridge_for(error: float) -> float:
    """Node values are expected within 100 peaks. Else a narrow band buys digits with huge ones."""
    return max(error, 4 * np.finfo(float).eps) / 100


def with_poles(data: Responses, poles: Poles, error: float) -> PoleFit:
    """`error` is the RMS residual to expect."""
    denominator = Denominator(admissible(poles, data.epsilon, data.reflect))
    basis = denominator.basis(data.points)
    heights = np.abs(denominator.nodes)
    # A resonance between two samples may be as high as its tails say.
    is_inside = (np.abs(data.points[0]) < heights) & (heights < np.abs(data.points[-1]))
    ridge = ridge_for(error) * np.where(is_inside, np.abs(basis).max(axis=0).clip(max=1), 1)
    basis = basis * data.weights[:, None]
    orthonormal, triangle = thin_qr(np.vstack([stacked(basis), np.diag(ridge)]))
    sides = data.values * data.weights[:, None]
    coordinates = solve_upper(triangle, orthonormal[: 2 * len(basis)].T @ stacked(sides))
    misses = sides - basis @ coordinates
    return PoleFit(
        denominator=denominator,
        basis=basis,
        orthonormal=orthonormal,
        triangle=triangle,
        coordinates=coordinates,
        residuals=misses,
        rms=rms(misses),
    )


def relocated(data: Responses, fit: PoleFit) -> PoleFit:
    """One step: the next poles are the zeros of a factor that makes the samples fit these."""
    if len(fit.poles) == 0:
        return fit
    one = fit.denominator.one
    products = stacked(data.values.T[:, :, None] * fit.basis)
    # Zeros for the equations of the ridge.
    products = np.pad(products, [(0, 0), (0, len(one)), (0, 0)])
    system = unexplained(fit.orthonormal, products).reshape(-1, len(one))
    means = np.real(fit.basis).T @ data.weights[:, None]
    change = least_change(system, system @ one, means, fit.rms)
    return with_poles(data, fit.denominator.zeros(one + change), fit.rms)


def least_change(
    system: RealMatrix, residual: np.ndarray, means: RealMatrix, error: float
) -> np.ndarray:
    """The change, orthogonal to `means`, that minimises `|residual + system @ change|`, damped."""
    free = np.linalg.qr(means, "complete")[0][:, means.shape[1] :]
    count = free.shape[1]
    # The right-hand side goes along as the last column.
    factor = triangular_factor(np.column_stack([system, -residual]))
    factor = np.column_stack([factor[:, :-1] @ free, factor[:, -1]])
    ridge = ridge_for(error) * np.eye(count, count + 1)
    factor = triangular_factor(np.vstack([factor, ridge]))
    return free @ solve_upper(factor[:count, :-1], factor[:count, -1])


def vector_fit(data: Responses, poles: Poles, error: float) -> PoleFit:
    """The best of a few steps."""
    fit = with_poles(data, poles, error)
    best = fit
    for _ in range(_MOST_STEPS):
        fit = relocated(data, fit._replace(rms=best.rms))
        has_settled = abs(fit.rms - best.rms) <= best.rms / 100
        if fit.rms < best.rms:
            best = fit
        if has_settled:
            break
    return best

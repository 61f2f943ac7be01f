"""Real denominators with given poles, in a barycentric form that rounding cannot destabilise."""

import functools

import numpy as np
from jaxtyping import Complex, Float

from .._kernels.basis import barycentric_basis
from .._kernels.conjugates import pairing

Poles = Complex[np.ndarray, " n"]

# Frequencies are scaled to at most 1. A faster pole acts on the samples like one at infinity.
_FASTEST = 1e3
# Damping, in roundings of the pole's own size, below which its sign would be in doubt.
_LEAST_DAMPING = 100
# The same against the highest frequency, for the eigenvalue solvers that users will call.
_SLOWEST = 1e-11


class Denominator:
    """`sum(weights / (s - nodes))` with these zeros, which are closed under conjugation.

    The nodes lie on the imaginary axis where the zeros' phase has grown by equal steps (Clark
    points). The cardinal functions are then nearly orthogonal, however the zeros cluster. Functions
    with this denominator are held as *coordinates*: their node values, paired into real numbers.
    """

    def __init__(self, poles: Poles) -> None:
        self.poles = poles = np.asarray(poles, complex)
        self.nodes = nodes = 1j * _equal_phase_frequencies(poles)
        gaps = nodes[:, None] - nodes + np.eye(len(nodes))
        logarithms = np.log(nodes[:, None] - poles).sum(axis=1) - np.log(gaps).sum(axis=1)
        weights = np.exp(logarithms - logarithms.real.max())
        self.weights = (weights + weights[::-1].conj()) / 2

    @functools.cached_property
    def to_values(self) -> Complex[np.ndarray, "k k"]:
        """The matrix from coordinates to node values."""
        return pairing(self.nodes).conj().T

    @property
    def one(self) -> Float[np.ndarray, " k"]:
        """The coordinates of the constant 1."""
        return self.to_values.sum(axis=0).real

    def basis(self, points: Complex[np.ndarray, " m"]) -> Complex[np.ndarray, "m k"]:
        """The matrix from coordinates to values at the points."""
        terms = barycentric_basis(points, self.nodes).T * self.weights
        return terms / terms.sum(axis=1, keepdims=True) @ self.to_values

    def zeros(self, coordinates: Float[np.ndarray, "*batch k"]) -> Complex[np.ndarray, "*batch n"]:
        """The zeros of such functions, in exactly conjugate pairs."""
        back, balance = self.to_values, np.sqrt(np.abs(self.weights))
        rotation = (back.conj().T * self.nodes @ back).real
        column = (back.conj().T @ balance).real[:, None]
        rows = (coordinates @ back.T * self.weights / balance @ back).real[..., None, :]
        leading, size = rows @ column, np.abs(rows) @ np.abs(column)
        leading = np.where(np.abs(leading) > 1e-14 * size, leading, 1e-14 * size)
        kernel = np.linalg.qr(rows.swapaxes(-1, -2), "complete")[0][..., 1:]
        dynamics = rotation - column @ (rows @ rotation) / leading
        return np.linalg.eigvals(kernel.swapaxes(-1, -2) @ dynamics @ kernel).astype(complex)


def admissible(poles: Poles, epsilon: float, reflect: bool = True) -> Poles:
    """The poles clear of the imaginary axis and of infinity; with `reflect`, left of that axis."""
    poles = poles / np.maximum(1, np.abs(poles) / _FASTEST)
    least = np.maximum(_LEAST_DAMPING * epsilon * np.abs(poles), _SLOWEST)
    sides = -1 if reflect else np.where(np.real(poles) > 0, 1, -1)
    return sides * np.maximum(np.abs(np.real(poles)), least) + 1j * np.imag(poles)


def stacked(array: Complex[np.ndarray, "... m k"]) -> Float[np.ndarray, "... 2*m k"]:
    """Complex equations for real unknowns, as real ones."""
    return np.concatenate([np.real(array), np.imag(array)], axis=-2)


def _equal_phase_frequencies(poles: Poles) -> np.ndarray:
    """The resonances of the lossless system that the poles, and one more, are a damped form of."""
    # The added pole sets the scale of the one added node; off the median, so as to repeat none.
    added = -0.77 * (np.median(np.abs(poles)) if len(poles) else 1)
    poles = np.append(poles, added)
    roots = np.sqrt(np.abs(np.real(poles)))
    coupling = np.tril(np.outer(roots, roots), -1)
    heights = np.linalg.eigvalsh(np.diag(np.imag(poles)) + 1j * (coupling - coupling.T))
    return (heights - heights[::-1]) / 2

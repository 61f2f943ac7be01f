"""The largest singular value of a line on the imaginary axis, and where it is."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .forms import StateSpace, one_input, with_inputs
from .line import Line
from .roots import host_roots, without_idle_degrees

# The Hamiltonian matrix has twice as many rows, and its eigenvalues then take about a minute.
MOST_STATES = 2000
# Offsets from a pole's frequency, in units of its damping: the width of the peak it makes.
_AROUND_POLE = np.array([-2, -1, -0.5, 0, 0.5, 1, 2])
_BEYOND_POLES = np.geomspace(1, 1e3, 16)
# A sweep misjudges each peak's height a little, so the highest may be any of the first few.
ZOOMED_PEAKS = 16
# Each zoom narrows a peak eightfold, and its height is quadratic in the distance.
_FINE_ZOOMS = 7
_ZOOM = np.linspace(0, 1, 17)
# The level sought lies this far above the highest gain known, so that peak does not touch it.
_RESOLUTION = 1e-10
# With a level this near the gain at infinity, eliminating the inputs would cancel digits.
_NEAR_FEEDTHROUGH = 1e-4
# In place of an infinite value; its square is still finite.
_HUGE = 1e150


class Peaks(NamedTuple):
    """Local maxima of the gain, the highest first. A frequency may be infinite."""

    gains: Float[np.ndarray, " m"]
    frequencies: Float[np.ndarray, " m"]


def gains_at(line: Line, size: int, frequencies: np.ndarray) -> np.ndarray:
    """The largest singular value at `1j * frequencies`."""
    values = np.nan_to_num(line(1j * frequencies.ravel()), nan=_HUGE, posinf=_HUGE, neginf=_HUGE)
    values = values.reshape(-1, size, size)
    squares = np.linalg.eigvalsh(values.conj().swapaxes(1, 2) @ values)[:, -1]
    return np.sqrt(np.maximum(squares, 0)).reshape(frequencies.shape)


def swept_peaks(line: Line, size: int, is_real: bool, count: int, zooms: int = 3) -> Peaks:
    """The peaks on a sweep that follows the poles, with the highest `count` zoomed in on.

    Infinite gain stands for a pole that is unstable or at infinity.
    """
    if not np.isfinite(line.weights).all() or not np.isfinite(line.numerators).all():
        return Peaks(gains=np.array([np.nan]), frequencies=np.array([np.nan]))
    line = without_idle_degrees(line)
    (poles,) = host_roots(line.nodes, line.weights[None], line.is_used[None])
    if (poles.real >= 0).any():
        worst = poles[poles.real.argmax()]
        height = np.array([np.inf if np.isinf(worst) else worst.imag])
        return Peaks(np.array([np.inf]), abs(height) if is_real else height)
    around = (poles.imag[:, None] + poles.real[:, None] * _AROUND_POLE).ravel()
    far = _BEYOND_POLES * (np.abs(poles).max(initial=0) or 1)
    sweep = np.concatenate([around, far, -far])
    return _peaks_among(line, size, sweep, is_real=is_real, count=count, zooms=zooms)


def exact_peaks(line: Line, size: int, is_real: bool) -> Peaks:
    """Peaks whose first is the highest over all frequencies (Boyd, Balakrishnan; Bruinsma).

    A singular value crosses a level only at imaginary eigenvalues of a Hamiltonian matrix. So if
    the gain is below the level halfway between those, it is below it everywhere.
    """
    line = without_idle_degrees(line)
    states = size * (len(line.nodes) - 1)
    if states > MOST_STATES:
        raise ValueError(f"`model` has {states:,} states; passivity takes at most {MOST_STATES:,}.")
    peaks = swept_peaks(line, size, is_real, count=ZOOMED_PEAKS, zooms=_FINE_ZOOMS)
    if not 0 < peaks.gains[0] < np.inf or len(line.nodes) == 1:
        return peaks
    system, _ = one_input(line, is_real, standard=True)
    system = with_inputs(system, (size, size))
    # The levels converge quadratically.
    while True:
        level = peaks.gains[0] * (1 + _RESOLUTION)
        trials = crossing_frequencies(system, level)
        found = _peaks_among(
            line, size, trials, is_real=is_real, count=ZOOMED_PEAKS, zooms=_FINE_ZOOMS
        )
        if not found.gains[0] > level:
            return peaks
        peaks = found


def _peaks_among(
    line: Line, size: int, frequencies: np.ndarray, *, is_real: bool, count: int, zooms: int
) -> Peaks:
    """The local maxima on these frequencies and at infinity, the highest `count` zoomed in on."""
    frequencies = _distinct_with_zero(np.abs(frequencies) if is_real else frequencies)
    gains = gains_at(line, size, frequencies)
    tops = _local_maxima(gains)
    heights = gains[tops]
    places = frequencies[tops]
    rows = np.arange(len(tops))[:count]
    below, above = _neighbours(tops[rows], len(gains))
    low = frequencies[below]
    high = frequencies[above]
    for _ in range(zooms):
        trials = low[:, None] + (high - low)[:, None] * _ZOOM
        found = gains_at(line, size, trials)
        best = found.argmax(axis=1)
        places[rows] = np.where(found[rows, best] > heights[rows], trials[rows, best], places[rows])
        heights[rows] = np.maximum(found[rows, best], heights[rows])
        below, above = _neighbours(best, len(_ZOOM))
        low = trials[rows, below]
        high = trials[rows, above]
    at_infinity = (line.numerators.sum(axis=0) / line.weights.sum()).reshape(size, size)
    heights = np.append(heights, np.linalg.norm(at_infinity, 2))
    places = np.append(places, np.inf)
    order = np.argsort(-heights, kind="stable")
    return Peaks(heights[order], places[order])


def _distinct_with_zero(frequencies: np.ndarray) -> np.ndarray:
    """Ascending. Near twins, as from conjugate poles, would bracket a peak on one side only."""
    frequencies = np.unique(np.append(frequencies, 0))
    is_apart = np.diff(frequencies, prepend=-np.inf) > _RESOLUTION * np.abs(frequencies)
    return frequencies[is_apart]


def _local_maxima(gains: np.ndarray) -> np.ndarray:
    """Their indices, the highest first."""
    padded = np.concatenate([[-1], gains, [-1]])
    tops = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    return tops[np.argsort(-gains[tops], kind="stable")]


def _neighbours(indices: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices before and after these; at an end, the end itself."""
    return np.clip(indices - 1, 0, length - 1), np.clip(indices + 1, 0, length - 1)


def crossing_frequencies(system: StateSpace, level: float) -> np.ndarray:
    """Where a singular value may cross `level`, and the frequencies halfway between those."""
    speed = np.abs(system.A).max() or 1
    b = system.B / speed
    c = system.C / level
    balance = np.sqrt((np.abs(c).max() or 1) / (np.abs(b).max() or 1))
    scaled = system._replace(A=system.A / speed, B=b * balance, C=c / balance, D=system.D / level)
    found = _hamiltonian_eigenvalues(scaled)
    # Rounding moves eigenvalues off the axis, so all count: a surplus does no harm.
    crossings = speed * np.unique(np.imag(found[np.isfinite(found)]))
    return np.append(crossings, (crossings[1:] + crossings[:-1]) / 2)


def _hamiltonian_eigenvalues(system: StateSpace) -> np.ndarray:
    """The imaginary ones are where a singular value is 1. Some may be infinite."""
    _, a, b, c, d = system
    dynamics = np.asarray(scipy.linalg.block_diag(a, -a.conj().T))
    inputs = np.asarray(scipy.linalg.block_diag(b, -c.conj().T))
    outputs = np.asarray(scipy.linalg.block_diag(c, b.conj().T))
    identity = np.eye(len(d))
    coupling = np.block([[d, -identity], [-identity, d.conj().T]])
    if np.linalg.svd(coupling, compute_uv=False)[-1] > _NEAR_FEEDTHROUGH:
        return np.linalg.eigvals(dynamics - inputs @ np.linalg.solve(coupling, outputs))
    pencil = np.block([[dynamics, inputs], [outputs, coupling]])
    mass = np.diag([1.0] * len(dynamics) + [0.0] * len(coupling))
    return np.asarray(scipy.linalg.eigvals(pencil, mass))

"""Making a stable model passive, by the least change to it at the samples.

The poles stay, so the model is linear in its node values, and the passive ones are a convex set.
Each singular value above 1 gives a plane that cuts the present values off from that set. The least
change that respects all planes so far is a problem of non-negative least squares (Lawson, Hanson).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Complex, Float

from .._kernels.basis import barycentric_basis, pairing
from .._kernels.contraction import pointwise_kronecker
from .._kernels.linalg import triangular_factor
from .._kernels.placement import CHUNK_NUMBERS
from .box import ParameterBox, ParameterPoints, box_points
from .fidelity import MANY_ROUNDINGS
from .gain import ZOOMED_PEAKS, swept_peaks
from .line import Line, dense_lines
from .passivity import Located, highest_peaks

# The metric is a dense matrix of nodes by nodes, and is diagonalised.
MOST_NODES = 2500
# What excess is left after these rounds is scaled away.
_MOST_ROUNDS = 150
# Planes left behind slow the solver, but without the recent ones it would go in circles.
_RECENT_CUTS = 400
_MOST_NEW_PEAKS = 150
# A search of the box is slow. Between two, the rounds watch its dips and a few fixed lines.
_WATCHED_LINES = 25
# The last of the excess is removed by scaling the model, once that costs this share of its error.
_SHARE_OF_ERROR = 0.05
# This many times farther out than its nodes, a model has reached its limit at infinity.
_FAR_BEYOND_NODES = 1e9


class Scattering(NamedTuple):
    """A real dense model of square S-parameters, in NumPy."""

    nodes: Sequence[np.ndarray]
    weights: Complex[np.ndarray, "*nodes"]
    values: Complex[np.ndarray, "*nodes ports ports"]

    def lines(self, points: ParameterPoints) -> list[Line]:
        batch = dense_lines(self.nodes, self.weights, self.values, axis=0, others=list(points.T))
        return batch.each()

    def basis(self, points: Sequence[np.ndarray]) -> Complex[np.ndarray, "m nodes"]:
        """The map from real coordinates of the node values to the values at the points."""
        bases = [barycentric_basis(x, nodes) for x, nodes in zip(points, self.nodes, strict=True)]
        terms = pointwise_kronecker(bases).T * self.weights.ravel()
        terms = (terms / terms.sum(axis=1)[:, None]).reshape(len(terms), len(self.nodes[0]), -1)
        return (pairing(self.nodes[0]).conj() @ terms).reshape(len(terms), -1)

    def moved(self, change: Float[np.ndarray, "nodes entries"]) -> "Scattering":
        change = pairing(self.nodes[0]).conj().T @ change.reshape(len(self.nodes[0]), -1)
        return self._replace(values=self.values + change.reshape(self.values.shape))

    def values_at(
        self, basis: Complex[np.ndarray, "m nodes"]
    ) -> Complex[np.ndarray, "m ports ports"]:
        """The values at the points of a `basis`."""
        size = self.values.shape[-1]
        paired = pairing(self.nodes[0]) @ self.values.reshape(len(self.nodes[0]), -1)
        return (basis @ paired.real.reshape(-1, size * size)).reshape(-1, size, size)


def made_passive(
    model: Scattering,
    box: ParameterBox,
    points: Sequence[np.ndarray],
    weights: Float[np.ndarray, "#m entries"],
    error: float,
    epsilon: float,
) -> Complex[np.ndarray, "*nodes ports ports"]:
    """Node values with which no gain above 1 is found; the model's own if it has none.

    Args:
        points: the samples' coordinates, one array per variable.
        weights: what a change counts for, at each sample and in each entry.
        error: the model's weighted RMS error. A change well below it is not worth reducing.
        epsilon: the rounding unit of the model to be returned.
    """
    size = model.values.shape[-1]
    room = MANY_ROUNDINGS * epsilon
    peaks = _searched_peaks(model, box)
    if not 1 - room < peaks[0].gain < np.inf:
        return model.values
    factors = _metric(model, points, weights, ridge=max(error, epsilon**0.5))
    cuts = np.zeros((0, size * size * model.weights.size))
    limits = np.zeros(0)
    watched = box_points(box, _WATCHED_LINES)
    current = model
    cost = 0.0
    slack = 0.0
    is_searched = True
    for _ in range(_MOST_ROUNDS):
        slack = max(_SHARE_OF_ERROR * max(error, cost) / np.mean(weights.min(axis=1)), room)
        if is_searched:
            watched = np.unique(np.vstack([watched, *(each.point for each in peaks)]), axis=0)
        if max(each.gain for each in peaks) <= 1 + slack:
            if is_searched:
                break
            peaks = _searched_peaks(current, box)
            is_searched = True
            continue
        new_cuts, new_limits = _cuts(model, current, peaks, factors)
        cuts = np.vstack([cuts, new_cuts])
        limits = np.append(limits, new_limits)
        step, is_active = _least_distance(cuts, limits)
        is_recent = np.arange(len(cuts)) >= len(cuts) - _RECENT_CUTS
        is_kept = is_active | is_recent
        cuts = cuts[is_kept]
        limits = limits[is_kept]
        cost = float(np.linalg.norm(step) / np.sqrt(len(points[0]) * size * size))
        current = model.moved(np.einsum("eab,eb->ae", factors, step.reshape(size * size, -1)))
        peaks = _watched_peaks(current, watched)
        is_searched = False
    if not is_searched:
        peaks = _searched_peaks(current, box)
    # A search over parameters can miss a little.
    margin = room + (slack if len(box) else slack / 100)
    return current.values / max(1.0, peaks[0].gain + margin)


def _searched_peaks(model: Scattering, box: ParameterBox) -> list[Located]:
    """By a search of the whole box, the worst first."""
    return highest_peaks(model.lines, box, size=model.values.shape[-1], is_real=True)


def _watched_peaks(model: Scattering, points: ParameterPoints) -> list[Located]:
    """By a sweep at each of these points, in their order."""
    size = model.values.shape[-1]
    return [
        Located(point, swept_peaks(line, size, is_real=True, count=ZOOMED_PEAKS))
        for point, line in zip(points, model.lines(points), strict=False)
    ]


def _metric(
    model: Scattering, points: Sequence[np.ndarray], weights: np.ndarray, ridge: float
) -> Float[np.ndarray, "entries nodes nodes"]:
    """For each entry, the map from a step to a change of coordinates that costs its length.

    The ridge prices a change outside the band, which the samples do not see.
    """
    sizes = weights.mean(axis=0)
    profiles, which = np.unique((weights / sizes).round(6), axis=1, return_inverse=True)
    profiles = np.broadcast_to(profiles, (len(points[0]), profiles.shape[1]))
    grams = np.tile(ridge**2 * np.eye(model.weights.size), (profiles.shape[1], 1, 1))
    pieces = 1 + len(profiles) * model.weights.size // CHUNK_NUMBERS
    for rows in np.array_split(np.arange(len(profiles)), pieces):
        basis = model.basis([axis[rows] for axis in points])
        for gram, profile in zip(grams, profiles[rows].T, strict=True):
            parts = np.vstack([np.real(basis), np.imag(basis)]) * np.tile(profile, 2)[:, None]
            gram += parts.T @ parts
    squares, directions = np.linalg.eigh(grams)
    factors = directions / np.sqrt(np.maximum(squares, ridge**2))[:, None]
    return factors[which.ravel()] / sizes[:, None, None]


def _cuts(
    model: Scattering, current: Scattering, peaks: list[Located], factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`cuts @ step <= limits`: one plane for each singular value above 1 at each peak."""
    size = model.values.shape[-1]
    heights, *parameters = _worst_places(peaks)
    heights = np.minimum(heights, _FAR_BEYOND_NODES * np.abs(model.nodes[0]).max(initial=1))
    basis = model.basis([1j * heights, *parameters])
    left, singular, right = np.linalg.svd(current.values_at(basis))
    is_largest = np.arange(size) == 0
    peak, which = np.nonzero((singular > 1) | is_largest)
    normals = (left[peak, :, which][:, :, None] * right[peak, which][:, None, :]).conj()
    limits = 1 - np.real(np.sum(normals * model.values_at(basis)[peak], axis=(1, 2)))
    slopes = np.real(normals.reshape(len(peak), -1).T[:, :, None] * basis[peak])
    return (slopes @ factors).swapaxes(0, 1).reshape(len(peak), -1), limits


def _worst_places(peaks: list[Located]) -> Float[np.ndarray, "variables m"]:
    """The frequencies, and then the parameters, of the highest peaks above 1."""
    rows = []
    for point, (gains, frequencies) in peaks:
        for gain, frequency in zip(gains, frequencies, strict=True):
            if gain > 1:
                rows.append((gain, frequency, *point))
    rows.sort(reverse=True)
    return np.array(rows[:_MOST_NEW_PEAKS]).T[1:]


def _least_distance(cuts: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest step with `cuts @ step <= limits`, and the planes that it touches."""
    lengths = np.linalg.norm(cuts, axis=1)
    cuts = cuts / lengths[:, None]
    limits = limits / lengths
    unit = max(-limits.min(), np.finfo(float).tiny)
    system = np.vstack([-cuts.T, -limits / unit])
    sides = np.zeros(len(system))
    sides[-1] = 1
    reduced = triangular_factor(np.column_stack([system, sides]))
    multipliers, _ = scipy.optimize.nnls(reduced[:, :-1], reduced[:, -1], maxiter=30 * len(cuts))
    residual = system @ multipliers - sides
    return -unit * residual[:-1] / residual[-1], multipliers > 0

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
from .box import Box, Points, box_points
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


class Scattering(NamedTuple):
    """A real dense model of square S-parameters, in NumPy."""

    nodes: Sequence[np.ndarray]
    weights: Complex[np.ndarray, "*nodes"]
    values: Complex[np.ndarray, "*nodes ports ports"]

    def lines(self, points: Points) -> list[Line]:
        return dense_lines(self.nodes, self.weights, self.values, 0, list(points.T)).each()

    def basis(self, points: Sequence[np.ndarray]) -> Complex[np.ndarray, "m nodes"]:
        """The map from real coordinates of the node values to the values at the points."""
        terms = pointwise_kronecker(list(map(barycentric_basis, points, self.nodes))).T
        terms = terms * self.weights.ravel()
        terms = (terms / terms.sum(axis=1)[:, None]).reshape(len(terms), len(self.nodes[0]), -1)
        return (pairing(self.nodes[0]).conj() @ terms).reshape(len(terms), -1)

    def moved(self, change: Float[np.ndarray, "nodes entries"]) -> "Scattering":
        change = pairing(self.nodes[0]).conj().T @ change.reshape(len(self.nodes[0]), -1)
        return self._replace(values=self.values + change.reshape(self.values.shape))


def made_passive(
    model: Scattering,
    box: Box,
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
    size, room = model.values.shape[-1], MANY_ROUNDINGS * epsilon
    peaks = highest_peaks(model.lines, box, size, True)
    if not 1 - room < peaks[0][1].gains[0] < np.inf:
        return model.values
    factors = _metric(model, points, weights, max(error, epsilon**0.5))
    cuts, limits = np.zeros((0, size * size * model.weights.size)), np.zeros(0)
    current, cost, slack, is_searched = model, 0.0, 0.0, True
    watched = box_points(box, _WATCHED_LINES)
    for _ in range(_MOST_ROUNDS):
        slack = max(_SHARE_OF_ERROR * max(error, cost) / np.mean(weights.min(axis=1)), room)
        if is_searched:
            watched = np.unique(np.vstack([watched, *(point for point, _ in peaks)]), axis=0)
        if max(found.gains[0] for _, found in peaks) <= 1 + slack:
            if is_searched:
                break
            peaks, is_searched = highest_peaks(current.lines, box, size, True), True
            continue
        new_cuts, new_limits = _cuts(model, current, peaks, factors)
        cuts, limits = np.vstack([cuts, new_cuts]), np.append(limits, new_limits)
        step, is_active = _least_distance(cuts, limits)
        is_kept = is_active | (np.arange(len(cuts)) >= len(cuts) - _RECENT_CUTS)
        cuts, limits = cuts[is_kept], limits[is_kept]
        cost = float(np.linalg.norm(step) / np.sqrt(len(points[0]) * size * size))
        current = model.moved(np.einsum("eab,eb->ae", factors, step.reshape(size * size, -1)))
        lines = zip(watched, current.lines(watched), strict=False)
        peaks = [(x, swept_peaks(line, size, True, ZOOMED_PEAKS)) for x, line in lines]
        is_searched = False
    if not is_searched:
        peaks = highest_peaks(current.lines, box, size, True)
    # A search over parameters can miss a little.
    margin = room + (slack if len(box) else slack / 100)
    return current.values / max(1.0, peaks[0][1].gains[0] + margin)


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
    model: Scattering, current: Scattering, peaks: Located, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`cuts @ step <= limits`: one plane for each singular value above 1 at each peak."""
    rows = [(g, w, *x) for x, found in peaks for g, w in zip(*found, strict=True) if g > 1]
    _, heights, *parameters = np.array(sorted(rows, reverse=True)[:_MOST_NEW_PEAKS]).T
    # So far beyond the nodes, the model has reached its limit at infinity.
    heights = np.minimum(heights, 1e9 * np.abs(model.nodes[0]).max(initial=1))
    basis, size = model.basis([1j * heights, *parameters]), model.values.shape[-1]

    def values_of(each: Scattering) -> np.ndarray:
        paired = pairing(each.nodes[0]) @ each.values.reshape(len(each.nodes[0]), -1)
        return (basis @ paired.real.reshape(-1, size * size)).reshape(-1, size, size)

    left, singular, right = np.linalg.svd(values_of(current))
    peak, which = np.nonzero((singular > 1) | (np.arange(size) == 0))
    normals = (left[peak, :, which][:, :, None] * right[peak, which][:, None, :]).conj()
    limits = 1 - np.real(np.sum(normals * values_of(model)[peak], axis=(1, 2)))
    slopes = np.real(normals.reshape(len(peak), -1).T[:, :, None] * basis[peak])
    return (slopes @ factors).swapaxes(0, 1).reshape(len(peak), -1), limits


def _least_distance(cuts: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest step with `cuts @ step <= limits`, and the planes that it touches."""
    lengths = np.linalg.norm(cuts, axis=1)
    cuts, limits = cuts / lengths[:, None], limits / lengths
    unit = max(-limits.min(), np.finfo(float).tiny)
    system = np.vstack([-cuts.T, -limits / unit])
    sides = np.eye(1, len(system), len(system) - 1)[0]
    reduced = triangular_factor(np.column_stack([system, sides]))
    multipliers, _ = scipy.optimize.nnls(reduced[:, :-1], reduced[:, -1], maxiter=30 * len(cuts))
    residual = system @ multipliers - sides
    return -unit * residual[:-1] / residual[-1], multipliers > 0

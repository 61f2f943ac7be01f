"""Many outputs, as combinations of a few of them: an interpolative decomposition.

The chosen outputs are fitted like any others, each against its own peak. The rest follow from them
by least squares, and the error is then measured on all.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from .._kernels.placement import CHUNK_NUMBERS
from .._models import trial
from .._samples.axes import Indices
from .._samples.base import Samples
from .._samples.streams import Stream, random_stream
from .errors import Errors
from .goal import Goal

Snapshots = Inexact[np.ndarray, "m outputs"]

# With fewer outputs, a basis saves too little to pay for its own product.
_LEAST_OUTPUTS = 48
# The basis may use this share of `tol`. Its samples are few, and the corners of the box need more.
_SHARE = 0.1


class Expansion(NamedTuple):
    """From the chosen outputs' scaled values to the user's, and the best model's errors then."""

    basis: Inexact[np.ndarray, "chosen *output"]
    errors: Errors


def spanning_outputs(samples: Samples, goal: Goal, tighten: float) -> Indices | None:
    """The fewest outputs that give all the others; None if that is over half of them."""
    if samples.outputs < _LEAST_OUTPUTS or samples.is_weighted or samples.batches:
        return None
    if goal.stable or goal.mesh is not None:
        return None
    target = max(_SHARE * (goal.tol or 0) / tighten, goal.floor / 4, 16 * samples.epsilon)
    count = len(samples.checks.values)
    while True:
        snapshots = _real_if(goal.conjugate, samples.snapshots(count) / samples.peak)
        most = min(samples.outputs, len(snapshots)) // 2
        if (chosen := _spanning(snapshots, target, most, goal.seed)) is not None:
            return chosen
        count *= 2
        is_limited = (
            len(snapshots) >= samples.outputs or count * samples.outputs > 8 * CHUNK_NUMBERS
        )
        if is_limited or not samples.cost or 4 * count > samples.affordable:
            return None


def expansion(whole: Samples, part: Samples, goal: Goal) -> Expansion:
    """By all the samples that the fit of the `part` has taken."""
    assert goal.best
    snapshots = _real_if(goal.conjugate, whole.snapshots(0))
    orthonormal, factor = np.linalg.qr(snapshots[:, part.columns])
    basis = np.linalg.lstsq(factor, orthonormal.conj().T @ snapshots)[0]
    inner = trial.rounded(goal.best.candidate.model, goal.precision)
    largest, rms, _ = whole.misses(trial.compressed(inner, basis))
    # Within a box, those samples include the worst points. Elsewhere the doubt carries over.
    gains = np.linalg.norm(basis * part.peak[:, None] / whole.peak, axis=0)
    carried = goal.best.errors.times(1 if whole.box else max(1, float(gains.max())))
    basis = (basis * whole.scale).reshape(-1, *whole.output_shape)
    return Expansion(basis, carried.worse(Errors(largest, rms)))


def _real_if(conjugate: bool, snapshots: Snapshots) -> Snapshots:
    """Only a real basis keeps the symmetry."""
    return np.concatenate([np.real(snapshots), np.imag(snapshots)]) if conjugate else snapshots


def _spanning(snapshots: Snapshots, target: float, most: int, seed: int) -> Indices | None:
    """Pivoted QR of ever larger random mixtures of the rows, then a bisection for the count."""
    generator, low, high = random_stream(seed, Stream.OUTPUTS), 0, 0
    while high < most:
        low, high = high, min(most, max(32, 2 * high))
        sketch = generator.standard_normal((high + 8, len(snapshots))) @ snapshots
        order = np.asarray(scipy.linalg.qr(sketch, mode="r", pivoting=True, check_finite=False)[-1])
        orthonormal = np.linalg.qr(snapshots[:, order[:high]])[0]
        shares = orthonormal.conj().T @ snapshots
        if _left_out_error(snapshots, orthonormal, shares) > target:
            continue
        while high - low > 1 + high // 20:
            rank = (low + high) // 2
            is_enough = _left_out_error(snapshots, orthonormal[:, :rank], shares[:rank]) <= target
            low, high = (low, rank) if is_enough else (rank, high)
        return np.sort(order[:high])
    return None


def _left_out_error(snapshots: Snapshots, orthonormal: np.ndarray, shares: np.ndarray) -> float:
    """The largest residual, as it would be had that row no part in the combination."""
    leverage = (np.abs(orthonormal) ** 2).sum(axis=1)
    residuals = orthonormal @ shares
    residuals -= snapshots
    # A row that alone has some feature, as on a resonance, is exact and says nothing.
    return float((np.abs(residuals).max(axis=1) / (1 - leverage).clip(0.1)).max())

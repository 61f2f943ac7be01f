"""One level of a sweep whose denominator is known, so that each slab is a least-squares fit.

The design is the Kronecker product of the heads' states and the variable's basis, and is never
formed. The search for the rank is one pure step, for the host or the device.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact

from .._kernels.arrays import AnyArray, namespace
from .._kernels.placement import is_worth_compiling, padded_size, run
from .slabs import TEST_TAILS, Sampled, Span


class ValueLevel:
    """`repeats` is how often a level of this size will come, to pay for one compilation."""

    def __init__(self, states: np.ndarray, basis: np.ndarray, repeats: int) -> None:
        self._given, self._repeats = (states, basis), repeats
        self._design, self._factors = zip(*map(np.linalg.qr, self._given), strict=True)

    def solution(self, samples: Sampled) -> Span:
        """The first slab's coefficients, a column per output."""
        return _times([each.conj().T for each in self._design], samples[0])

    def least_span(self, samples: Sampled, tol: float, most_rank: int) -> tuple[Span, bool]:
        """The fewest leading directions that fit all slabs, the test tails' too, and if any do."""
        (heads, places), (tails, _, outputs) = self._design, samples.shape
        (_, rank), (_, count) = heads.shape, places.shape
        most = min(most_rank, rank * count, (tails - TEST_TAILS) * outputs)
        # Far above the peak, rounding would hide the other slabs' directions.
        samples = samples / np.abs(samples).max(axis=(1, 2), keepdims=True).clip(1)
        samples = samples.swapaxes(0, 1).reshape(len(heads), len(places), tails, outputs)
        # A step of the bisection is one product with all the samples.
        work, width = self._repeats * samples.size * most * most.bit_length(), most
        if is_worth_compiling(work):
            side, length = padded_size(max(len(heads), tails), 2), padded_size(len(places), 2)
            samples = _padded(samples, side, length, side, outputs)
            heads, places = _padded(heads, side, 2 * side // 3 + 1), _padded(places, length, length)
            width = padded_size(most, 2) if outputs > 1 else side - TEST_TAILS
        directions, least = run(_least_rank, samples, heads, places, tol, work=work, width=width)
        directions = directions.reshape(heads.shape[1], places.shape[1], -1)[:rank, :count]
        return directions.reshape(rank * count, -1)[:, : min(least, most)], bool(least <= most)

    def core(self, span: Span) -> Span:
        """The span in the given states and basis."""
        return _times([np.linalg.pinv(factor, 1e-15) for factor in self._factors], span)

    def orthonormal_states(self, span: Span) -> np.ndarray:
        return _times(self._design, span)

    def states(self, core: Span) -> np.ndarray:
        """A row for each head and place."""
        return _times(self._given, core)


def _least_rank(
    samples: Inexact[AnyArray, "heads places tails outputs"],
    heads: Inexact[AnyArray, "heads rank"],
    places: Inexact[AnyArray, "places k"],
    tol: float,
    width: int,
) -> tuple[Inexact[AnyArray, "unknowns width"], AnyArray]:
    """The training slabs' principal directions, and how many it takes. Padding is zero."""
    xp, (*_, tails, outputs) = namespace(samples), samples.shape
    samples = samples.reshape(-1, tails * outputs)
    solutions = _times([heads.conj().T, places.conj().T], samples)
    training = solutions[:, TEST_TAILS * outputs :]
    directions = xp.linalg.svd(training, full_matrices=False)[0][:, :width]
    images, shares = _times([heads, places], directions), directions.conj().T @ solutions

    def misfits(fitted: AnyArray) -> AnyArray:
        return abs(fitted - samples).max(axis=0).reshape(tails, outputs).max(axis=1)

    # Error left by earlier cores is not this one's to mend.
    inherited = misfits(_times([heads, places], solutions))
    enough = xp.maximum(1.3 * inherited, xp.maximum(tol, 8 * xp.finfo(inherited.dtype).eps))
    too_few = 0
    for bit in reversed(range(width.bit_length())):
        is_kept = xp.arange(len(shares))[:, None] < too_few + 2**bit
        too_few += 2**bit * (misfits(images @ (shares * is_kept)) > enough).any()
    return directions, too_few + 1


def _times(factors: Sequence[AnyArray], matrix: AnyArray) -> AnyArray:
    """`kron(*factors) @ matrix`."""
    first, second = factors
    tensor = (first @ matrix.reshape(first.shape[1], -1)).reshape(len(first), second.shape[1], -1)
    return (second @ tensor).reshape(len(first) * len(second), -1)


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    sides = zip(array.shape, shape, strict=True)
    return np.pad(array, [(0, max(0, wanted - own)) for own, wanted in sides])

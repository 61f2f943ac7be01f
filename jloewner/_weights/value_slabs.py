"""One level of a sweep whose denominator is known, so that each slab is a least-squares fit.

The design is the Kronecker product of the heads' states and the variable's basis, and is never
formed. The search for the rank is one pure step, for the host or the device.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact

from .._kernels.arrays import AnyArray, namespace, repeated
from .._kernels.placement import is_worth_compiling, padded_size, padded_to, run
from .._kernels.triangular import pseudoinverse, thin_qr
from .slabs import TEST_TAILS, Sampled, Span


class ValueLevel:
    """`repeats` is how often a level of this size will come, to pay for one compilation.

    With no `basis`, the coefficients are the values at the variable's places.
    """

    def __init__(self, states: np.ndarray, basis: np.ndarray | None, repeats: float) -> None:
        self._given, self._repeats = [states] if basis is None else [states, basis], repeats
        self._design, self._factors = zip(*map(thin_qr, self._given), strict=True)

    def solution(self, samples: Sampled) -> Span:
        """The first slab's coefficients, a column per output."""
        return _times([each.conj().T for each in self._design], samples[0])

    def least_span(self, samples: Sampled, tol: float, most_rank: int) -> tuple[Span, bool]:
        """The fewest leading directions that fit all slabs, the test tails' too, and if any do."""
        (heads, *basis), (tails, _, outputs) = self._design, samples.shape
        samples = samples.reshape(tails, len(heads), -1, outputs)
        rank, count = heads.shape[1], basis[0].shape[1] if basis else samples.shape[2]
        most = min(most_rank, rank * count, (tails - TEST_TAILS) * outputs)
        # The SVD and the bisection together take as long as some 16 products with all the samples.
        work, width = 16 * self._repeats * samples.size * most, most
        if is_worth_compiling(work):
            side, length = (padded_size(size, 2) for size in samples.shape[1:3])
            depth = padded_size(tails, 1 + (tails > 128))
            samples = padded_to(samples, depth, side, length)
            # There are half as many heads again as their rank, unless all are taken.
            usual = 2 * side // 3 + 1
            heads = padded_to(heads, side, usual if rank <= usual else side)
            basis = [padded_to(each, length, length) for each in basis]
            width = padded_size(most, 2) if outputs > 1 else depth - TEST_TAILS
        directions, least = run(_least_rank, samples, [heads, *basis], tol, work=work, width=width)
        directions = directions.reshape(heads.shape[1], -1, directions.shape[1])
        span = directions[:rank, :count, : min(least, most)]
        return span.reshape(rank * count, -1), bool(least <= most)

    def core(self, span: Span) -> Span:
        """The span in the given states and basis."""
        return _times(list(map(pseudoinverse, self._factors)), span)

    def states(self, core: Span) -> np.ndarray:
        """A row for each head and place. The columns are orthonormal, as the span's were."""
        return _times(self._given, core)


def _least_rank(
    samples: Inexact[AnyArray, "tails heads places outputs"],
    design: Sequence[AnyArray],
    tol: float,
    width: int,
) -> tuple[Inexact[AnyArray, "unknowns width"], AnyArray]:
    """The training slabs' principal directions, and how many it takes. Padding is zero."""
    xp, (tails, *_, outputs) = namespace(samples), samples.shape
    # Far above the peak, rounding would hide the other slabs' directions.
    samples = samples / abs(samples).max(axis=(1, 2, 3), keepdims=True).clip(1)
    # A row per tail and output, so that each maximum runs along memory.
    rows = xp.moveaxis(samples, 3, 1).reshape(tails * outputs, -1)
    solutions = _times([each.conj().T for each in design], rows.T)
    orthonormal, factor = thin_qr(solutions[:, TEST_TAILS * outputs :])
    directions = orthonormal @ xp.linalg.svd(factor, full_matrices=False)[0][:, :width]
    images, shares = _times(design, directions).T, solutions.T @ directions.conj()

    def misfits(fitted: AnyArray) -> AnyArray:
        return abs(fitted - rows).reshape(tails, -1).max(axis=1)

    # Error left by earlier cores is not this one's to mend.
    inherited = misfits(_times(design, solutions).T)
    enough = xp.maximum(1.3 * inherited, xp.maximum(tol, 8 * xp.finfo(inherited.dtype).eps))
    # Most levels of a draft are far from fitting at any rank. The host can tell in one product.
    if xp is np and (misfits(shares @ images) > 4 * enough).any():
        return directions, width + 1

    def bisect(step: AnyArray, too_few: AnyArray) -> AnyArray:
        tried = too_few + (2 ** (width.bit_length() - 1) >> step)
        fitted = (shares * (xp.arange(len(images)) < tried)) @ images
        return xp.where((misfits(fitted) > enough).any(), tried, too_few)

    return directions, repeated(width.bit_length(), bisect, xp.zeros((), int)) + 1


def _times(factors: Sequence[AnyArray], matrix: AnyArray) -> AnyArray:
    """`kron(*factors) @ matrix`. A missing second factor is the identity."""
    first, *second = factors
    tensor = first @ matrix.reshape(first.shape[1], -1)
    tensor = tensor.reshape(len(first), -1, matrix.shape[1])
    return (second[0] @ tensor if second else tensor).reshape(-1, matrix.shape[1])

"""Full weights on the host, by least squares over scattered samples of the grid."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Inexact

from .._kernels.basis import barycentric_basis
from .._kernels.contraction import pointwise_kronecker
from .._kernels.loewner import loewner_rows
from .._kernels.null_vector import last_singular_vector, triangular_factor
from .._kernels.placement import CHUNK_NUMBERS
from .._samples.base import Rows


def loewner_factor(
    batches: Iterable[tuple[Rows, np.ndarray]],
    nodes: Sequence[np.ndarray],
    values: Inexact[np.ndarray, "... outputs"],
) -> Inexact[np.ndarray, "weights weights"]:
    """The triangular factor of the n-D Loewner matrix, whose rows are never held all at once."""
    values = mixed_outputs(values.reshape(-1, values.shape[-1]))
    total, outputs = values.shape
    factor = np.zeros((total, total), values.dtype)
    step = max(2 * CHUNK_NUMBERS // total, 2 * total) // outputs + 1
    for (points, samples), emphasis in batches:
        for start in range(0, len(samples), step):
            chunk = slice(start, start + step)
            basis = _basis([axis[chunk] for axis in points], nodes) * emphasis[chunk]
            rows = loewner_rows(mixed_outputs(samples[chunk]), values, basis)
            factor = triangular_factor(np.concatenate([factor, rows]))
    return factor


def near_null_vectors(
    factor: Inexact[np.ndarray, "weights weights"], priors: Sequence[np.ndarray]
) -> Iterator[Inexact[np.ndarray, " weights"]]:
    """The null vector, then vectors pulled ever harder towards each of some pole-free weights.

    Many directions fit the samples almost equally well, and the very best usually has poles
    between them. Tikhonov regularisation spends a little residual to be rid of those.
    """
    lengths = np.linalg.norm(factor, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    _, singular, right = np.linalg.svd(factor / lengths)
    yield right[-1].conj() / lengths
    for pull in (1, 3, 10, 30, 100, 1000):
        kept = 1 / (1 + (singular / (pull * max(singular[-1], 1e-16))) ** 2)
        for prior in priors:
            yield right.conj().T @ (kept * (right @ (prior.ravel() * lengths))) / lengths


def smoothing_fit(
    rows: Rows,
    emphasis: np.ndarray,
    nodes: Sequence[np.ndarray],
    start: Inexact[np.ndarray, "*nodes"],
) -> tuple[Inexact[np.ndarray, "*nodes"], Inexact[np.ndarray, "*nodes outputs"]]:
    """Weights and node values that both minimise the residual, for samples with noise.

    Each pass divides by the last denominator (Sanathanan and Koerner), so that the linearised
    residual tends to the true one, and projects the numerator out.
    """
    points, samples = rows
    basis, mixed, weights = _basis(points, nodes).T, mixed_outputs(samples), start.ravel()
    for _ in range(12):
        sizes = np.abs(basis @ weights) / emphasis
        orthonormal, factor = np.linalg.qr(
            basis / np.maximum(sizes, 1e-14 * np.median(sizes))[:, None]
        )
        # The denominator is normalised by its ratio to the last one, whatever the emphasis.
        below, change = orthonormal, factor
        if (emphasis != 1).any():
            below, change = np.linalg.qr(basis / (sizes * emphasis)[:, None])
        products = (mixed.T * emphasis)[:, :, None] * below
        products -= orthonormal @ (orthonormal.conj().T @ products)
        vector, _ = last_singular_vector(products.reshape(-1, len(weights)))
        weights = np.linalg.lstsq(change, vector)[0]
        ratios = np.abs(below @ vector)
        if np.ptp(ratios) < 0.02 * ratios.max():
            break
    cardinal, samples = (
        basis * weights * (emphasis / (basis @ weights))[:, None],
        samples * emphasis[:, None],
    )
    lengths = np.linalg.norm(cardinal, axis=0)
    values = np.linalg.lstsq(np.nan_to_num(cardinal / lengths), samples)[0] / lengths[:, None]
    return weights.reshape(start.shape), values.reshape(*start.shape, -1)


def mixed_outputs(
    samples: Inexact[np.ndarray, "... outputs"], most: int = 8
) -> Inexact[np.ndarray, "... mixtures"]:
    """A few fixed random mixtures of many outputs: they have the same common denominator."""
    outputs = samples.shape[-1]
    if outputs <= most:
        return samples
    return samples @ np.random.default_rng(0).standard_normal((outputs, most)) / most**0.5


def _basis(points: Sequence[np.ndarray], nodes: Sequence[np.ndarray]) -> np.ndarray:
    return pointwise_kronecker(list(map(barycentric_basis, points, nodes)))

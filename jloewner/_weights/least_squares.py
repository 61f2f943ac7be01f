"""Full weights on the host, by least squares over scattered samples of the grid."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Inexact

from .._kernels.arrays import AnyArray, namespace
from .._kernels.basis import barycentric_basis
from .._kernels.contraction import digits, pointwise_kronecker
from .._kernels.loewner import kronecker_loewner_rows, loewner_rows
from .._kernels.parts import reduced_rows
from .._kernels.placement import CHUNK_NUMBERS, on_device, padded_size
from .._kernels.triangular import least_squares_solution, thin_qr, triangular_factor
from .._samples.records import Rows
from .._samples.streams import fixed_noise


def loewner_factor(
    batches: Iterable[tuple[Rows, np.ndarray]],
    nodes: Sequence[np.ndarray],
    values: Inexact[np.ndarray, "... outputs"],
    compiled: bool = False,
    mesh: Mesh | None = None,
) -> Inexact[np.ndarray, "_rows weights"]:
    """The triangular factor of the n-D Loewner matrix, whose rows are never held all at once."""
    values = mixed_outputs(values.reshape(-1, values.shape[-1]))
    (total, outputs), places, absorb = values.shape, None, _absorbed
    if compiled:
        # Greedy steps change every shape. Padded, a few programs serve them all.
        size = padded_size(total, steps=4)
        places = np.array(digits(np.arange(size), list(map(len, nodes))), np.int32)
        places[:, total:] = -1
        nodes = [np.pad(x, (0, padded_size(max(len(x), 32)) - len(x)), "edge") for x in nodes]
        values = np.pad(values, [(0, size - total), (0, 0)])
        absorb = functools.partial(on_device, _absorbed, mesh=mesh)
    factor = np.zeros((len(values) * compiled, len(values)), values.dtype)
    step = padded_size(max(CHUNK_NUMBERS // (4 * len(values)), 8 * len(values)) // outputs + 1)
    for (points, samples), emphasis in batches:
        for start in range(0, len(samples), step):
            chosen = np.arange(start, start + step if compiled else min(start + step, len(samples)))
            exists, chosen = chosen < len(samples), chosen % len(samples)
            counts = np.where(exists, emphasis[chosen], 0)
            rows = [axis[chosen] for axis in points], mixed_outputs(samples[chosen]), counts
            factor = absorb(factor, rows, nodes, values, places)
    return np.asarray(factor, values.dtype)[:total, :total]


def _absorbed(
    factor: AnyArray,
    rows: tuple[Sequence[AnyArray], AnyArray, AnyArray],
    nodes: Sequence[AnyArray],
    values: AnyArray,
    places: AnyArray | None,
    mesh: Mesh | None = None,
) -> AnyArray:
    """The factor with more samples' rows. Padded columns have `places` of -1, and stay zero."""

    def blocks(operands: Any, chosen: Any, exists: Any) -> AnyArray:
        (points, samples, counts), nodes, values, places = operands
        bases = [barycentric_basis(x[chosen], own) for x, own in zip(points, nodes, strict=True)]
        bases[0] = bases[0] * (counts[chosen] * exists)
        if places is None:
            return kronecker_loewner_rows(samples[chosen], values, bases)
        basis = math.prod(each[place] for each, place in zip(bases, places, strict=True))
        basis = namespace(basis).where(places[0][:, None] < 0, 0, basis)
        return loewner_rows(samples[chosen], values, basis)

    operands = rows, nodes, values, places
    if mesh is None:
        matrix = blocks(operands, slice(None), True)
    else:
        matrix = reduced_rows(blocks, operands, len(rows[1]), mesh)
    if len(factor):
        matrix = namespace(matrix).concatenate([factor.T, matrix.T], axis=1).T
    return triangular_factor(matrix, overwrite=True)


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
        last = basis @ weights
        last = np.where(np.abs(last) > 1e-14 * np.abs(last).max(), last, 1e-14 * np.abs(last).max())
        # The denominator is normalised by its ratio to the last one, whatever the emphasis.
        below, change = thin_qr(basis / last[:, None])
        orthonormal = thin_qr(below * emphasis[:, None])[0] if (emphasis != 1).any() else below
        products = below.T[:, None] * (mixed.T * emphasis)
        flat = products.reshape(-1, len(basis))
        flat -= flat @ orthonormal.conj() @ orthonormal.T
        factor = triangular_factor(flat.reshape(len(weights), -1).T, overwrite=True)
        _, singular, right = np.linalg.svd(factor)
        # That ratio has mean 1 (Gustavsen 2006). A unit norm would let it gather on a few rows.
        shares = (singular[-1] + 1e-16) / (singular + 1e-16)
        vector = right.conj().T @ (shares**2 * (right @ below.conj().sum(axis=0)))
        weights = least_squares_solution(change, vector, 1e-15)
        ratios = np.abs(below @ vector)
        if np.ptp(ratios) < 0.02 * ratios.max():
            break
    cardinal = basis * weights * (emphasis / (basis @ weights))[:, None]
    lengths = np.linalg.norm(cardinal, axis=0)
    design, sides = np.nan_to_num(cardinal / lengths), samples * emphasis[:, None]
    values = least_squares_solution(design, sides, 1e-15) / lengths[:, None]
    return weights.reshape(start.shape), values.reshape(*start.shape, -1)


def mixed_outputs(
    samples: Inexact[np.ndarray, "... outputs"], most: int = 8
) -> Inexact[np.ndarray, "... mixtures"]:
    """A few fixed random mixtures of many outputs: they have the same common denominator."""
    outputs = samples.shape[-1]
    if outputs <= most:
        return samples
    return samples @ fixed_noise(outputs, most) / most**0.5


def _basis(points: Sequence[np.ndarray], nodes: Sequence[np.ndarray]) -> np.ndarray:
    return pointwise_kronecker(list(map(barycentric_basis, points, nodes)))

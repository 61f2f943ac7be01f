"""Making and shrinking tensor trains."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact

from .arrays import namespace
from .linalg import thin_qr
from .train import Core


def split_fraction(
    weights: Inexact[np.ndarray, "*nodes"],
    values: Inexact[np.ndarray, "*nodes outputs"],
    tol: float,
) -> tuple[list[Core], list[Core]]:
    """The trains of a dense model's denominator and numerator."""
    weights = weights.astype(np.promote_types(weights.dtype, float))[..., None]
    weights = weights / np.abs(weights).max()
    # Truncation is relative to the whole tensor: even out nodes and outputs of unequal size.
    node_sizes = []
    for axis in range(weights.ndim - 1):
        others = tuple(other for other in range(weights.ndim) if other != axis)
        size = np.abs(weights).max(axis=others, keepdims=True)
        weights = weights / np.where(size > 0, size, 1)
        node_sizes.append(size.reshape(1, -1, 1))
    numerator = weights * values
    output_sizes = np.abs(numerator).reshape(-1, numerator.shape[-1]).max(axis=0)
    numerator = numerator / np.where(output_sizes > 0, output_sizes, 1)
    below, above = (
        [core * size for core, size in zip(split_tensor(tensor, tol), node_sizes, strict=True)]
        for tensor in (weights, numerator)
    )
    above[-1] = above[-1] * output_sizes
    return below, above


def split_tensor(tensor: Inexact[np.ndarray, "*nodes last_rank"], tol: float) -> list[Core]:
    """The train of a full tensor, to a relative Frobenius error `tol` (Oseledets' TT-SVD)."""
    *counts, last_rank = tensor.shape
    cores, rest = [], tensor.reshape(1, -1)
    for count in counts[:-1]:
        rank = len(rest)
        core, rest = truncated_factors(rest.reshape(rank * count, -1), tol / len(counts) ** 0.5)
        cores.append(core.reshape(rank, count, -1))
    return [*cores, rest.reshape(-1, counts[-1], last_rank)]


def truncated_factors(
    matrix: Inexact[np.ndarray, "rows columns"], tol: float
) -> tuple[Inexact[np.ndarray, "rows rank"], Inexact[np.ndarray, "rank columns"]]:
    """An orthonormal factor and its cofactor, of the least rank with relative error `tol`."""
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    tails = np.hypot.accumulate(singular[::-1])[::-1]
    rank = max(1, int(np.count_nonzero(tails > tol * tails[0])))
    return left[:, :rank], singular[:rank, None] * right[:rank]


def rounded_train(cores: Sequence[Core], tol: float) -> list[Core]:
    """A left-orthonormal train of lower ranks, with a relative error `tol` at each of them."""
    cores = list(cores)
    for at in range(len(cores) - 1, 0, -1):
        orthonormal, factor = thin_qr(cores[at].reshape(len(cores[at]), -1).T)
        cores[at] = orthonormal.T.reshape(-1, *cores[at].shape[1:])
        cores[at - 1] = cores[at - 1] @ factor.T
    for at in range(len(cores) - 1):
        core, rest = truncated_factors(cores[at].reshape(-1, cores[at].shape[2]), tol)
        cores[at] = core.reshape(*cores[at].shape[:2], -1)
        cores[at + 1] = np.tensordot(rest, cores[at + 1], 1)
    return cores


def sort_train(cores: Sequence[Core], order: Sequence[int], tol: float) -> list[Core]:
    """Put in natural order a train whose cores stand for the variables in `order`."""
    # An identity core keeps the last rank at the end while the variables change places.
    cores, order = [*cores, np.eye(cores[-1].shape[2])[:, :, None]], list(order)
    for start in range(1, len(order)):
        if order[start - 1] < order[start]:
            continue
        # Rounding leaves the cores orthonormal from the left, which makes each cut accurate.
        cores = rounded_train(cores, tol)
        for at in range(len(cores) - 1, start, -1):
            cores[at - 1 : at + 1] = _recut(np.tensordot(cores[at - 1], cores[at], 1), tol)
        for at in range(start, 0, -1):
            if order[at - 1] < order[at]:
                break
            pair = np.tensordot(cores[at - 1], cores[at], 1).swapaxes(1, 2)
            cores[at - 1 : at + 1] = _recut(pair, tol)
            order[at - 1], order[at] = order[at], order[at - 1]
    return [*cores[:-2], cores[-2] @ cores[-1][..., 0]]


def _recut(pair: Inexact[np.ndarray, "rank k next_k next_rank"], tol: float) -> list[Core]:
    """Two cores from their product, the second one orthonormal."""
    rank, count, next_count, next_rank = pair.shape
    second, first = truncated_factors(pair.reshape(rank * count, -1).T, tol)
    return [first.T.reshape(rank, count, -1), second.T.reshape(-1, next_count, next_rank)]


def add_trains(first: Sequence[Core], second: Sequence[Core]) -> list[Core]:
    """The train of the sum, whose ranks are the sums of theirs."""
    xp = namespace(*first)
    cores = [
        xp.pad(a, [(0, len(b)), (0, 0), (0, b.shape[2])])
        + xp.pad(b, [(len(a), 0), (0, 0), (a.shape[2], 0)])
        for a, b in zip(first, second, strict=True)
    ]
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = xp.add(*xp.split(cores[-1], 2, axis=2))
    return cores

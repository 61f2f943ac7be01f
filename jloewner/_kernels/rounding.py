"""Making and shrinking tensor trains."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact

from .arrays import namespace, or_one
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
    sizes = []
    for axis in range(weights.ndim - 1):
        other_axes = tuple(other for other in range(weights.ndim) if other != axis)
        size = np.abs(weights).max(other_axes, keepdims=True)
        sizes.append(size)
        weights = weights / or_one(size)

    def train_of(tensor: np.ndarray) -> list[Core]:
        """Oseledets' TT-SVD."""
        peaks = np.abs(tensor).reshape(-1, tensor.shape[-1]).max(axis=0)
        rest = (tensor / or_one(peaks)).reshape(1, -1)
        cores = []
        for size in sizes[:-1]:
            unfolded = rest.reshape(len(rest) * size.size, -1)
            core, rest = truncated_factors(unfolded, tol / len(sizes) ** 0.5)
            cores.append(core.reshape(-1, size.size, len(rest)))
        cores.append(rest.reshape(len(rest), -1, len(peaks)) * peaks)
        return [core * size.reshape(1, -1, 1) for core, size in zip(cores, sizes, strict=True)]

    return train_of(weights), train_of(weights * values)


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
    identity = np.eye(cores[-1].shape[2])[:, :, None]
    cores = [*cores, identity]
    order = list(order)
    # An insertion sort.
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
    cores = []
    for a, b in zip(first, second, strict=True):
        upper = xp.pad(a, [(0, len(b)), (0, 0), (0, b.shape[2])])
        cores.append(upper + xp.pad(b, [(len(a), 0), (0, 0), (a.shape[2], 0)]))
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    first_outputs, second_outputs = xp.split(cores[-1], 2, axis=2)
    cores[-1] = first_outputs + second_outputs

    return cores

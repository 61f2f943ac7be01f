"""Tensor trains: a tensor held as one `(rank, k, next rank)` core an axis."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Inexact

from .arrays import AnyArray, matmul

Core: TypeAlias = Inexact[AnyArray, "rank k next_rank"]


def absorb_core(
    state: Inexact[AnyArray, "rank m"], core: Core, basis: Inexact[AnyArray, "k m"]
) -> Inexact[AnyArray, "next_rank m"]:
    """Carry the contraction at scattered points through one more variable."""
    rank, count, next_rank = core.shape
    pairs = (state[:, None, :] * basis[None, :, :]).reshape(rank * count, basis.shape[1])
    return matmul(core.reshape(rank * count, next_rank).T, pairs)


def expand_train(cores: Sequence[Core]) -> Inexact[AnyArray, "*nodes last_rank"]:
    """The full tensor."""
    tensor = cores[0][0]
    for core in cores[1:]:
        tensor = matmul(tensor.reshape(-1, len(core)), core.reshape(len(core), -1))
    return tensor.reshape(*(core.shape[1] for core in cores), cores[-1].shape[2])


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


def round_train(cores: Sequence[Core], tol: float) -> list[Core]:
    """A train of lower ranks, with a relative error of about `tol` at each of them."""
    cores = list(cores)
    for at in range(len(cores) - 1, 0, -1):
        orthonormal, factor = np.linalg.qr(cores[at].reshape(len(cores[at]), -1).T)
        cores[at] = orthonormal.T.reshape(-1, *cores[at].shape[1:])
        cores[at - 1] = cores[at - 1] @ factor.T
    for at in range(len(cores) - 1):
        rank, count, _ = cores[at].shape
        orthonormal, factor = truncated_factors(cores[at].reshape(rank * count, -1), tol)
        cores[at] = orthonormal.reshape(rank, count, -1)
        cores[at + 1] = np.tensordot(factor, cores[at + 1], 1)
    return cores


def sort_train(cores: Sequence[Core], order: Sequence[int], tol: float) -> list[Core]:
    """Put in natural order a train whose cores stand for the variables in `order`."""
    # An identity core keeps the last rank at the end while the variables change places.
    cores, order = [*cores, np.eye(cores[-1].shape[2])[:, :, None]], list(order)
    for start in range(1, len(order)):
        if order[start - 1] < order[start]:
            continue
        # Rounding leaves the cores orthonormal from the left, which makes each cut accurate.
        cores = round_train(cores, tol)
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
    cores = []
    for a, b in zip(first, second, strict=True):
        core = np.zeros((len(a) + len(b), a.shape[1], a.shape[2] + b.shape[2]), a.dtype)
        core[: len(a), :, : a.shape[2]], core[len(a) :, :, a.shape[2] :] = a, b
        cores.append(core)
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = np.add(*np.split(cores[-1], 2, axis=2))
    return cores

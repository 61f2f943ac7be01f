"""Contractions of a coefficient tensor with one basis a variable."""

import math
from collections.abc import Sequence

from jaxtyping import Inexact

from .arrays import AnyArray, matmul, namespace


def pointwise_kronecker(bases: Sequence[Inexact[AnyArray, "_k m"]]) -> Inexact[AnyArray, "K m"]:
    """At each point, the Kronecker product of the bases; the first variable varies slowest."""
    if len(bases) == 1:
        return bases[0]
    half = len(bases) // 2
    slow, fast = pointwise_kronecker(bases[:half]), pointwise_kronecker(bases[half:])
    return (slow[:, None, :] * fast[None, :, :]).reshape(len(slow) * len(fast), slow.shape[1])


def balanced_split(counts: Sequence[int]) -> int:
    """How many leading variables make the rows of the squarest unfolding."""
    return min(
        range(1, len(counts) + 1), key=lambda at: math.prod(counts[:at]) + math.prod(counts[at:])
    )


def contract_points(
    tensor: Inexact[AnyArray, "*nodes outputs"], bases: Sequence[Inexact[AnyArray, "_k m"]]
) -> Inexact[AnyArray, "outputs m"]:
    """Contract at scattered points, in two halves around one matrix product."""
    split = balanced_split([len(basis) for basis in bases])
    leading = pointwise_kronecker(bases[:split])
    partial = matmul(tensor.reshape(len(leading), -1).T, leading)
    if split == len(bases):
        return partial
    trailing = pointwise_kronecker(bases[split:])
    partial = partial.reshape(len(trailing), tensor.shape[-1], leading.shape[1])
    return (partial * trailing[:, None, :]).sum(axis=0)


def contract_axis(
    tensor: Inexact[AnyArray, "..."], basis: Inexact[AnyArray, "k m"], axis: int
) -> Inexact[AnyArray, "..."]:
    """Replace `axis`, of length k, by one of length m."""
    xp = namespace(tensor, basis)
    return xp.moveaxis(matmul(xp.moveaxis(tensor, axis, -1), basis), -1, axis)


def contract_grid(
    tensor: Inexact[AnyArray, "*nodes outputs"], bases: Sequence[Inexact[AnyArray, "_k _m"]]
) -> Inexact[AnyArray, "*grid outputs"]:
    """Contract on a tensor grid, axis by axis."""
    outputs = tensor.shape[-1]
    # Each product consumes the first axis and appends the new one, so nothing is transposed.
    for basis in bases:
        tensor = matmul(tensor.reshape(len(basis), -1).T, basis)
    return tensor.reshape(outputs, -1).T.reshape(*(basis.shape[1] for basis in bases), outputs)

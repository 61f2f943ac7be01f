"""Contractions of a coefficient tensor with one basis per variable."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .arrays import AnyArray, carry_zeros, matmul, namespace

# Coefficients contracted at once; a larger model is taken a block of rows at a time.
BLOCK_NUMBERS = 2**21


def pointwise_kronecker(bases: Sequence[Inexact[AnyArray, "_k m"]]) -> Inexact[AnyArray, "K m"]:
    """At each point, the Kronecker product of the bases; the first variable varies slowest."""
    if len(bases) == 1:
        return bases[0]
    half = len(bases) // 2
    slow, fast = pointwise_kronecker(bases[:half]), pointwise_kronecker(bases[half:])
    return (slow[:, None, :] * fast[None, :, :]).reshape(len(slow) * len(fast), slow.shape[1])


def balanced_split(counts: Sequence[int]) -> int:
    """How many leading variables make the rows of the squarest unfolding."""
    sides = [math.prod(counts[:at]) + math.prod(counts[at:]) for at in range(1, len(counts) + 1)]
    return 1 + sides.index(min(sides))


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


def contract_axis(tensor: AnyArray, basis: Inexact[AnyArray, "k m"], axis: int) -> AnyArray:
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


def outer_product(vectors: Sequence[Inexact[AnyArray, " _k"]]) -> Inexact[AnyArray, "*k"]:
    product = pointwise_kronecker([vector[:, None] for vector in vectors])
    return product.reshape([len(vector) for vector in vectors])


def digits(flat: AnyArray, counts: Sequence[int]) -> list[AnyArray]:
    """The multi-index of flat positions, the last axis varying fastest; beyond the end it wraps."""
    strides = [math.prod(counts[at + 1 :]) for at in range(len(counts))]
    strides, radices = (np.array(row, flat.dtype).reshape(-1, 1) for row in (strides, counts))
    if namespace(flat) is np:
        return list(flat[None] // strides % radices)
    # Truncating division will do, and compiles to much less than the flooring kind.
    return list(jax.lax.rem(jax.lax.div(flat[None], strides), radices))


def contract_row_blocks(
    weights: Inexact[Array, "rows columns"],
    values: Inexact[Array, "rows columns *output"],
    row_bases: Sequence[Inexact[Array, "_k m"]],
    column_bases: Sequence[Inexact[Array, "_k m"]],
    first_row: Array | int = 0,
) -> tuple[Inexact[Array, "outputs m"], Inexact[Array, "1 m"]]:
    """Numerator and denominator of an unfolded model, without a copy of its size.

    The rows may be a part of the whole unfolding that starts at `first_row`.
    """
    (rows, columns), (_, points) = weights.shape, row_bases[0].shape
    outputs, dtype = math.prod(values.shape[2:]), row_bases[0].dtype
    trailing = pointwise_kronecker([jnp.ones((1, points), dtype), *column_bases])
    blocks = -(-rows // max(1, BLOCK_NUMBERS // (columns * outputs)))
    size = -(-rows // blocks)

    def add_block(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        index = jnp.asarray(index).astype(jnp.int32)
        start = jnp.minimum(index * size, rows - size)
        row = start + jnp.arange(size, dtype=jnp.int32)
        # The last block slides back over rows that are already counted.
        leading = jnp.where(row >= index * size, 1, jnp.zeros((), dtype))[:, None]
        places = digits(row + first_row, [len(basis) for basis in row_bases])
        for basis, place in zip(row_bases, places, strict=True):
            leading = leading * basis[place]
        below = jax.lax.dynamic_slice_in_dim(weights, start, size).astype(dtype)
        above = jax.lax.dynamic_slice_in_dim(values, start, size).astype(dtype)
        above = (above.reshape(-1, outputs).T * below.reshape(1, -1)).reshape(-1, columns)
        above = matmul(above, trailing).reshape(outputs, size, points)
        below = (matmul(below, trailing) * leading).sum(axis=0, keepdims=True)
        return sums[0] + (above * leading[None]).sum(axis=1), sums[1] + below

    inputs = weights, values, trailing, *row_bases
    zeros = tuple(carry_zeros((count, points), dtype, *inputs) for count in (outputs, 1))
    return jax.lax.fori_loop(0, blocks, add_block, zeros)


def nonzero_slices(matrix: AnyArray, counts: Sequence[int], split: int) -> list[AnyArray]:
    """Per axis of an unfolded tensor, which slices are not all zero. Surplus rows are padding."""
    xp, used = namespace(matrix), []
    for axis, own in ((1, counts[:split]), (0, counts[split:])):
        # Reshaping rows that are split over devices would gather them.
        is_nonzero = (matrix != 0).any(axis=axis)[None]
        pairs = zip(digits(xp.arange(is_nonzero.size), own), own, strict=True)
        used += [(is_nonzero & (at[None] == xp.arange(k)[:, None])).any(axis=1) for at, k in pairs]
    return used

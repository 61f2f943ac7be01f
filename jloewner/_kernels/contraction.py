"""Contractions of a coefficient tensor with one basis per variable."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .arrays import AnyArray, carry_zeros, ceil_divide, matmul, namespace

# Coefficients contracted at once; a larger model is taken a block of rows at a time.
BLOCK_NUMBERS = 2**21


def pointwise_kronecker(bases: Sequence[Inexact[AnyArray, "_k m"]]) -> Inexact[AnyArray, "K m"]:
    """At each point, the Kronecker product of the bases; the first variable varies slowest."""
    if len(bases) == 1:
        return bases[0]
    half = len(bases) // 2
    slow = pointwise_kronecker(bases[:half])
    fast = pointwise_kronecker(bases[half:])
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
    grid_shape = [basis.shape[1] for basis in bases]
    return tensor.reshape(outputs, -1).T.reshape(*grid_shape, outputs)


def outer_product(vectors: Sequence[Inexact[AnyArray, " _k"]]) -> Inexact[AnyArray, "*k"]:
    product = pointwise_kronecker([vector[:, None] for vector in vectors])
    return product.reshape([len(vector) for vector in vectors])


def digits(flat: AnyArray, counts: Sequence[int]) -> list[AnyArray]:
    """The multi-index of flat positions, the last axis varying fastest; beyond the end it wraps."""
    strides = [math.prod(counts[at + 1 :]) for at in range(len(counts))]
    strides = np.array(strides, flat.dtype).reshape(-1, 1)
    radices = np.array(counts, flat.dtype).reshape(-1, 1)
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
    rows, columns = weights.shape
    outputs = math.prod(values.shape[2:])
    points = row_bases[0].shape[1]
    dtype = row_bases[0].dtype
    trailing = pointwise_kronecker([jnp.ones((1, points), dtype), *column_bases])
    most_rows = max(1, BLOCK_NUMBERS // (columns * outputs))
    blocks = ceil_divide(rows, most_rows)
    size = ceil_divide(rows, blocks)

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
        above = (above * leading[None]).sum(axis=1)
        numerator, denominator = sums
        return numerator + above, denominator + below

    inputs = weights, values, trailing, *row_bases
    numerator = carry_zeros((outputs, points), dtype, *inputs)
    denominator = carry_zeros((1, points), dtype, *inputs)
    return jax.lax.fori_loop(0, blocks, add_block, (numerator, denominator))


def nonzero_slices(matrix: AnyArray, counts: Sequence[int], split: int) -> list[AnyArray]:
    """Per axis of an unfolded tensor, which slices are not all zero. Surplus rows are padding."""
    xp = namespace(matrix)
    used = []
    for other_axis, own_counts in ((1, counts[:split]), (0, counts[split:])):
        # Reshaping rows that are split over devices would gather them.
        is_nonzero = (matrix != 0).any(axis=other_axis)[None]
        indices = digits(xp.arange(is_nonzero.size), own_counts)
        for index, count in zip(indices, own_counts, strict=True):
            is_in_slice = index[None] == xp.arange(count)[:, None]
            used.append((is_nonzero & is_in_slice).any(axis=1))
    return used

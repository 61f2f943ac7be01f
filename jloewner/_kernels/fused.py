"""A small dense model, written out term by term, so that XLA makes one loop of it.

The basis is that of `barycentric_basis`, with one array per node in place of a matrix. Each is used
in few enough ways that XLA keeps it in a register.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .arrays import Arrays

Sums = Inexact[Array, "*nodes channels"]
# Off the CPU, more than this go by slices: a GPU's compiler takes over a second for every 30.
_MOST_WRITTEN_ENTRIES = 128


def _basis_and_slopes(points: Array, nodes: Array) -> tuple[Arrays, Arrays]:
    def nearer(a: Array, b: Array) -> Array:
        return jnp.where(abs(a.real) + abs(a.imag) <= abs(b.real) + abs(b.imag), a, b)

    # From infinity all nodes are equally near, which gives the limit.
    points = jnp.where(jnp.isinf(points), jnp.inf, points)
    offsets = [points - node for node in nodes]
    nearest = functools.reduce(nearer, offsets)
    inverses = [jnp.where(offset == nearest, 0, 1 / offset) for offset in offsets]
    basis = [jnp.where(inverse == 0, 1, nearest * inverse) for inverse in inverses]
    slopes = [(1 - entry) * inverse for entry, inverse in zip(basis, inverses, strict=True)]
    return basis, slopes


def _combined(basis: Arrays, terms: Any) -> Array:
    products = (entry.astype(term.dtype) * term for entry, term in zip(basis, terms, strict=True))
    return functools.reduce(jnp.add, products)


def _by_entries(tensor: Array, bases: Sequence[Arrays]) -> Arrays:
    """Per node of the first variable, the sum over the others, all in registers."""
    if not bases:
        return list(tensor)
    return [_combined(bases[0], _by_entries(part, bases[1:])) for part in tensor]


def _by_slices(tensor: Array, bases: Sequence[Arrays]) -> Arrays:
    """The same by whole slices, which compiles quickly, but keeps one basis in memory."""
    tensor = jnp.moveaxis(tensor, 0, -1)[..., None]
    for basis in bases:
        tensor = _combined([entry[(None,) * (tensor.ndim - 2)] for entry in basis], tensor)
    return list(tensor)


def _along(at: int, sums: Sums, nodes: Arrays, points: Arrays, *, is_slope: bool) -> Array:
    """The ratio, or its slope in the variable `at`, which is summed over last."""
    by_variable = [_basis_and_slopes(x, own) for x, own in zip(points, nodes, strict=True)]
    basis, slopes = by_variable.pop(at)
    other_bases = [other for other, _ in by_variable]

    def by(contract: Any, tensor: Array) -> Array:
        lines = [contract(channel, other_bases) for channel in tensor]
        below, *above = [_combined(basis, line) for line in lines]
        if is_slope:
            # The quotient rule.
            below_slope, *above_slopes = [_combined(slopes, line) for line in lines]
            pairs = zip(above_slopes, above, strict=True)
            above = [slope * below - value * below_slope for slope, value in pairs]
            below = below * below
        return jnp.stack([each / below for each in above], axis=-1)

    elsewhere = _by_entries if sums.size <= _MOST_WRITTEN_ENTRIES else _by_slices
    return jax.lax.platform_dependent(
        jnp.moveaxis(sums, (-1, at), (0, 1)),
        cpu=functools.partial(by, _by_entries),
        default=functools.partial(by, elsewhere),
    )


@jax.custom_jvp
def fused_ratio(sums: Sums, nodes: Arrays, points: Arrays) -> Inexact[Array, "m outputs"]:
    """`sums` holds the denominator, then the numerators. Only the points have a derivative."""
    return _along(0, sums, nodes, points, is_slope=False)


@fused_ratio.defjvp
def _ratio_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    sums, nodes, points = primals
    _, _, point_tangents = tangents
    changes = []
    for at, tangent in enumerate(point_tangents):
        # A CPU's loop has one result. What two loops shared would go through memory.
        points = jax.lax.platform_dependent(
            points, cpu=jax.lax.optimization_barrier, default=lambda x: x
        )
        slope = _along(at, sums, nodes, points, is_slope=True)
        changes.append(slope * tangent.astype(sums.dtype)[:, None])
    return fused_ratio(*primals), functools.reduce(jnp.add, changes)

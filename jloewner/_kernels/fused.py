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

Arrays = Sequence[Array]
Sums = Inexact[Array, "*nodes channels"]


def _basis_and_slopes(points: Array, nodes: Array) -> tuple[Arrays, Arrays]:
    def nearer(a: Array, b: Array) -> Array:
        return jnp.where(abs(a.real) + abs(a.imag) <= abs(b.real) + abs(b.imag), a, b)

    # From infinity all nodes are equally near, which gives the limit.
    points = jnp.where(jnp.isinf(points), jnp.inf, points)
    nearest = functools.reduce(nearer, offsets := [points - node for node in nodes])
    inverses = [jnp.where(offset == nearest, 0, 1 / offset) for offset in offsets]
    basis = [jnp.where(inverse == 0, 1, nearest * inverse) for inverse in inverses]
    return basis, [(1 - entry) * inverse for entry, inverse in zip(basis, inverses, strict=True)]


def _combined(basis: Arrays, terms: Any) -> Array:
    return functools.reduce(
        jnp.add, (x.astype(t.dtype) * t for x, t in zip(basis, terms, strict=True))
    )


def _by_entries(tensor: Array, bases: Sequence[Arrays]) -> Arrays:
    """Per node of the first variable, the sum over the others, all in registers."""
    return [_combined(bases[0], _by_entries(part, bases[1:])) if bases else part for part in tensor]


def _by_slices(tensor: Array, bases: Sequence[Arrays]) -> Arrays:
    """The same by whole slices, which compiles quickly, but keeps one basis in memory."""
    tensor = jnp.moveaxis(tensor, 0, -1)[..., None]
    for basis in bases:
        tensor = _combined([entry[(None,) * (tensor.ndim - 2)] for entry in basis], tensor)
    return list(tensor)


def _along(at: int, is_slope: bool, sums: Sums, nodes: Arrays, points: Arrays) -> Array:
    """The ratio, or its slope in the variable `at`, which is summed over last."""
    bases, slopes = zip(*map(_basis_and_slopes, points, nodes), strict=True)

    def by(contract: Any, tensor: Array) -> Array:
        lines = [contract(channel, bases[:at] + bases[at + 1 :]) for channel in tensor]
        below, *above = (_combined(bases[at], line) for line in lines)
        if is_slope:
            change, *changes = (_combined(slopes[at], line) for line in lines)
            above = [a * below - b * change for a, b in zip(changes, above, strict=True)]
            below = below * below
        return jnp.stack([each / below for each in above], axis=-1)

    # A GPU's compiler takes over a second for every 30 entries.
    forms = _by_entries, _by_entries if sums.size <= 128 else _by_slices
    cpu, other = (functools.partial(by, contract) for contract in forms)
    return jax.lax.platform_dependent(jnp.moveaxis(sums, (-1, at), (0, 1)), cpu=cpu, default=other)


@jax.custom_jvp
def fused_ratio(sums: Sums, nodes: Arrays, points: Arrays) -> Inexact[Array, "m outputs"]:
    """`sums` holds the denominator, then the numerators. Only the points have a derivative."""
    return _along(0, False, sums, nodes, points)


@fused_ratio.defjvp
def _ratio_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (sums, nodes, points), changes = primals, []
    for at, tangent in enumerate(tangents[2]):
        # A CPU's loop has one result. What two loops shared would go through memory.
        own = jax.lax.platform_dependent(
            points, cpu=jax.lax.optimization_barrier, default=lambda x: x
        )
        changes.append(_along(at, True, sums, nodes, own) * tangent.astype(sums.dtype)[:, None])
        points = own
    return fused_ratio(*primals), functools.reduce(jnp.add, changes)

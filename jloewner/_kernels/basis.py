"""Barycentric bases of one variable."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Int

from .arrays import AnyArray, namespace, to_common_dtype


def barycentric_basis(
    points: Inexact[AnyArray, " m"], nodes: Inexact[AnyArray, " k"]
) -> Inexact[AnyArray, "k m"]:
    """`1 / (x - node)` for every node, times `x - nearest node`.

    The factor cancels between numerator and denominator. It keeps every entry at most 1 and
    smooth in `x`, so values and derivatives are right at and beside nodes, with no tolerance.
    The nodes count as constants.
    """
    if namespace(points, nodes) is np:
        # The host's trials are at finite points, and can afford to write in place.
        basis = np.subtract(points, nodes[:, None], dtype=np.result_type(points, nodes, 1.0))
        at = _nearest_nodes(points, nodes), np.arange(len(points))
        nearest, basis[at] = basis[at], 1
        np.divide(nearest, basis, out=basis)
        basis[at] = 1
        return basis
    return _differentiable_basis(*to_common_dtype(points, nodes))


def log_basis_factor(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """`log|polynomial / its sum in the basis|`: of the distances to all nodes but the nearest."""
    distances = np.log(np.abs(points - nodes[:, None]) + 1e-300)
    return distances.sum(axis=0) - distances.min(axis=0)


def _nearest_nodes(points: np.ndarray, nodes: np.ndarray) -> Int[np.ndarray, " m"]:
    if "c" in (points.dtype.kind, nodes.dtype.kind):
        return np.abs(points[:, None] - nodes).argmin(axis=1)
    order = nodes.argsort()
    ordered = nodes[order].astype(float)
    # Between neighbouring floats the middle may round up to the node that it should stay below.
    middles = np.minimum(ordered[1:] / 2 + ordered[:-1] / 2, np.nextafter(ordered[1:], -np.inf))
    return order[middles.searchsorted(points)]


def _basis_and_offsets(points: AnyArray, nodes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The basis, and `x - node` with 1 in place of the nearest node's."""
    xp = namespace(points, nodes)
    # From infinity all nodes are equally near, which gives the limit.
    is_far = xp.isinf(points)
    points = xp.where(is_far, 0, points)
    offsets = points[None, :] - nodes[:, None]
    nearest = xp.argmin(xp.abs(offsets), axis=0)
    is_nearest = xp.arange(len(nodes), dtype=nearest.dtype)[:, None] == nearest[None, :]
    is_nearest |= is_far[None, :]
    offsets = xp.where(is_nearest, 1, offsets)
    return xp.where(is_nearest, 1, (points - nodes[nearest])[None, :] / offsets), offsets


@jax.custom_jvp
def _differentiable_basis(points: AnyArray, nodes: AnyArray) -> AnyArray:
    return _basis_and_offsets(points, nodes)[0]


@_differentiable_basis.defjvp
def _basis_jvp(
    primals: tuple[AnyArray, AnyArray], tangents: tuple[AnyArray, AnyArray]
) -> tuple[AnyArray, AnyArray]:
    # The closed form leaves reverse mode one array to keep, in place of several.
    basis, offsets = _basis_and_offsets(*primals)
    return basis, (1 - basis) / offsets * tangents[0][None, :]


def stacked_bases(
    points: Sequence[AnyArray], nodes: Sequence[AnyArray], dtype: np.dtype
) -> list[AnyArray]:
    """Several real variables' bases in one go. At a single point, each kernel's launch counts."""
    longest = max(map(len, nodes))
    far = [jnp.pad(x.astype(dtype), (0, longest - len(x)), constant_values=jnp.inf) for x in nodes]
    stack = jax.vmap(barycentric_basis)(
        jnp.stack([x.astype(dtype) for x in points]), jnp.stack(far)
    )
    return [basis[: len(own)] for basis, own in zip(stack, nodes, strict=True)]


def cardinal_basis(
    points: Inexact[AnyArray, " m"],
    nodes: Inexact[AnyArray, " k"],
    weights: Inexact[AnyArray, " k"],
) -> Inexact[AnyArray, "k m"]:
    """The rational functions with these weights that are 1 at one node and 0 at the others."""
    terms = barycentric_basis(points, nodes) * weights[:, None]
    return terms / terms.sum(axis=0, keepdims=True)


def polynomial_weights(nodes: Inexact[np.ndarray, " k"]) -> Inexact[np.ndarray, " k"]:
    """`1 / prod(node - other nodes)`, up to a positive factor: the denominator is constant."""
    return _exponential(-_log_products(nodes, nodes), nodes)


def change_of_nodes(
    old: Inexact[np.ndarray, " k"], new: Inexact[np.ndarray, " count"]
) -> Inexact[np.ndarray, "k count"]:
    """Maps coefficients on `old` to those of the same polynomial on `new`, no fewer."""
    gaps = new[None, :] - old[:, None]
    own_factor = np.log(np.where(gaps == 0, 1, gaps).astype(complex))
    logarithms = (_log_products(new, old) - _log_products(new, new))[None, :] - own_factor
    # A node that stays takes nothing from the others.
    logarithms[(gaps == 0).any(axis=0) & (gaps != 0)] = -np.inf
    return _exponential(logarithms, gaps)


def _log_products(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """`log(prod(point - node))`, without the zero factors. The product itself would overflow."""
    gaps = points[:, None] - nodes[None, :]
    return np.log(np.where(gaps == 0, 1, gaps).astype(complex)).sum(axis=1)


def _exponential(logarithms: np.ndarray, like: np.ndarray) -> np.ndarray:
    values = np.exp(logarithms - np.real(logarithms).max())
    return values if np.iscomplexobj(like) else values.real

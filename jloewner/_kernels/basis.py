"""Barycentric bases of one variable, and their nodes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Inexact, Int

from .arrays import AnyArray, least_at, namespace, or_one, squares, to_common_dtype

# So few compile quickly when fused, and a model of few variables is fastest as one loop.
_MOST_FUSED_BASES = 3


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
        nearest = np.abs(points[:, None] - nodes).argmin(axis=1)
        at_nearest = nearest, np.arange(len(points))
        least_offsets = basis[at_nearest]
        # At a node the division would be 0 / 0.
        basis[at_nearest] = 1
        np.divide(least_offsets, basis, out=basis)
        basis[at_nearest] = 1
        return basis
    return _differentiable_basis(*to_common_dtype(points, nodes))


def kept_apart(bases: list[AnyArray]) -> list[AnyArray]:
    """The bases of several variables, which XLA must not fuse into the contraction that follows.

    It would do so for a lone point. With more than a few variables, the time that a GPU's compiler
    takes then grows exponentially with their number.
    """
    lone = [basis for basis in bases if basis.shape[1] == 1]
    if len(lone) <= _MOST_FUSED_BASES or namespace(*lone) is np:
        return bases
    return jax.lax.optimization_barrier(bases)


def _basis_and_offsets(points: AnyArray, nodes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The basis, and `x - node` with 1 in place of the nearest node's."""
    # From infinity all nodes are equally near, which gives the limit.
    is_far = jnp.isinf(points)
    points = jnp.where(is_far, 0, points)
    offsets = points[None, :] - nodes[:, None]
    nearest = least_at(abs(offsets.real) + abs(offsets.imag))
    is_nearest = jax.nn.one_hot(nearest, len(nodes), dtype=bool, axis=0) | is_far[None, :]
    offsets = jnp.where(is_nearest, 1, offsets)
    least_offsets = points - nodes[nearest]
    return jnp.where(is_nearest, 1, least_offsets[None, :] / offsets), offsets


@jax.custom_jvp
def _differentiable_basis(points: AnyArray, nodes: AnyArray) -> AnyArray:
    return _basis_and_offsets(points, nodes)[0]


@_differentiable_basis.defjvp
def _basis_jvp(primals: Sequence[AnyArray], tangents: Sequence[AnyArray]) -> tuple[AnyArray, ...]:
    # The closed form leaves reverse mode one array to keep, in place of several.
    basis, offsets = _basis_and_offsets(*primals)
    return basis, (1 - basis) / offsets * tangents[0][None, :]


def cauchy_basis(
    points: Inexact[AnyArray, " m"], nodes: Inexact[AnyArray, " k"], is_used: Bool[AnyArray, " k"]
) -> Inexact[AnyArray, "k m"]:
    """`barycentric_basis` up to each point's phase: cheaper, for points that are constants.

    The factor is the distance to the nearest used node. The rows of unused ones are zero.
    """
    offsets = (points - nodes[:, None]) * (1 / or_one(abs(points).max()))
    sizes = jnp.where(is_used[:, None], squares(offsets), jnp.inf)
    factors = jnp.sqrt(sizes.min(axis=0)) / sizes
    return jnp.where(sizes == 0, 1, offsets.conj() * factors)


def cardinal_basis(
    points: Inexact[AnyArray, " m"],
    nodes: Inexact[AnyArray, " k"],
    weights: Inexact[AnyArray, " k"],
) -> Inexact[AnyArray, "k m"]:
    """The rational functions with these weights that are 1 at one node and 0 at the others."""
    terms = barycentric_basis(points, nodes) * weights[:, None]
    return terms / terms.sum(axis=0, keepdims=True)


def hidden(nodes: Inexact[AnyArray, " k"], is_used: Bool[AnyArray, " k"]) -> AnyArray:
    """The nodes, with the unused ones so far away that none is ever the nearest."""
    far = np.array(np.finfo(nodes.dtype).max / 4, nodes.dtype)
    return namespace(nodes, is_used).where(is_used, nodes, far)


def polynomial_weights(nodes: Inexact[np.ndarray, " k"]) -> Inexact[np.ndarray, " k"]:
    """`1 / prod(node - other nodes)`, up to a positive factor: the denominator is constant."""
    gaps = or_one(nodes[:, None] - nodes)
    # The product itself would overflow.
    logarithms = np.log(np.abs(gaps)).sum(axis=1)
    return np.exp(logarithms.min() - logarithms) / np.sign(gaps).prod(axis=1)


def leja_order(points: np.ndarray, count: int, partner: np.ndarray | None = None) -> np.ndarray:
    """Each point as far as can be from those before it, or else the `partner` of the last."""
    order = [np.abs(points - points.mean()).argmax()]
    distances = np.ones(len(points))
    while len(order) < count:
        distances *= np.abs(points - points[order[-1]]) / distances.max()
        twin = order[-1] if partner is None else partner[order[-1]]
        order.append(twin if distances[twin] else distances.argmax())
    return np.array(order)


def newton_basis(points: np.ndarray, nodes: np.ndarray) -> Inexact[np.ndarray, "m k"]:
    """Polynomials of rising degree. At Leja's nodes they are well conditioned."""
    columns = [np.ones_like(points)]
    for node in nodes[:-1]:
        column = columns[-1] * (points - node)
        columns.append(column / np.abs(column).max())
    return np.column_stack(columns)


def node_polynomial(points: np.ndarray, nodes: np.ndarray) -> Complex[np.ndarray, " m"]:
    """The logarithm of the factor that makes a sum in `barycentric_basis` a polynomial."""
    gaps = points - nodes[:, None]
    gaps[np.abs(gaps).argmin(axis=0), np.arange(len(points))] = 1
    return np.log(np.abs(gaps)).sum(axis=0) + 1j * np.angle(np.sign(gaps).prod(axis=0))


def node_product(points: Sequence[np.ndarray], nodes: Sequence[np.ndarray]) -> np.ndarray:
    """`node_polynomial` in several variables: the logarithm of the product of theirs."""
    return np.asarray(sum(map(node_polynomial, points, nodes)))


def partners(points: Inexact[AnyArray, " k"]) -> Int[AnyArray, " k"]:
    """For each point, the index of the one nearest to its conjugate."""
    return least_at(abs(points[:, None] - points.conj()[None, :]))


def pairing(nodes: Complex[AnyArray, " k"]) -> Complex[AnyArray, "k k"]:
    """The unitary matrix that takes conjugate values at conjugate nodes to real numbers."""
    xp = namespace(nodes)
    own = xp.eye(len(nodes), dtype=nodes.dtype)
    mirror = own[partners(nodes)]
    height = nodes.imag[:, None]
    paired = xp.where(height > 0, own + mirror, 1j * (own - mirror)) / 2**0.5
    return xp.where(height == 0, own, paired)


def paired(nodes: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, " k"]:
    """A conjugate pair for each two neighbours. An odd node goes where stable poles are not."""
    upper = np.real(nodes) + 1j * np.abs(np.imag(nodes))
    upper = upper[np.lexsort((upper.real, upper.imag))]
    if len(nodes) % 2 == 0:
        return np.concatenate([upper[1::2], upper[1::2].conj()])

    def relative_gaps_without(odd: int) -> float:
        pairs = np.delete(upper, odd).reshape(-1, 2)
        return np.abs(np.diff(pairs)[:, 0] / pairs.sum(axis=1)).sum()

    # The odd node is the one that leaves the closest pairs.
    odd = 2 * np.argmin([relative_gaps_without(at) for at in range(0, len(nodes), 2)])

    return np.append(paired(np.delete(upper, odd)), np.abs(upper[odd]))

"""The tensor-train cross: a train from a few fibres, at a cost linear in the number of variables.

For functions of many variables and low rank. A sweep goes through the variables. A *head* fixes
the earlier ones and a *tail* the later ones; the fibres through some of each make a *slab*, of
about `rank^2 * nodes` samples, which gives one core.

With separable weights only the values are learnt, as by Oseledets and Tyrtyshnikov (2010). For a
rational function, numerator and denominator are both linear in `state (x) basis` on each tail's
slab, so `numerator - f * denominator = 0` has them as its one null vector, and the span of those
vectors over several tails is the core. A span does not depend on each vector's scale, so no weight
is chained back to an anchor, and a degenerate fibre is only a few missing equations.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from .._kernels.arrays import AnyArray, constant, epsilon_of, mixed, namespace, or_one, put, squares
from .._kernels.linalg import pivot_rows, right_singular, thin_qr, triangular_factor
from .._kernels.null_vector import last_singular_vector
from .._kernels.train import Core
from .._models import trial
from .._models.base import Model
from .rational import unexplained
from .separable import Factor

Slabs = Inexact[AnyArray, "tails rows outputs"]
Subspace = Inexact[AnyArray, "unknowns rank"]


def value_core(
    slab: Inexact[AnyArray, "rows columns"], tol: Any, most: Any, size: int
) -> tuple[Inexact[AnyArray, "rows size"], Int[AnyArray, " size"], Bool[AnyArray, " size"]]:
    """The core that gives all rows from a few, those rows, and which ranks are used.

    A row is a head and a node. Unused ones are zero, and the first is used.
    """
    xp = namespace(slab)
    fixed = constant(slab)
    # Far above the peak, a column's rounding would hide the others' directions.
    sizes = abs(fixed).max(axis=0).clip(1)
    singular, right = right_singular(fixed / sizes)
    singular = singular[:size]
    right = right[:size]

    rounding = 4 * epsilon_of(singular) * singular[0]
    least = xp.maximum(tol * abs(fixed / sizes).max(), rounding)
    ranks = xp.arange(size)
    is_used = ((singular > least) & (ranks < most)) | (ranks == 0)

    left = slab / sizes @ right.conj().T / or_one(singular * is_used)
    # A slab of zeros needs a first pivot too.
    left = put(left, (0, 0), left[0, 0] + xp.where(singular[0] == 0, 1, xp.zeros((), left.dtype)))
    pivots = pivot_rows(constant(left))
    square = xp.where(is_used[:, None] & is_used, left[pivots], xp.eye(size, dtype=left.dtype))
    core = xp.linalg.solve(square.T, (left * is_used).T).T
    return core, pivots, is_used


def best_tails(
    core: Core, state: Inexact[AnyArray, "next_rank tails"]
) -> tuple[Inexact[AnyArray, "rank _count"], Int[AnyArray, " _count"], Int[AnyArray, " _count"]]:
    """A step back through a train: the next state, and the node and old tail of each new tail."""
    block = constant(core @ state).reshape(len(core), -1)
    pivots = pivot_rows(block.T)
    return block[:, pivots], pivots // state.shape[1], pivots % state.shape[1]


def fixed_rank_cross(
    sample: Callable[[Array], Array],
    is_node: Bool[Array, "n k"],
    tails: Int[AnyArray, "*cores tails n"],
    rank: int,
    tol: Any,
    sweeps: int = 3,
) -> tuple[Inexact[Array, "n-1 rank k rank"], Core]:
    """Each sweep takes the best tails of the one before and the given ones beyond `rank`.

    `sample` maps node indices `(..., n)` to values `(..., outputs)`. The `tails` are shared, or
    each core's own. The first core is padded to `rank` rows, and the last stands apart.
    """
    count, nodes = is_node.shape
    variables = jnp.arange(count)
    index_dtype = np.min_scalar_type(nodes)

    def given(at: Any) -> Array:
        return jnp.asarray(tails if tails.ndim == 2 else jnp.asarray(tails)[at])

    def slab(at: Any, heads: Array, is_head: Array, tails: Array) -> Array:
        index = jnp.where(variables < at, heads[:, None, None], tails[None, None])
        index = jnp.where(variables == at, jnp.arange(nodes)[:, None, None], index)
        is_row = (is_head[:, None] & is_node[at])[..., None, None]
        return jnp.where(is_row, sample(index), 0).reshape(rank * nodes, -1)

    def forward(state: tuple[Array, Array], level: tuple[Array, Any]) -> tuple[Any, Array]:
        """One variable's core, and the heads for the next."""
        heads, is_head = state
        at, own_tails = level
        own_tails = given(at) if own_tails is None else own_tails.astype(tails.dtype)
        samples = mixed(slab(at, heads, is_head, own_tails), 2 * len(own_tails))
        core, pivots, is_used = value_core(samples, tol, most=rank, size=rank)
        heads = heads[pivots // nodes].at[:, at].set(pivots % nodes)
        return (heads, is_used), core.reshape(rank, nodes, rank)

    def backward(state: tuple[Array, Array], level: tuple[Array, Array]) -> tuple[Any, Array]:
        """The best tails that start at one variable, for the variable before it."""
        values, later_tails = state
        at, core = level
        values, node, old = best_tails(core, values)
        node = jnp.where(is_node[at, node], node, 0)
        best = later_tails[old].at[:, at].set(node)
        return (values, best), jnp.concatenate([best, given(at - 1)[rank:]]).astype(index_dtype)

    def sweep(all_tails: Array | None) -> tuple[Array, Array]:
        heads = jnp.zeros((rank, count), tails.dtype)
        is_head = jnp.arange(rank) == 0
        levels = variables[:-1], all_tails
        (heads, is_head), cores = jax.lax.scan(forward, (heads, is_head), levels)
        last = slab(count - 1, heads, is_head, given(0)[:1])
        return cores, last.reshape(rank, nodes, -1)

    def improved(_: int, all_tails: Array) -> Array:
        cores, last = jax.lax.stop_gradient(sweep(all_tails))
        outputs = last.shape[2]
        width = max(rank, outputs)
        identity = jnp.eye(outputs, width, dtype=last.dtype)
        blank_tails = jnp.zeros((width, count), tails.dtype)
        state, first = backward((identity, blank_tails), (variables[-1], last))
        _, others = jax.lax.scan(backward, state, (variables[1:-1], cores[1:]), reverse=True)
        return jnp.concatenate([others, first[None]])

    # Tails for each variable take the square of their number, which a single sweep is spared.
    if sweeps == 1:
        return sweep(None)
    all_tails = jnp.broadcast_to(tails.astype(index_dtype), (count - 1, *tails.shape[-2:]))
    return sweep(jax.lax.fori_loop(1, sweeps, improved, all_tails))


def value_train(factors: Sequence[Factor], cores: Sequence[Core], order: Any = None) -> Model:
    """The model whose samples at the factors' places are this train, in this `order`."""
    if order is None:
        order = range(len(factors))
    order = tuple(int(at) for at in order)
    above = []
    below = []
    for at, core in zip(order, cores, strict=True):
        factor = factors[at]
        rank, count, next_rank = core.shape
        fibres = core.swapaxes(0, 1).reshape(count, -1)
        at_nodes = factor.to_nodes(fibres)
        at_nodes = at_nodes * factor.weights[:, None]
        above.append(at_nodes.reshape(-1, rank, next_rank).swapaxes(0, 1))
        below.append(factor.weights[None, :, None])
    nodes = [factor.nodes for factor in factors]
    return trial.train(nodes, below, above)._replaced(order=order)


def fractions(design: AnyArray, slabs: Slabs) -> Inexact[AnyArray, "tails unknowns channels"]:
    """Each slab's denominator, then its numerators, in a design with orthonormal columns."""
    below, _ = last_singular_vector(_conditions(design, mixed(slabs, 4)))
    above = design.conj().T @ (slabs * (below @ design.T)[..., None])
    return namespace(design).concatenate([below[..., None], above], axis=-1)


def misfit(design: AnyArray, slabs: Slabs, solutions: AnyArray) -> float:
    fitted = design @ solutions
    misses = np.abs(fitted[..., 1:] / fitted[..., :1] - slabs)
    return float(np.nan_to_num(misses / squares(slabs).clip(1), nan=1).max())


def polished(design: AnyArray, slabs: Slabs, span: Subspace) -> Subspace:
    """A Gauss-Newton step on the span, for the least residual over all slabs together.

    Where a variable has little effect, each slab's solution carries a small common factor of its
    own. Left in, those factors inflate the rank, and grow from core to core.
    """
    xp = namespace(design)
    rank = span.shape[1]
    slabs = mixed(slabs, 2)
    complement = xp.linalg.qr(span, "complete")[0][:, rank:]
    within = design @ span
    others = design @ complement

    # `numerator - f * denominator` is the sum of `linear * within` over the last axis.
    solutions = fractions(within, slabs).swapaxes(1, 2)[:, :, None, :]
    linear = solutions[:, 1:] - xp.moveaxis(slabs, -1, 1)[..., None] * solutions[:, :1]
    jacobian = (others[:, :, None] * linear[..., None, :]).reshape(*linear.shape[:3], -1)
    residuals = (linear * within).sum(axis=-1, keepdims=True)
    system = xp.concatenate([jacobian, residuals], axis=-1)
    system = unexplained(within, system).reshape(len(slabs), -1, system.shape[-1])

    # Each slab's own denominator moves with the span, so its directions are projected out.
    free = xp.linalg.svd(_conditions(within, slabs), full_matrices=False)[0][..., :-1]
    reduced = triangular_factor(xp.concatenate(unexplained(free, system)))
    step = xp.linalg.lstsq(reduced[:, :-1], -reduced[:, -1], rcond=1e-14)[0]
    return thin_qr(span + complement @ step.reshape(-1, rank))[0]


def _conditions(design: AnyArray, slabs: Slabs) -> Inexact[AnyArray, "tails conditions unknowns"]:
    """What `f * denominator` leaves outside the design: it must vanish."""
    outside = unexplained(design, slabs.swapaxes(1, 2)[..., None] * design)
    return outside.reshape(len(slabs), -1, design.shape[1])

"""Tensor trains: a tensor held as one `(rank, k, next rank)` core per axis."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from .arrays import AnyArray, carry_zeros, constant, inexact_dtype, matmul, namespace
from .contraction import contract_axis

Core: TypeAlias = Inexact[AnyArray, "rank k next_rank"]
# The numerator's contraction so far, and the denominator's.
States: TypeAlias = tuple[Inexact[AnyArray, "_rank m"], Inexact[AnyArray, "_rank m"]]

# A train up to this length is compiled variable by variable, and spends no work on padding.
MOST_UNROLLED = 8


def absorb_core(
    state: Inexact[AnyArray, "rank m"], core: Core, basis: Inexact[AnyArray, "k m"]
) -> Inexact[AnyArray, "next_rank m"]:
    """Carry the contraction at scattered points through one more variable."""
    rank, count, next_rank = core.shape
    if namespace(state, core, basis) is not np and basis.shape[1] != 1:
        # XLA would fold a plain transpose into the product, which then takes twice as long.
        return absorb_transposed(state, core.T, basis)
    pairs = (state[:, None, :] * basis[None, :, :]).reshape(rank * count, basis.shape[1])
    return matmul(core.reshape(rank * count, next_rank).T, pairs)


def absorb_transposed(
    state: Inexact[AnyArray, "rank m"],
    core: Inexact[AnyArray, "next_rank k rank"],
    basis: Inexact[AnyArray, "k m"],
) -> Inexact[AnyArray, "next_rank m"]:
    next_rank, count, rank = core.shape
    pairs = (basis[:, None, :] * state[None, :, :]).reshape(count * rank, basis.shape[1])
    return matmul(core.reshape(next_rank, count * rank), pairs)


def expand_train(cores: Sequence[Core]) -> Inexact[AnyArray, "*nodes last_rank"]:
    """The full tensor."""
    tensor = cores[0][0]
    for core in cores[1:]:
        tensor = matmul(tensor.reshape(-1, len(core)), core.reshape(len(core), -1))
    return tensor.reshape(*(core.shape[1] for core in cores), cores[-1].shape[2])


def fraction_at_points(
    numerator: Sequence[Core], denominator: Sequence[Core], bases: Sequence[AnyArray], group: int
) -> States:
    """Both trains at scattered points, up to a factor per `group` of points."""
    xp, dtype, points = namespace(bases[0]), bases[0].dtype, bases[0].shape[1]
    trains = [[c.astype(dtype, copy=False) for c in train] for train in (numerator, denominator)]
    states = (xp.ones((1, points), dtype),) * 2
    if xp is np or len(bases) <= MOST_UNROLLED:
        for variable in zip(trains[0][:-1], trains[1][:-1], bases, strict=False):
            states = advanced(states, variable, group)
    else:
        # One padded shape lets a scan serve every variable, so compilation stays short.
        count = max(len(basis) for basis in bases[:-1])
        ranks = [max(len(core) for core in train) for train in trains]
        stacks = [
            padded_stack(train[:-1], (rank, count, rank))
            for train, rank in zip(trains, ranks, strict=True)
        ]
        inputs = *stacks, padded_stack(bases[:-1], (count, points))
        above, below = (carry_zeros((rank, points), dtype, *inputs).at[0].set(1) for rank in ranks)
        states, _ = jax.lax.scan(
            lambda states, variable: (advanced(states, variable, group), None),
            (above, below),
            inputs,
        )
    above, below = (
        absorb_core(state[: len(train[-1])], train[-1], bases[-1])
        for state, train in zip(states, trains, strict=True)
    )
    return above, below


def ratio_on_grid(
    numerator: Sequence[Core], denominator: Sequence[Core], bases: Sequence[AnyArray]
) -> Inexact[AnyArray, "*grid outputs"]:
    xp, trains = namespace(bases[0]), ([], [])
    for *cores, basis in zip(numerator, denominator, bases, strict=True):
        cores = [contract_axis(core.astype(basis.dtype), basis, 1) for core in cores]
        size = xp.abs(constant(cores[1])).max(axis=(0, 2), keepdims=True)
        for train, core in zip(trains, cores, strict=True):
            train.append(core / xp.where(size > 0, size, 1).astype(basis.dtype))
    return expand_train(trains[0]) / expand_train(trains[1])


def advanced(
    states: States,
    variable: Sequence[AnyArray],
    group: int,
    absorb: Callable[..., AnyArray] = absorb_core,
) -> States:
    """Both contractions, through one more variable: its two cores and its basis."""
    *cores, basis = variable
    xp = namespace(basis)
    above, below = (absorb(s, core, basis) for s, core in zip(states, cores, strict=True))
    # Rescaling at every variable is what keeps 200 factors from overflowing.
    size = xp.abs(constant(below)).max(axis=0)
    if group > 1:
        size = xp.repeat(size.reshape(-1, group).max(axis=1), group)
    size = xp.where(size > 0, size, 1).astype(basis.dtype)[None, :]
    return above / size, below / size


def padded_stack(arrays: Sequence[AnyArray], shape: Sequence[int]) -> AnyArray:
    """The arrays along a new first axis, each padded with zeros to `shape`."""
    dtypes = {array.dtype for array in arrays}
    if namespace(*arrays) is np:
        stack = np.zeros((len(arrays), *shape), np.result_type(*dtypes))
        for row, array in zip(stack, arrays, strict=True):
            row[tuple(map(slice, array.shape))] = array
        return stack
    # Arrays of one kind are joined as they are, and padded together.
    kinds: dict[tuple[tuple[int, ...], np.dtype], list[int]] = {}
    for at, array in enumerate(arrays):
        kinds.setdefault((array.shape, array.dtype), []).append(at)
    dtype, groups = inexact_dtype(*dtypes), []
    for (own, _), members in kinds.items():
        group = jax.lax.concatenate([arrays[at] for at in members], 0).reshape(len(members), *own)
        widths = [(0, want - have, 0) for want, have in zip(shape, own, strict=True)]
        groups.append(jax.lax.pad(group.astype(dtype), np.zeros((), dtype), [(0, 0, 0), *widths]))
    order = np.argsort([at for members in kinds.values() for at in members]).astype(np.int32)
    return groups[0] if len(groups) == 1 else jnp.concatenate(groups)[order]

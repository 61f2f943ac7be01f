"""Tensor trains: a tensor held as one `(rank, k, next rank)` core per axis."""

from collections.abc import Sequence
from typing import TypeAlias

from jaxtyping import Inexact

from .arrays import AnyArray, constant, matmul, namespace, or_one
from .contraction import contract_axis

Core: TypeAlias = Inexact[AnyArray, "rank k next_rank"]
Train: TypeAlias = Sequence[Core]
# The numerator's contraction so far, and the denominator's.
States: TypeAlias = tuple[Inexact[AnyArray, "_rank m"], Inexact[AnyArray, "_rank m"]]


def absorbed(state: AnyArray, core: Core, basis: Inexact[AnyArray, "k m"]) -> AnyArray:
    """Carry a contraction at scattered points through one more variable's transposed core.

    XLA would fold a plain transpose into the product, which then takes twice as long.
    """
    pairs = basis[:, None, :] * state[None, : core.shape[2], :]
    pairs = pairs.reshape(len(basis) * core.shape[2], basis.shape[1])
    return matmul(core.reshape(len(core), -1).astype(basis.dtype, copy=False), pairs)


def expand_train(cores: Sequence[Core]) -> Inexact[AnyArray, "*nodes last_rank"]:
    """The full tensor."""
    tensor = cores[0][0]
    for core in cores[1:]:
        tensor = matmul(tensor.reshape(-1, len(core)), core.reshape(len(core), -1))
    return tensor.reshape(*(core.shape[1] for core in cores), cores[-1].shape[2])


def fraction_at_points(numerator: Train, denominator: Train, bases: Sequence, group: int) -> States:
    """Both trains at scattered points, up to a factor per `group` of points."""
    ones = namespace(bases[0]).ones((1, bases[0].shape[1]), bases[0].dtype)
    states = ones, ones
    for above, below, basis in zip(numerator[:-1], denominator, bases, strict=False):
        states = advanced(states, above.T, below.T, basis, group=group)
    above = absorbed(states[0], numerator[-1].T, bases[-1])
    below = absorbed(states[1], denominator[-1].T, bases[-1])
    return above, below


def ratio_on_grid(numerator: Train, denominator: Train, bases: Sequence[AnyArray]) -> AnyArray:
    above_cores = []
    below_cores = []
    for above, below, basis in zip(numerator, denominator, bases, strict=True):
        above = contract_axis(above.astype(basis.dtype), basis, 1)
        below = contract_axis(below.astype(basis.dtype), basis, 1)
        size = abs(constant(below)).max(axis=(0, 2), keepdims=True)
        size = or_one(size).astype(basis.dtype)
        above_cores.append(above / size)
        below_cores.append(below / size)
    return expand_train(above_cores) / expand_train(below_cores)


def advanced(states: States, above: Core, below: Core, basis: AnyArray, group: int = 1) -> States:
    """Both contractions through one more variable, given its two transposed cores."""
    above = absorbed(states[0], above, basis)
    below = absorbed(states[1], below, basis)
    # Rescaling at every variable is what keeps 200 factors from overflowing.
    size = abs(constant(below)).max(axis=0)
    if group > 1:
        size = size.reshape(-1, group).max(axis=1).repeat(group)
    size = or_one(size).astype(basis.dtype)[None, :]
    return above / size, below / size


def contracted(numerator: Train, denominator: Train, vectors: Sequence) -> list[list[Core]]:
    """Both trains without the cores that have a vector, which their neighbours take up."""
    above_cores = []
    below_cores = []
    # The matrices that the latest contracted cores left, one for each train.
    carried = None
    for above, below, vector in zip(numerator, denominator, vectors, strict=True):
        if carried is not None:
            above = contract_axis(above, carried[0].T, 0)
            below = contract_axis(below, carried[1].T, 0)
        if vector is None:
            above_cores.append(above)
            below_cores.append(below)
            carried = None
        else:
            above = contract_axis(above, vector[:, None], 1)[:, 0]
            below = contract_axis(below, vector[:, None], 1)[:, 0]
            size = or_one(abs(constant(below)).max())
            carried = above / size, below / size
    if carried is not None:
        above_cores[-1] = matmul(above_cores[-1], carried[0])
        below_cores[-1] = matmul(below_cores[-1], carried[1])
    return [above_cores, below_cores]

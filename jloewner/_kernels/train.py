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
    states = (namespace(bases[0]).ones((1, bases[0].shape[1]), bases[0].dtype),) * 2
    for above, below, basis in zip(numerator[:-1], denominator, bases, strict=False):
        states = advanced(states, above.T, below.T, basis, group)
    above, below = numerator[-1].T, denominator[-1].T
    return absorbed(states[0], above, bases[-1]), absorbed(states[1], below, bases[-1])


def ratio_on_grid(numerator: Train, denominator: Train, bases: Sequence[AnyArray]) -> AnyArray:
    trains = [], []
    for *cores, basis in zip(numerator, denominator, bases, strict=True):
        cores = [contract_axis(core.astype(basis.dtype), basis, 1) for core in cores]
        size = abs(constant(cores[1])).max(axis=(0, 2), keepdims=True)
        for train, core in zip(trains, cores, strict=True):
            train.append(core / or_one(size).astype(basis.dtype))
    return expand_train(trains[0]) / expand_train(trains[1])


def advanced(states: States, above: Core, below: Core, basis: AnyArray, group: int = 1) -> States:
    """Both contractions through one more variable, given its two transposed cores."""
    above, below = absorbed(states[0], above, basis), absorbed(states[1], below, basis)
    # Rescaling at every variable is what keeps 200 factors from overflowing.
    size = abs(constant(below)).max(axis=0)
    if group > 1:
        size = size.reshape(-1, group).max(axis=1).repeat(group)
    size = or_one(size).astype(basis.dtype)[None, :]
    return above / size, below / size


def contracted(numerator: Train, denominator: Train, vectors: Sequence) -> list[list[Core]]:
    """Both trains without the cores that have a vector, which their neighbours take up."""
    trains, carried = [[], []], []
    for *cores, vector in zip(numerator, denominator, vectors, strict=True):
        for at, matrix in enumerate(carried):
            cores[at] = contract_axis(cores[at], matrix.T, 0)
        if vector is None:
            trains, carried = [[*own, core] for own, core in zip(trains, cores, strict=True)], []
        else:
            carried = [contract_axis(core, vector[:, None], 1)[:, 0] for core in cores]
            carried = [matrix / or_one(abs(constant(carried[1])).max()) for matrix in carried]
    for own, matrix in zip(trains, carried, strict=False):
        own[-1] = matmul(own[-1], matrix)
    return trains

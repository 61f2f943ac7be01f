"""The model that holds its numerator and denominator as tensor trains."""

import math
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from .._kernels.arrays import AnyArray, carry_zeros, inexact_dtype
from .._kernels.contraction import contract_axis
from .._kernels.memory import require_memory
from .._kernels.train import Core, absorb_core, expand_train, split_tensor
from .base import Bases, Fraction, Model
from .dense import DenseModel, as_leaf, node_leaves
from .variables import checked_names


class TensorTrainModel(Model):
    """A barycentric model whose cost is linear in the number of variables.

    Attributes:
        denominator: the weights, as one `(rank, nodes, next rank)` core a variable.
        numerator: the weights times the values. Its last rank runs over the outputs.
    """

    denominator: tuple[Core, ...]
    numerator: tuple[Core, ...]
    _output_shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        nodes: Sequence[ArrayLike],
        denominator: Sequence[Core],
        numerator: Sequence[Core],
        *,
        output_shape: Sequence[int] = (),
        names: Iterable[str] | None = None,
        conjugate: bool = False,
    ) -> None:
        axes = [axis if isinstance(axis, jax.Array) else np.asarray(axis) for axis in nodes]
        if not axes or any(axis.ndim != 1 or axis.size == 0 for axis in axes):
            raise ValueError("`nodes` must be one non-empty 1-D array a variable.")
        _check_train("denominator", denominator, axes, 1)
        _check_train("numerator", numerator, axes, math.prod(output_shape))
        dtype = inexact_dtype(*{array.dtype for array in (*axes, *denominator, *numerator)})
        self.nodes = node_leaves(axes, dtype)
        self.denominator = tuple(as_leaf(core, dtype) for core in denominator)
        self.numerator = tuple(as_leaf(core, dtype) for core in numerator)
        self._output_shape = tuple(output_shape)
        self.names = checked_names(names, len(axes))
        self.conjugate = bool(conjugate)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self._output_shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The larger of the two trains' ranks between each variable and the next."""
        pairs = zip(self.denominator[1:], self.numerator[1:], strict=True)
        return tuple(max(below.shape[-3], above.shape[-3]) for below, above in pairs)

    @property
    def weights(self) -> Inexact[Array, "*nodes"]:
        """The dense weights, formed on request where they fit."""
        return self.to_dense().weights

    @property
    def values(self) -> Inexact[Array, "..."]:
        """The dense node values, formed on request where they fit."""
        return self.to_dense().values

    def to_dense(self) -> DenseModel:
        counts = tuple(degree + 1 for degree in self.degrees)
        require_memory(
            2 * math.prod(counts) * (math.prod(self.output_shape) + 1) * self.dtype.itemsize,
            f"The dense form of this {len(counts)}-variable model",
            "Keep it as a tensor train: it takes the same calls.",
        )
        weights = expand_train(self.denominator)
        values = (expand_train(self.numerator) / weights).reshape(counts + self.output_shape)
        return DenseModel(
            self.nodes, weights[..., 0], values, names=self.names, conjugate=self.conjugate
        )

    def _fraction(self, bases: Bases, group: int = 1) -> Fraction:
        dtype, points = bases[0].dtype, bases[0].shape[1]

        def absorb(states: Fraction, variable: tuple[Core, Core, Array]) -> tuple[Fraction, None]:
            *cores, basis = variable
            above, below = (
                absorb_core(state, core, basis) for state, core in zip(states, cores, strict=True)
            )
            # Rescaling at every variable is what keeps 200 factors from overflowing.
            size = jnp.abs(jax.lax.stop_gradient(below)).max(axis=0)
            size = jnp.repeat(size.reshape(-1, group).max(axis=1), group)
            size = jnp.where(size > 0, size, 1).astype(dtype)[None, :]
            return (above / size, below / size), None

        trains = [[core.astype(dtype) for core in t] for t in (self.numerator, self.denominator)]
        states = (jnp.ones((1, points), dtype),) * 2
        if len(bases) > 1:
            # One padded shape lets a scan serve every variable, so compilation stays short.
            count = max(len(basis) for basis in bases[:-1])
            ranks = [max(len(core) for core in train) for train in trains]
            stacks = [
                jnp.stack([_padded(core, (rank, count, rank)) for core in train[:-1]])
                for train, rank in zip(trains, ranks, strict=True)
            ]
            stacked_bases = jnp.stack([_padded(basis, (count, points)) for basis in bases[:-1]])
            inputs = stacks[0], stacks[1], stacked_bases
            above, below = (
                carry_zeros((rank, points), dtype, *inputs).at[0].set(1) for rank in ranks
            )
            states, _ = jax.lax.scan(absorb, (above, below), inputs)
        above, below = (
            absorb_core(state[: len(train[-1])], train[-1], bases[-1])
            for state, train in zip(states, trains, strict=True)
        )
        return above, below

    def _on_grid(self, bases: Bases) -> Inexact[Array, "*grid outputs"]:
        numerator, denominator = [], []
        for above, below, basis in zip(self.numerator, self.denominator, bases, strict=True):
            above, below = (contract_axis(c.astype(basis.dtype), basis, 1) for c in (above, below))
            size = jnp.abs(jax.lax.stop_gradient(below)).max(axis=(0, 2), keepdims=True)
            size = jnp.where(size > 0, size, 1).astype(basis.dtype)
            numerator.append(above / size)
            denominator.append(below / size)
        return expand_train(numerator) / expand_train(denominator)

    def _numbers_per_point(self) -> int:
        return (max(self.degrees) + 1) * (len(self.nodes) + 2 * max(self.ranks, default=1))

    def _summary(self) -> dict[str, str]:
        return {**super()._summary(), "largest rank": str(max(self.ranks, default=1))}


def from_dense(model: DenseModel, tol: float | None) -> TensorTrainModel:
    """Compress a dense model, on the host."""
    tol = 16 * float(np.finfo(model.dtype).eps) if tol is None else tol
    if not 0 <= tol < 1:
        raise ValueError(f"`tol` must be at least 0 and below 1, got {tol}.")
    weights = np.asarray(model.weights, np.promote_types(model.dtype, float))[..., None]
    weights = weights / np.abs(weights).max()
    # Truncation is relative to the whole tensor: even out nodes and outputs of unequal size.
    node_sizes = []
    for axis in range(len(model.nodes)):
        others = tuple(other for other in range(weights.ndim) if other != axis)
        size = np.abs(weights).max(axis=others, keepdims=True)
        weights = weights / np.where(size > 0, size, 1)
        node_sizes.append(size.reshape(1, -1, 1))
    numerator = weights * np.asarray(model.values).reshape(*weights.shape[:-1], -1)
    output_sizes = np.abs(numerator).reshape(-1, numerator.shape[-1]).max(axis=0)
    numerator = numerator / np.where(output_sizes > 0, output_sizes, 1)
    below, above = (
        [core * size for core, size in zip(split_tensor(tensor, tol), node_sizes, strict=True)]
        for tensor in (weights, numerator)
    )
    above[-1] = above[-1] * output_sizes
    return TensorTrainModel(
        model.nodes,
        [core.astype(model.dtype) for core in below],
        [core.astype(model.dtype) for core in above],
        output_shape=model.output_shape,
        names=model.names,
        conjugate=model.conjugate,
    )


def _padded(array: Array, shape: Sequence[int]) -> Array:
    widths = [(0, want - have, 0) for want, have in zip(shape, array.shape, strict=True)]
    return jax.lax.pad(array, np.zeros((), array.dtype), widths)


def _check_train(argument: str, cores: Sequence[Core], axes: Sequence[AnyArray], last: int) -> None:
    shapes = [np.shape(core) for core in cores]
    if len(shapes) == len(axes) and all(len(shape) == 3 for shape in shapes):
        ranks = [1, *(shape[2] for shape in shapes[:-1]), last]
        if shapes == [(ranks[i], len(axis), ranks[i + 1]) for i, axis in enumerate(axes)]:
            return
    raise ValueError(
        f"`{argument}` must be one (rank, nodes, next rank) core a variable, with ranks that "
        f"chain from 1 to {last}; got shapes {shapes}."
    )

"""The two forms in which a model is stored. Each converts to the other."""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Inexact

from .._kernels import contraction, train
from .._kernels.arrays import AnyArray, constant, fetched, inexact_dtype, namespace, or_one
from .._kernels.rounding import split_fraction
from .._kernels.train import Core, expand_train
from .base import Bases, Fraction, Model
from .packed import MOST_UNROLLED, at_points_packed
from .variables import as_array, as_leaf, checked_names


def model_leaves(
    nodes: Sequence[AnyArray], others: Sequence[AnyArray], dtype: np.dtype | None = None
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Both in `dtype`, by default one that holds them all. Real nodes stay real."""
    dtype = inexact_dtype(*{x.dtype for x in (*nodes, *others)}) if dtype is None else dtype
    dtypes = [dtype if np.iscomplexobj(axis) else np.finfo(dtype).dtype for axis in nodes]
    return tuple(map(as_leaf, nodes, dtypes)), tuple(as_leaf(array, dtype) for array in others)


class StoredModel(Model):
    """A model that holds its own nodes."""

    nodes: tuple[Inexact[Array, " _k"], ...]
    names: tuple[str, ...] = eqx.field(static=True)
    conjugate: bool = eqx.field(static=True)


class DenseModel(StoredModel):
    """`sum(weights * values / prod(x - node)) / sum(weights / prod(x - node))`.

    Attributes:
        weights: the barycentric weights, shaped like the node grid. Their scale is arbitrary.
        values: the model's values on the node grid: its shape, then the output's.

    Example:
        >>> import jloewner as jl
        >>> line = jl.DenseModel([[0.0, 1.0]], weights=[-1.0, 1.0], values=[2.0, 4.0])
        >>> float(line(0.5))
        3.0
    """

    weights: Inexact[Array, "*nodes"]
    values: Inexact[Array, "..."]

    def __init__(
        self,
        nodes: Sequence[ArrayLike],
        weights: ArrayLike,
        values: ArrayLike,
        *,
        names: Iterable[str] | None = None,
        conjugate: bool = False,
    ) -> None:
        axes = _checked_nodes(nodes)
        below = as_array(weights)
        above = as_array(values)
        counts = tuple(map(len, axes))
        if below.shape != counts:
            raise ValueError(f"`weights` has shape {below.shape}, but the nodes make {counts}.")
        if above.shape[: len(counts)] != counts:
            raise ValueError(f"`values` has shape {above.shape}, but the nodes make {counts}.")
        self.nodes, (self.weights, self.values) = model_leaves(axes, (below, above))
        self.names = checked_names(names, len(axes))
        self.conjugate = bool(conjugate)
        self._box = self._error = self._layout = None

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.values.shape[self.weights.ndim :]

    def to_dense(self) -> "DenseModel":
        return self

    def to_tensor_train(self, tol: float | None = None) -> "TensorTrainModel":
        """The same function as two tensor trains, each to a relative `tol` (default: rounding)."""
        tol = 16 * float(np.finfo(self.dtype).eps) if tol is None else tol
        if not 0 <= tol < 1:
            raise ValueError(f"`tol` must be at least 0 and below 1, got {tol}.")
        values = np.asarray(self.values).reshape(*self.weights.shape, -1)
        below, above = split_fraction(np.asarray(self.weights), values, tol)
        below = [core.astype(self.dtype) for core in below]
        above = [core.astype(self.dtype) for core in above]
        model = TensorTrainModel(self.nodes, below, above, output_shape=self.output_shape)
        return model._like(self)

    def _coefficients(self, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
        denominator = self.weights.astype(dtype)[..., None]
        values = self.values.astype(dtype).reshape(*self.weights.shape, -1)
        return denominator * values, denominator

    def _fraction(self, bases: Bases, group: int = 1) -> Fraction:
        if isinstance(self.values, jax.Array) and self.values.size > contraction.BLOCK_NUMBERS:
            split = contraction.balanced_split(self.weights.shape)
            weights = self.weights.reshape(math.prod(self.weights.shape[:split]), -1)
            values = self.values.reshape(weights.shape + self.output_shape)
            return contraction.contract_row_blocks(weights, values, bases[:split], bases[split:])
        above, below = self._coefficients(bases[0].dtype)
        return contraction.contract_points(above, bases), contraction.contract_points(below, bases)

    def _on_grid(self, bases: Bases) -> Inexact[Array, "*grid outputs"]:
        above, below = self._coefficients(bases[0].dtype)
        return contraction.contract_grid(above, bases) / contraction.contract_grid(below, bases)

    def _contracted(self, vectors: Mapping[int, AnyArray], factor: Any) -> Model:
        above, below = jax.tree.map(fetched, self)._coefficients(self.dtype)
        for at in sorted(vectors, reverse=True):
            vector = vectors[at][:, None]
            above = contraction.contract_axis(above, vector, at).squeeze(at)
            below = contraction.contract_axis(below, vector, at).squeeze(at)
        # A pole may have come to lie on a node, which a weight of zero would drop.
        least = np.finfo(self.dtype).eps ** 2 * abs(constant(below)).max()
        is_pole = (below == 0) & (above != 0).any(axis=-1, keepdims=True)
        below = namespace(above, below).where(is_pole, least, below)
        values = (factor * above / or_one(below)).reshape(below.shape[:-1] + self.output_shape)
        nodes = [own for at, own in enumerate(self.nodes) if at not in vectors]
        return DenseModel(nodes, below[..., 0], values)

    def _used(self) -> list[AnyArray]:
        counts = self.weights.shape
        split = contraction.balanced_split(counts)
        matrix = self.weights.reshape(math.prod(counts[:split]), -1)
        return contraction.nonzero_slices(matrix, counts, split)

    def _is_small(self) -> bool:
        counts = self.weights.shape
        # Beyond this, compiling takes many seconds, or XLA gives up on a single loop.
        is_short = len(counts) <= 3 and sum(counts) <= 32
        most = 64 if self.dtype.kind == "c" else 256
        return is_short and self.weights.size == self.values.size <= most

    def _without_unused(self) -> "DenseModel":
        """The same function without its unused nodes, unless it is traced or a stack."""
        if self.nodes[0].ndim > 1 or any(isinstance(x, Tracer) for x in jax.tree.leaves(self)):
            return self
        kept = jax.device_get(self)._used()
        if all(is_used.all() for is_used in kept):
            return self
        nodes = [axis[own] for axis, own in zip(jax.device_get(self.nodes), kept, strict=True)]
        index = np.ix_(*kept)
        weights = np.asarray(self.weights)[index]
        values = np.asarray(self.values)[index]
        return DenseModel(nodes, weights, values)._like(self)

    def _numbers_per_point(self) -> int:
        counts = self.weights.shape
        split = contraction.balanced_split(counts)
        trailing = math.prod(counts[split:]) * (math.prod(self.output_shape) + 2)
        return math.prod(counts[:split]) + trailing


class TensorTrainModel(StoredModel):
    """A barycentric model whose cost is linear in the number of variables.

    Attributes:
        denominator: the weights, as one `(rank, nodes, next rank)` core per variable.
        numerator: the weights times the values. Its last rank runs over the outputs.
        order: the variable of each core. Calls, `nodes` and `names` do not depend on it.
    """

    denominator: tuple[Core, ...]
    numerator: tuple[Core, ...]
    order: tuple[int, ...] = eqx.field(static=True)
    _output_shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        nodes: Sequence[ArrayLike],
        denominator: Sequence[Core],
        numerator: Sequence[Core],
        *,
        output_shape: Sequence[int] = (),
        order: Sequence[int] | None = None,
        names: Iterable[str] | None = None,
        conjugate: bool = False,
    ) -> None:
        axes = _checked_nodes(nodes)
        self.order = tuple(map(operator.index, range(len(axes)) if order is None else order))
        if sorted(self.order) != list(range(len(axes))):
            raise ValueError(f"`order` must list each of 0 to {len(axes) - 1} once, got {order}.")
        _check_train("denominator", denominator, self._chained(axes), 1)
        _check_train("numerator", numerator, self._chained(axes), math.prod(output_shape))
        self.nodes, cores = model_leaves(axes, [*map(as_array, (*denominator, *numerator))])
        self.denominator = cores[: len(axes)]
        self.numerator = cores[len(axes) :]
        self._output_shape = tuple(output_shape)
        self.names = checked_names(names, len(axes))
        self.conjugate = bool(conjugate)
        self._box = self._error = self._layout = None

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
        advice = "Keep it as a tensor train: it takes the same calls."
        self._require_table(counts, f"The dense form of this {len(counts)}-variable model", advice)
        weights = self._unchained(expand_train(self.denominator))
        values = self._unchained(expand_train(self.numerator)) / or_one(weights)
        values = values.reshape(counts + self.output_shape)
        return DenseModel(self.nodes, weights[..., 0], values)._like(self)

    def _chained(self, items: Sequence[Any]) -> list[Any]:
        """One item per variable, in the order of the cores."""
        return [items[at] for at in self.order]

    def _unchained(self, tensor: AnyArray) -> AnyArray:
        return tensor.transpose(*np.argsort(self.order), -1)

    def _at(self, coordinates: Sequence[Any], box: Array | None) -> Array:
        if len(self.nodes) > MOST_UNROLLED:
            return at_points_packed(self, coordinates, box)
        return Model._at(self, coordinates, box)

    def _fraction(self, bases: Bases, group: int = 1) -> Fraction:
        bases = self._chained(bases)
        return train.fraction_at_points(self.numerator, self.denominator, bases, group)

    def _on_grid(self, bases: Bases) -> Inexact[Array, "*grid outputs"]:
        bases = self._chained(bases)
        return self._unchained(train.ratio_on_grid(self.numerator, self.denominator, bases))

    def _contracted(self, vectors: Mapping[int, AnyArray], factor: Any) -> Model:
        above, below = jax.tree.map(fetched, (self.numerator, self.denominator))
        above, below = train.contracted(above, below, [vectors.get(at) for at in self.order])
        nodes = [own for at, own in enumerate(self.nodes) if at not in vectors]
        remaining = [at for at in self.order if at not in vectors]
        # Each remaining variable's rank among them is its new position.
        order = np.argsort(np.argsort(remaining)).tolist()
        above[-1] = above[-1] * factor
        return TensorTrainModel(nodes, below, above, output_shape=self.output_shape, order=order)

    def _used(self) -> list[AnyArray]:
        return [(self.denominator[at] != 0).any(axis=(0, 2)) for at in np.argsort(self.order)]

    def _numbers_per_point(self) -> int:
        return (max(self.degrees) + 1) * (len(self.nodes) + 2 * max(self.ranks, default=1))

    def _summary(self) -> dict[str, str]:
        return {**super()._summary(), "largest rank": str(max(self.ranks, default=1))}


def _checked_nodes(nodes: Sequence[ArrayLike]) -> list[AnyArray]:
    axes = list(map(as_array, nodes))
    if not axes or any(axis.ndim != 1 or axis.size == 0 for axis in axes):
        raise ValueError("`nodes` must be one non-empty 1-D array per variable.")
    return axes


def _check_train(argument: str, cores: Sequence[Core], axes: Sequence[AnyArray], last: int) -> None:
    shapes = [np.shape(core) for core in cores]
    if len(shapes) == len(axes) and all(len(shape) == 3 for shape in shapes):
        ranks = [1, *(shape[2] for shape in shapes[:-1]), last]
        if shapes == [(ranks[i], len(axis), ranks[i + 1]) for i, axis in enumerate(axes)]:
            return
    raise ValueError(
        f"`{argument}` must be one (rank, nodes, next rank) core per variable, with ranks that "
        f"chain from 1 to {last}; got shapes {shapes}."
    )

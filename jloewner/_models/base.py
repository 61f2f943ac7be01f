"""What every kind of model can do."""

import abc
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from .._kernels.arrays import AnyArray, inexact_dtype
from .._kernels.basis import barycentric_basis
from .._kernels.chunks import map_points
from .._kernels.memory import require_memory
from .display import abbreviated, as_html, as_text
from .meshes import call_automatically
from .variables import as_coordinate, axis_index, bind_grid, broadcast_arguments, flattened

Bases = Sequence[Inexact[Array, "_k _m"]]
Fraction = tuple[Inexact[Array, "outputs m"], Inexact[Array, "1 m"]]

# Numbers of working memory for one chunk of points: a CPU wants its cache, a GPU a full launch.
_CPU_CHUNK_NUMBERS = 2**17
_ACCELERATOR_CHUNK_NUMBERS = 2**26
# With fewer points the matrix product waits on memory.
LEAST_CHUNK_POINTS = 512


class Model(eqx.Module):
    """A rational function of many variables in barycentric form, and a callable pytree.

    Attributes:
        nodes: one array of interpolation points a variable. They carry no gradient.
        names: the variables' names.
        conjugate: whether `model(conj(s), p) == conj(model(s, p))` by construction.
    """

    nodes: tuple[Inexact[Array, " _k"], ...]
    names: tuple[str, ...] = eqx.field(static=True)
    conjugate: bool = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the model's value at one point."""

    @abc.abstractmethod
    def to_dense(self) -> Any:
        """The same function as a `DenseModel`, with every weight stored."""

    @abc.abstractmethod
    def _fraction(self, bases: Bases, group: int = 1) -> Fraction:
        """Numerator and denominator at scattered points, up to a factor a `group` of points."""

    @abc.abstractmethod
    def _on_grid(self, bases: Bases) -> Inexact[Array, "*grid outputs"]:
        """The values on a tensor grid."""

    @abc.abstractmethod
    def _numbers_per_point(self) -> int:
        """The working memory of `_fraction`."""

    def _lines(self, bases: Bases) -> Iterator[AnyArray]:
        """Per variable, the 1-D coefficients along it through each point; for NumPy leaves."""
        raise NotImplementedError

    @property
    def degrees(self) -> tuple[int, ...]:
        """The degree in each variable."""
        return tuple(nodes.shape[-1] - 1 for nodes in self.nodes)

    @property
    def dtype(self) -> np.dtype:
        return inexact_dtype(*(leaf.dtype for leaf in jax.tree.leaves(self)))

    @property
    def size(self) -> int:
        """How many numbers the model stores."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))

    @property
    def trainable(self) -> Self:
        """An `eqx.partition` filter that leaves the nodes out, for optimisers with weight decay."""
        everything = jax.tree.map(lambda _: True, self)
        return eqx.tree_at(lambda model: model.nodes, everything, (False,) * len(self.nodes))

    def __call__(self, /, *point: ArrayLike, **named: ArrayLike) -> Inexact[Array, "..."]:
        """Evaluate. The arguments broadcast; the result has their shape, then the output's."""
        return call_automatically(
            _evaluate, self, broadcast_arguments(self.names, point, named), True
        )

    def on_grid(self, grid: Sequence[ArrayLike] | Mapping[str, ArrayLike]) -> Inexact[Array, "..."]:
        """Evaluate on a tensor grid, given as one 1-D array a variable, in order or by name."""
        axes = [as_coordinate(axis) for axis in bind_grid(self.names, grid)]
        for name, axis in zip(self.names, axes, strict=True):
            if np.ndim(axis) != 1:
                raise ValueError(f"`grid` for {name} must be 1-D, got shape {np.shape(axis)}.")
        count = math.prod(len(axis) for axis in axes)
        require_memory(
            2 * count * (math.prod(self.output_shape) + 1) * self.dtype.itemsize,
            f"A grid of {len(axes)} axes",
            "Evaluate on a smaller grid, or at scattered points.",
        )
        return call_automatically(_evaluate_on_grid, self, axes, False)

    def _along(
        self, axis: int | str, /, *others: ArrayLike, **named: ArrayLike
    ) -> tuple[Inexact[Array, "*batch k"], Inexact[Array, "..."]]:
        """The 1-D barycentric form along `axis`, with the other variables frozen.

        Returns the denominator's coefficients `(*batch, k)` and the numerator's
        `(*batch, k, *output_shape)`, up to a factor that all of one batch entry share.
        """
        axis = axis_index(self.names, axis)
        names = self.names[:axis] + self.names[axis + 1 :]
        return _restrict(self, broadcast_arguments(names, others, named), axis)

    def _bases(self, coordinates: Sequence[Array]) -> list[Array]:
        if self.nodes[0].ndim != 1:
            raise ValueError("This is a stack of models: evaluate it under `jax.vmap`.")
        dtype = inexact_dtype(self.dtype, *coordinates)
        return [
            barycentric_basis(points, jax.lax.stop_gradient(nodes)).astype(dtype)
            for points, nodes in zip(coordinates, self.nodes, strict=True)
        ]

    def _summary(self) -> dict[str, str]:
        degrees = (f"{name}: {d}" for name, d in zip(self.names, self.degrees, strict=True))
        return {
            "degrees": abbreviated(degrees),
            "output": f"{self.output_shape or 'scalar'}, {self.dtype}",
            "stores": f"{self.size:,} numbers",
        }

    def __hash__(self) -> int:
        # `jax.jit(model)` hashes the function it is given, and arrays have no hash.
        try:
            return super().__hash__()
        except TypeError:
            return id(self)

    def __repr__(self) -> str:
        # Filters and vmap's axis specifications are models too, with no arrays to describe.
        leaves = jax.tree.leaves(self, is_leaf=lambda leaf: leaf is None)
        if not all(hasattr(leaf, "dtype") for leaf in leaves):
            return eqx.tree_pformat(self)
        return as_text(type(self).__name__, self._summary())

    def _repr_html_(self) -> str:
        return as_html(type(self).__name__, self._summary())


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"`model` must be a model, got {type(model).__name__}. `jl.fit` and `jl.interpolate` "
            "return the pair `(model, report)`."
        )


def _values_at(model: Model, points: Sequence[Array]) -> Inexact[Array, "m outputs"]:
    numerator, denominator = model._fraction(model._bases(points))
    return (numerator / denominator).T


@jax.jit
def _evaluate(model: Model, coordinates: Sequence[Array]) -> Array:
    points, shape = flattened(coordinates, model.dtype)
    numbers = _CPU_CHUNK_NUMBERS if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_NUMBERS
    size = max(LEAST_CHUNK_POINTS, numbers // model._numbers_per_point())
    return map_points(_values_at, size, model, points).reshape(shape + model.output_shape)


@jax.jit
def _evaluate_on_grid(model: Model, axes: Sequence[Array]) -> Array:
    values = model._on_grid(model._bases(axes))
    return values.reshape(values.shape[:-1] + model.output_shape)


@jax.jit(static_argnames="axis")
def _restrict(model: Model, others: Sequence[Array], axis: int) -> tuple[Array, Array]:
    points, shape = flattened(others, model.dtype)
    count, batch = model.degrees[axis] + 1, math.prod(shape)
    # At a node the basis is a unit vector, which picks out that node's coefficients.
    points = [jnp.repeat(value, count) for value in points]
    points.insert(axis, jnp.tile(jax.lax.stop_gradient(model.nodes[axis]), batch))
    numerator, denominator = model._fraction(model._bases(points), group=count)
    return (
        denominator.reshape(*shape, count),
        numerator.T.reshape(*shape, count, *model.output_shape),
    )

"""The paper's generalized realization, `C Phi(x)^-1 B`."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from .._data.checks import is_traced
from .._kernels.arrays import inexact_dtype, matmul
from .._kernels.cost import require_memory
from .._kernels.placement import CHUNK_NUMBERS
from .._models.base import Model, require_model
from .._models.forms import DenseModel
from .._models.variables import axis_index, broadcast_arguments, flattened
from .fidelity import check_function

Matrix = Inexact[Array, "_rows _columns"]
Factor = Callable[[Array, Array], Array]

# Checking a larger realization would take far longer than building it.
_LARGEST_CHECKED = 2000


def pseudo_companion(x: Inexact[Array, ""], nodes: Inexact[Array, " k"]) -> Inexact[Array, "k k"]:
    """Rows `(x - first node, ..., -(x - node), ...)`, and a last one that makes it unimodular."""
    identity = jnp.eye(len(nodes), dtype=nodes.dtype)
    differences = (identity[:1] - identity[1:]) * (x - nodes)[None, :]
    return jnp.concatenate([differences, _last_row(nodes)[None]])


def _last_row(nodes: Inexact[Array, " k"]) -> Inexact[Array, " k"]:
    gaps = nodes[:, None] - nodes[None, :]
    return 1 / jnp.where(jnp.eye(len(nodes), dtype=bool), 1, gaps).prod(axis=1)


def _inverse_last_column(
    x: Inexact[Array, ""], nodes: Inexact[Array, " k"]
) -> Inexact[Array, " k"]:
    return jnp.where(jnp.eye(len(nodes), dtype=bool), 1, (x - nodes)[None, :]).prod(axis=1)


class Realization(eqx.Module):
    """A model as `C Phi(x)^-1 B`, with `Phi` polynomial in the variables. Call it like the model.

    With `m` inputs and `p` outputs, the block that holds the denominator is repeated for each
    input, and the block that applies the numerator for each output.

    Attributes:
        denominator: the paper's coefficient matrix A: the weights, `(l, kappa)`.
        numerator: its matrix B, the weights times the values, `(outputs, inputs, l, kappa)`.
        columns: the positions of the column variables, which make Gamma. The rest make Delta.
    """

    nodes: tuple[Inexact[Array, " _k"], ...]
    denominator: Inexact[Array, "l kappa"]
    numerator: Inexact[Array, "outputs inputs l kappa"]
    columns: tuple[int, ...] = eqx.field(static=True)
    compressed: bool = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    output_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def rows(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.nodes)) if axis not in self.columns)

    @property
    def size(self) -> int:
        """The order of `Phi`."""
        outputs, inputs, rows, columns = self.numerator.shape
        return _size(rows, columns, outputs, inputs, self.compressed)

    def gamma(self, /, *point: ArrayLike, **named: ArrayLike) -> Matrix:
        """The Kronecker product of the column variables' pseudo-companion matrices at a point."""
        return self._product(pseudo_companion, self.columns, self._point(point, named), 2)

    def delta(self, /, *point: ArrayLike, **named: ArrayLike) -> Matrix:
        """The same for the row variables."""
        return self._product(pseudo_companion, self.rows, self._point(point, named), 2)

    def matrices(self, /, *point: ArrayLike, **named: ArrayLike) -> tuple[Matrix, Matrix, Matrix]:
        """`(C, Phi, B)` at one point. `B` is constant, and so is `C` unless compressed."""
        return _matrices(self, self._point(point, named))

    def __call__(self, /, *point: ArrayLike, **named: ArrayLike) -> Inexact[Array, "..."]:
        return _evaluate(self, broadcast_arguments(self.names, point, named))

    def _point(self, point: Sequence[ArrayLike], named: dict[str, ArrayLike]) -> Array:
        arguments = broadcast_arguments(self.names, point, named)
        if any(jnp.ndim(argument) for argument in arguments):
            raise ValueError("The matrices are at one point: pass scalars, or use `jax.vmap`.")
        dtype = inexact_dtype(self.denominator, *arguments)
        return jnp.stack([jnp.asarray(argument, dtype) for argument in arguments])

    def _product(self, factor: Factor, axes: Sequence[int], point: Array, rank: int) -> Array:
        factors = (factor(point[axis], self.nodes[axis].astype(point.dtype)) for axis in axes)
        return functools.reduce(jnp.kron, factors, jnp.ones((1,) * rank, point.dtype))


@jax.jit
def _matrices(system: Realization, point: Array) -> tuple[Matrix, Matrix, Matrix]:
    outputs, inputs, rows, columns = system.numerator.shape
    zeros = functools.partial(jnp.zeros, dtype=point.dtype)
    identity = functools.partial(jnp.eye, dtype=point.dtype)
    gamma = system._product(pseudo_companion, system.columns, point, 2)
    delta = system._product(pseudo_companion, system.rows, point, 2)
    # The paper's 1-D form is the compressed one with the last equation's sign turned.
    sign = -1 if len(system.nodes) == 1 and not system.rows else 1
    core = jnp.block(
        [
            [gamma[:-1], zeros((columns - 1, rows - 1))],
            [sign * system.denominator.astype(point.dtype), delta[:-1].T],
        ]
    )
    phi = jnp.kron(identity(inputs), core)
    b = jnp.kron(identity(inputs), jnp.concatenate([zeros(columns - 1), sign * delta[-1]])[:, None])
    numerator = jnp.pad(system.numerator.astype(point.dtype), [(0, 0)] * 3 + [(0, rows - 1)])
    numerator = numerator.swapaxes(1, 2).reshape(outputs, rows, len(phi))
    if system.compressed:
        return (
            matmul(system._product(_inverse_last_column, system.rows, point, 1), numerator),
            phi,
            b,
        )
    extra = outputs * rows
    phi = jnp.block(
        [
            [phi, zeros((len(phi), extra))],
            [numerator.reshape(extra, -1), jnp.kron(identity(outputs), delta.T)],
        ]
    )
    c = jnp.concatenate([zeros((outputs, len(b))), -identity(extra)[rows - 1 :: rows]], axis=1)
    return c, phi, jnp.concatenate([b, zeros((extra, inputs))])


@jax.jit
def _evaluate(system: Realization, coordinates: Sequence[Array]) -> Array:
    def transfer(point: Array) -> Array:
        c, phi, b = _matrices(system, point)
        # The rows differ in size by products of node spacings, which would mislead the pivoting.
        scale = (1 / jnp.abs(phi).max(axis=1, keepdims=True)).astype(phi.dtype)
        with jax.default_matmul_precision("highest"):
            return c @ jnp.linalg.solve(scale * phi, scale * b)

    points, shape = flattened(coordinates, system.denominator.dtype)
    dtype = inexact_dtype(system.denominator, *points)
    stacked = jnp.stack([axis.astype(dtype) for axis in points], axis=1)
    batch = max(1, min(len(stacked), CHUNK_NUMBERS // system.size**2))
    return jax.lax.map(transfer, stacked, batch_size=batch).reshape(shape + system.output_shape)


def ports(output_shape: Sequence[int]) -> tuple[int, int]:
    """Outputs and inputs: a vector is a column, and a matrix's last axis runs over the inputs."""
    inputs = output_shape[-1] if len(output_shape) > 1 else 1
    return math.prod(output_shape) // inputs, inputs


def _size(rows: int, columns: int, outputs: int, inputs: int, compressed: bool) -> int:
    return inputs * (rows + columns - 1) + (0 if compressed else outputs * rows)


def realize(
    model: Model, columns: Iterable[int | str] | int | str | None = None, compressed: bool = False
) -> Realization:
    """The paper's realization, of size `2 l + kappa - 1`, or `l + kappa - 1` compressed.

    Args:
        model: any model whose dense form fits in memory.
        columns: the column variables, by position or name; `kappa` is the product of their node
            counts and `l` that of the others. By default the split with the smallest size.
        compressed: eliminate the last block by its Schur complement. `C` then depends on the row
            variables. A model of one variable always takes this form, as in the paper.

    A `FitWarning` says if the result does not match the model.

    Example:
        >>> import jloewner as jl
        >>> f = lambda s, t: s**2 * t / (s - t + 1)
        >>> model, _ = jl.interpolate(f, [[1, 3, 5], [-1, -3]], [[0, 2, 4], [-2, -4]])
        >>> jl.realize(model).size, jl.realize(model, compressed=True).size
        (6, 4)
    """
    require_model(model)
    model = model._without_unused() if isinstance(model, DenseModel) else model
    counts = [degree + 1 for degree in model.degrees]
    total, (outputs, inputs) = math.prod(counts), ports(model.output_shape)
    compressed = compressed or len(counts) == 1

    def size_with(kappa: int) -> int:
        return _size(total // kappa, kappa, outputs, inputs, compressed)

    if columns is None:
        chosen = (0,) if len(counts) == 1 else _smallest_split(counts, size_with)
    else:
        listed = (
            columns if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
        )
        chosen = tuple(axis_index(model.names, column, "columns") for column in listed)
        if len(set(chosen)) < len(chosen):
            raise ValueError(f"`columns` names a variable twice: {columns}.")
    kappa = math.prod(counts[axis] for axis in chosen)
    require_memory(
        4 * size_with(kappa) ** 2 * model.dtype.itemsize,
        f"A realization of size {size_with(kappa):,}",
        "Use `jl.state_space`, which freezes the parameters, or another split in `columns`.",
    )
    dense = model.to_dense()
    order = [axis for axis in range(len(counts)) if axis not in chosen] + list(chosen)
    weights = dense.weights.transpose(order).reshape(-1, kappa)
    values = dense.values.reshape(*counts, -1).transpose(len(counts), *order)
    numerator = values.reshape(outputs, inputs, -1, kappa) * weights[None, None]
    nodes = jax.lax.stop_gradient(dense.nodes)
    system = Realization(
        nodes, weights, numerator, chosen, compressed, model.names, model.output_shape
    )
    if not is_traced(numerator) and system.size <= _LARGEST_CHECKED:
        advice = (
            "Its entries are products of the distances between nodes. Fit in variables of about "
            "unit range, choose other `columns`, or use `jl.state_space`."
        )
        check_function(system, model, "The realization", advice)
    return system


def _smallest_split(counts: Sequence[int], size_with: Callable[[int], int]) -> tuple[int, ...]:
    """Only the product of a subset matters, and there are far fewer products than subsets."""
    subsets: dict[int, tuple[int, ...]] = {1: ()}
    for axis, count in enumerate(counts):
        grown = {product * count: (*subset, axis) for product, subset in subsets.items()}
        subsets = grown | subsets
    return subsets[
        min(subsets, key=lambda kappa: (size_with(kappa), 0 not in subsets[kappa], kappa))
    ]

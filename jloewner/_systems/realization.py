"""The paper's generalized realization, `C Phi(x)^-1 B`."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from .._data.inputs.checks import is_traced
from .._kernels.arrays import inexact_dtype, matmul
from .._kernels.cost import TooLargeError, require_memory
from .._kernels.local import local_jit
from .._kernels.placement import CHUNK_NUMBERS, doubled, jit_if_traced
from .._models.base import Model, require_model
from .._models.variables import axis_index, broadcast_arguments, stacked
from .fidelity import POINT_PROBES, between_nodes, mismatch, standard_of, warn_of_loss
from .forms import Matrix
from .line import restrict

# From a variable's coordinate and its nodes, its factor of a Kronecker product.
KroneckerFactor = Callable[[Array, Array], Array]

# Checking a larger realization would take far longer than building it.
_LARGEST_CHECKED = 2000
_LOSS_ADVICE = (
    "Its entries are products of the distances between nodes. Fit in variables of about unit "
    "range, choose other `columns`, or use `jl.state_space`."
)


def pseudo_companion(x: Inexact[Array, ""], nodes: Inexact[Array, " k"]) -> Inexact[Array, "k k"]:
    """Rows `(x - first node, ..., -(x - node), ...)`, and a last one that makes it unimodular."""
    identity = jnp.eye(len(nodes), dtype=nodes.dtype)
    differences = (identity[:1] - identity[1:]) * (x - nodes)[None, :]
    return jnp.concatenate([differences, 1 / _other_gaps(nodes, nodes)[None]])


def _other_gaps(x: Inexact[Array, " #k"], nodes: Inexact[Array, " k"]) -> Inexact[Array, " k"]:
    """For each node, the product of `x - node` over the others."""
    return jnp.where(jnp.eye(len(nodes), dtype=bool), 1, x.reshape(-1, 1) - nodes[None]).prod(1)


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
        return _size(outputs, inputs, rows=rows, columns=columns, compressed=self.compressed)

    def gamma(self, /, *point: ArrayLike, **named: ArrayLike) -> Matrix:
        """The Kronecker product of the column variables' pseudo-companion matrices at a point."""
        return self._product(pseudo_companion, self.columns, self._points(point, named), rank=2)

    def delta(self, /, *point: ArrayLike, **named: ArrayLike) -> Matrix:
        """The same for the row variables."""
        return self._product(pseudo_companion, self.rows, self._points(point, named), rank=2)

    def matrices(self, /, *point: ArrayLike, **named: ArrayLike) -> tuple[Matrix, Matrix, Matrix]:
        """`(C, Phi, B)` at one point. `B` is constant, and so is `C` unless compressed."""
        return _matrices(self, self._points(point, named))

    def __call__(self, /, *point: ArrayLike, **named: ArrayLike) -> Inexact[Array, "..."]:
        return _evaluate(self, self._points(point, named))

    def _points(self, point: Sequence[ArrayLike], named: dict[str, ArrayLike]) -> Array:
        points = _stacked(broadcast_arguments(self.names, point, named), self.denominator.dtype)
        return jnp.asarray(points, inexact_dtype(self.denominator, points))

    def _product(
        self, factor: KroneckerFactor, axes: Sequence[int], point: Array, rank: int
    ) -> Array:
        if point.ndim > 1:
            raise ValueError("The matrices are at one point: pass scalars, or use `jax.vmap`.")
        factors = (factor(point[axis], self.nodes[axis].astype(point.dtype)) for axis in axes)
        return functools.reduce(jnp.kron, factors, jnp.ones((1,) * rank, point.dtype))


_stacked = jit_if_traced(static_argnums=(1,))(stacked)


@local_jit
def _matrices(system: Realization, point: Array) -> tuple[Matrix, Matrix, Matrix]:
    outputs, inputs, rows, columns = system.numerator.shape
    zeros = functools.partial(jnp.zeros, dtype=point.dtype)
    identity = functools.partial(jnp.eye, dtype=point.dtype)
    gamma = system._product(pseudo_companion, system.columns, point, rank=2)
    delta = system._product(pseudo_companion, system.rows, point, rank=2)
    # The paper's 1-D form is the compressed one with the last equation's sign turned.
    sign = -1 if len(system.nodes) == 1 and not system.rows else 1
    weights = sign * system.denominator.astype(point.dtype)
    core = jnp.block([[gamma[:-1], zeros((columns - 1, rows - 1))], [weights, delta[:-1].T]])
    phi = jnp.kron(identity(inputs), core)
    one_input = jnp.concatenate([zeros(columns - 1), sign * delta[-1]])
    b = jnp.kron(identity(inputs), one_input[:, None])
    numerator = jnp.pad(system.numerator.astype(point.dtype), [(0, 0)] * 3 + [(0, rows - 1)])
    numerator = numerator.swapaxes(1, 2).reshape(outputs, rows, len(phi))
    if system.compressed:
        lagrange = system._product(_other_gaps, system.rows, point, rank=1)
        return matmul(lagrange, numerator), phi, b
    extra = outputs * rows
    corner = jnp.kron(identity(outputs), delta.T)
    phi = jnp.block([[phi, zeros((len(phi), extra))], [numerator.reshape(extra, -1), corner]])
    c = jnp.concatenate([zeros((outputs, len(b))), -identity(extra)[rows - 1 :: rows]], axis=1)
    return c, phi, jnp.concatenate([b, zeros((extra, inputs))])


@local_jit
def _evaluate(system: Realization, points: Inexact[Array, "n *batch"]) -> Array:
    def transfer(point: Array) -> Array:
        c, phi, b = _matrices(system, point)
        # The rows differ in size by products of node spacings, which would mislead the pivoting.
        scale = (1 / jnp.abs(phi).max(axis=1, keepdims=True)).astype(phi.dtype)
        with jax.default_matmul_precision("highest"):
            return c @ jnp.linalg.solve(scale * phi, scale * b)

    rows = points.reshape(len(points), -1).T
    shape = points.shape[1:] + system.output_shape
    batch = max(1, min(len(rows), CHUNK_NUMBERS // system.size**2))
    return jax.lax.map(transfer, rows, batch_size=batch).reshape(shape)


def ports(output_shape: Sequence[int]) -> tuple[int, int]:
    """Outputs and inputs: a vector is a column, and a matrix's last axis runs over the inputs."""
    inputs = output_shape[-1] if len(output_shape) > 1 else 1
    return math.prod(output_shape) // inputs, inputs


def _size(outputs: int, inputs: int, rows: int, columns: int, compressed: bool) -> int:
    size = inputs * (rows + columns - 1)
    return size if compressed else size + outputs * rows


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
    # If it is too large, the check below says by how much.
    with contextlib.suppress(TooLargeError):
        model = model.to_dense()._without_unused()
    counts = [degree + 1 for degree in model.degrees]
    total = math.prod(counts)
    outputs, inputs = ports(model.output_shape)
    compressed = compressed or len(counts) == 1

    def size_with(kappa: int) -> int:
        return _size(outputs, inputs, rows=total // kappa, columns=kappa, compressed=compressed)

    if columns is None:
        columns = (0,) if len(counts) == 1 else _smallest_split(counts, size_with)
    chosen = _column_axes(model.names, columns)
    size = size_with(math.prod(counts[axis] for axis in chosen))
    advice = "Use `jl.state_space`, which freezes the parameters, or another split in `columns`."
    require_memory(4 * size**2 * model.dtype.itemsize, f"A realization of size {size:,}", advice)
    system = _realization(model, chosen, compressed)
    if not is_traced(system.numerator) and size <= _LARGEST_CHECKED:
        _check(system, model)
    return system


def _column_axes(names: Sequence[str], columns: Iterable[int | str] | int | str) -> tuple[int, ...]:
    listed = [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else columns
    axes = tuple(axis_index(names, column, "columns") for column in listed)
    if len(set(axes)) < len(axes):
        raise ValueError(f"`columns` names a variable twice: {columns}.")
    return axes


def _realization(model: Model, columns: tuple[int, ...], compressed: bool) -> Realization:
    """The dense form's coefficients, as matrices of the row variables by the column variables."""
    dense = model.to_dense()
    counts = [degree + 1 for degree in model.degrees]
    kappa = math.prod(counts[axis] for axis in columns)
    outputs, inputs = ports(model.output_shape)
    order = [axis for axis in range(len(counts)) if axis not in columns] + list(columns)
    weights = dense.weights.transpose(order).reshape(-1, kappa)
    values = dense.values.reshape(*counts, -1).transpose(len(counts), *order)
    return Realization(
        nodes=jax.lax.stop_gradient(dense.nodes),
        denominator=weights,
        numerator=values.reshape(outputs, inputs, -1, kappa) * weights[None, None],
        columns=columns,
        compressed=compressed,
        names=model.names,
        output_shape=model.output_shape,
    )


def _check(system: Realization, model: Model) -> None:
    """Warn if it misses the model at a few points between the nodes."""
    generator = np.random.default_rng(0)
    points = [generator.choice(between_nodes(np.asarray(x)), POINT_PROBES) for x in model.nodes]
    batch, _ = restrict(model, 0, points[1:], {})
    lines = batch.each()
    firsts = doubled(points[0])
    with np.errstate(all="ignore"):
        # Each point has its own line, unless the model has only one variable.
        expected = np.array([lines[at % len(lines)](firsts)[at] for at in range(len(firsts))])
        actual = np.asarray(system(*points)).reshape(expected.shape)
        loss = float(mismatch(actual, expected))
        standard = standard_of(model, 0, model.dtype)
        if loss > max(standard.limit(line, firsts) for line in lines):
            warn_of_loss("The realization", loss, _LOSS_ADVICE)


def _smallest_split(counts: Sequence[int], size_with: Callable[[int], int]) -> tuple[int, ...]:
    """Only the product of a subset matters, and there are far fewer products than subsets."""
    subsets: dict[int, tuple[int, ...]] = {1: ()}
    for axis, count in enumerate(counts):
        grown = {product * count: (*subset, axis) for product, subset in subsets.items()}
        subsets = grown | subsets
    # Among equal sizes, prefer the first variable as a column, and then the least kappa.
    best = min(subsets, key=lambda kappa: (size_with(kappa), 0 not in subsets[kappa], kappa))
    return subsets[best]

"""`interpolate` and `loewner_matrix`: the paper's method at points that the caller chose."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from .._data.samples.tableau import Tableau, make_tableau
from .._data.sources.traced import jit_per_function
from .._kernels.arrays import ceil_divide, or_one
from .._kernels.contraction import digits, pointwise_kronecker
from .._kernels.cost import TooLargeError, require_memory
from .._kernels.loewner import loewner_rows
from .._models.base import Model
from .._models.forms import DenseModel
from .._models.meshes import automatic_mesh, outside_any_mesh
from .._models.sharded import ShardedModel, shard
from .._solvers.decoupled import decoupled_samples, decoupled_weights, sharded_decoupled_weights
from .._solvers.loewner import Solution, full_weights, separable_samples, separable_weights
from .report import ACCEPTABLE_ERROR, Report, Result, Status


class _WeightSolver(NamedTuple):
    """How one kind of weights is found, and how many samples that reads."""

    solve: Callable[..., Solution]
    samples: Callable[[Tableau], int]


_SOLVERS = {
    "decoupled": _WeightSolver(decoupled_weights, decoupled_samples),
    "separable": _WeightSolver(separable_weights, separable_samples),
    "full": _WeightSolver(full_weights, lambda tableau: math.prod(tableau.lengths)),
}


def interpolate(
    values: ArrayLike | Callable[..., Any],
    right: Sequence[ArrayLike],
    left: Sequence[ArrayLike],
    weights: str = "decoupled",
    *,
    names: Iterable[str] | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """The rational interpolant with nodes `right`. It is pure: use it under jit, vmap and grad.

    Args:
        values: the tableau (along each axis the right points, then the left ones, and then the
            output's axes), or a function of one scalar per variable, written in `jax.numpy`.
        right: the nodes, one array per variable; `k` of them give degree `k - 1`.
        left: the points that set the weights, one array per variable, apart from `right`.
        weights: `"decoupled"`, exact for rational data of exactly these degrees;
            `"separable"`, for smooth data; or `"full"`, least squares over the whole tableau.
        names: the variables' names.
        mesh: devices to split the fibres and the model over.

    Returns:
        `(model, report)`. Nothing is warned of, so check `report.converged`. Derivatives reach
        the samples and whatever the function closes over; the points count as constants.

    Example:
        >>> import jloewner as jl
        >>> f = lambda s, t: s**2 * t / (s - t + 1)
        >>> model, report = jl.interpolate(f, [[1, 3, 5], [-1, -3]], [[0, 2, 4], [-2, -4]])
        >>> model.degrees, report.converged, round(float(model(2.0, 1.0)), 3)
        ((2, 1), True, 2.0)
    """
    if weights not in _SOLVERS:
        raise ValueError(f"`weights` must be one of {list(_SOLVERS)}, got {weights!r}.")
    mesh = None if mesh is None else automatic_mesh(mesh)
    # Inside the caller's `shard_map` its mesh must stay.
    is_local = jax.sharding.get_abstract_mesh().manual_axes and mesh is None
    with contextlib.nullcontext() if is_local else outside_any_mesh():
        tableau = make_tableau(values, right, left, names)
        check_sizes(tableau, weights, mesh)
        model, error, rms, code = _interpolate(tableau, weights, mesh)
    samples = _SOLVERS[weights].samples(tableau) + len(_validation_indices(tableau))
    samples = min(samples, math.prod(tableau.lengths))
    report = Report(
        error, rms, code, samples, algorithm="interpolate", weights=weights, names=tableau.names
    )
    return Result(model, report)


def loewner_matrix(
    values: ArrayLike | Callable[..., Any], right: Sequence[ArrayLike], left: Sequence[ArrayLike]
) -> Inexact[Array, "rows weights"]:
    """The paper's n-D Loewner matrix, `(v_i - w_j) / prod(mu_i - lambda_j)`.

    The arguments are those of `interpolate`. A row is a point of the left grid and a column one
    of the right grid, the last variable varying fastest. Several outputs take a row each, side by
    side at every left point.

    Example:
        >>> import jloewner as jl
        >>> jl.loewner_matrix(lambda x: x**2, [[0, 1]], [[2, 3]]).tolist()
        [[2.0, 3.0], [3.0, 4.0]]
    """
    tableau = make_tableau(values, right, left, names=None)
    counts = tableau.counts
    lefts = [length - count for length, count in zip(tableau.lengths, counts, strict=True)]
    size = math.prod([*lefts, *counts]) * tableau.outputs * tableau.dtype.itemsize
    require_memory(2 * size, "The Loewner matrix", "`jl.interpolate` need not form it.")
    return _loewner_matrix(tableau, tuple(lefts))


@jit_per_function(static_argnums=(1,))
def _loewner_matrix(tableau: Tableau, lefts: tuple[int, ...]) -> Inexact[Array, "rows weights"]:
    counts = tableau.counts
    places = digits(jnp.arange(math.prod(lefts)), lefts)
    indices = [count + place for count, place in zip(counts, places, strict=True)]
    cauchy = [
        (1 / (points[index][None, :] - nodes[:, None])).astype(tableau.dtype)
        for points, nodes, index in zip(tableau.points, tableau.nodes, indices, strict=True)
    ]
    node_values = tableau.corner(counts).reshape(-1, tableau.outputs)
    return loewner_rows(tableau.take(indices).T, node_values, pointwise_kronecker(cauchy))


@jit_per_function(static_argnums=(1, 2))
def _interpolate(
    tableau: Tableau, method: str, mesh: Mesh | None
) -> tuple[Model, Array, Array, Array]:
    tableau = dataclasses.replace(tableau, points=jax.lax.stop_gradient(tableau.points))
    model, margins = compiled_model(tableau, method, mesh)
    errors = _validation_errors(*jax.lax.stop_gradient((model, tableau)))
    error = errors.max()
    model = model._described(covered=tableau.points, accuracy=error, layout=tableau.layout)
    code = _status_code(error, jax.lax.stop_gradient(margins), tableau.epsilon)
    return model, error, jnp.sqrt((errors**2).mean()), code


@jit_per_function(static_argnums=(1, 2))
def compiled_model(tableau: Tableau, method: str, mesh: Mesh | None) -> tuple[Model, Array]:
    """The model, and the margins by which the samples set its weights."""
    nodes = tableau.nodes
    if mesh is not None and method == "decoupled":
        (weights, values, margins), row_variables = sharded_decoupled_weights(tableau, mesh)
        model = ShardedModel(
            nodes=nodes,
            names=tableau.names,
            conjugate=False,
            row_weights=weights,
            row_values=values,
            row_variables=row_variables,
            mesh=mesh,
        )
        return model, margins
    solve = _SOLVERS[method].solve
    weights, values, margins = solve(tableau) if mesh is None else _in_parts(solve, mesh, tableau)
    values = values.reshape(weights.shape + tableau.output_shape)
    model = DenseModel(nodes, weights, values, names=tableau.names)
    if mesh is not None:
        model = shard(model, mesh)
    return model, margins


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _in_parts(solve: Callable[..., Solution], mesh: Mesh, tableau: Tableau) -> Solution:
    return solve(tableau, mesh)


@_in_parts.defjvp
def _whole_jvp(solve: Callable[..., Solution], mesh: Mesh, primals: Any, tangents: Any) -> Any:
    """The parts' triangular factors are singular, and have no derivative."""
    return jax.jvp(solve, primals, tangents)


def check_sizes(tableau: Tableau, method: str, mesh: Mesh | None) -> None:
    _check_left_points(tableau, method)
    _check_memory(tableau, method, devices=1 if mesh is None else mesh.size)


def _check_left_points(tableau: Tableau, method: str) -> None:
    """Each left point gives one equation per fibre and output, for `count - 1` unknowns."""
    total = math.prod(tableau.counts)
    for name, count, length in zip(tableau.names, tableau.counts, tableau.lengths, strict=True):
        fibres = 1 if method == "decoupled" else total // count
        needed = ceil_divide(count - 1, fibres * tableau.outputs)
        if length - count < needed:
            raise ValueError(
                f"Too few points: `left` has {length - count} for variable {name}, but degree "
                f"{count - 1} ({count} right points) needs at least {needed}."
            )


def _check_memory(tableau: Tableau, method: str, devices: int) -> None:
    total = math.prod(tableau.counts)
    size = total * tableau.dtype.itemsize // devices
    what = f"A dense model of {total:,} weights"
    advice = 'Split it over devices with `mesh=`, or use `jl.fit(..., weights="tensor-train")`.'
    require_memory(size * (tableau.outputs + 1), what, advice)
    if total // devices > np.iinfo(np.int32).max:
        raise TooLargeError(f"{what} is too large: one device indexes at most 2**31. {advice}")
    rows = {"separable": max(tableau.lengths), "full": math.prod(tableau.lengths)}.get(method, 0)
    what = f"The Loewner matrix of {total:,} {method} weights"
    require_memory(3 * rows * tableau.outputs * size, what, 'Use `weights="decoupled"`.')


def _validation_indices(tableau: Tableau) -> Int[np.ndarray, "points variables"]:
    """Entries of the tableau on no fibre through the nodes, if there are any."""
    counts = np.array(tableau.counts)
    lengths = np.array(tableau.lengths)
    # Each point costs a pass over the weights.
    size = min(512, max(16, 2**28 // math.prod(tableau.counts)))
    generator = np.random.default_rng(0)
    all_left = generator.integers(counts, lengths, (size // 2, len(counts)))
    anywhere = generator.integers(0, lengths, (size // 2, len(counts)))
    is_off_fibres = (anywhere >= counts).sum(axis=1) > 1
    return np.unique(np.concatenate([all_left, anywhere[is_off_fibres]]), axis=0)


def _validation_errors(model: Model, tableau: Tableau) -> Float[Array, "outputs points"]:
    indices = list(_validation_indices(tableau).T.astype(np.int32))
    expected = tableau.take(indices)
    bases = [tableau.basis(at)[:, index] for at, index in enumerate(indices)]
    above, below = model._fraction(bases)
    errors = jnp.where(below == 0, jnp.inf, jnp.abs(above / or_one(below) - expected))
    node_indices = [index % count for index, count in zip(indices, tableau.counts, strict=True)]
    at_nodes = tableau.take(node_indices)
    sizes = jnp.maximum(jnp.abs(expected), jnp.abs(at_nodes)).max(axis=1, keepdims=True)
    return errors / or_one(sizes)


def _status_code(error: Array, margins: Array, epsilon: float) -> Int[Array, ""]:
    # A thin margin is only a fault if it cost digits; a zero one always leaves the weights open.
    harmless = epsilon**0.6
    thin = jnp.where(error > harmless, harmless / epsilon, 2.0) ** 2
    faults = {
        Status.NOT_FINITE: jnp.isnan(error) | jnp.isnan(margins).any(),
        Status.DEGENERATE_FIBRE: margins[0] < thin,
        Status.ZERO_ANCHOR: margins[1] < thin,
        Status.INACCURATE: error > ACCEPTABLE_ERROR,
    }
    codes = [np.int32(status) for status in faults]
    return jnp.select(list(faults.values()), codes, default=np.int32(Status.SUCCESS))

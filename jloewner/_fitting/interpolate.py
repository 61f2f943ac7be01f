"""`interpolate` and `loewner_matrix`: the paper's method at points that the caller chose."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Inexact

from .._judging.tableau import status_code, validation_error, validation_indices
from .._kernels.contraction import digits, pointwise_kronecker
from .._kernels.loewner import loewner_rows
from .._kernels.memory import require_memory
from .._models.base import Model
from .._models.meshes import automatic_mesh, call_automatically, outside_any_mesh
from .._samples.tableau import Tableau, make_tableau
from .._samples.traced import jit_per_function
from .._weights.compiled import SOLVERS, check_sizes, compiled_model
from .report import Report, Result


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
    if weights not in SOLVERS:
        raise ValueError(f"`weights` must be one of {list(SOLVERS)}, got {weights!r}.")
    mesh = None if mesh is None else automatic_mesh(mesh)
    # Inside the caller's `shard_map` its mesh must stay.
    is_local = jax.sharding.get_abstract_mesh().manual_axes and mesh is None
    with contextlib.nullcontext() if is_local else outside_any_mesh():
        tableau = make_tableau(values, right, left, names)
        check_sizes(tableau, weights, mesh)
        if mesh is None:
            model, error, code = call_automatically(_unsplit(weights), tableau, (), False)
        else:
            model, error, code = _interpolate(tableau, weights, mesh)
    samples = SOLVERS[weights][1](tableau) + len(validation_indices(tableau))
    samples = min(samples, math.prod(tableau.lengths))
    return Result(model, Report(error, code, samples, "interpolate", weights, tableau.names))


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
    tableau = make_tableau(values, right, left, None)
    counts = tableau.counts
    lefts = [length - count for length, count in zip(tableau.lengths, counts, strict=True)]
    require_memory(
        2 * math.prod(lefts) * tableau.outputs * math.prod(counts) * tableau.dtype.itemsize,
        f"The Loewner matrix of {math.prod(counts):,} columns",
        "`jl.interpolate` finds its null vector without forming it.",
    )
    places = digits(jnp.arange(math.prod(lefts)), lefts)
    indices = [count + place for count, place in zip(counts, places, strict=True)]
    cauchy = [
        (1 / (points[index][None, :] - nodes[:, None])).astype(tableau.dtype)
        for points, nodes, index in zip(tableau.points, tableau.nodes, indices, strict=True)
    ]
    node_values = tableau.corner(counts).reshape(-1, tableau.outputs)
    return loewner_rows(tableau.take(indices).T, node_values, pointwise_kronecker(cauchy))


@jit_per_function(static_argnums=(1, 2))
def _interpolate(tableau: Tableau, method: str, mesh: Mesh | None) -> tuple[Model, Array, Array]:
    tableau = dataclasses.replace(tableau, points=jax.lax.stop_gradient(tableau.points))
    model, margins = compiled_model(tableau, method, mesh)
    error = validation_error(*jax.lax.stop_gradient((model, tableau)))
    model = model._described(covered=tableau.points, accuracy=error, layout=tableau.layout)
    return model, error, status_code(error, jax.lax.stop_gradient(margins), tableau.epsilon)


@functools.cache
def _unsplit(method: str) -> Callable[..., tuple[Model, Array, Array]]:
    """One function object per method, since `jit` caches on it."""
    return lambda tableau, _: _interpolate(tableau, method, None)

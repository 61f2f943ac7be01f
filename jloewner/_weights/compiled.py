"""The model of a tableau, as one compiled program."""

import functools
import math
from collections.abc import Callable

import jax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._kernels.memory import TooLargeError, require_memory
from .._models.base import Model
from .._models.forms import DenseModel
from .._models.sharded import ShardedModel, shard
from .._samples.tableau import Tableau
from .._samples.traced import jit_per_function
from .decoupled import decoupled_samples, decoupled_weights, sharded_decoupled_weights
from .full import full_samples, full_weights
from .separable import separable_samples, separable_weights
from .solution import Solution

SOLVERS = {
    "decoupled": (decoupled_weights, decoupled_samples),
    "separable": (separable_weights, separable_samples),
    "full": (full_weights, full_samples),
}


@jit_per_function(static_argnums=(1, 2))
def compiled_model(
    tableau: Tableau, method: str, mesh: Mesh | None
) -> tuple[Model, Float[Array, "2"]]:
    """The model, and the margins by which the samples set its weights."""
    nodes, names = tableau.nodes, tableau.names
    if mesh is not None and method == "decoupled":
        (weights, values, margins), rows = sharded_decoupled_weights(tableau, mesh)
        return ShardedModel(nodes, names, False, weights, values, rows, mesh), margins
    solve = SOLVERS[method][0]
    weights, values, margins = solve(tableau) if mesh is None else _in_parts(solve, mesh, tableau)
    values = values.reshape(weights.shape + tableau.output_shape)
    model = DenseModel(nodes, weights, values, names=names)
    return model if mesh is None else shard(model, mesh), margins


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _in_parts(solve: Callable[..., Solution], mesh: Mesh, tableau: Tableau) -> Solution:
    return solve(tableau, mesh)


@_in_parts.defjvp
def _whole_jvp(
    solve: Callable[..., Solution], mesh: Mesh, primals: tuple[Tableau], tangents: tuple[Tableau]
) -> tuple[Solution, Solution]:
    """The parts' triangular factors are singular, and have no derivative."""
    return jax.jvp(solve, primals, tangents)


def check_sizes(tableau: Tableau, method: str, mesh: Mesh | None) -> None:
    total, devices = math.prod(tableau.counts), 1 if mesh is None else mesh.size
    for name, count, length in zip(tableau.names, tableau.counts, tableau.lengths, strict=True):
        fibres = 1 if method == "decoupled" else total // count
        needed = -(-(count - 1) // (fibres * tableau.outputs))
        if length - count < needed:
            raise ValueError(
                f"Too few points: `left` has {length - count} for variable {name}, but degree "
                f"{count - 1} ({count} right points) needs at least {needed}."
            )
    what = f"A dense model of {total:,} weights"
    advice = (
        'Split it over more devices with `mesh=`, or use `jl.fit(..., weights="tensor-train")`.'
    )
    require_memory(total * (tableau.outputs + 1) * tableau.dtype.itemsize // devices, what, advice)
    if total // devices >= 2**31:
        raise TooLargeError(f"{what} is too large: one device indexes at most 2**31. {advice}")

"""Working beside the caller's mesh. The library leaves layouts to the compiler: automatic axes."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec


def automatic_mesh(mesh: Mesh) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, got {type(mesh).__name__}.")
    return Mesh(mesh.devices, mesh.axis_names)


def by_rows(mesh: Mesh) -> PartitionSpec:
    """The first axis split over all of a mesh's devices, whatever its shape."""
    return PartitionSpec(mesh.axis_names)


def outside_any_mesh() -> AbstractContextManager[None]:
    """Set aside the caller's `jax.set_mesh`."""
    try:
        return jax.set_mesh(None)
    except ValueError:
        # Under a transformation only the abstract mesh can change.
        return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def call_automatically(
    function: Callable, model: Any, coordinates: Sequence, pointwise: bool
) -> Any:
    """`function(model, coordinates)`, also under a mesh with explicit axes or with arrays on one.

    `model` is any pytree. With `pointwise`, the result is then split like the points.
    """
    types = [jax.typeof(value) for value in coordinates if isinstance(value, jax.Array)]
    leaves = [jax.typeof(leaf) for leaf in jax.tree.leaves(model) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types + leaves)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(model, coordinates)
    shape = jnp.broadcast_shapes(*map(jnp.shape, coordinates)) if pointwise else None
    specs = (x.sharding.spec for x in types if x.shape == shape and any(x.sharding.spec))
    sharding = NamedSharding(mesh, next(specs, PartitionSpec()))
    return _with_automatic_axes(function, sharding, model, coordinates)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _with_automatic_axes(
    function: Callable[..., Any], sharding: NamedSharding, model: Any, coordinates: Sequence[Any]
) -> Any:
    # A sharded model's rows have automatic axes already.
    automatic, others = eqx.partition(model, lambda a: bool(jax.typeof(a).sharding.mesh.auto_axes))

    def call(arguments: tuple[Any, Sequence[Any]]) -> Any:
        rest, points = arguments
        return function(eqx.combine(automatic, rest), points)

    with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
        return jax.sharding.auto_axes(call, out_sharding=sharding)((others, coordinates))

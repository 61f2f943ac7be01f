"""Working beside the caller's mesh. The library leaves layouts to the compiler: automatic axes."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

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
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def call_automatically(
    function: Callable[..., Any], model: Any, coordinates: Sequence[Any], pointwise: bool
) -> Any:
    """`function(model, coordinates)`, also under a mesh with explicit axes or with points on one.

    With `pointwise`, the result is then split like the points.
    """
    types = [jax.typeof(value) for value in coordinates if isinstance(value, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(model, coordinates)
    shape = jnp.broadcast_shapes(*map(jnp.shape, coordinates)) if pointwise else None
    specs = (
        each.sharding.spec for each in types if each.shape == shape and any(each.sharding.spec)
    )
    sharding = NamedSharding(mesh, next(specs, PartitionSpec()))
    return _with_automatic_axes(function, sharding, model, coordinates)


@jax.jit(static_argnums=(0, 1))
def _with_automatic_axes(
    function: Callable[..., Any], sharding: NamedSharding, model: Any, coordinates: Sequence[Any]
) -> Any:
    with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
        bound = functools.partial(function, model)
        return jax.sharding.auto_axes(bound, out_sharding=sharding)(coordinates)

"""Meshes in the types of arrays: tracing without them, and casting between them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .arrays import Arrays

Outcome = TypeVar("Outcome")
_NO_MESH = AbstractMesh((), ())


def without_mesh(trace: Callable[[], Outcome]) -> Outcome:
    """`trace()`, with no mesh set, and no check of which arrays vary between devices."""
    outcomes = []

    def unchecked() -> None:
        with jax.sharding.use_abstract_mesh(_NO_MESH):
            outcomes.append(trace())

    # Only the body of a `shard_map` can turn the check off.
    single = AbstractMesh((1,), ("jloewner",))
    body = jax.shard_map(unchecked, mesh=single, in_specs=(), out_specs=None, check_vma=False)
    with jax.sharding.use_abstract_mesh(_NO_MESH), jax.sharding.use_abstract_mesh(single):
        jax.eval_shape(body)
    return outcomes[0]


def evaluated(jaxpr: Any, constants: Arrays, arguments: Arrays) -> Arrays:
    """`eval_jaxpr`. A user's jaxpr may have a mesh in its types, which its results must not bring.

    Arrays with and without a mesh do not mix in every operation.
    """
    mesh = jaxpr.outvars[0].aval.sharding.mesh
    if not _is_typed(mesh) or typed_mesh([*constants, *arguments]) is not None:
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    pairs = zip(constants, jaxpr.constvars, strict=True)
    as_traced = [_retyped(array, variable.aval.sharding.mesh) for array, variable in pairs]
    results = jax.core.eval_jaxpr(jaxpr, as_traced, *arguments)
    return [_retyped(result, _NO_MESH) for result in results]


def _retyped(array: jax.Array, mesh: AbstractMesh) -> jax.Array:
    return _retype.bind(array, old=jax.typeof(array).sharding.mesh, new=mesh)


def _is_typed(mesh: AbstractMesh) -> bool:
    return bool(mesh.explicit_axes or mesh.manual_axes)


def typed_mesh(arrays: Arrays) -> AbstractMesh | None:
    """The mesh of the caller or of the arrays, if it shows in their types."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    meshes = [mesh for mesh in meshes if not mesh.empty]
    if meshes and all(map(_is_typed, meshes)):
        return meshes[0]
    return None


def whole_on(mesh: AbstractMesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def of_one_type(arrays: Arrays) -> Arrays:
    """Each whole on the mesh, and varying as all do. JAX transposes these casts itself."""
    mesh = typed_mesh(arrays) or _NO_MESH
    axes = frozenset().union(*map(_varying, arrays))
    alike = []
    for array in arrays:
        if any(jax.typeof(array).sharding.spec):
            array = jax.sharding.reshard(array, whole_on(mesh))
        missing = tuple(axes - _varying(array))
        if missing:
            array = _vary(array, missing)
        alike.append(array)
    return alike


def _varying(array: Any) -> frozenset[str]:
    """The axes of a `shard_map` along which an array differs."""
    kind = jax.typeof(array)
    # In JAX 0.7 it had another name.
    return kind.mat.varying if hasattr(kind, "mat") else kind.vma


# In JAX 0.7 it had another name.
_lax: Any = jax.lax
_vary = functools.partial(_lax.pcast, to="varying") if hasattr(_lax, "pcast") else _lax.pvary

# The identity, from an array that is whole on one mesh to the same on another.
_retype = Primitive("retype")
_retype.def_impl(lambda array, **_: array)
_retype.def_abstract_eval(lambda kind, old, new: kind.update(sharding=whole_on(new)))
mlir.register_lowering(_retype, lambda _, array, **__: [array])
ad.deflinear(_retype, lambda cotangent, old, new: [_retyped(cotangent, old)])
batching.defvectorized(_retype)

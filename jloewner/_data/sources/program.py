"""Telling when two traced functions compute the same, so that one compiled program serves both.

A wrong yes fits another function, and a wrong no costs a compilation. So what cannot be read,
such as a callback, a derivative rule or a type from a later JAX, must be the very same object.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.core
import jax.export
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from ..._kernels.placement import padded_size, platform

# Enough for a notebook that goes back and forth between a few functions.
_MOST_KEPT_FUNCTIONS = 8
# The working memory of one batch on a CPU. An accelerator gets four times that.
_BATCH_BYTES = 2**28
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr that compares by what it computes from its constants and a point.

    Attributes:
        text: the jaxpr's and the lowered one.
        parts: all that the texts may round or leave out.
        most_points: how many points to evaluate at once. With 1, `vmap` is not used.
    """

    text: str = dataclasses.field(repr=False)
    parts: tuple[Any, ...] = dataclasses.field(hash=False, repr=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    most_points: int


@functools.lru_cache(_MOST_KEPT_FUNCTIONS)
def compiled_for(program: Program) -> dict[Callable[..., Any], Callable[..., Any]]:
    return {}


def make_program(closed: Any, scalars: Sequence[Any], is_differentiable: bool) -> Program:
    """From what `jax.make_jaxpr` returned for these arguments."""
    shapes = [jax.ShapeDtypeStruct(np.shape(c), jnp.result_type(c)) for c in closed.consts]
    # A jaxpr of JAX 0.12 holds its constants. The cache must not: they may be huge, or tracers.
    jaxpr = type(closed)(closed.jaxpr, shapes).jaxpr
    return Program(
        text=str(jaxpr) + _lowered_text(jaxpr, closed.consts, scalars),
        parts=tuple(_parts(jaxpr, is_differentiable)),
        jaxpr=jaxpr,
        most_points=_most_points(jaxpr),
    )


def _lowered_text(jaxpr: Any, constants: Sequence[Any], scalars: Sequence[Any]) -> str:
    """Only lowering shows what a primitive of the user's own does."""
    function = jax.jit(functools.partial(jax.core.eval_jaxpr, jaxpr))
    shapes = []
    mesh = None
    for kind in map(jax.typeof, constants):
        sharding = None
        if kind.sharding.mesh.explicit_axes:
            sharding = kind.sharding
            mesh = sharding.mesh
        shapes.append(jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding))
    if mesh is None:
        return function.lower(shapes, *scalars).as_text()
    # The jaxpr's types name this mesh, whose devices are not known while tracing.
    platforms = (jax.export.default_export_platform(),)
    with jax.sharding.use_abstract_mesh(mesh):
        return function.trace(shapes, *scalars).lower(lowering_platforms=platforms).as_text()


def _parts(jaxpr: Any, is_differentiable: bool) -> Iterator[Hashable]:
    yield from _literals(jaxpr.outvars)
    for equation in jaxpr.eqns:
        yield equation.primitive
        yield from _literals(equation.invars)
        parameters, structure = jax.tree.flatten(_telling_parameters(equation, is_differentiable))
        yield structure
        for parameter in parameters:
            if hasattr(parameter, "eqns"):
                yield from map(_array, getattr(parameter, "consts", ()))
                yield from _parts(getattr(parameter, "jaxpr", parameter), is_differentiable)
            elif isinstance(parameter, Hashable):
                yield parameter
            else:
                yield _array(parameter)


def _telling_parameters(equation: Any, is_differentiable: bool) -> dict[str, Any]:
    """Each trace wraps a derivative rule anew, so it is left out where nothing can call it."""
    if equation.primitive.name in _WITH_RULES and not is_differentiable:
        return {"call_jaxpr": equation.params["call_jaxpr"]}
    return equation.params


def _literals(atoms: Sequence[Any]) -> Iterator[Hashable]:
    for atom in atoms:
        if not isinstance(atom, jax.extend.core.Literal):
            continue
        if isinstance(atom.val, jax.Array) or np.ndim(atom.val):
            yield _array(atom.val)
        else:
            yield np.asarray(atom.val).tobytes()


def _array(array: Any) -> Hashable:
    """An equal array is not enough: the program reads its own, which may since have changed.

    The program's jaxpr keeps the array alive, so no other gets its `id`.
    """
    if isinstance(array, jax.Array) or not hasattr(array, "__array__"):
        return id(array)
    return id(array), hashlib.sha256(np.asarray(array).tobytes()).digest()


def _within(equations: Sequence[Any]) -> Iterator[Any]:
    """These equations, and those of their loops, branches and calls."""
    for equation in equations:
        yield equation
        for part in jax.tree.leaves(equation.params):
            yield from _within(getattr(part, "eqns", ()))


def _most_points(jaxpr: Any) -> int:
    """A power of two, from the arrays that depend on the point."""
    varying = {id(variable) for variable in jaxpr.invars}
    bytes_per_point = 1
    for outer in jaxpr.eqns:
        is_varying = any(id(variable) in varying for variable in outer.invars)
        if is_varying:
            varying.update(id(variable) for variable in outer.outvars)
        for equation in _within([outer]):
            if _refuses_vmap(equation):
                return 1
            if is_varying:
                bytes_per_point += _result_bytes(equation)
    memory = _BATCH_BYTES if platform() == "cpu" else 4 * _BATCH_BYTES
    return padded_size(memory // bytes_per_point // 2 + 1)


def _refuses_vmap(equation: Any) -> bool:
    """A callback that has no `vmap_method` or is ordered, or an operation on a mutable array."""
    return (
        equation.params.get("vmap_method", "") is None
        or bool(equation.params.get("ordered"))
        or "_ref" in equation.primitive.name
    )


def _result_bytes(equation: Any) -> int:
    arrays = [result.aval for result in equation.outvars if hasattr(result.aval, "dtype")]
    return sum(array.size * array.dtype.itemsize for array in arrays)

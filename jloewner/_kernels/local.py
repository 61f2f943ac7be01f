"""`jax.jit` for programs that know nothing of the caller's mesh, and run whole on each device.

Explicit mesh axes and `shard_map` add to the type of every array, and loops, branches and gathers
then refuse what they took before. A loop under `vmap` also asks the whole batch whether to go on.
So the work is traced on plain shapes, and becomes one primitive. `vmap` of it gives each device its
own part of a sharded batch, which a CPU may take in chunks. Its derivatives are the same primitive
again. Plain JAX cannot do this: `custom_vmap` has no reverse mode.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.core
import jax.export
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh, PartitionSpec

from .arrays import Arrays, ceil_divide
from .meshes import of_one_type, typed_mesh, whole_on, without_mesh
from .serial_lapack import with_serial_lapack


class _LocalCall(Primitive):
    def is_high(self, *_: Any, **__: Any) -> bool:
        """Whether JAX must expand the program before lowering. The lowering rule does so itself."""
        return False


def local_jit(
    work: Callable[..., Any], static_argnums: Sequence[int] = (), chunk: int | None = None
) -> Callable[..., Any]:
    """`jax.jit(work)`. Under a mesh with explicit or manual axes, each device runs all of `work`.

    `work` must close over no traced array. If it is given a mesh, it is left to the compiler.

    Args:
        chunk: how many members of a batch a CPU takes at a time. With it, the work is always the
            primitive; derivatives take their batch whole.
    """

    @functools.wraps(work)
    def call(*arguments: Any) -> Any:
        static = {at: arguments[at] for at in static_argnums}
        traced = [None if at in static else each for at, each in enumerate(arguments)]
        arrays, structure = jax.tree.flatten(traced)
        has_own_mesh = any(isinstance(each, Mesh) for each in static.values())
        if has_own_mesh or (chunk is None and typed_mesh(arrays) is None):
            return work(*arguments)

        def on_arrays(*arrays: jax.Array) -> Any:
            given = jax.tree.unflatten(structure, arrays)
            return work(*(static.get(at, each) for at, each in enumerate(given)))

        program, results = _traced(on_arrays, arrays)
        return jax.tree.unflatten(jax.tree.structure(results), _bind(program, arrays, chunk))

    return jax.jit(call, static_argnums=static_argnums)


def _plain(like: Any) -> jax.ShapeDtypeStruct:
    is_weak = getattr(like, "weak_type", False)
    return jax.ShapeDtypeStruct(like.shape, like.dtype, weak_type=is_weak)


def _traced(function: Callable[..., Any], likes: Iterable[Any]) -> tuple[Any, Any]:
    """The closed jaxpr on arrays of these shapes and dtypes, and the shapes of its results."""
    shapes = [_plain(like) for like in likes]
    return without_mesh(lambda: jax.make_jaxpr(function, return_shape=True)(*shapes))


def _bind(
    program: Any, arrays: Arrays, chunk: int | None = None, on_cpu: Callable | None = None
) -> Arrays:
    """`on_cpu` is the program in another form, which is traced only when lowered for a CPU."""
    on_cpu = on_cpu or jaxpr_as_fun(program)
    return _primitive.bind(*of_one_type(arrays), program=program, chunk=chunk, on_cpu=on_cpu)


def _result_types(*operands: Any, program: Any, **_: Any) -> tuple[list[Any], Any]:
    typed = (each for each in operands if not each.sharding.mesh.empty)
    like = next(typed, jax.core.ShapedArray((), bool))
    whole = whole_on(like.sharding.mesh)
    types = [
        like.update(shape=own.shape, dtype=own.dtype, weak_type=own.weak_type, sharding=whole)
        for own in program.out_avals
    ]
    return types, program.effects


def _run(*arrays: jax.Array, program: Any, **_: Any) -> Arrays:
    return jaxpr_as_fun(program)(*arrays)


def _lower(context: Any, *operands: Any, program: Any, on_cpu: Callable, **_: Any) -> Any:
    module = context.module_context
    # The compiler could not split a loop over chunks between devices, as `in_shardings` asks.
    is_one_device = getattr(module.axis_context, "num_devices", 1) == 1
    is_cpu = tuple(module.platforms) == ("cpu",)
    function = on_cpu if is_cpu and is_one_device else jaxpr_as_fun(program)
    plain = context.replace(avals_in=program.in_avals, avals_out=program.out_avals)
    if is_cpu:
        plain = with_serial_lapack(plain)
    results = without_mesh(lambda: mlir.lower_fun(function)(plain, *operands))
    if plain.tokens_out is not None:
        context.set_tokens_out(plain.tokens_out)
    return results


def _in_chunks(
    member: Callable, in_axes: tuple[int | None, ...], chunk: int | None, *arrays: jax.Array
) -> Arrays:
    """`vmap(member)`. The last chunk is filled with repeats: `lax.map` would compile it apart."""
    mapped = jax.vmap(member, in_axes)
    count = arrays[in_axes.index(0)].shape[0]
    if chunk is None or jax.export.is_symbolic_dim(count) or count <= chunk:
        return mapped(*arrays)

    def on_chunk(members: jax.Array) -> Arrays:
        pairs = zip(arrays, in_axes, strict=True)
        return mapped(*(array if axis is None else array[members] for array, axis in pairs))

    chunks = ceil_divide(count, chunk)
    members = jnp.arange(chunks * ceil_divide(count, chunks)).clip(max=count - 1)
    results = jax.lax.map(on_chunk, members.reshape(chunks, -1))
    return [jax.lax.collapse(result, 0, 2)[:count] for result in results]


def _batch(
    arrays: Arrays, axes: Sequence[int | None], program: Any, chunk: int | None, on_cpu: Callable
) -> tuple[Arrays, Sequence[int | None]]:
    """Each device maps the program over its own part of the batch."""
    batched = {
        at: jnp.moveaxis(arrays[at], axis, 0) for at, axis in enumerate(axes) if axis is not None
    }
    arrays = [batched.get(at, array) for at, array in enumerate(arrays)]
    in_axes = tuple(0 if at in batched else None for at in range(len(arrays)))
    out_axes = [0] * len(program.out_avals)

    def on_part(*parts: jax.Array) -> Arrays:
        mapped, _ = _traced(jax.vmap(jaxpr_as_fun(program), in_axes), parts)
        return _bind(mapped, parts, chunk, functools.partial(_in_chunks, on_cpu, in_axes, chunk))

    shardings = (jax.typeof(array).sharding for array in batched.values())
    sharding = next((each for each in shardings if each.spec[0]), None)
    if sharding is None and chunk is None:
        return _whole_batch(program, arrays, in_axes)
    if sharding is None:
        return on_part(*arrays), out_axes
    split = PartitionSpec(sharding.spec[0])
    specs = tuple(split if at in batched else PartitionSpec() for at in range(len(arrays)))
    names = set(jax.tree.leaves(sharding.spec[0]))
    on_devices = jax.shard_map(
        on_part, mesh=sharding.mesh, in_specs=specs, out_specs=split, axis_names=names
    )
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        return on_devices(*map(jax.sharding.reshard, arrays, specs)), out_axes


def _whole_batch(
    program: Any, arrays: Arrays, in_axes: tuple[int | None, ...]
) -> tuple[Arrays, list[int | None]]:
    """What the members share stays single. Were a branch's condition batched, both would run."""

    def member(*arrays: jax.Array) -> tuple[dict[int, jax.Array], dict[int, jax.Array]]:
        results = dict(enumerate(jaxpr_as_fun(program)(*arrays)))
        shared = {at: x for at, x in results.items() if getattr(x, "batch_dim", None) is None}
        own = {at: x for at, x in results.items() if at not in shared}
        return own, shared

    mapped, (own, shared) = _traced(jax.vmap(member, in_axes, (0, None)), arrays)
    found = dict(zip([*own, *shared], _bind(mapped, arrays), strict=True))
    places = sorted(found)
    return [found[at] for at in places], [0 if at in own else None for at in places]


def _of_some(program: Any, arrays: Sequence[Any], places: Sequence[int]) -> Callable[..., Arrays]:
    """The program as a function of the arguments at these places."""

    def function(*given: jax.Array) -> Arrays:
        changed = dict(zip(places, given, strict=True))
        return jaxpr_as_fun(program)(*(changed.get(at, x) for at, x in enumerate(arrays)))

    return function


def _jvp(
    arrays: Arrays, tangents: Sequence[Any], program: Any, **_: Any
) -> tuple[Arrays, list[Any]]:
    """One program for the results and the residuals, and a linear one that can be transposed."""
    moving = [at for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    jaxprs = []

    def with_residuals(*arrays: jax.Array) -> Arrays:
        origin = [arrays[at] for at in moving]
        results, push_forward = jax.linearize(_of_some(program, arrays, moving), *origin)
        linear = jax.make_jaxpr(push_forward)(*origin)
        jaxprs.append(linear.jaxpr)
        return [*results, *linear.consts]

    forward, _ = _traced(with_residuals, program.in_avals)
    found = _bind(forward, arrays)
    count = len(program.out_avals)
    results = found[:count]
    residuals = found[count:]
    (jaxpr,) = jaxprs
    live = _dependent_results(jaxpr)

    def changes_of(*operands: jax.Array) -> Arrays:
        split = len(residuals)
        changes = jax.core.eval_jaxpr(jaxpr, operands[:split], *operands[split:])
        return [changes[at] for at in live]

    operands = [*residuals, *(tangents[at] for at in moving)]
    linear, _ = _traced(changes_of, map(jax.typeof, operands))
    changes = dict(zip(live, _bind(linear, operands), strict=True))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [changes.get(at, zero) for at, zero in enumerate(zeros)]


def _dependent_results(jaxpr: Any) -> list[int]:
    """Those that depend on an argument. The rest stay symbolic zeros, which no NaN spoils."""
    reached = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [at for at, result in enumerate(jaxpr.outvars) if id(result) in reached]


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, program: Any, **_: Any
) -> list[jax.Array | None]:
    linear = [at for at, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    known = {at: array for at, array in enumerate(arrays) if at not in linear}
    live = {at: each for at, each in enumerate(cotangents) if not isinstance(each, ad.Zero)}
    if not live:
        return [None] * len(arrays)

    def pulled_back(*operands: jax.Array) -> Arrays:
        given = dict(zip(known, operands, strict=False))
        function = _of_some(program, [given.get(at) for at in range(len(arrays))], linear)

        def live_results(*tangents: jax.Array) -> Arrays:
            results = function(*tangents)
            return [results[at] for at in live]

        shapes = [_plain(program.in_avals[at]) for at in linear]
        return jax.linear_transpose(live_results, *shapes)(list(operands[len(known) :]))

    operands = [*known.values(), *live.values()]
    backward, _ = _traced(pulled_back, map(jax.typeof, operands))
    found = dict(zip(linear, _bind(backward, operands), strict=True))
    return [found.get(at) for at in range(len(arrays))]


_primitive = _LocalCall("local_call")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_effectful_abstract_eval(_result_types)
mlir.register_lowering(_primitive, _lower)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch

"""`jax.jit` for programs that know nothing of the caller's mesh, and run whole on each device.

Explicit mesh axes and `shard_map` add to the type of every array, and loops, branches and gathers
then refuse what they took before. A loop under `vmap` also asks the whole batch whether to go on.
So under such a mesh the work is traced on plain shapes, and becomes one primitive. `vmap` of it
gives each device its own part of a sharded batch. Its derivatives are the same primitive again.
On a CPU the primitive can also run a batch in chunks, whose arrays stay in the cache.
Plain JAX can do neither: `custom_vmap` has no reverse mode.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.export
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from .arrays import Arrays, ceil_divide

Outcome = TypeVar("Outcome")
# By the place of the argument or the result. The others are zero.
_Tangents = dict[int, jax.Array]
_NO_MESH = AbstractMesh((), ())


class _LocalCall(Primitive):
    def is_high(self, *_: Any, **__: Any) -> bool:
        """Whether JAX must expand the program before lowering. The lowering rule does so itself."""
        return False


def local_jit(
    work: Callable[..., Any], static_argnums: Sequence[int] = (), chunk: int | None = None
) -> Callable[..., Any]:
    """`jax.jit(work)`. Under a mesh with explicit or manual axes, each device runs all of `work`.

    `work` must close over no traced array. If it is given a mesh, or an array on one with only
    automatic axes, it is left to the compiler. Under `vmap`, a CPU runs `chunk` members at a time.
    """

    @functools.wraps(work)
    def call(*arguments: Any) -> Any:
        static = {at: arguments[at] for at in static_argnums}
        traced = [None if at in static else each for at, each in enumerate(arguments)]
        arrays, structure = jax.tree.flatten(traced)
        has_own_mesh = any(isinstance(each, Mesh) for each in static.values())
        is_chunked = chunk is not None and not _meshes(arrays)
        if has_own_mesh or (_typed_mesh(arrays) is None and not is_chunked):
            return work(*arguments)

        def on_arrays(*arrays: jax.Array) -> Any:
            given = jax.tree.unflatten(structure, arrays)
            return work(*(static.get(at, each) for at, each in enumerate(given)))

        program, results = _traced(on_arrays, arrays)
        return jax.tree.unflatten(jax.tree.structure(results), _bind(program, arrays, chunk))

    return jax.jit(call, static_argnums=static_argnums)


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
    if not _is_typed(mesh) or _typed_mesh([*constants, *arguments]) is not None:
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    pairs = zip(constants, jaxpr.constvars, strict=True)
    as_traced = [_retyped(array, variable.aval.sharding.mesh) for array, variable in pairs]
    results = jax.core.eval_jaxpr(jaxpr, as_traced, *arguments)
    return [_retyped(result, _NO_MESH) for result in results]


def _retyped(array: jax.Array, mesh: AbstractMesh) -> jax.Array:
    return _retype.bind(array, old=jax.typeof(array).sharding.mesh, new=mesh)


def _is_typed(mesh: AbstractMesh) -> bool:
    return bool(mesh.explicit_axes or mesh.manual_axes)


def _meshes(arrays: Arrays) -> list[AbstractMesh]:
    """Those of the caller and of the arrays."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return [mesh for mesh in meshes if not mesh.empty]


def _typed_mesh(arrays: Arrays) -> AbstractMesh | None:
    """The mesh, if it shows in the types."""
    meshes = _meshes(arrays)
    if meshes and all(map(_is_typed, meshes)):
        return meshes[0]
    return None


def _whole_on(mesh: AbstractMesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def _plain(like: Any) -> jax.ShapeDtypeStruct:
    is_weak = getattr(like, "weak_type", False)
    return jax.ShapeDtypeStruct(like.shape, like.dtype, weak_type=is_weak)


def _traced(function: Callable[..., Any], likes: Iterable[Any]) -> tuple[Any, Any]:
    """The closed jaxpr on arrays of these shapes and dtypes, and the shapes of its results."""
    shapes = [_plain(like) for like in likes]
    return without_mesh(lambda: jax.make_jaxpr(function, return_shape=True)(*shapes))


def _varying(array: Any) -> frozenset[str]:
    """The axes of a `shard_map` along which an array differs."""
    kind = jax.typeof(array)
    # In JAX 0.7 it had another name.
    return kind.mat.varying if hasattr(kind, "mat") else kind.vma


def _bind(
    program: Any, arrays: Arrays, chunk: int | None = None, on_cpu: Callable | None = None
) -> Arrays:
    """The operands get one type, which the results share. JAX transposes these casts itself.

    `on_cpu` is the program in another form, which is traced only when it is lowered for a CPU.
    """
    mesh = _typed_mesh(arrays) or _NO_MESH
    axes = frozenset().union(*map(_varying, arrays))
    alike = []
    for array in arrays:
        if any(jax.typeof(array).sharding.spec):
            array = jax.sharding.reshard(array, _whole_on(mesh))
        if missing := tuple(axes - _varying(array)):
            array = _vary(array, missing)
        alike.append(array)
    on_cpu = on_cpu or jaxpr_as_fun(program)
    return _primitive.bind(*alike, program=program, chunk=chunk, on_cpu=on_cpu)


def _result_types(*operands: Any, program: Any, **_: Any) -> tuple[list[Any], Any]:
    typed = (each for each in operands if not each.sharding.mesh.empty)
    like = next(typed, jax.core.ShapedArray((), bool))
    whole = _whole_on(like.sharding.mesh)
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
) -> tuple[Arrays, list[int]]:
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


def _of_some(program: Any, arrays: Sequence[Any], places: Sequence[int]) -> Callable[..., Arrays]:
    """The program as a function of the arguments at these places."""

    def function(*given: jax.Array) -> Arrays:
        changed = dict(zip(places, given, strict=True))
        return jaxpr_as_fun(program)(*(changed.get(at, x) for at, x in enumerate(arrays)))

    return function


def _jvp(
    arrays: Arrays, tangents: Sequence[Any], program: Any, **_: Any
) -> tuple[Arrays, list[Any]]:
    moving = {at: each for at, each in enumerate(tangents) if not isinstance(each, ad.Zero)}
    rule = _jvp_in_plain_jax if _typed_mesh(arrays) is None else _jvp_on_each_device
    results, changes = rule(program, arrays, moving)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [changes.get(at, zero) for at, zero in enumerate(zeros)]


def _jvp_in_plain_jax(program: Any, arrays: Arrays, moving: _Tangents) -> tuple[Arrays, _Tangents]:
    function = _of_some(program, arrays, list(moving))
    origin = [arrays[at] for at in moving]
    both = jax.make_jaxpr(functools.partial(jax.jvp, function, origin))(list(moving.values()))
    found = jaxpr_as_fun(both)(*moving.values())
    count = len(program.out_avals)
    return found[:count], {at - count: found[at] for at in _dependent_results(both.jaxpr)}


def _jvp_on_each_device(
    program: Any, arrays: Arrays, moving: _Tangents
) -> tuple[Arrays, _Tangents]:
    """One program for the results and the residuals, and a linear one that can be transposed."""
    jaxprs = []

    def with_residuals(*arrays: jax.Array) -> Arrays:
        origin = [arrays[at] for at in moving]
        results, push_forward = jax.linearize(_of_some(program, arrays, list(moving)), *origin)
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

    operands = [*residuals, *moving.values()]
    linear, _ = _traced(changes_of, map(jax.typeof, operands))
    return results, dict(zip(live, _bind(linear, operands), strict=True))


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


# In JAX 0.7 it had another name.
_lax: Any = jax.lax
_vary = functools.partial(_lax.pcast, to="varying") if hasattr(_lax, "pcast") else _lax.pvary

_primitive = _LocalCall("local_call")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_effectful_abstract_eval(_result_types)
mlir.register_lowering(_primitive, _lower)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch

# The identity, from an array that is whole on one mesh to the same on another.
_retype = Primitive("retype")
_retype.def_impl(lambda array, **_: array)
_retype.def_abstract_eval(lambda kind, old, new: kind.update(sharding=_whole_on(new)))
mlir.register_lowering(_retype, lambda _, array, **__: [array])
ad.deflinear(_retype, lambda cotangent, old, new: [_retyped(cotangent, old)])
batching.defvectorized(_retype)

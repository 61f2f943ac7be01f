"""A user's function as a pytree, so that compiled programs are reused exactly when they may be."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..._kernels.arrays import AnyArray, has_x64, inexact_dtype
from ..._kernels.local import local_jit
from ..._kernels.meshes import evaluated, without_mesh
from ..._kernels.placement import enable_x64, platform
from ..._models.layout import Layout
from ..inputs.checks import accepts, flat_outputs, is_traced, name_of, wants_one_vector
from .program import Program, compiled_for, make_program

# Operations. LLVM's optimiser runs out of memory on one sum of 600 terms. Only an outermost `jit`
# can turn it off.
_MOST_OPTIMISED = 1200


def jit_per_function(
    static_argnums: Sequence[int], chunk: int | None = None
) -> Callable[..., Callable[..., Any]]:
    """`local_jit` over a function or a `Tableau`. The latest functions keep their programs."""

    def decorate(work: Callable[..., Any]) -> Callable[..., Any]:
        on_arrays = {}

        @functools.wraps(work)
        def call(first: Any, *others: Any) -> Any:
            source = getattr(first, "source", first)
            is_function = isinstance(source, TracedFunction)
            compiled = compiled_for(source.program) if is_function else on_arrays
            if work not in compiled:
                # JAX keeps a program as long as the object that it was made from.
                compiled[work] = local_jit(work, static_argnums, chunk)
            return compiled[work](first, *others)

        return call

    return decorate


class TracedFunction(eqx.Module):
    """A function of scalars, traced anew for each fit.

    Caching on the function object would serve a stale program after a notebook changes a global
    that the function reads. Here the arrays it closes over are leaves, and the rest is compared.
    A dict of outputs becomes one vector, which `layout` describes.
    """

    constants: list[Array]
    program: Program = eqx.field(static=True)
    output_shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    layout: Layout | None = eqx.field(static=True)
    has_x64: bool = eqx.field(static=True)

    def __init__(
        self, function: Callable[..., Any], dtypes: Sequence[np.dtype], points: Sequence[Any] = ()
    ) -> None:
        layouts = []

        def as_array(*point: Array) -> Array:
            result = _called(function, point)
            with jax.numpy_dtype_promotion("standard"):
                value, layout = flat_outputs(result, 0, "The function's result")
            layouts.append(layout)
            return jnp.asarray(value, inexact_dtype(value.dtype))

        scalars = [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes]
        # By default an accelerator rounds products far above the noise floor of float32.
        with jax.default_matmul_precision("highest"):
            closed, output = _as_on_one_device(
                jax.make_jaxpr(as_array, return_shape=True), *scalars
            )
        self.constants = list(closed.consts)
        if any(isinstance(x, getattr(jax, "Ref", ())) for x in self.constants):
            raise TypeError(
                f"The function `{name_of(function)}` closes over a mutable `jax.new_ref`. Read it "
                "outside, as `value = ref[...]`, or wrap the function in `jl.BlackBox.pointwise`."
            )
        is_differentiable = any(map(is_traced, (*self.constants, *points)))
        self.program = _as_on_one_device(make_program, closed, scalars, is_differentiable)
        self.output_shape = output.shape
        self.dtype = output.dtype
        self.layout = layouts[0]
        self.has_x64 = has_x64()

    def __call__(self, coordinates: Sequence[Array]) -> Inexact[Array, "outputs *batch"]:
        """Evaluate on arrays of equal rank that broadcast, without expanding them first."""
        return _broadcast(self.program, self.constants, coordinates)

    @property
    def has_plain_arithmetic(self) -> bool:
        """Whether more digits would only round less. Random numbers, say, would be others."""
        return not re.search(r"random_|threefry|bitcast|callback", str(self.program.jaxpr))


def _as_on_one_device(trace: Callable[..., Any], *arguments: Any) -> Any:
    """Inside `shard_map` a jaxpr would hold casts, from what all devices share to what varies."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return without_mesh(lambda: trace(*arguments))
    return trace(*arguments)


def on_rows(function: TracedFunction, points: AnyArray) -> Inexact[Array, "m outputs"]:
    """Evaluate, compiled, at one row of coordinates per variable, with x64 as when traced.

    It is no method, since Equinox takes longer to bind one than a small batch takes.
    """
    compiled = compiled_for(function.program)
    if _at_rows not in compiled:
        is_long = len(function.program.jaxpr.eqns) > _MOST_OPTIMISED and platform() == "cpu"
        options = {"xla_backend_optimization_level": 0} if is_long else None
        work = functools.partial(_at_rows, function.program)
        compiled[_at_rows] = jax.jit(work, compiler_options=options)
    with enable_x64(function.has_x64):
        return compiled[_at_rows](function.constants, points)


def at_rows(function: TracedFunction, points: Array) -> Inexact[Array, "m outputs"]:
    """The same inside another program."""
    return _at_rows(function.program, function.constants, points)


def _at_rows(program: Program, constants: Sequence[Array], points: Array) -> Array:
    coordinates = []
    for row, variable in zip(points, program.jaxpr.invars, strict=True):
        dtype = variable.aval.dtype
        coordinate = row if dtype.kind == "c" else row.real
        coordinates.append(coordinate.astype(dtype))
    return _broadcast(program, constants, coordinates).T


def _broadcast(program: Program, constants: Sequence[Array], coordinates: Sequence[Array]) -> Array:
    shape = jnp.broadcast_shapes(*{x.shape for x in coordinates})
    most = program.most_points
    inner = functools.partial(_broadcast, program, constants)
    if not shape:
        return evaluated(program.jaxpr, constants, coordinates)[0].ravel()
    if math.prod(shape) > most or most == 1:
        columns = [jnp.broadcast_to(x, shape).ravel() for x in coordinates]
        values = jax.lax.map(inner, columns, batch_size=most if most > 1 else None)
        return values.T.reshape(-1, *shape)
    axes = [0 if len(array) == shape[0] else None for array in coordinates]
    arguments = [array if len(array) == shape[0] else array[0] for array in coordinates]
    return jax.vmap(inner, in_axes=(axes,), out_axes=1)(arguments)


def _called(function: Callable[..., Any], point: Sequence[Array]) -> Any:
    """`function(*point)` on tracers. A failure says what to write instead."""
    try:
        return function(*point)
    except Exception as error:
        name = name_of(function)
        count = len(point)
        plain = f"pass `jl.BlackBox.pointwise({name})` to `jl.fit` in its place."
        if wants_one_vector(function, count, error):
            raise TypeError(
                f"The function `{name}` takes one vector, but is called with one scalar per "
                f"variable. Pass `lambda *x: {name}(jnp.stack(x))`."
            ) from error
        if accepts(function, count) and _is_from_tracing(error):
            raise TypeError(
                f"JAX cannot trace the function `{name}`, as with `math`, NumPy, SciPy or an `if` "
                f"on an argument. To call it on plain numbers, {plain}"
            ) from error
        given = f"`{name}` was called on {count} scalar JAX tracers, one per variable."
        error.add_note(f"{given} If it needs plain numbers, {plain}")
        raise


def _is_from_tracing(error: BaseException | None) -> bool:
    # NumPy and SciPy wrap JAX's error in their own, or name the type that they were given.
    is_named = re.search(r"Tracer\b|are immutable", str(error))
    if is_named or isinstance(error, jax.errors.JAXTypeError):
        return True
    return error is not None and _is_from_tracing(error.__cause__ or error.__context__)

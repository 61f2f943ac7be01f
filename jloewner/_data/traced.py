"""A user's function as a pytree, so that compiled programs are reused exactly when they may be."""

import dataclasses
import functools
import re
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._kernels.arrays import AnyArray, has_x64, inexact_dtype
from .._kernels.placement import enable_x64, platform
from .._models.layout import Layout
from .checks import accepts, flat_outputs, name_of, wants_one_vector

# Enough for a notebook that goes back and forth between a few functions.
_MOST_KEPT_FUNCTIONS = 8
# Operations. LLVM's optimiser runs out of memory on one sum of 600 terms. Only an outermost `jit`
# can turn it off.
_MOST_OPTIMISED = 1200


@dataclasses.dataclass(frozen=True)
class _Program:
    """A jaxpr that compares by what it computes."""

    text: str = dataclasses.field(repr=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


@functools.lru_cache(_MOST_KEPT_FUNCTIONS)
def _compiled_for(program: _Program) -> dict[Callable[..., Any], Callable[..., Any]]:
    return {}


def jit_per_function(static_argnums: Sequence[int]) -> Callable[..., Callable[..., Any]]:
    """`jax.jit` over a function or a `Tableau`. The latest functions keep their programs."""

    def decorate(work: Callable[..., Any]) -> Callable[..., Any]:
        on_arrays = {}

        @functools.wraps(work)
        def call(first: Any, *others: Any) -> Any:
            source = getattr(first, "source", first)
            is_function = isinstance(source, TracedFunction)
            compiled = _compiled_for(source.program) if is_function else on_arrays
            if work not in compiled:
                # JAX keeps a program as long as the object that it was made from.
                compiled[work] = jax.jit(lambda *each: work(*each), static_argnums=static_argnums)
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
    program: _Program = eqx.field(static=True)
    output_shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    layout: Layout | None = eqx.field(static=True)
    has_x64: bool = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], dtypes: Sequence[np.dtype]) -> None:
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
            closed, output = jax.make_jaxpr(as_array, return_shape=True)(*scalars)
        jaxpr, self.constants = closed.jaxpr, list(closed.consts)
        self.program = _program(jaxpr, self.constants, scalars)
        self.output_shape, self.dtype, self.layout = output.shape, output.dtype, layouts[0]
        self.has_x64 = has_x64()

    def __call__(self, coordinates: Sequence[Array]) -> Inexact[Array, "outputs *batch"]:
        """Evaluate on arrays of equal rank that broadcast, without expanding them first."""
        return _broadcast(self.program.jaxpr, self.constants, coordinates)

    @property
    def has_plain_arithmetic(self) -> bool:
        """Whether more digits would only round less. Random numbers, say, would be others."""
        return not re.search(r"random_|threefry|bitcast|callback", str(self.program.jaxpr))


def on_rows(function: TracedFunction, points: AnyArray) -> Inexact[Array, "m outputs"]:
    """Evaluate, compiled, at one row of coordinates per variable, with x64 as when traced.

    It is no method, since Equinox takes longer to bind one than a small batch takes.
    """
    compiled, jaxpr = _compiled_for(function.program), function.program.jaxpr
    if _at_rows not in compiled:
        is_long = len(jaxpr.eqns) > _MOST_OPTIMISED and platform() == "cpu"
        options = {"xla_backend_optimization_level": 0} if is_long else None
        compiled[_at_rows] = jax.jit(functools.partial(_at_rows, jaxpr), compiler_options=options)
    with enable_x64(function.has_x64):
        return compiled[_at_rows](function.constants, points)


def at_rows(function: TracedFunction, points: Array) -> Inexact[Array, "m outputs"]:
    """The same inside another program."""
    return _at_rows(function.program.jaxpr, function.constants, points)


def _at_rows(jaxpr: Any, constants: Sequence[Array], points: Array) -> Array:
    rows = zip(points, (variable.aval.dtype for variable in jaxpr.invars), strict=True)
    coordinates = [(row if d.kind == "c" else row.real).astype(d) for row, d in rows]
    return _broadcast(jaxpr, constants, coordinates).T


def _broadcast(jaxpr: Any, constants: Sequence[Array], coordinates: Sequence[Array]) -> Array:
    if coordinates[0].ndim == 0:
        return jax.core.eval_jaxpr(jaxpr, constants, *coordinates)[0].ravel()
    size = max(len(array) for array in coordinates)
    axes = [0 if len(array) == size else None for array in coordinates]
    arguments = [array if len(array) == size else array[0] for array in coordinates]
    inner = functools.partial(_broadcast, jaxpr, constants)
    return jax.vmap(inner, in_axes=(axes,), out_axes=1)(arguments)


def _program(jaxpr: Any, constants: Sequence[Any], scalars: Sequence[Any]) -> _Program:
    """With a text that is equal only for programs that compute the same."""
    text = str(jaxpr)
    # No text shows what a Python callback computes.
    if re.search(r"callback\b", text):
        return _Program(uuid.uuid4().hex, jaxpr)
    shapes = [jax.ShapeDtypeStruct(np.shape(c), jnp.result_type(c)) for c in constants]
    # The jaxpr's own text may round numbers, and leaves out the constants of nested `jit` calls.
    lowered = jax.jit(lambda *args: jax.core.eval_jaxpr(jaxpr, *args)).lower(shapes, *scalars)
    return _Program(text + lowered.as_text(), jaxpr)


def _called(function: Callable[..., Any], point: Sequence[Array]) -> Any:
    """`function(*point)` on tracers. A failure says what to write instead."""
    try:
        return function(*point)
    except Exception as error:
        name, count = name_of(function), len(point)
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

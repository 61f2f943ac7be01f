"""A user's function as a pytree, so that compiled programs are reused exactly when they may be."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._kernels.arrays import inexact_dtype

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True)
class _Program:
    """A jaxpr that compares by what it computes."""

    text: str = dataclasses.field(repr=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


class TracedFunction(eqx.Module):
    """A function of scalars, traced anew for each fit.

    Caching on the function object would serve a stale program after a notebook changes a global
    that the function reads. Here the arrays it closes over are leaves, and the rest is compared.
    """

    constants: list[Array]
    program: _Program = eqx.field(static=True)
    output_shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], dtypes: Sequence[np.dtype]) -> None:
        def as_array(*point: Array) -> Array:
            value = jnp.asarray(function(*point))
            return value.astype(inexact_dtype(value))

        scalars = [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes]
        try:
            closed, output = jax.make_jaxpr(as_array, return_shape=True)(*scalars)
        except _UNTRACEABLE as error:
            raise TypeError(
                "JAX cannot trace the function `f`. Write it with `jax.numpy` and no Python "
                "branch on its arguments, or pass `jl.BlackBox(simulator)` to `jl.fit`."
            ) from error
        except TypeError as error:
            raise TypeError(
                f"The function `f` failed on {len(scalars)} scalars, one a variable: {error}"
            ) from error
        jaxpr, self.constants = closed.jaxpr, list(closed.consts)
        shapes = [jax.ShapeDtypeStruct(np.shape(c), jnp.result_type(c)) for c in self.constants]
        # The jaxpr's own text leaves out the constants of nested `jit` calls.
        lowered = jax.jit(lambda *args: jax.core.eval_jaxpr(jaxpr, *args)).lower(shapes, *scalars)
        self.program = _Program(str(jaxpr) + lowered.as_text(), jaxpr)
        self.output_shape, self.dtype = output.shape, output.dtype

    def __call__(self, coordinates: Sequence[Array]) -> Inexact[Array, "outputs *batch"]:
        """Evaluate on arrays of equal rank that broadcast, without expanding them first."""
        if coordinates[0].ndim == 0:
            return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *coordinates)[0].ravel()
        size = max(len(array) for array in coordinates)
        axes = [0 if len(array) == size else None for array in coordinates]
        arguments = [array if len(array) == size else array[0] for array in coordinates]
        return jax.vmap(self.__call__, in_axes=(axes,), out_axes=1)(arguments)

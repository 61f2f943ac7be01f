"""What traced code cannot do by itself: compute on the host in double precision, and raise."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, UInt32

from .._data.checks import is_traced
from .._kernels.arrays import AnyArray
from .._kernels.placement import doubled


def on_host(
    function: Callable[..., Sequence[np.ndarray]],
    shapes: Sequence[tuple[int, ...]],
    dtype: np.dtype,
    *arrays: AnyArray,
) -> list[Complex[Array, "..."]]:
    """`function` of the arrays in double precision, as constants of a complex `dtype`.

    A callback may run on a thread where x64 is off, and JAX then rounds or refuses 64-bit numbers.
    So they cross in both directions as 32-bit words.
    """
    if not any(map(is_traced, arrays)):
        results = function(*map(doubled, arrays))
        return [jnp.asarray(result.astype(dtype)) for result in results]
    are_complex, count = [np.iscomplexobj(array) for array in arrays], dtype.itemsize // 4

    def callback(*words: Array) -> list[np.ndarray]:
        numbers = (np.ascontiguousarray(each).view(dtype)[..., 0] for each in words)
        kinds = zip(numbers, are_complex, strict=True)
        results = function(*(doubled(x if is_complex else np.real(x)) for x, is_complex in kinds))
        return [np.ascontiguousarray(r, dtype)[..., None].view(np.uint32) for r in results]

    results = jax.pure_callback(
        callback,
        [jax.ShapeDtypeStruct((*shape, count), np.uint32) for shape in shapes],
        *(_to_words(jax.lax.stop_gradient(jnp.asarray(array, dtype))) for array in arrays),
        vmap_method="sequential",
    )
    return [_from_words(result, dtype) for result in results]


def _to_words(array: Complex[Array, "*shape"]) -> UInt32[Array, "*shape words"]:
    parts = jnp.stack([array.real, array.imag], axis=-1)
    words = jax.lax.bitcast_convert_type(parts, np.uint32)
    return words.reshape(*array.shape, array.dtype.itemsize // 4)


def _from_words(words: UInt32[Array, "*shape words"], dtype: np.dtype) -> Complex[Array, "*shape"]:
    words = words.reshape(*words.shape[:-1], 2, 2) if words.shape[-1] == 4 else words
    parts = jax.lax.bitcast_convert_type(words, np.finfo(dtype).dtype)
    return jax.lax.complex(parts[..., 0], parts[..., 1])


@jax.custom_jvp
def with_derivatives_of(value: Array, formula: Array) -> Array:
    """`value`, differentiated as `formula`, which is the same quantity with more rounding."""
    return value


@with_derivatives_of.defjvp
def _formula_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[1]


Tree = TypeVar("Tree")


def refuse_if(is_wrong: Bool[AnyArray, "..."], result: Tree, message: str) -> Tree:
    """Raise a ValueError. Under `jit` or `vmap`, where that cannot be, return NaN instead."""
    if is_traced(is_wrong):
        return nan_if(is_wrong, result)
    if is_wrong.any():
        raise ValueError(message)
    return result


def nan_if(is_wrong: Bool[AnyArray, "..."], result: Tree) -> Tree:
    # A product spoils the derivatives too, which a `where` would set to zero.
    factor = jnp.where(is_wrong.any(), jnp.nan, 1.0)
    return jax.tree.map(lambda array: array * factor.astype(array.dtype), result)

"""What traced code cannot do by itself: compute on the host in double precision, and fail."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from .._data.checks import is_traced
from .._kernels.arrays import AnyArray, constant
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
        return [jnp.asarray(result.astype(dtype)) for result in function(*map(doubled, arrays))]
    are_complex = [np.iscomplexobj(array) for array in arrays]

    def callback(*words: Array) -> list[np.ndarray]:
        numbers = (np.ascontiguousarray(each).view(dtype)[..., 0] for each in words)
        kinds = zip(numbers, are_complex, strict=True)
        results = function(*(doubled(x if is_complex else np.real(x)) for x, is_complex in kinds))
        return [np.ascontiguousarray(r, dtype)[..., None].view(np.uint32) for r in results]

    like = [jax.ShapeDtypeStruct((*shape, dtype.itemsize // 4), np.uint32) for shape in shapes]
    words = (constant(jnp.asarray(array, dtype))[..., None].view(np.uint32) for array in arrays)
    results = jax.pure_callback(callback, like, *words, vmap_method="sequential")
    parts = (result.view(np.finfo(dtype).dtype) for result in results)
    return [jax.lax.complex(part[..., 0], part[..., 1]) for part in parts]


@jax.custom_jvp
def with_derivatives_of(value: Array, formula: Array) -> Array:
    """`value`, differentiated as `formula`, which is the same quantity with more rounding."""
    return value


@with_derivatives_of.defjvp
def _formula_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[1]


Tree = TypeVar("Tree")


def nan_if(is_wrong: Bool[AnyArray, "..."], result: Tree) -> Tree:
    """What stands for an error under `jit` or `vmap`, where none can be raised."""
    # A product spoils the derivatives too, which a `where` would set to zero.
    factor = jnp.where(is_wrong.any(), jnp.nan, 1.0)
    return jax.tree.map(lambda array: array * factor.astype(array.dtype), result)

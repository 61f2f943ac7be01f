"""What lets one kernel run on JAX arrays and, without compiling, on NumPy arrays."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# A JAX or a NumPy array. No static type describes "the same kind out as in" across both.
AnyArray: TypeAlias = Any


def namespace(*arrays: AnyArray) -> Any:
    """`jax.numpy` if any argument is a JAX array or tracer, else `numpy`."""
    for array in arrays:
        # Asking for the abstract class is slow, and small fits ask thousands of times.
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def matmul(a: AnyArray, b: AnyArray) -> AnyArray:
    """`a @ b` at full precision: the float32 default is bf16 on TPU and TF32 on GPU."""
    if namespace(a, b) is np:
        return a @ b
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def constant(array: AnyArray) -> AnyArray:
    """`array`, with no derivative."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array


def cast(array: AnyArray, precision: np.dtype) -> AnyArray:
    """`array` in a real dtype's precision, complex if it was."""
    if array.dtype == precision:
        return array
    dtype = np.result_type(precision, 1j if array.dtype.kind == "c" else 1)
    return array if array.dtype == dtype else array.astype(dtype)


def middle(array: np.ndarray, axis: int = 0) -> np.ndarray:
    """The upper median. On small arrays NumPy's own takes ten times as long."""
    return np.partition(array, array.shape[axis] // 2, axis).take([array.shape[axis] // 2], axis)


def distinct_rows(table: np.ndarray) -> np.ndarray:
    """Each row where it first stands. `numpy.unique` along an axis takes ten times as long."""
    rows = np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}")
    return table[np.sort(np.unique(rows, return_index=True)[1])]


def repeated(count: int, step: Callable[[Any, AnyArray], AnyArray], state: AnyArray) -> AnyArray:
    """`jax.lax.fori_loop` from 0, which compiles its step once; for NumPy, a plain loop."""
    if namespace(state) is np:
        return functools.reduce(lambda state, at: step(at, state), range(count), state)
    return jax.lax.fori_loop(0, count, step, state)


def carry_zeros(shape: tuple[int, ...], dtype: np.dtype, *inputs: Any) -> jax.Array:
    """Zeros to start a loop with. Under `shard_map` they vary over devices as its inputs do."""
    return sum((jnp.zeros_like(each, dtype, shape) for each in inputs), jnp.zeros(shape, dtype))


def has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def inexact_dtype(*operands: Any) -> np.dtype:
    """The floating or complex JAX dtype that holds every operand, also under strict promotion."""
    if all(isinstance(item, np.dtype) for item in operands):
        return _promoted_dtypes(operands, has_x64())
    return _promoted(operands)


@functools.lru_cache
def _promoted_dtypes(dtypes: tuple[np.dtype, ...], x64: bool) -> np.dtype:
    """The answer depends on `x64`, so it is part of the cache's key."""
    return _promoted(dtypes)


def _promoted(operands: tuple[Any, ...]) -> np.dtype:
    # Said outright, a 64-bit dtype would draw a warning with x64 off.
    operands = tuple(
        jax.dtypes.canonicalize_dtype(item) if isinstance(item, np.dtype) else item
        for item in operands
    )
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(float, *operands)


def to_common_dtype(*arrays: AnyArray) -> tuple[AnyArray, ...]:
    """The arrays in one inexact dtype. NumPy arrays are left to promote by themselves."""
    if namespace(*arrays) is np:
        return arrays
    dtype = inexact_dtype(*arrays)
    return tuple(jnp.asarray(array, dtype) for array in arrays)

"""What lets one kernel run on JAX arrays and, without compiling, on NumPy arrays."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

# A JAX or a NumPy array. No static type describes "the same kind out as in" across both.
AnyArray: TypeAlias = Any
Arrays: TypeAlias = Sequence[jax.Array]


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
    return array if isinstance(array, np.ndarray) else jax.lax.stop_gradient(array)


@jax.custom_jvp
def with_derivatives_of(value: jax.Array, formula: jax.Array) -> jax.Array:
    """`value`, differentiated as `formula`, which is the same quantity with more rounding."""
    return value


@with_derivatives_of.defjvp
def _formula_jvp(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return with_derivatives_of(*primals), tangents[1]


def cast(array: AnyArray, precision: np.dtype) -> AnyArray:
    """`array` in a real dtype's precision, complex if it was."""
    unit = 1j if array.dtype.kind == "c" else 1
    return array.astype(np.result_type(precision, unit), copy=False)


def native(value: Any) -> np.ndarray:
    """A NumPy array that JAX takes: in this machine's byte order, and at most double precision."""
    array = np.asarray(value)
    dtype = array.dtype
    if dtype.char == "g":  # long double
        dtype = float
    elif dtype.char == "G":  # complex long double
        dtype = complex
    elif not dtype.isnative:
        dtype = dtype.newbyteorder()
    return array.astype(dtype, copy=False)


def carry_zeros(shape: tuple[int, ...], dtype: np.dtype, *inputs: Any) -> jax.Array:
    """Zeros to start a loop with. Under `shard_map` they vary over devices as its inputs do."""
    zeros = jnp.zeros(shape, dtype)
    for each in inputs:
        zeros = zeros + jnp.zeros_like(each, dtype, shape)
    return zeros


def has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def inexact_dtype(*operands: Any) -> np.dtype:
    """The floating or complex JAX dtype that holds every operand, also under strict promotion."""
    # Said outright, a 64-bit dtype would draw a warning with x64 off.
    known = [jax.dtypes.canonicalize_dtype(x) if isinstance(x, np.dtype) else x for x in operands]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(float, *known)


def to_common_dtype(*arrays: AnyArray) -> tuple[AnyArray, ...]:
    """The arrays in one inexact dtype. NumPy arrays are left to promote by themselves."""
    if namespace(*arrays) is np:
        return arrays
    dtype = inexact_dtype(*arrays)
    return tuple(jnp.asarray(array, dtype) for array in arrays)


def put(array: AnyArray, index: Any, value: Any) -> AnyArray:
    """`array` with `value` at `index`. A NumPy array is changed in place."""
    if namespace(array, value) is np:
        array[index] = value
        return array
    return jnp.asarray(array).at[index].set(value)


def leading(array: AnyArray, count: Any) -> AnyArray:
    """The first `count` entries where a new shape is free, and in JAX all: mask the others."""
    return array[:count] if namespace(array, count) is np else array


def loop_while(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """`jax.lax.while_loop` over a tuple of arrays; for NumPy, a plain loop."""
    if namespace(*state) is not np:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def loop_at_most(
    count: int, goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any
) -> Any:
    """`count` steps, with a reverse mode. Only NumPy ends early, so further steps must be harmless.

    Under `vmap`, a step that is skipped would cost more than one that is taken. Reverse mode keeps
    only the states: it would fill every step's residuals with zeros even in a branch not taken.
    """
    if namespace(*jax.tree.leaves(state)) is not np:
        body = jax.checkpoint(lambda _, state: step(state), prevent_cse=False)
        return jax.lax.fori_loop(0, count, body, state)
    for _ in range(count):
        if goes_on(state):
            state = step(state)
    return state


def scan(step: Callable[[Any, Any], Any], state: Any, items: Any, reverse: bool = False) -> Any:
    """`jax.lax.scan`; for NumPy, a plain loop."""
    leaves, structure = jax.tree.flatten(items)
    if namespace(*leaves, *jax.tree.leaves(state)) is not np:
        return jax.lax.scan(step, state, items, reverse=reverse)
    order = slice(None, None, -1 if reverse else 1)
    results = []
    for item in list(zip(*leaves, strict=True))[order]:
        state, result = step(state, structure.unflatten(item))
        results.append(result)
    return state, jax.tree.map(lambda *each: np.array(each[order]), *results)


def for_each(work: Callable[[Any], Any], items: Any) -> Any:
    """`jax.lax.map`; for NumPy, a plain loop."""
    return scan(lambda _, item: (None, work(item)), None, items)[1]


def checkpoint(work: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`jax.checkpoint`, which leaves NumPy arrays as they are."""

    def call(operand: Any) -> Any:
        is_numpy = namespace(*jax.tree.leaves(operand)) is np
        return work(operand) if is_numpy else jax.checkpoint(work)(operand)

    return call


def branch(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`jax.lax.cond`; for NumPy, a plain `if`."""
    if namespace(condition) is np:
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def chosen(condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two pytrees of the same structure."""
    if namespace(condition) is np:
        return if_true if condition else if_false
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)


def if_any(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """A branch that a whole batch takes if any member asks for it. `vmap` would run both."""
    if namespace(condition) is not np:
        condition = _in_any_member(condition)
    return branch(condition, if_true, if_false)


@jax.custom_batching.custom_vmap
def _in_any_member(condition: jax.Array) -> jax.Array:
    return condition


@_in_any_member.def_vmap
def _over_batch(_size: int, _is_batched: Any, conditions: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_member(conditions.any()), False


def least_at(array: AnyArray) -> AnyArray:
    """`argmin` over the first axis. JAX's own does not compile for float64 with x64 off."""
    if namespace(array) is np:
        return array.argmin(axis=0)
    places = jax.lax.broadcasted_iota(np.int32, array.shape, 0)
    return jnp.where(array > array.min(axis=0, keepdims=True), len(array), places).min(axis=0)


def or_one(sizes: AnyArray) -> AnyArray:
    """Divisors, with 1 in place of 0."""
    return namespace(sizes).where(sizes == 0, 1, sizes)


def squares(array: AnyArray) -> AnyArray:
    return array.real**2 + array.imag**2 if array.dtype.kind == "c" else array**2


def rms(array: np.ndarray) -> float:
    """Infinite for a fit that failed, so that it loses every comparison."""
    return float(np.fmin(np.sqrt(squares(array).mean()), np.inf))


def epsilon_of(array: AnyArray) -> float:
    return float(np.finfo(array.dtype).eps)


def ceil_divide(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def spread(length: int, count: int) -> np.ndarray:
    """At most `count` evenly spread indices below `length`, with both ends."""
    count = min(count, length)
    step = (length - 1) / max(1, count - 1)
    return (np.arange(count) * step).round().astype(int)


def mixed(values: AnyArray, most: int) -> AnyArray:
    """At most `most` fixed random mixtures of the last axis. They have its poles and its span."""
    if values.shape[-1] <= most:
        return values
    mixing = np.random.default_rng(0).standard_normal((values.shape[-1], most))
    return matmul(values, (mixing / len(mixing) ** 0.5).astype(values.dtype))


def checksum(array: AnyArray) -> AnyArray:
    """Of the entries rounded to float32. Integer sums wrap exactly, so every device agrees.

    Of a huge array it reads a million evenly spread entries, which bounds the working memory.
    """
    stride = array.size // 2**20 + 1
    entries = array.ravel()[::stride]
    if entries.dtype.kind == "c":
        # In JAX, a view of complex numbers would be a scatter.
        entries = namespace(array).stack([entries.real, entries.imag], axis=-1).ravel()

    # Knuth's multiplier carries the low bits up, as the shift does the sign down.
    words = cast(entries, np.dtype(np.float32)).view(np.uint32) * np.uint32(2654435761)
    places = namespace(array).arange(len(words), dtype=np.uint32)
    return ((words ^ (words >> 16)) * (2 * places + 1)).sum(dtype=np.uint32)


def fetched(array: AnyArray) -> AnyArray:
    """In NumPy, where arithmetic compiles nothing, unless it is traced or split over devices."""
    is_whole = not isinstance(array, Tracer) and getattr(array, "is_fully_replicated", True)
    return np.asarray(array) if is_whole else array

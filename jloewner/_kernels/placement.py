"""Where a heavy step runs: in NumPy, where a new shape costs nothing, or compiled on the device."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .arrays import AnyArray

# Numbers held at once by a step that works in pieces: 16 MB.
CHUNK_NUMBERS = 2**21
# Multiplications that take a CPU core about as long as one compilation.
WORK = 2**31


def placed(array: AnyArray) -> AnyArray:
    """A large array that one device holds stays there. Any other comes to the host."""
    is_large = isinstance(array, jax.Array) and array.size > CHUNK_NUMBERS
    return array if is_large and len(array.devices()) == 1 else np.asarray(array)


def is_worth_compiling(work: float) -> bool:
    return work >= WORK


def run(step: Callable[..., Any], *operands: Any, work: float = 0, **static: Any) -> Any:
    """`step(*operands, **static)`, a pure function for either namespace, with results on the host.

    It is compiled if an operand is on the device, or if its `work` in multiplications is large.
    Its results are then read-only.
    """
    is_placed = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(operands))
    if not (is_placed or is_worth_compiling(work)):
        return step(*operands, **static)
    return jax.tree.map(np.asarray, on_device(step, *operands, **static))


def on_device(step: Callable[..., Any], *operands: Any, **static: Any) -> Any:
    """The compiled step. Its results stay on the device, for the next one."""
    with at_full_precision():
        return compiled(step, tuple(static))(*operands, **static)


def moved(arrays: Any) -> Any:
    """`jax.device_put` for shapes that recur: a program that does nothing is ten times faster."""
    return compiled(_unchanged)(arrays)


def _unchanged(arrays: Any) -> Any:
    return arrays


@contextlib.contextmanager
def at_full_precision() -> Iterator[None]:
    """The settings that steps are written for, whatever the user's are."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def padded_size(count: int, steps: int = 1) -> int:
    """One of `steps` sizes per doubling, so that requests of every size share a few programs."""
    unit = max(1, (1 << (count - 1).bit_length()) // (2 * steps))
    return -(-count // unit) * unit


def padded_to(array: np.ndarray, *lengths: int) -> np.ndarray:
    """Zeros added along the first axes."""
    padded = np.zeros(lengths + array.shape[len(lengths) :], array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


@functools.cache
def compiled(step: Callable[..., Any], static: tuple[str, ...] = ()) -> Callable[..., Any]:
    return jax.jit(step, static_argnames=static)

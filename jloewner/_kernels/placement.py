"""Where work runs: on which device, and compiled or in NumPy, where a new shape costs nothing."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.experimental
import numpy as np

from .arrays import AnyArray
from .local import local_jit

# Numbers held at once by a step that works in pieces: 16 MB.
CHUNK_NUMBERS = 2**21
# Multiplications that take a CPU core about as long as one compilation.
WORK = 2**31


@contextlib.contextmanager
def at_full_precision() -> Iterator[None]:
    """The settings that steps are written for, whatever the user's are."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def padded_to(array: np.ndarray, *lengths: int) -> np.ndarray:
    """Zeros added along the first axes."""
    padded = np.zeros(lengths + array.shape[len(lengths) :], array.dtype)
    corner = tuple(slice(length) for length in array.shape)
    padded[corner] = array
    return padded


def run(step: Callable[..., Any], *operands: Any, compiled: bool, **static: Any) -> Any:
    """`step(*operands, **static)`, a pure function of either namespace; results on the host."""
    if not compiled:
        return step(*operands, **static)
    with at_full_precision():
        results = jax.jit(step, static_argnames=tuple(static))(*operands, **static)
    return jax.tree.map(_on_host, results)


def _on_host(array: jax.Array) -> np.ndarray:
    # A device without float64 answers in float32.
    return doubled(array) if array.dtype.kind in "fc" else np.array(array)


def jit_if_traced(static_argnums: tuple[int, ...] = ()) -> Callable[[Callable], Callable]:
    """For a step of either namespace. Under `grad` alone, each operation would compile apart."""

    def decorate(step: Callable) -> Callable:
        compiled = local_jit(step, static_argnums)

        @at_full_precision()
        @np.errstate(all="ignore")
        def call(*operands: Any) -> Any:
            is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(operands))
            return compiled(*operands) if is_traced else step(*operands)

        return functools.wraps(step)(call)

    return decorate


def doubled(array: AnyArray) -> np.ndarray:
    """A NumPy array in float64 or complex128."""
    return np.asarray(array, complex if np.iscomplexobj(array) else float)


def padded_size(count: int) -> int:
    """The next power of two, so that requests of every size share a few programs."""
    return 1 << (count - 1).bit_length()


# Before JAX 0.8 it was experimental.
_home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
enable_x64 = _home.enable_x64


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def platform() -> str:
    """`jax.default_backend`, which does not follow `jax.default_device`."""
    is_chosen = jax.config.jax_default_device is not None  # pyright: ignore[reportAttributeAccessIssue]
    return default_device().platform if is_chosen else jax.default_backend()


def has_float64() -> bool:
    return platform() != "tpu"


def beside(array: Any) -> contextlib.AbstractContextManager[Any]:
    """Make the default device the one that `array` was put on, if there is such a one."""
    devices = array.devices() if isinstance(array, jax.Array) and array.committed else ()
    if len(devices) == 1 and default_device() not in devices:
        return jax.default_device(*devices)
    return contextlib.nullcontext()

"""The device that new arrays go to, and what it can do."""

import contextlib
from typing import Any

import jax


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def platform() -> str:
    """`jax.default_backend`, which does not follow `jax.default_device`."""
    is_chosen = jax.config.jax_default_device is not None  # pyright: ignore[reportAttributeAccessIssue]
    return default_device().platform if is_chosen else jax.default_backend()


def has_float64() -> bool:
    return platform() != "tpu"


def beside(array: Any) -> contextlib.AbstractContextManager[Any]:
    """Make the default device the one that `array` was put on, if there is such a one."""
    if isinstance(array, jax.Array) and array.committed and len(array.devices()) == 1:
        (device,) = array.devices()
        if device != default_device():
            return jax.default_device(device)
    return contextlib.nullcontext()

"""The caller's settings, carried to wherever a simulator runs."""

import contextlib
import os
import platform
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._kernels.arrays import has_x64
from ..._kernels.placement import enable_x64

_OPTIONS = "default_matmul_precision", "default_prng_impl", "threefry_partitionable"


class CallerSettings(NamedTuple):
    """The settings that a simulator depends on, and that a fit changes or a worker lacks."""

    has_x64: bool
    options: dict[str, Any]
    errors: Any
    mesh: Any
    process: tuple[str, int]

    @classmethod
    def now(cls) -> "CallerSettings":
        # Older versions of JAX do not tell.
        has_mesh = hasattr(jax.sharding, "get_mesh") and not jax.sharding.get_abstract_mesh().empty
        return cls(
            has_x64=has_x64(),
            options={name: getattr(jax, name).value for name in _OPTIONS},
            errors=np.geterr(),
            mesh=jax.sharding.get_mesh() if has_mesh else None,
            process=_this_process(),
        )

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack, np.errstate(**self.errors):
            # Another process may turn x64 on for itself, even in the midst of the call.
            if self.has_x64 or self.process == _this_process():
                stack.enter_context(enable_x64(self.has_x64))
            for name, value in self.options.items():
                stack.enter_context(getattr(jax, name)(value))
            if self.mesh:
                stack.enter_context(jax.set_mesh(self.mesh))
            yield

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self.applied():
            return function(*arguments)


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()

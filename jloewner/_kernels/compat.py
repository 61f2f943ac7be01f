"""Names that differ between the supported versions of JAX."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental

# Before JAX 0.8 it was experimental.
_home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
enable_x64: Callable[[bool], AbstractContextManager[Any]] = _home.enable_x64

import gc
import os
from pathlib import Path

import jax
import jax.experimental
import pytest

if not hasattr(jax, "enable_x64"):
    jax.enable_x64 = jax.experimental.enable_x64

os.environ["MPLBACKEND"] = "Agg"
# The workers and their subprocesses share one GPU.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
# JAX's caches hold millions of objects, which each full collection walks.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

MAPS = Path("/proc/self/maps")
# Linux allows a process 65,530. This leaves room for the file of tests that compiles the most.
MOST_MAPS = 30_000


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled program keeps some memory maps, and XLA crashes when it gets no more."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def strict_promotion(request):
    """The library must work for users who forbid implicit promotion."""
    if request.node.get_closest_marker("standard_promotion"):
        yield
        return
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield

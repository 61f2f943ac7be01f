"""Several devices. A CPU is split into four; a machine with one GPU skips the tests that ask."""

import math

import jax
import pytest


def devices(count):
    if jax.device_count() < count:
        pytest.skip(f"needs {count} devices")
    return jax.devices()[:count]


def mesh_of(shape, names, axis_types=None):
    return jax.make_mesh(shape, names, axis_types, devices=devices(math.prod(shape)))

"""Lowering a batch of factorisations as a loop, where jaxlib's own batches would deadlock.

JAX 0.10 hands a large batch of LAPACK calls to the CPU's pool of threads, and the caller waits.
Devices and independent steps run on that same pool. If all of its threads wait, none does the work.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.lax import linalg

_FIXED_IN = (0, 12)
_FACTORISATIONS = (
    linalg.cholesky_p,
    linalg.eig_p,
    linalg.eigh_p,
    linalg.lu_p,
    linalg.qr_p,
    linalg.svd_p,
    linalg.triangular_solve_p,
)


def with_serial_lapack(context: Any) -> Any:
    """A lowering rule's context, in which each LAPACK call takes one matrix."""
    if jax.__version_info__ >= _FIXED_IN:
        return context
    module = context.module_context
    usual = module.lowering_parameters
    rules = tuple((each, functools.partial(_lower, each, usual)) for each in _FACTORISATIONS)
    serial = dataclasses.replace(usual, override_lowering_rules=rules)
    return context.replace(module_context=module.replace(lowering_parameters=serial))


def _lower(primitive: Primitive, usual: Any, context: Any, *operands: Any, **settings: Any) -> Any:
    def looped(*arrays: jax.Array) -> Any:
        batch = arrays[0].shape[:-2]
        if not batch:
            return primitive.bind(*arrays, **settings)
        stacks = [array.reshape(math.prod(batch), *array.shape[-2:]) for array in arrays]
        results = jax.lax.map(lambda matrices: primitive.bind(*matrices, **settings), stacks)
        return jax.tree.map(lambda stack: stack.reshape(batch + stack.shape[1:]), results)

    module = context.module_context.replace(lowering_parameters=usual)
    lower = mlir.lower_fun(looped, primitive.multiple_results)
    return lower(context.replace(module_context=module), *operands)

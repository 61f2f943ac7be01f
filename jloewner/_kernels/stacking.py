"""Joining many arrays into one, at a small cost in tracing and compiling."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import AnyArray, inexact_dtype, namespace


def padded_stack(arrays: Sequence[AnyArray], shape: Sequence[int], fill: float = 0) -> AnyArray:
    """The arrays along a new first axis, each filled up to `shape`."""
    dtypes = {array.dtype for array in arrays}
    if namespace(*arrays) is np:
        stack = np.full((len(arrays), *shape), fill, np.result_type(*dtypes))
        for row, array in zip(stack, arrays, strict=True):
            row[tuple(map(slice, array.shape))] = array
        return stack
    # Arrays of one kind are joined as they are, and padded together.
    kinds: dict[tuple[tuple[int, ...], np.dtype], list[int]] = {}
    for at, array in enumerate(arrays):
        kinds.setdefault((array.shape, array.dtype), []).append(at)
    dtype, groups = inexact_dtype(*dtypes), []
    for (own, _), members in kinds.items():
        group = jax.lax.concatenate([arrays[at] for at in members], 0).reshape(len(members), *own)
        widths = [(0, want - have, 0) for want, have in zip(shape, own, strict=True)]
        groups.append(jax.lax.pad(group.astype(dtype), np.array(fill, dtype), [(0, 0, 0), *widths]))
    order = np.argsort([at for members in kinds.values() for at in members]).astype(np.int32)
    return groups[0] if len(groups) == 1 else jnp.concatenate(groups)[order]

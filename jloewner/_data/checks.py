"""Checks on the arrays and functions that users pass, shared by every entry point."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._kernels.arrays import AnyArray
from .._models.layout import Layout, joined, leaves_of, subscripts


def is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


def numeric_array(value: Any, label: str) -> AnyArray:
    """`value` as a NumPy array, or as it is if JAX holds it. Masked entries become NaN."""
    if isinstance(value, jax.Array):
        return value
    if value is None:
        raise TypeError(f"{label} must hold numbers, got None.")
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        try:
            return jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{label} is a {type(value).__name__}, which stands for one array, but its "
                "entries are not numbers of one shape. Use a dict for those."
            ) from error
    if np.ma.is_masked(value):
        return np.ma.filled(np.ma.multiply(value, 1.0), np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{label} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{label} must hold numbers, got dtype {array.dtype}.")
    return array


def per_variable(axes: Any, argument: str) -> list[Any]:
    """The entries of an argument that holds one 1-D array per variable."""
    try:
        entries = list(axes)
    except TypeError:
        entries = []
    if not entries or any(np.isscalar(e) or getattr(e, "ndim", 1) == 0 for e in entries):
        raise ValueError(
            f"`{argument}` must be a list of one 1-D array per variable; for one variable, `[x]`."
        )
    return entries


def checked_axis(points: Any, argument: str, name: str, position: int) -> AnyArray:
    """One variable's points: 1-D, not empty and, where they are known, finite."""
    label = f"`{argument}[{position}]` (variable {name})"
    axis = numeric_array(points, label)
    if axis.ndim != 1 or axis.size == 0:
        advice = " Pass the axes themselves, not a meshgrid of them." * (axis.ndim > 1)
        raise ValueError(f"{label} must be a non-empty 1-D array, got shape {axis.shape}.{advice}")
    if not is_traced(axis) and not (finite := np.isfinite(np.asarray(axis))).all():
        raise ValueError(f"{label} has a NaN or infinite point, at index {np.argmin(finite)}.")
    return axis


def check_leading_shape(
    shape: tuple[int, ...], lengths: Sequence[int], names: Sequence[str], source: str
) -> None:
    """`values` must have one axis per variable, of the right length, before the output's axes."""
    if len(shape) < len(lengths):
        raise ValueError(
            f"`values` has shape {shape}, with no axis for variable {names[len(shape)]}; "
            f"{source} makes the shape {tuple(lengths)}. For rows, see `points=` or "
            "`jl.from_table`."
        )
    for axis, (name, length) in enumerate(zip(names, lengths, strict=True)):
        if shape[axis] != length:
            raise ValueError(
                f"`values` has shape {shape}, with {shape[axis]} entries along axis {axis}, but "
                f"variable {name} has {length} points in {source}."
            )
    if 0 in shape:
        raise ValueError(f"`values` has shape {shape}: it has no output.")


def flat_outputs(
    values: Any, leading: int, label: str = "`values`"
) -> tuple[AnyArray, Layout | None]:
    """One array, and the dict's layout if it was a dict. The `leading` axes run over samples."""
    if not isinstance(values, Mapping):
        return numeric_array(values, label), None
    leaves = leaves_of(values, label)
    arrays = {path: numeric_array(leaf, label + subscripts(path)) for path, leaf in leaves}
    return joined(arrays, leading, label)


def name_of(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "f"


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether it takes `count` positional arguments; true where its signature is hidden."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def wants_one_vector(function: Callable[..., Any], count: int, error: BaseException) -> bool:
    """Whether `error`, raised on `count` scalars, shows a function of one vector."""
    if not accepts(function, 1):
        return False
    signs = ("0-d", "not subscriptable", "non-iterable", "unsized object")
    return not accepts(function, count) or any(sign in str(error) for sign in signs)

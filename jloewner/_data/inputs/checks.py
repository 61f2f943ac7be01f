"""Checks on the arrays and functions that users pass, shared by every entry point."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..._kernels.arrays import AnyArray, native
from ..._kernels.local import local_jit
from ..._models.layout import Layout, joined, leaves_of, subscripts
from ..._models.variables import checked_names

Outputs = tuple[AnyArray, Layout | None]
# Under `vmap` over a sharded batch, JAX alone cannot join a traced number and a plain one.
_as_one_array = local_jit(jnp.asarray)


def is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


def numeric_array(value: Any, label: str) -> AnyArray:
    """`value` as a NumPy array, or as it is if JAX holds it. Masked entries become NaN."""
    if isinstance(value, jax.Array):
        return value
    if np.ma.is_masked(value):
        return native(np.ma.filled(np.ma.multiply(value, 1.0), np.nan))
    has_tracers = isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value)))
    try:
        array = _as_one_array(value) if has_tracers else native(value)
    except (TypeError, ValueError) as error:
        advice = " Use a dict for entries of different shapes." if has_tracers else ""
        raise ValueError(f"{label} is not a rectangular array: {error}{advice}") from None
    if not has_tracers and array.dtype.kind not in "biufc":
        given = "None" if value is None else f"dtype {array.dtype}"
        raise TypeError(f"{label} must hold numbers, got {given}.")
    return array


def on_host(array: AnyArray) -> AnyArray:
    """A NumPy array, unless it is traced."""
    return array if is_traced(array) else np.asarray(array)


def real_if_possible(array: np.ndarray) -> np.ndarray:
    """Beside a complex variable in one array, a real one has become complex too."""
    return array if np.imag(array[np.isfinite(array)]).any() else np.real(array)


def checked_axes(given: Any, argument: str, names: Any) -> tuple[list[AnyArray], tuple[str, ...]]:
    """Each variable's points, 1-D, not empty and, where they are known, finite. And its name."""
    axes = list(given) if np.iterable(given) else []
    if not axes or any(np.isscalar(axis) or getattr(axis, "ndim", 1) == 0 for axis in axes):
        raise ValueError(f"`{argument}` must list an array per variable; for one variable, `[x]`.")
    names = checked_names(names, len(axes))
    for at, name in enumerate(names):
        axes[at] = _checked_axis(axes[at], f"`{argument}[{at}]` (variable {name})")
    return axes, names


def _checked_axis(given: Any, label: str) -> AnyArray:
    axis = on_host(numeric_array(given, label))
    if axis.ndim != 1 or axis.size == 0:
        advice = " Pass the axes themselves, not a meshgrid of them." if axis.ndim > 1 else ""
        raise ValueError(f"{label} must be 1-D and not empty, got shape {axis.shape}.{advice}")
    if not is_traced(axis):
        finite = np.isfinite(axis)
        if not finite.all():
            raise ValueError(f"{label} has a NaN or infinite point, at index {np.argmin(finite)}.")
    return axis


def check_leading_shape(shape: tuple, lengths: Sequence, names: Sequence, source: str) -> None:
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


def flat_outputs(values: Any, leading: int, label: str = "`values`") -> Outputs:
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
        inspect.signature(function, follow_wrapped=False).bind(*[None] * count)
    except ValueError:
        return True
    except TypeError:
        return False
    return True


def parameter_order(function: Any, names: tuple[str, ...]) -> tuple[str, ...]:
    """The names in the order of the function's first parameters, if those have just these names."""
    try:
        parameters = tuple(inspect.signature(function).parameters)[: len(names)]
    except (TypeError, ValueError):
        return names
    return parameters if set(parameters) == set(names) else names


def wants_one_vector(function: Callable[..., Any], count: int, error: BaseException) -> bool:
    """Whether `error`, raised on `count` scalars, shows a function of one vector."""
    is_indexed = re.search("0-d|not subscriptable|non-iterable|unsized object", str(error))
    return accepts(function, 1) and (bool(is_indexed) or not accepts(function, count))

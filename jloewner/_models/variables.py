"""Naming variables, and matching arguments to them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from .._kernels.arrays import AnyArray, inexact_dtype, namespace, native
from .display import abbreviated


def as_leaf(array: ArrayLike, dtype: np.dtype) -> Array:
    """A JAX array of `dtype`. Host data is converted on the host, which compiles nothing."""
    if isinstance(array, jax.Array):
        return array.astype(dtype)
    return jax.device_put(np.array(array, dtype))


def checked_names(names: Iterable[str] | None, count: int) -> tuple[str, ...]:
    """The names of `count` variables: `x1`, `x2`, ... unless given."""
    if names is None:
        return tuple(f"x{index + 1}" for index in range(count))
    names = (names,) if isinstance(names, str) else tuple(names)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"`names` must be strings, got {names!r}.")
    if len(names) != count:
        raise ValueError(f"`names` has {len(names)} entries, but there are {count} variables.")
    if len(set(names)) != count:
        raise ValueError(f"`names` must differ from each other, got {names!r}.")
    return tuple(str(name) for name in names)


def axis_index(names: Sequence[str], axis: int | str, argument: str = "axis") -> int:
    """The position of a variable given by name or by a possibly negative position."""
    if isinstance(axis, str) and axis in names:
        return names.index(axis)
    if isinstance(axis, str) or axis not in range(-len(names), len(names)):
        raise ValueError(f"`{argument}` is {axis!r}, but the variables are {abbreviated(names)}.")
    return int(axis) % len(names)


def axis_indices(names: Sequence[str], axes: Iterable[int | str], argument: str) -> list[int]:
    """The same for several, of which none may come twice."""
    places = [axis_index(names, axis, argument) for axis in axes]
    if len(set(places)) < len(places):
        raise ValueError(f"`{argument}` has {names[max(places, key=places.count)]} twice.")
    return places


def bind_arguments(names: Sequence[str], positional: Sequence, by_name: Mapping) -> list[Any]:
    """One argument per variable, in order, from a call's positional and keyword arguments."""
    problem = _binding_problem(names, positional, by_name)
    if problem:
        raise TypeError(f"Expected one argument for each of ({abbreviated(names)}); {problem}.")
    return [*positional, *(by_name[name] for name in names[len(positional) :])]


def _binding_problem(names: Sequence[str], positional: Sequence, by_name: Mapping) -> str | None:
    """Why these are not one argument per variable, if they are not."""
    if len(positional) > len(names):
        return f"got {len(positional)}"
    unknown = [name for name in by_name if name not in names]
    if unknown:
        return f"got the unknown {abbreviated(unknown)}"
    rest = names[len(positional) :]
    repeated = [name for name in by_name if name not in rest]
    if repeated:
        return f"got {abbreviated(repeated)} twice"
    missing = [name for name in rest if name not in by_name]
    if not missing:
        return None
    problem = f"{abbreviated(missing)} missing"
    if len(positional) == 1 and getattr(positional[0], "shape", ())[-1:] == (len(names),):
        problem += ". For an array with one row per point, pass `*points.T`"
    return problem


def bind_grid(names: Sequence[str], grid: Sequence[Any] | Mapping[str, Any]) -> list[Any]:
    """`bind_arguments`, for one axis per variable in a list or a dict."""
    positional, by_name = ((), grid) if isinstance(grid, Mapping) else (grid, {})
    return bind_arguments(names, positional, by_name)


def broadcast_arguments(names: Sequence[str], positional: Sequence, by_name: Mapping) -> list[Any]:
    """`bind_arguments`, for coordinates whose shapes must broadcast."""
    coordinates = [as_coordinate(value) for value in bind_arguments(names, positional, by_name)]
    shapes = [np.shape(value) for value in coordinates]
    try:
        jnp.broadcast_shapes(*set(shapes))
    except ValueError:
        listed = abbreviated(f"{name} {shape}" for name, shape in zip(names, shapes, strict=True))
        raise ValueError(f"The arguments' shapes do not broadcast: {listed}.") from None
    return coordinates


def as_coordinate(value: Any) -> Any:
    # A Python float stays weakly typed, so that it takes the model's precision.
    if isinstance(value, jax.Array | float | complex):
        return value
    if isinstance(value, int):
        return float(value)
    if isinstance(value, list | tuple) and any(isinstance(item, jax.Array) for item in value):
        return jnp.asarray(value)
    array = native(value)
    # With x64 off JAX would wrap an int64 such as 5_000_000_000 around.
    return array.astype(float) if array.dtype == np.int64 else array


def flattened(coordinates: Sequence[Array], dtype: np.dtype) -> tuple[list[Array], tuple[int, ...]]:
    """The coordinates as flat arrays of at least that precision, and their common shape."""
    coordinates = [jnp.asarray(value) for value in coordinates]
    shape = jnp.broadcast_shapes(*(value.shape for value in coordinates))
    real = jnp.finfo(dtype).dtype
    typed = (value.astype(inexact_dtype(value, real)) for value in coordinates)
    return [jnp.broadcast_to(value, shape).ravel() for value in typed], shape


def stacked(coordinates: Sequence[Any], dtype: np.dtype) -> Inexact[Any, "n *batch"]:
    """The coordinates as one array of at least that precision."""
    shape = jnp.broadcast_shapes(*{np.shape(value) for value in coordinates})
    # One coordinate of each type is enough to promote with.
    kinds = {(getattr(x, "dtype", type(x)), getattr(x, "weak_type", False)): x for x in coordinates}
    dtype = inexact_dtype(jnp.finfo(dtype).dtype, *kinds.values())
    xp = namespace(*coordinates)
    return xp.stack([xp.broadcast_to(xp.asarray(value, dtype), shape) for value in coordinates])


def as_array(array: ArrayLike) -> AnyArray:
    """A JAX array as it is, and anything else in NumPy."""
    return array if isinstance(array, jax.Array) else native(array)

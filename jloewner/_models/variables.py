"""Naming variables, and matching arguments to them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .display import abbreviated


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


def axis_index(names: Sequence[str], axis: int | str) -> int:
    """The position of a variable given by name or by a possibly negative position."""
    if axis in names:
        return names.index(axis)
    if isinstance(axis, str) or not -len(names) <= axis < len(names):
        raise ValueError(f"`axis` is {axis!r}, but the variables are {abbreviated(names)}.")
    return axis % len(names)


def bind_arguments(
    names: Sequence[str], positional: Sequence[Any], by_name: Mapping[str, Any]
) -> list[Any]:
    """One argument a variable, in order, from a call's positional and keyword arguments."""
    rest = names[len(positional) :]
    if len(positional) > len(names):
        problem = f"got {len(positional)}"
    elif unknown := [name for name in by_name if name not in names]:
        problem = f"got the unknown {abbreviated(unknown)}"
    elif repeated := [name for name in by_name if name not in rest]:
        problem = f"got {abbreviated(repeated)} twice"
    elif missing := [name for name in rest if name not in by_name]:
        problem = f"{abbreviated(missing)} missing"
    else:
        return [*positional, *(by_name[name] for name in rest)]
    raise TypeError(f"Expected one argument for each of ({abbreviated(names)}); {problem}.")

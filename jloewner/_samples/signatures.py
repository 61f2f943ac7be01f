"""Telling how a user's function wants to be called, for messages that show the line to write."""

import inspect
from collections.abc import Callable
from typing import Any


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

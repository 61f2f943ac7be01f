"""`fit`'s keywords, checked."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

ALGORITHMS = ("auto", "direct", "adaptive")
WEIGHTS = ("auto", "decoupled", "full", "separable", "tensor-train")


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user asked for. `precision` is the real dtype of the model to return."""

    names: tuple[str, ...]
    precision: np.dtype
    tol: float | None
    degrees: tuple[int, ...] | None
    max_degrees: tuple[int, ...] | None
    max_samples: int | None
    algorithm: str
    weights: str
    conjugate: bool
    seed: int
    mesh: Mesh | None

    def __post_init__(self) -> None:
        for argument, choices in (("algorithm", ALGORITHMS), ("weights", WEIGHTS)):
            if (choice := getattr(self, argument)) not in choices:
                raise ValueError(f"`{argument}` must be one of {choices}, got {choice!r}.")
        if self.tol is not None and not 0 < self.tol < math.inf:
            raise ValueError(f"`tol` must be positive and finite, got {self.tol}.")
        if self.mesh is not None and self.weights == "tensor-train":
            raise ValueError("`mesh` splits dense models; a tensor train is small and needs none.")
        for name, degree, most in zip(self.names, self.degrees or (), self.max_degrees or ()):  # noqa: B905
            if degree > most:
                raise ValueError(f"`degrees` is {degree} for {name}, above `max_degrees`, {most}.")

    def most_nodes(self, axis: int) -> int:
        limits = self.degrees or self.max_degrees
        return limits[axis] + 1 if limits else 2**31

    def least_points(self, axis: int) -> int:
        """A fibre sets degree d with 2d + 1 samples; many fibres together need only the nodes."""
        degree = self.degrees[axis] if self.degrees else 0
        return degree + 1 if self.weights == "separable" else 2 * degree + 1


def checked_count(value: Any, argument: str, least: int) -> int:
    """A whole number. `1e6` counts as one."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{argument} must be an integer, got {value!r}.")
    if not float(value).is_integer() or value < least:
        raise ValueError(f"{argument} must be an integer of at least {least}, got {value!r}.")
    return int(float(value))


def checked_degrees(value: Any, argument: str, names: Sequence[str]) -> tuple[int, ...] | None:
    """One degree a variable, from a sequence or from one number for all."""
    if value is None:
        return None
    entries = np.asarray(value).tolist()
    entries = entries if isinstance(entries, list) else [entries] * len(names)
    if len(entries) != len(names):
        raise ValueError(
            f"`{argument}` has {len(entries)} entries, but there are {len(names)} variables."
        )
    pairs = zip(entries, names, strict=True)
    return tuple(checked_count(entry, f"`{argument}` for {name}", 0) for entry, name in pairs)

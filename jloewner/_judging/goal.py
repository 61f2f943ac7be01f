"""What the user asked for, and the best that has been done about it."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._samples.base import Samples
from .._weights.fibres import MOST_FULL_WEIGHTS
from .candidate import Verdict

ALGORITHMS = ("auto", "direct", "adaptive")
WEIGHTS = ("auto", "decoupled", "full", "separable", "tensor-train")
# Above this error the data are not rational, and more nodes will not make them so.
PROMISING = 1e-3
# Above this one a model may be no better than a constant.
USELESS = 0.5
# No candidate is worth trying for the sake of digits beyond this.
_EXACT = 5e-13


@dataclasses.dataclass(frozen=True)
class Goal:
    """`fit`'s keywords, checked.

    Attributes:
        precision: the real dtype of the model to return.
        epsilon: the rounding error of the samples or of that model, whichever is larger.
        margin: how far below `tol` to aim, since fresh points may be worse than the ones tried.
        best: the verdict to beat.
        match: the glance at the direct model that is closest to the samples, if `matching`.
    """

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
    relative_to: str | np.ndarray = "peak"
    stable: bool = False
    passive: bool = False
    epsilon: float = 0.0
    margin: float = 1.0
    best: Verdict | None = None
    match: Verdict | None = None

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

    @property
    def exact(self) -> float:
        """The error that the solvers' rounding leaves. It grows from variable to variable."""
        return _EXACT * max(1, (len(self.names) / 4) ** 2)

    @property
    def floor(self) -> float:
        """The error that all rounding leaves, the samples' and the model's too."""
        return max(self.exact, 8 * self.epsilon * len(self.names) ** 0.5)

    @property
    def matching(self) -> float:
        """Up to this error at the samples, a model meets them exactly."""
        return 100 * self.floor

    @property
    def nearly_exact(self) -> float:
        """What an ill-conditioned rational function may be left with: half of a double's digits."""
        return max(1e-8, 4 * self.floor)

    @property
    def error(self) -> float:
        """The error at which to stop."""
        return self.floor if self.tol is None else self.tol / self.margin

    @property
    def best_error(self) -> float:
        return math.inf if self.best is None else self.best.error

    @property
    def is_concluded(self) -> bool:
        """Whether the best candidate is conclusive, and the judge found it about as it claimed."""
        if self.best is None or not self.best.candidate.is_conclusive:
            return False
        return self.best.error <= max(self.floor, 10 * self.best.candidate.held_out.largest)

    @property
    def most_adaptive_weights(self) -> float:
        """Each step of full weights costs the cube of their number; the chain's cost is linear."""
        return MOST_FULL_WEIGHTS * {"full": 1, "decoupled": 50}.get(self.weights, 0.3)

    def is_met_with(self, size: int) -> bool:
        """Whether the goal is met already, by a model of at most this size."""
        return self.best is not None and self.best.error <= self.error and self.best.size <= size

    def needs_train(self, samples: Samples, weight_count: int) -> bool:
        """Whether a tensor train is asked for, or is cheaper to sample than the dense tensor."""
        if self.weights != "auto" or self.mesh is not None:
            return self.weights == "tensor-train"
        if not samples.cost or len(self.names) < 3:
            return False
        most = samples.affordable / 4
        return weight_count > (most if len(self.names) == 3 else min(most, 2**18 / samples.cost))

    def is_long_line(self, samples: Samples) -> bool:
        """In one variable, separable weights are full ones. Only few samples want a second try."""
        return len(self.names) == 1 and samples.size > 64 and self.weights == "auto"

    def most_nodes(self, axis: int) -> int:
        limits = self.degrees or self.max_degrees
        return limits[axis] + 1 if limits else 2**31

    def least_points(self, axis: int) -> int:
        """A fibre sets degree d with 2d + 1 samples; many fibres together need only the nodes."""
        degree = self.degrees[axis] if self.degrees else 0
        return degree + 1 if self.weights == "separable" else 2 * degree + 1


def checked_sizes(value: Any) -> str | np.ndarray:
    """`relative_to`: one of its two words, or positive sizes."""
    if isinstance(value, str) and value in ("peak", "value"):
        return value
    if (sizes := np.asarray(value)).dtype.kind not in "iuf":
        given = repr(value) if sizes.ndim == 0 else f"dtype {sizes.dtype}"
        raise ValueError(f'`relative_to` must be "peak", "value" or real sizes, got {given}.')
    if not (is_sound := np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(
            f"`relative_to` must be positive and finite, but holds {sizes[~is_sound][0]}."
        )
    return sizes.astype(float)


def checked_count(value: Any, argument: str, least: int) -> int:
    """A whole number. `1e6` counts as one."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{argument} must be an integer, got {value!r}.")
    if not float(value).is_integer() or value < least:
        raise ValueError(f"{argument} must be an integer of at least {least}, got {value!r}.")
    return int(float(value))


def checked_degrees(value: Any, argument: str, names: Sequence[str]) -> tuple[int, ...] | None:
    """One degree per variable, from a sequence or from one number for all."""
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

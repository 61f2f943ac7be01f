"""The keywords of `fit`, checked."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._data.inputs.checks import is_traced
from .._data.inputs.problem import Problem
from .._kernels.placement import has_float64

PerVariable = Sequence[Any] | Mapping[str, Any]
ALGORITHMS = ("auto", "direct", "adaptive")
WEIGHTS = ("auto", "decoupled", "full", "separable", "tensor-train")
# NumPy broadcasts no more, and a dense model has an axis for each variable and for the outputs.
MOST_AXES = 31


@dataclasses.dataclass(frozen=True)
class Options:
    """`precision` is the real dtype of the model to return.

    `max_samples` is None at its default, whether that was stated or not.
    With `has_poles`, finite samples that dwarf all others are taken to lie on a pole.
    """

    names: tuple[str, ...]
    precision: np.dtype
    tol: float | None
    degrees: tuple[int, ...] | None
    max_degrees: tuple[int, ...] | None
    max_samples: int | None
    max_size: int | None
    algorithm: str
    weights: str
    conjugate: bool
    stable: bool
    passive: bool
    relative_to: Any
    seed: int
    mesh: Mesh | None
    has_poles: bool

    def __post_init__(self) -> None:
        for argument, choices in (("algorithm", ALGORITHMS), ("weights", WEIGHTS)):
            choice = getattr(self, argument)
            if choice not in choices:
                raise ValueError(f"`{argument}` must be one of {choices}, got {choice!r}.")
        if self.tol is not None and not 0 < self.tol < math.inf:
            raise ValueError(f"`tol` must be positive and finite, got {self.tol}.")
        if self.max_size and self.degrees:
            raise ValueError("`degrees` set the size already: pass `max_degrees` with `max_size`.")
        self._check_form()
        self._check_degrees()

    def _check_form(self) -> None:
        is_dense = self.stable or self.mesh or not self.allows("separable", "tensor-train")
        if is_dense and len(self.names) > MOST_AXES:
            raise ValueError(
                f"`{self.for_grids}` makes a dense model: {MOST_AXES} variables at most."
            )
        if self.mesh is not None and self.weights == "tensor-train":
            raise ValueError("`mesh` splits dense models; a tensor train is small and needs none.")

    def _check_degrees(self) -> None:
        if not (self.degrees and self.max_degrees):
            return
        for name, degree, most in zip(self.names, self.degrees, self.max_degrees, strict=True):
            if degree > most:
                raise ValueError(f"`degrees` is {degree} for {name}, above `max_degrees`, {most}.")

    @property
    def for_grids(self) -> str | None:
        """An option that was given, and that only a grid can follow."""
        given = {
            "passive": self.passive,
            "stable": self.stable,
            "algorithm": self.algorithm != "auto",
            "weights": self.weights != "auto",
            "mesh": self.mesh is not None,
        }
        return next((name for name, is_given in given.items() if is_given), None)

    @property
    def is_by_peak(self) -> bool:
        return isinstance(self.relative_to, str) and self.relative_to == "peak"

    @property
    def may_shift(self) -> bool:
        """Whether a large offset may be taken off the samples, and errors measured without it."""
        return self.is_by_peak and not (self.tol or self.stable or self.mesh)

    @property
    def is_plain(self) -> bool:
        """Whether no option rules out a train of polynomials, fitted to the largest error."""
        if self.degrees or self.conjugate or self.mesh or not self.is_by_peak:
            return False
        if self.weights == "tensor-train":
            return self.algorithm != "direct"
        return self.weights == "auto" and self.algorithm == "auto"

    def allows(self, *weights: str) -> bool:
        return self.weights in ("auto", *weights)

    def most_nodes(self, axis: int) -> int:
        limits = self.degrees or self.max_degrees
        return limits[axis] + 1 if limits else np.iinfo(np.int32).max

    def least_points(self, axis: int) -> int:
        """A fibre sets degree d with 2d + 1 samples; many fibres together need only the nodes."""
        degree = self.degrees[axis] if self.degrees else 0
        return degree + 1 if self.weights == "separable" else 2 * degree + 1


def checked_sizes(value: Any) -> Any:
    """`relative_to`: one of its two words, or positive sizes."""
    if is_traced(value) or (isinstance(value, str) and value in ("peak", "value")):
        return value
    sizes = np.asarray(value)
    if sizes.dtype.kind not in "iuf":
        given = repr(value) if sizes.ndim == 0 else f"dtype {sizes.dtype}"
        raise ValueError(f'`relative_to` must be "peak", "value" or real sizes, got {given}.')
    is_sound = np.isfinite(sizes) & (sizes > 0)
    if not is_sound.all():
        raise ValueError(f"`relative_to` must be positive, but holds {sizes[~is_sound][0]}.")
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
    if not isinstance(entries, list):
        entries = [entries] * len(names)
    if len(entries) != len(names):
        raise ValueError(f"`{argument}` has {len(entries)} entries, for {len(names)} variables.")
    pairs = zip(entries, names, strict=True)
    return tuple(checked_count(entry, f"`{argument}` for {name}", 0) for entry, name in pairs)


def check_conjugate(problem: Problem) -> None:
    for at, (name, axis) in enumerate(zip(problem.names, problem.axes, strict=True)):
        is_complex = np.iscomplexobj(axis) if is_traced(axis) else bool(np.any(np.imag(axis)))
        if is_complex != (at == 0):
            raise ValueError(
                "`conjugate=True` needs a complex first variable, such as `1j * omega`, and real "
                f"others, but {name} is {'complex' if is_complex else 'real'}."
            )


def check_resolution(problem: Problem, precision: np.dtype) -> None:
    limits = np.finfo(precision)
    for name, axis in zip(problem.names, problem.axes, strict=True):
        if is_traced(axis) or not np.isfinite(axis).any():
            continue
        axis = axis[np.isfinite(axis)]
        width = np.abs(axis * 1.0 - axis[0]).max()
        size = np.abs(axis).max()
        if float(size) > float(limits.max):
            raise ValueError(
                f"Variable {name} reaches {size:.3g}, beyond what {precision} can hold. "
                f"{more_precision()}, or rescale the variable."
            )
        if 0 < width < 100 * limits.eps * size:
            raise ValueError(
                f"Variable {name} spans {width:.3g} near {size:.3g}, which "
                f"{precision} cannot resolve. {more_precision()}, or shift the variable."
            )


def more_precision() -> str:
    if has_float64():
        return 'Use float64, with `jax.config.update("jax_enable_x64", True)`'
    return "Fit on a CPU or GPU, in float64"


def check_stable(options: Options, axes: Sequence[np.ndarray]) -> None:
    """Before any sample is taken. `axes` holds each variable's points, or its bounds."""
    asked = "`passive=True`" if options.passive else "`stable=True`"
    for argument in ("algorithm", "weights"):
        if getattr(options, argument) != "auto":
            raise ValueError(f"{asked} has methods of its own: leave `{argument}` out.")
    if options.degrees is not None:
        raise ValueError(
            f"{asked} cannot keep to `degrees`, since an idle degree is a pole at infinity. Use "
            "`max_degrees`."
        )
    first = np.asarray(axes[0])
    # Rounding leaves a real part on points such as exp(1j * pi / 2) * omega.
    if not np.imag(first).any() or (np.abs(np.real(first)) > 1e-7 * np.abs(first)).any():
        raise ValueError(
            f"{asked} needs a first variable on the imaginary axis, such as `1j * omega`, but "
            f"{options.names[0]} is not. For frequencies in hertz, pass `2j * pi * f`."
        )
    for name, axis in zip(options.names[1:], axes[1:], strict=True):
        if np.imag(axis).any():
            raise ValueError(f"{asked} needs real parameters, but {name} is complex.")

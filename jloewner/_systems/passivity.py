"""Passivity of S-parameters: exactly in frequency, and by a search over the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._models.base import Model, require_model
from .box import ParameterBox, ParameterPoints, Range, parameter_box, search_box
from .gain import Peaks, exact_peaks, swept_peaks
from .line import Line, restrict

# Each costs a sweep over the frequencies.
_SCAN_POINTS = 256
# A lossless model has a gain of 1 everywhere, give or take this many roundings.
ROUNDINGS = 16


class Located(NamedTuple):
    """Parameter values, with the peaks there."""

    point: Float[np.ndarray, " parameters"]
    peaks: Peaks

    @property
    def gain(self) -> float:
        """That of the highest peak."""
        return self.peaks.gains[0]


class Passivity(NamedTuple):
    """The highest gain found, and where. It is true if the model is passive.

    Attributes:
        margin: 1 less the largest singular value; `-inf` if the model is unstable or improper.
        frequency: where that is, or the unstable pole: `s = 1j * frequency`. It may be `inf`.
    """

    passive: bool
    margin: float
    frequency: float
    parameters: tuple[float, ...]

    def __bool__(self) -> bool:
        return self.passive


def passivity(model: Model, /, *ranges: Range, **named: Range) -> Passivity:
    """Whether S-parameters are stable, with no singular value above 1 on the imaginary axis.

    All frequencies are covered exactly, also beyond the samples. Over the parameters it scans a
    few hundred points and zooms in on the worst: a search, not a proof.

    Args:
        model: a model with scalar or square values, whose first variable is the Laplace variable.
        ranges: `(low, high)`, or a fixed value, for each other variable, by position or by name.
            Those not given come from `model.bounds`.

    Example:
        >>> import jloewner as jl
        >>> bounds = {"s": (1, 2), "gain": (0.5, 2)}
        >>> model, _ = jl.fit(lambda s, gain: gain / (s + 1), bounds=bounds)
        >>> verdict = jl.passivity(model, gain=(0.5, 0.9))
        >>> verdict.passive, round(verdict.margin, 4), bool(jl.passivity(model, gain=(0.5, 1.1)))
        (True, 0.1, False)
    """
    require_model(model)
    size = port_count(model.output_shape, "`model`")

    def lines_at(points: ParameterPoints) -> list[Line]:
        batch, _ = restrict(model, 0, list(points.T), {})
        return batch.each()

    box = parameter_box(model, ranges, named)
    worst = highest_peaks(lines_at, box, size, is_real=model.conjugate)[0]
    margin = 1 - float(worst.gain)
    return Passivity(
        passive=bool(margin >= -ROUNDINGS * np.finfo(model.dtype).eps),
        margin=margin,
        frequency=float(worst.peaks.frequencies[0]),
        parameters=tuple(worst.point.tolist()),
    )


def port_count(output_shape: tuple[int, ...], subject: str) -> int:
    is_scalar = output_shape in ((), (1,))
    is_square = len(output_shape) == 2 and output_shape[0] == output_shape[1]
    if not (is_scalar or is_square):
        raise ValueError(
            f"Passivity is defined here for S-parameters, a scalar or a square matrix, but "
            f"{subject} has outputs of shape {output_shape}."
        )
    return output_shape[0] if output_shape else 1


def highest_peaks(
    lines_at: Callable[..., list[Line]], box: ParameterBox, size: int, is_real: bool
) -> list[Located]:
    """Parameter values where the gain is locally highest, the worst first, with their peaks."""

    def margins_at(points: ParameterPoints) -> np.ndarray:
        swept = [swept_peaks(line, size, is_real, count=2) for line in lines_at(points)]
        return np.array([-peaks.gains[0] for peaks in swept])

    with np.errstate(all="ignore"):
        points = search_box(margins_at, box, _SCAN_POINTS)
        peaks = [exact_peaks(line, size, is_real) for line in lines_at(points)]
    order = np.argsort([-np.nan_to_num(each.gains[0], nan=np.inf) for each in peaks])
    return [Located(points[at], peaks[at]) for at in order]

"""Whether a denominator vanishes inside the box, and whether the rows show that pole."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Inexact

from .design import Design
from .ranges import Columns, points_at, probe_fractions

# Newton's method starts from the lowest probes, and from as many at random.
_PROBES = 2048
_STARTS = 48
_STEPS = 15
# Near the root of the rounding unit, for forward differences.
_DIFFERENCE = 1e-7
# Newton's step is the distance to a zero. One this near, as a share of the box, is inside.
_REACHED = 1e-9

Denominator = Callable[[Columns], Inexact[np.ndarray, " m"]]


def has_unfounded_pole(design: Design, denominator: Denominator) -> bool:
    return not _shows_pole(design, denominator) and vanishes(design, denominator)


def is_the_function(design: Design, score: float, sound_score: float = np.inf) -> bool:
    """Whether a fit is exact where no pole-free one comes close. Then its poles are the data's."""
    return score <= min(100 * design.floor, 1e-3 * sound_score)


def _shows_pole(design: Design, denominator: Denominator) -> bool:
    """Whether the samples leap from far above the rest to far below where it changes sign.

    A denominator that is not real but for one factor vanishes on sets too thin for rows to show.
    """
    below = denominator(design.columns)
    below = below / np.sign(below[0])
    near = np.argsort(np.abs(below))[: max(6, design.count // 20)]
    if np.median(np.abs(np.sign(below).imag)) > 0.1 or np.ptp(np.sign(below[near].real)) < 2:
        return False
    values = design.values[:, np.abs(design.values[near]).max(axis=0).argmax()]
    leaps = np.real(values[near] / np.sign(values[near[np.abs(values[near]).argmax()]]))
    return bool(-leaps.min() > 5 * np.median(np.abs(values)))


def vanishes(design: Design, denominator: Denominator) -> bool:
    """Newton's method, kept inside the box, from the probes where the denominator is least."""
    count = len(design.ranges)
    at = probe_fractions(_PROBES, count, design.seed)
    least = np.argsort(np.abs(denominator(points_at(design.ranges, at))))
    at = np.concatenate([at[least[:_STARTS]], at[:_STARTS]])
    for _ in range(_STEPS):
        offsets = np.where(at < 0.5, _DIFFERENCE, -_DIFFERENCE)
        stencil = at + np.eye(count + 1, count, -1)[:, None] * offsets
        values = denominator(points_at(design.ranges, stencil.reshape(-1, count)))
        values = values.reshape(count + 1, -1).astype(complex)
        slopes = np.nan_to_num((values[1:] / values[0] - 1).T / offsets)
        is_blocked = np.where(slopes.real > 0, at <= 0, at >= 1)
        slopes = np.where(is_blocked, 0, slopes)
        jacobian = np.stack([np.real(slopes), np.imag(slopes)], axis=1)
        steps = -np.linalg.pinv(jacobian, 1e-6)[..., 0]
        is_solved = np.abs(1 + (slopes * steps).sum(axis=1)) < 0.5
        lengths = np.abs(steps).max(axis=1, keepdims=True)
        if (values[0] == 0).any() or (is_solved & (lengths[:, 0] < _REACHED)).any():
            return True
        at = (at + steps / np.maximum(1, 5 * lengths)).clip(0, 1)
    return False

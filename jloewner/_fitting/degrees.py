"""What a few fibres say about each variable: its degree, and the noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._samples.axes import spread
from .._samples.base import Samples
from .._weights.least_squares import mixed_outputs

# Long axes are thinned to the first count. What then looks like noise may be fast oscillation.
_MOST_POINTS = (160, 800)
# A singular value counts when it is this many times what rounding, or noise, would give.
_ROUNDING_MARGIN = 3
_NOISE_MARGIN = 3
# A rational function's last singular value stands this far above the next; a smooth one's fade.
_CLEAR_GAP = 1e5
# Noise shows as singular values that keep in step with those of random numbers.
_LEAST_PLATEAU = 4
_PLATEAU_SPREAD = 3


class Profile(NamedTuple):
    """One variable, as its fibres show it.

    Attributes:
        degree: the largest rank of their Loewner matrices above rounding and noise.
        resolved: whether the samples were enough to show that the rank ends there.
        rational: whether it ends abruptly, as it does for a rational function.
        noise: the noise's standard deviation, or 0.
        singular_values: the largest at each position among the fibres, the first being 1.
    """

    degree: int
    resolved: bool
    rational: bool
    noise: float
    singular_values: Float[np.ndarray, " count"]


class _Spectrum(NamedTuple):
    values: Float[np.ndarray, " count"]
    rank: int
    gap: float
    noise: float


def profile_axis(samples: Samples, axis: int, fibre_count: int) -> Profile:
    """Step 2 of the paper's Algorithm 1, on fibres at random, which are rarely degenerate."""
    profile = _profile(samples, axis, fibre_count, _MOST_POINTS[0])
    if samples.shape[axis] > _MOST_POINTS[0] and (profile.noise or not profile.resolved):
        return _profile(samples, axis, min(fibre_count, 3), _MOST_POINTS[1])
    return profile


def _profile(samples: Samples, axis: int, fibre_count: int, most_points: int) -> Profile:
    positions = spread(samples.shape[axis], most_points)
    anchors = samples.random_anchors(axis, fibre_count)
    fibres = samples.observed(samples.along(axis, anchors, positions))
    points, present = samples.axes[axis].points[positions], np.isfinite(fibres[..., 0])
    if not present.any():
        return Profile(0, len(points) == 1, False, 0.0, np.ones(0))
    floor = 0.1 * np.median(np.abs(fibres[present]), axis=0)
    spectra = [
        _spectrum(points[kept], fibre[kept], floor, samples.epsilon)
        for fibre, kept in zip(fibres, present, strict=True)
        if kept.sum() > 1
    ]
    if not spectra:
        return Profile(0, len(points) == 1, len(points) == 1, 0.0, np.ones(0))
    degree = max(spectrum.rank for spectrum in spectra)
    highest = [spectrum for spectrum in spectra if spectrum.rank == degree]
    resolved = any(spectrum.rank < len(spectrum.values) for spectrum in highest)
    noise = float(np.median([spectrum.noise for spectrum in spectra]))
    clear_gap = _CLEAR_GAP if samples.epsilon < 1e-10 else _CLEAR_GAP**0.5
    rational = resolved and max(spectrum.gap for spectrum in highest) > clear_gap
    length = max(len(spectrum.values) for spectrum in spectra)
    envelope = np.max([np.pad(s.values, (0, length - len(s.values))) for s in spectra], axis=0)
    return Profile(degree, resolved, rational, noise, envelope / (envelope[0] or 1))


def _spectrum(
    points: np.ndarray, fibre: Inexact[np.ndarray, "m outputs"], floor: np.ndarray, epsilon: float
) -> _Spectrum:
    """One fibre's singular values, judged against those of pure error of the samples' size."""
    sizes = np.abs(fibre) + np.median(np.abs(fibre), axis=0) + floor
    sizes = np.where(sizes > 0, sizes, 1)
    if fibre.shape[1] > 4:
        fibre, sizes = mixed_outputs(fibre, 4), np.hypot.reduce(sizes, 1)[:, None] * np.ones(4) / 2
    cauchy = 1 / (points[1::2, None] - points[None, ::2])

    def loewner(values: np.ndarray) -> np.ndarray:
        differences = values[1::2].T[:, :, None] - values[::2].T[:, None, :]
        return (differences * cauchy).reshape(-1, cauchy.shape[1])

    errors = np.abs(loewner(sizes * (-1.0) ** np.arange(len(sizes))[:, None]))
    errors /= errors.max()
    # Balance rows and columns by their error, or a few large samples would hide the rest.
    rows, columns = np.ones(len(errors)), np.ones(errors.shape[1])
    for _ in range(4):
        rows = 1 / (errors @ columns)
        columns = 1 / (rows @ errors)
    random = np.random.default_rng(0).standard_normal(sizes.shape) * sizes
    matrices = np.stack([loewner(fibre), loewner(random)]) * rows[:, None] * columns
    values, white = np.linalg.svd(matrices / np.abs(matrices[1]).max(), compute_uv=False)
    level, noise = _ROUNDING_MARGIN * epsilon * white[0], 0.0
    # The last quarter is left out: those of a random square matrix fall off erratically.
    ratios = (values / white)[len(values) * 3 // 8 : len(values) * 3 // 4 + 1]
    if len(ratios) >= _LEAST_PLATEAU and ratios.max() < _PLATEAU_SPREAD * ratios.min():
        strength = float(np.median(ratios))
        if strength > 4 * epsilon:
            level, noise = _NOISE_MARGIN * strength * white[0], strength * float(np.median(sizes))
    rank = int(np.count_nonzero(values > level))
    return _Spectrum(values, rank, values[rank - 1] / level if rank else np.inf, noise)

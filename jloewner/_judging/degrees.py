"""What a few fibres say about each variable: its degree, and the noise."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.arrays import middle
from .._kernels.triangular import thin_qr
from .._samples.axes import spread
from .._samples.base import Samples
from .._samples.inquiries import Asked, Inquiry
from .._samples.records import Sampled
from .._samples.streams import fixed_noise
from .._weights.least_squares import mixed_outputs

# A rational function's last singular value stands this far above the next; a smooth one's fade.
_CLEAR_GAP = 1e5
# Noise shows as at least this many singular values that keep in step with those of random numbers.
_LEAST_PLATEAU = 4


class Profile(NamedTuple):
    """One variable, as its fibres show it.

    Attributes:
        degree: the largest rank of their Loewner matrices above rounding and noise.
        resolved: whether the samples were enough to show that the rank ends there.
        rational: whether it ends abruptly and rests on no one sample, as a rational function's.
        noise: the noise's standard deviation, or 0.
        singular_values: the largest at each position among the fibres, the first being 1.
    """

    degree: int
    resolved: bool
    rational: bool
    noise: float
    singular_values: Float[np.ndarray, " count"]


class _Spectrum(NamedTuple):
    """A fibre's singular values, and those of random errors as large as its samples, of `size`."""

    values: Float[np.ndarray, " count"]
    white: Float[np.ndarray, " count"]
    size: float
    blocks: Inexact[np.ndarray, "outputs rows columns"]

    @property
    def plateau(self) -> Float[np.ndarray, " _count"]:
        """Late values over the random ones. The last quarter falls off erratically, and is cut."""
        ratios = (self.values / self.white)[1 : len(self.values) * 3 // 4 + 1]
        return ratios[-max(_LEAST_PLATEAU, len(self.values) // 4) :]


def fibre_count(samples: Samples) -> int:
    """How many fibres a variable is probed with."""
    return int(np.clip(samples.affordable / (8 * sum(samples.shape)), 1, 4)) if samples.cost else 8


def profile_axis(samples: Samples, axis: int, most_noise: Callable[[], float]) -> Inquiry[Profile]:
    """Step 2 of the paper's Algorithm 1, on fibres at random, which are rarely degenerate."""
    # Long axes are thinned at first. What then looks like noise may be fast oscillation.
    first = samples.shape[axis] if samples.shape[axis] <= 160 else 100
    for count, most_points in ((fibre_count(samples), first), (min(fibre_count(samples), 2), 800)):
        places = spread(samples.shape[axis], most_points)
        asked = Asked(axis, samples.random_anchors(axis, count), places)
        profile = _profile(samples, asked, (yield asked))
        if profile.noise and profile.noise > most_noise():
            profile = Profile(
                len(profile.singular_values), False, False, 0.0, profile.singular_values
            )
        if samples.shape[axis] <= most_points or (profile.resolved and not profile.noise):
            break
    return profile


def _profile(samples: Samples, asked: Asked, fibres: Sampled) -> Profile:
    points, present = samples.axes[asked.at].points[asked.places], np.isfinite(fibres[..., 0])
    if not present.any():
        return Profile(0, len(points) == 1, False, 0.0, np.ones(0))
    # A sample near zero is as uncertain as its neighbours, unless the user says otherwise.
    sizes = np.abs(fibres[present.any(axis=1)])
    middles = middle(sizes, 1) if present.all() else np.nanmedian(sizes, axis=1, keepdims=True)
    sizes = sizes + middles + 0.1 * middle(np.abs(fibres[present]))
    if samples.is_weighted:
        sizes = samples.sizes_at(samples.along(*asked), fibres)[present.any(axis=1)]
    rows = zip(fibres[present.any(axis=1)], present[present.any(axis=1)], sizes, strict=True)
    usable = [
        (points[kept], fibre[kept], size[kept]) for fibre, kept, size in rows if kept.sum() > 1
    ]
    # One random matrix shows the level of rounding. Only plateaus above it call for more.
    spectra = _spectra(usable, 1)
    raised = sum(s.plateau.min(initial=np.inf) > samples.epsilon for s in spectra)
    if len(points) < 100 and 2 * raised >= len(spectra):
        spectra = _spectra(usable, 4)
    if samples.is_weighted:
        spectra = [s._replace(size=np.minimum(samples.peak, 1).mean()) for s in spectra]
    if not spectra:
        return Profile(0, len(points) == 1, len(points) == 1, 0.0, np.ones(0))
    strength = _noise_strength(spectra, samples.epsilon)
    # A singular value counts when it is three times what rounding, or noise, would give.
    levels = [3 * max(strength, samples.epsilon) * spectrum.white[0] for spectrum in spectra]
    # One fibre spends a surplus degree on a stray pole. Several variables have a use for it.
    is_strict = len(samples.axes) == 1 and not strength
    above = [_significant(s.values / x, is_strict) for s, x in zip(spectra, levels, strict=True)]
    degree = max(map(len, above))
    highest = [at for at, values in enumerate(above) if len(values) == degree]
    resolved = any(degree < len(spectra[at].values) for at in highest)
    noise = (
        np.median([_noise(s, len(a)) for s, a in zip(spectra, above, strict=True)])
        if strength
        else 0
    )
    clear_gap = _CLEAR_GAP if samples.epsilon < 1e-10 else _CLEAR_GAP**0.5
    rational = resolved and any(
        _ends_abruptly(above[at], clear_gap)
        and _outlasts_any_sample(spectra[at].blocks, degree, levels[at])
        for at in highest
    )
    length = max(len(spectrum.values) for spectrum in spectra)
    envelope = np.zeros(length)
    for values, *_ in spectra:
        envelope[: len(values)] = np.maximum(envelope[: len(values)], values)
    return Profile(degree, resolved, rational, float(noise), envelope / (envelope[0] or 1))


def _significant(multiples: np.ndarray, is_strict: bool) -> np.ndarray:
    """The singular values that count, given as multiples of the level that rounding sets."""
    # Samples are often off by a few roundings. Then the values level out near 1, and do not fade.
    beyond = multiples[np.count_nonzero(multiples > 1) + 1 :]
    multiples = multiples[multiples > max(1, 5 * is_strict * beyond.max(initial=0))]
    # Samples that came through a cancellation have lost a few digits. What is left at the foot of
    # such a cliff is their rounding, and fitting it would add poles at random.
    is_cliff = (multiples[1:] < 1e3) & (multiples[:-1] > 1e3 * _CLEAR_GAP * multiples[1:])
    return multiples[: is_cliff.argmax() + 1] if is_cliff.any() else multiples


def _ends_abruptly(multiples: np.ndarray, gap: float) -> bool:
    """Whether the last stands clear of rounding, and so would the next if they went on falling."""
    following = multiples[-1] ** 2 / multiples[-2] if len(multiples) > 1 else np.inf
    return multiples.min(initial=np.inf) > gap and following > 10


def _outlasts_any_sample(
    blocks: Inexact[np.ndarray, "outputs rows columns"], rank: int, level: float
) -> bool:
    """Whether the rank stays clear of `level` without any one sample's column or rows.

    Where two rational pieces meet, as in `abs(x)`, the rank ends abruptly too. But each sample of
    the shorter piece adds one to it, and a model of that degree is arbitrary between them.
    """
    if rank == 0:
        return True
    matrix = blocks.reshape(-1, blocks.shape[2])
    # A few mixtures of the rows span them all, for a far smaller SVD.
    _, singular, right = np.linalg.svd(mixed_outputs(matrix.T, rank + 8).T, full_matrices=False)
    right, level = right[:rank], singular[rank:].max(initial=level)
    # The last singular value without each column, from that column's part in the null space.
    outside = np.linalg.norm(np.eye(matrix.shape[1]) - right.conj().T @ right, axis=0)
    # A smooth piece's next singular value may lie a little above the level: half the gap must stay.
    least = max(10 * level, (level * singular[rank - 1]) ** 0.5)
    if not (outside > least * np.linalg.norm(right / singular[:rank, None], axis=0)).all():
        return False
    # Only rows that hold nearly all of one direction can take it with them.
    within = blocks @ right.conj().T
    orthonormal = thin_qr(within.reshape(-1, rank))[0]
    shares = np.vecdot(orthonormal, orthonormal).real.reshape(len(blocks), -1).sum(axis=0)
    rests = (np.delete(within, at, 1).reshape(-1, rank) for at in np.flatnonzero(shares > 0.99))
    return all(np.linalg.norm(rest, -2) > least for rest in rests if len(rest) >= rank)


def _spectra(fibres: Sequence[tuple[np.ndarray, ...]], draws: int) -> list[_Spectrum]:
    """Of fibres, each as points, samples and sizes. Those with all the points make one batch."""
    if len(fibres) > 1 and any(not np.array_equal(each[0], fibres[0][0]) for each in fibres[1:]):
        return [_spectra([each], draws)[0] for each in fibres]
    if not fibres:
        return []
    points, values, sizes = fibres[0][0], *(np.stack([f[at] for f in fibres]) for at in (1, 2))
    sizes = np.where(sizes > 0, sizes, 1)
    if values.shape[2] > 4:
        values, sizes = (
            mixed_outputs(values, 4),
            np.hypot.reduce(sizes, 2)[..., None] * np.ones(4) / 2,
        )
    cauchy = 1 / (points[1::2, None] - points[None, ::2])

    def loewner(values: np.ndarray) -> np.ndarray:
        values = values.swapaxes(-1, -2)
        differences = values[..., 1::2, None] - values[..., None, ::2]
        return (differences * cauchy).reshape(*values.shape[:-2], -1, cauchy.shape[1])

    errors = np.abs(loewner(sizes * (-1.0) ** np.arange(len(points))[:, None]))
    errors /= errors.max(axis=(1, 2), keepdims=True)
    # Balance rows and columns by their error, or a few large samples would hide the rest.
    rows, columns = np.ones((len(errors), 1, 1)), np.ones_like(errors[:, :1])
    for _ in range(4):
        rows = 1 / (errors @ columns.swapaxes(1, 2))
        columns = 1 / (rows.swapaxes(1, 2) @ errors)
    noise = fixed_noise(draws, 1, *sizes.shape[1:])
    matrices = loewner(np.concatenate([values[None], noise * sizes])) * (rows * columns)
    matrices /= np.abs(matrices[1]).max(axis=(1, 2), keepdims=True)
    own, *white = np.linalg.svd(matrices, compute_uv=False)
    typical = sizes[0].size / (1 / sizes).sum(axis=(1, 2))
    blocks = matrices[0].reshape(len(own), -1, *cauchy.shape)
    return list(map(_Spectrum, own, np.add.reduce(white) / draws, typical, blocks))


def _noise_strength(spectra: Sequence[_Spectrum], epsilon: float) -> float:
    """The samples' relative error, if most fibres show a plateau above rounding; else 0."""
    plateaus = [s.plateau + 1e-300 for s in spectra if len(s.plateau) >= _LEAST_PLATEAU]
    if not plateaus or max(p.max() for p in plateaus) < 4 * epsilon:
        return 0.0
    if np.median([p.max() / p.min() for p in plateaus]) > _LEAST_PLATEAU:
        return 0.0
    strengths = [float(np.median(plateau)) for plateau in plateaus]
    return max(strengths) if np.median(strengths) > 4 * epsilon else 0.0


def _noise(spectrum: _Spectrum, rank: int) -> float:
    # The signal's own values push those of the noise down the list.
    tail = spectrum.values[min(rank, len(spectrum.values) - 1) :]
    tail = tail[: len(tail) // 2 + 1]
    return float(np.median(tail / spectrum.white[: len(tail)])) * spectrum.size

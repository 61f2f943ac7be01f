"""Finding poles between the samples that the samples give no reason for."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact

from .._kernels.basis import barycentric_basis
from .._kernels.placement import WORK
from .._models.base import Model
from .._models.forms import DenseModel
from .._models.trial import Points, bases_at, is_on_host
from .._samples.axes import Axis, spread
from .._samples.base import POOL

# Along each line: the denominator's coefficients, then the numerators'.
Lines = Inexact[np.ndarray, "lines k channels"]

# Lines searched per variable, and poles examined on them.
_LINES = 192
# A true pole moves the samples beside it by this many times the model's error, or dominates them.
_FAINT_POLE = 1e3


def has_spurious_pole(model: Model, axes: Sequence[Axis], probes: Points, error: float) -> bool:
    """Look along lines in every direction. A model too large for the host goes by its error."""
    if not is_on_host(model):
        return False
    count = min(_LINES, max(4, WORK // (16 * model.size * len(axes))), _LINES * 8 // len(axes) + 8)
    through = [points[:count] for points in probes]
    if isinstance(model, DenseModel):
        # Random lines miss a single node whose weight has vanished.
        place = np.unravel_index(np.abs(model.weights).argmin(), model.weights.shape)
        through = [
            np.append(x, nodes[at])
            for x, nodes, at in zip(through, model.nodes, place, strict=True)
        ]
    lines = model._lines(bases_at(model, through))
    triples = zip(axes, model.nodes, lines, strict=True)
    return any(has_spurious_pole_along(a, np.asarray(x), each, error) for a, x, each in triples)


def has_spurious_pole_along(axis: Axis, nodes: np.ndarray, lines: Lines, error: float) -> bool:
    """Whether 1-D models along `axis`, which match the samples to `error`, hide a pole."""
    if len(nodes) == 1:
        return not np.isfinite(lines[..., 1:] / lines[..., :1]).all()
    if _has_detached_node(nodes, lines):
        return True
    if np.iscomplexobj(lines):
        # A complex denominator almost never vanishes on a line. A near miss shows in the doubt.
        return False
    probes = np.sort(np.concatenate([axis.points, axis.between()]))
    probes = probes[spread(len(probes), POOL)]
    signs = lines[..., 0] @ _signed_basis(probes, nodes) > 0
    line, interval = np.nonzero(signs[:, 1:] != signs[:, :-1])
    if len(line) == 0:
        return False
    chosen = spread(len(line), _LINES)
    line, interval = line[chosen], interval[chosen]
    poles = _locate(nodes, lines[line], probes[interval], probes[interval + 1])
    # Where a true pole's curve meets a zero's, its residue is small too: a few may be faint.
    return bool(np.mean(~_is_shown(axis, nodes, lines[line], poles, error)) > 0.25)


def _has_detached_node(nodes: np.ndarray, lines: Lines) -> bool:
    """A weight of about zero: the model meets the sample at the node itself, and nowhere near."""
    gaps = nodes[:, None] - nodes[None, :]
    np.fill_diagonal(gaps, np.inf)
    others = np.abs(lines[..., 0]) @ (np.abs(gaps).min(axis=0) / np.abs(gaps))
    # A sample on a true pole has a tiny weight as well, but not a tiny numerator.
    return not (np.abs(lines).max(axis=-1) > 1e-9 * others).all()


def _signed_basis(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The basis, with the sign that makes the denominator a positive multiple of a polynomial."""
    offsets = points[None, :] - nodes[:, None]
    below = offsets < 0
    below[np.abs(offsets).argmin(axis=0), np.arange(len(points))] = False
    return barycentric_basis(points, nodes) * (-1.0) ** below.sum(axis=0)


def _locate(nodes: np.ndarray, lines: Lines, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Each line's pole between two points: halve until the denominator is straight, then cut."""

    def denominator(points: np.ndarray) -> np.ndarray:
        return (lines[..., 0] * _signed_basis(points, nodes).T).sum(axis=1)

    at_low, at_high, inner = denominator(low), denominator(high), low
    for step in range(13):
        share = 0.5 if step < 9 else np.nan_to_num(at_low / (at_low - at_high)).clip(0, 1)
        inner = low + (high - low) * share
        at_inner = denominator(inner)
        is_above = (at_inner > 0) == (at_low > 0)
        low, at_low = np.where(is_above, (inner, at_inner), (low, at_low))
        high, at_high = np.where(is_above, (high, at_high), (inner, at_inner))
    return inner


def _is_shown(
    axis: Axis, nodes: np.ndarray, lines: Lines, poles: np.ndarray, error: float
) -> np.ndarray:
    """Whether the samples on both sides of each pole bear it out."""

    def sums_at(points: np.ndarray) -> np.ndarray:
        return (lines * _signed_basis(points, nodes).T[..., None]).sum(axis=1)

    after = np.clip(np.searchsorted(axis.points, poles), 1, axis.size - 1)
    before_pole, after_pole = axis.points[after - 1], axis.points[after]
    step = 1e-5 * (after_pole - before_pole)
    slope = (sums_at(poles + step) - sums_at(poles - step))[:, :1] / (2 * step[:, None])
    residues = sums_at(poles)[:, 1:] / slope
    # Only what the pole does to the farther sample counts: any model can bend to meet one.
    reach = np.maximum(after_pole - poles, poles - before_pole)
    effect = np.nan_to_num(np.abs(residues).max(axis=1) / reach, nan=np.inf)
    # Towards a pole that dominates, the samples run off in opposite directions on its two sides.
    stencil = axis.points[np.clip(after + np.arange(-2, 2)[:, None], 0, axis.size - 1)]
    seen = np.diff([sums[:, 1:] / sums[:, :1] for sums in map(sums_at, stencil)], axis=0)
    own = np.diff(residues / (stencil - poles)[..., None], axis=0)
    dominates = (np.abs(seen - own).max(axis=2) <= 0.7 * np.abs(own).max(axis=2) + error).all(
        axis=0
    )
    return (effect > _FAINT_POLE * error) | (dominates & (effect > 2 * error))

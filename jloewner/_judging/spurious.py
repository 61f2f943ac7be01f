"""Finding poles between the samples that the samples give no reason for."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact

from .._kernels.basis import barycentric_basis, log_basis_factor
from .._kernels.placement import WORK
from .._models.base import Model
from .._models.trial import Points, bases_at, is_on_host
from .._samples.axes import Axis, spread
from .._samples.base import POOL

# Along each line: the denominator's coefficients, then the numerators'.
Lines = Inexact[np.ndarray, "lines k channels"]

# Lines searched per variable, and poles examined on them.
_LINES = 64
# A true pole moves the samples beside it by this many times the model's error, or dominates them.
_FAINT_POLE = 1e3
# A denominator that takes this many cells to change by e has no pole that the samples barely see.
_FAR_POLE = 4
# Up to this exponent, rounding as a rule grows less than tenfold in an outer cell.
_EDGE_GROWTH = 3


def has_spurious_pole(model: Model, axes: Sequence[Axis], probes: Points, error: float) -> bool:
    """Look along lines in every direction. A model too large for the host goes by its error."""
    if not is_on_host(model):
        return False
    count = min(_LINES, max(4, WORK // (16 * model.size * len(axes))), _LINES * 24 // len(axes) + 8)
    lines = model._lines(bases_at(model, [points[:count] for points in probes]))
    triples = zip(axes, model.nodes, lines, strict=True)
    return any(has_spurious_pole_along(a, np.asarray(x), each, error) for a, x, each in triples)


def may_stray(count: int, axis: Axis) -> bool:
    """Whether a cell is wide enough to hide the faults of a model with this many nodes."""
    # Errors in an outer cell grow exponentially with count^2 times its share of the axis.
    steps = np.abs(axis.points[1:] - axis.points[:-1])
    shares = steps / steps.sum()
    # An inner cell, as between two bands, is like an outer one of twice its share, squared.
    inner = shares[~axis.mirrored[1:] & ~axis.mirrored[:-1]].max(initial=0)
    return count**2 * max(1 / axis.size, *shares[:1], *shares[-1:], (2 * inner) ** 2) > _EDGE_GROWTH


def is_oversampled(model: Model, axis: Axis) -> bool:
    """Whether one variable's model has few nodes and no pole near, so that no sample matters."""
    count = len(nodes := np.asarray(model.nodes[0]))
    if 3 * count > axis.size or may_stray(count, axis):
        return False
    sums = np.asarray(model.to_dense().weights) @ barycentric_basis(axis.points, nodes)
    sizes = np.log(np.abs(sums)) + log_basis_factor(axis.points, nodes)
    return bool(np.abs(np.diff(sizes)).max() < 1 / _FAR_POLE)


def has_spurious_pole_along(axis: Axis, nodes: np.ndarray, lines: Lines, error: float) -> bool:
    """Whether 1-D models along `axis`, which match the samples to `error`, hide a pole."""
    if len(nodes) == 1:
        return not np.isfinite(lines[..., 1:] / lines[..., :1]).all()
    if _has_detached_node(nodes, lines):
        return True
    if np.iscomplexobj(lines):
        # A complex denominator almost never vanishes on a line. A near miss shows in the doubt.
        return False
    order = nodes.argsort()
    nodes, lines = nodes[order], lines[:, order]
    probes = np.interp(spread(4 * axis.size - 3, POOL) / 4, np.arange(axis.size), axis.points)
    signs = lines[..., 0] @ _signed_basis(probes, nodes) > 0
    if len(changes := np.flatnonzero(signs[:, 1:] != signs[:, :-1])) == 0:
        return False
    line, interval = np.divmod(changes[spread(len(changes), _LINES)], len(probes) - 1)
    poles = _locate(nodes, lines[line], probes[interval], probes[interval + 1])
    # Where a true pole's curve meets a zero's, its residue is small too: a few may be faint.
    return bool(np.mean(~_is_shown(axis, nodes, lines[line], poles, error)) > 0.25)


def _has_detached_node(nodes: np.ndarray, lines: Lines) -> bool:
    """A weight of about zero: the model meets the sample at the node itself, and nowhere near."""
    gaps = nodes[:, None] - nodes[None, :]
    np.fill_diagonal(gaps, np.inf)
    others = np.abs(lines[..., 0]) @ (np.abs(gaps).min(axis=0) / np.abs(gaps))
    # A sample on a true pole has a tiny weight as well, but not a tiny numerator.
    is_faint = ~(np.abs(lines[..., 0]) > (least := 1e-9 * others))
    return not (np.abs(lines[is_faint]).max(axis=-1) > least[is_faint]).all()


def _signed_basis(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The basis of sorted nodes, signed so that the denominator is like its polynomial."""
    offsets = points - nodes[:, None]
    # A point on a node counts as just above it.
    offsets[offsets == 0] = np.finfo(float).tiny ** 0.5 * (nodes[-1] - nodes[0])
    signs = 1 - 2 * (nodes.searchsorted(points, "right") % 2)
    return np.abs(offsets).min(axis=0) * signs / offsets


def _locate(nodes: np.ndarray, lines: Lines, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Each line's pole between two points: halve until the denominator is straight, then cut."""
    weights = lines[..., 0].T

    def with_denominator(points: np.ndarray) -> np.ndarray:
        return np.array([points, (weights * _signed_basis(points, nodes)).sum(axis=0)])

    below, above = inner = with_denominator(low), with_denominator(high)
    for step in range(10):
        share = 0.5 if step < 6 else np.fmin(np.abs(below[1] / (below[1] - above[1])), 1)
        inner = with_denominator(below[0] + (above[0] - below[0]) * share)
        is_above = (inner[1] > 0) == (below[1] > 0)
        below, above = np.where(is_above, inner, below), np.where(is_above, above, inner)
    return inner[0]


def _is_shown(
    axis: Axis, nodes: np.ndarray, lines: Lines, poles: np.ndarray, error: float
) -> np.ndarray:
    """Whether the samples on both sides of each pole bear it out."""
    after = np.searchsorted(axis.points, poles).clip(1, axis.size - 1)
    stencil = axis.points[(after + np.arange(-2, 2)[:, None]).clip(0, axis.size - 1)]
    step = 1e-5 * (stencil[2] - stencil[1])
    points = np.vstack([poles - step, poles, poles + step, stencil])
    basis = _signed_basis(points.ravel(), nodes).reshape(-1, *points.shape)
    before, at, beyond, *around = (basis.T @ lines).swapaxes(0, 1)
    slopes = (beyond - before) / (2 * step[:, None])
    # Newton's step makes up for a pole that is not quite found.
    residues = (at[:, 1:] - slopes[:, 1:] * at[:, :1] / slopes[:, :1]) / slopes[:, :1]
    # Only what the pole does to the farther sample counts: any model can bend to meet one.
    reach = np.maximum(stencil[2] - poles, poles - stencil[1])
    effect = np.nan_to_num(np.abs(residues).max(axis=1) / reach, nan=np.inf)
    # Towards a pole that dominates, the samples run off in opposite directions on its two sides.
    seen = np.diff([sums[:, 1:] / sums[:, :1] for sums in around], axis=0)
    own = np.diff(residues / (stencil - poles)[..., None], axis=0)
    dominates = (np.abs(seen - own).max(axis=2) <= 0.7 * np.abs(own).max(axis=2) + error).all(
        axis=0
    )
    return (effect > _FAINT_POLE * error) | (dominates & (effect > 2 * error))

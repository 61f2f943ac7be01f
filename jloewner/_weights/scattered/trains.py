"""From expansions in orthonormal functions to small barycentric models."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._kernels.train import Core, expand_train
from ..._models import trial
from ..._models.base import Model
from .bases import Basis
from .design import Design, Validation, squares
from .products import Fit, Products, as_train, summed, train_at, truncated

# An independent error of this share of a fit's own adds 4% to it.
_HARMLESS = 0.3
# Each cuts five times finer.
_TRIES = 4


def compressed(
    designs: Sequence[Design], fits: Sequence[Fit], bases: Sequence[Basis], coarse: Sequence[float]
) -> Iterator[tuple[list[Core], Validation]]:
    """One train for fits of separate outputs, with its unweighted errors.

    It comes cut to each RMS error in `coarse`, and last to one that costs the fits nothing.
    """
    checked = designs[0].part(slice(designs[0].checked))
    plain = checked.but(weights=np.ones(checked.count))
    tables = np.concatenate([plain.tables(bases), plain.probe_tables(bases)], axis=2)
    shape = (checked.count, checked.values.shape[1])
    weights = np.column_stack(
        [np.broadcast_to(d.weights[: shape[0], None], shape) for d in designs]
    )
    residuals = np.column_stack([fit.validation.residuals for fit in fits]) / weights
    doubt = np.column_stack([fit.validation.doubt for fit in fits])
    factors, coefficients = _side_by_side([fit.terms for fit in fits])
    whole = Products(factors, coefficients).at(tables)

    def cut(tols: np.ndarray) -> tuple[list[Core], Validation]:
        cores = truncated(as_train(Products(factors, coefficients / tols), 1), 1)
        cores[-1] = cores[-1] * tols
        at_rows, at_probes = np.split(whole - train_at(cores, tables), [checked.count])
        return cores, Validation(residuals + at_rows, np.hypot(doubt, np.abs(at_probes)))

    # Under noise the doubt is the error of the fit itself, far below the residuals.
    tols = np.maximum(
        _HARMLESS * np.minimum(_rms(residuals), np.median(doubt, axis=0)), checked.floor
    )
    for tol in coarse:
        if (allowed := tol / weights.max(axis=0)).max() > 2 * tols.min():
            yield cut(np.maximum(tols, allowed))
    cores, validation = cut(tols)
    # The cut is even over the box, but rows may crowd where its error is large, or weigh more.
    limit = 1.5 * _HARMLESS * _rms(residuals * weights) + 10 * checked.floor
    for _ in range(_TRIES):
        if not (is_harmed := _rms((validation.residuals - residuals) * weights) > limit).any():
            break
        cores, validation = cut(tols := np.where(is_harmed, tols / 5, tols))
    yield cores, validation


def _rms(array: np.ndarray) -> np.ndarray:
    return np.sqrt(squares(array).mean(axis=0))


def _side_by_side(parts: Sequence[Products]) -> Products:
    ends = np.cumsum([0] + [part.coefficients.shape[1] for part in parts])
    return summed([
        Products(factors, np.pad(coefficients, [(0, 0), (start, ends[-1] - stop)]))
        for (factors, coefficients), start, stop in zip(parts, ends, ends[1:], strict=False)
    ])  # fmt: skip


def barycentric(
    above: Sequence[Core], below: Sequence[Core] | None, bases: Sequence[Basis], conjugate: bool
) -> Model:
    """The ratio of two expansions, or one alone, in whichever form stores less."""
    below = below or [np.ones((1, 1, 1))] * len(bases)
    nodes, numerator, denominator = [], [], []
    for basis, upper, lower in zip(bases, above, below, strict=True):
        basis = basis.first(max(upper.shape[1], lower.shape[1]), conjugate and not nodes)
        nodes.append(basis.nodes)
        change = basis.table * basis.weights[:, None]
        upper, lower = (change[:, : core.shape[1]] @ core for core in (upper, lower))
        numerator.append(upper / np.abs(lower).max())
        denominator.append(lower / np.abs(lower).max())
    dense_size = math.prod(map(len, nodes)) * (numerator[-1].shape[2] + 1)
    if len(nodes) > 2 and dense_size > sum(core.size for core in (*numerator, *denominator)):
        return trial.train(nodes, denominator, numerator)
    weights = expand_train(denominator)
    return trial.dense(nodes, weights[..., 0], expand_train(numerator) / weights)

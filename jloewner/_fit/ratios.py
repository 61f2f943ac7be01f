"""Scattered or noisy samples of few variables: the degrees of a rational least-squares fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._kernels.arrays import or_one, rms, spread
from .._kernels.basis import barycentric_basis, node_polynomial, paired
from .._kernels.linalg import spanning_rows, thin_qr
from .._kernels.placement import CHUNK_NUMBERS
from .._models import trial
from .._models.base import Model
from .._models.trial import Points, values_at
from .._solvers.rational import MOST_OUTPUTS, Ratio, rational_step
from .estimate import cross_validated, poles_among
from .rows import CHECKED, Table, submit_validated
from .search import Candidate, Search


class Fit(NamedTuple):
    """`score` is the leave-one-out error, and `below` the logarithm of the denominator at the rows."""

    model: Model
    ratio: Ratio
    score: float
    below: Inexact[np.ndarray, " m"]


def rational(search: Search, table: Table, most: int) -> None:
    """Degrees grow where they help, up to `most` weights, and then fall while that costs nothing."""
    part, options = table.part(slice(4 * CHECKED)), search.options
    limits = [min(options.most_nodes(at), len(np.unique(x))) for at, x in enumerate(part.points)]
    most = min(most, int(3 / 4 * len(part.values) / (1 + 1 / part.values.shape[1])))
    fitter = _Fitter(part, options.conjugate, max(table.floor, (options.tol or 0) / 30))
    fits = sorted(fitter.grown(limits, most), key=lambda fit: fit.score)
    # The best may lose its poles with its surplus degrees, or they may be the function's own.
    best = [fitter.pruned(fits[0])]
    if fitter.has_pole(best[0]) and best[0].score > table.floor:
        best += [fitter.pruned(fit) for fit in fits if not fitter.has_pole(fit)][:1]
    for fit in best:
        count = CHUNK_NUMBERS // fit.model.weights.size // min(table.values.shape[1], MOST_OUTPUTS)  # pyright: ignore
        _submit(search, table.part(slice(max(4 * CHECKED, count))), fit)


class _Fitter(NamedTuple):
    table: Table
    conjugate: bool
    target: float

    def refit(self, fit: Fit | None, counts: Sequence[int], steps: int) -> Fit:
        """With other degrees, from the denominator of `fit`. The nodes follow the denominator."""
        points, below = self.table.points, fit.below if fit else np.zeros(len(self.table.values))
        for some in (1, steps - 1)[:steps]:
            nodes = [
                x[np.argsort(np.abs(x - span.start))]
                for x, span in zip(points, self.table.spans, strict=True)
            ]
            nodes = [x[np.sort(np.unique(x, return_index=True)[1])] for x in nodes]
            nodes = [x[spread(len(x), count)] for x, count in zip(nodes, counts, strict=True)]
            sizes = np.real(below - sum(map(node_polynomial, points, nodes)))
            moved = [
                _spanning(x, axis, np.exp(sizes.min() - sizes))
                for x, axis in zip(points, nodes, strict=True)
            ]
            if self.conjugate:
                moved[0] = paired(moved[0])
            nodes = [
                new if len(np.unique(new)) == len(old) else old
                for new, old in zip(moved, nodes, strict=True)
            ]
            below = (fit := _iterated(self.table, nodes, below, some)).below
        assert fit
        return fit

    def has_pole(self, fit: Fit) -> bool:
        return len(poles_among(fit.model, self.table.probes)[0]) > 0

    def grown(self, limits: Sequence[int], most: int) -> list[Fit]:
        fits, stalls = [self.refit(None, [1] * len(limits), 1)], 0
        while self.target < (fit := fits[-1]).score < np.inf and stalls < 2:
            counts, trials = np.add(fit.model.degrees, 1), []
            # One more node may do nothing for a symmetric function.
            larger = counts + np.where(
                (counts == 1) & (len(counts) > 3), 1, np.maximum(2, counts // 3)
            )
            larger = np.min([larger, limits, most * counts // counts.prod()], axis=0)
            for at in np.flatnonzero(larger > counts):
                other, growth = (
                    self.refit(fit, np.where(np.arange(len(counts)) == at, larger, counts), 1),
                    larger[at] / counts[at],
                )
                # Without a fall in the misfit, the variable of the lowest degree wins.
                trials.append(
                    (
                        np.fmax(0, np.log(fit.ratio.misfit / other.ratio.misfit))
                        / np.log(growth) ** 0.5
                        + growth / 10,
                        other,
                    )
                )
            if not trials:
                break
            fit = max(trials, key=lambda each: each[0])[1]
            fit = self.refit(fit, counts := np.add(fit.model.degrees, 1), 4)
            is_stalled = all(
                fit.score > 0.8 * f.score for f in [min(fits, key=lambda f: f.score)]
            ) and 2 * fit.ratio.misfit > min(f.ratio.misfit for f in fits)
            # The error may stand still until every degree is reached. Small fits are cheap.
            stalls = stalls + (counts.prod() > min(64, most / 4)) if is_stalled else 0
            fits.append(fit)
        return fits

    def pruned(self, fit: Fit) -> Fit:
        degrees = np.array(fit.model.degrees)
        is_open, least, (count, outputs) = degrees > 0, fit.score, self.table.values.shape
        while is_open.any():
            counts = np.add(fit.model.degrees, 1)
            counts[at := (counts * is_open).argmax()] -= 1
            # The denominator to start from may hold a factor that is to go: then start afresh.
            for start in (fit, None):
                other, sizes = (
                    self.refit(start, counts, 4),
                    np.array([1, 1 + 1 / counts[at]]) * counts.prod() * (1 + 1 / outputs),
                )
                # An F test: the residuals may grow by three times what noise alone would add.
                growth = (rms(other.ratio.residuals) / rms(fit.ratio.residuals)) ** 2
                is_as_good = (
                    growth < 1 + 3 * np.ptp(sizes) / (count - sizes[1]) and other.score < 2 * least
                )
                # Near rounding level, scores differ by chance.
                slack = 4 if least < 100 * self.table.floor or self.has_pole(fit) else 1
                if is_kept := is_as_good or other.score <= max(self.target, slack * least):
                    break
            if is_kept := is_kept and (self.has_pole(fit) or not self.has_pole(other)):
                fit, least = other, min(least, other.score)
            is_open[at] = is_kept and counts[at] > 1
        return fit


def _spanning(points: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As many nodes, at the rows that best determine a sum with these weights."""
    orthonormal = thin_qr((barycentric_basis(points, nodes) * weights).T)[0]
    return points[spanning_rows(orthonormal, len(nodes))]


def _iterated(
    table: Table,
    nodes: Points,
    below: np.ndarray,
    steps: int,
    kept: np.ndarray | int = 1,
    is_newton: bool = False,
) -> Fit:
    """The best of some steps, from a denominator with this logarithm at the rows."""
    terms, shape = np.ones((1, len(below))), tuple(map(len, nodes))
    for x, axis in zip(table.points, nodes, strict=True):
        terms = (terms[:, None] * barycentric_basis(x, axis)).reshape(-1, len(x))
    divisor, weights = sum(map(node_polynomial, table.points, nodes)), table.row_weights() * kept
    previous = np.exp(below - divisor - np.real(below - divisor).max())
    previous = previous if np.iscomplexobj(terms + table.values[0, 0]) else previous.real
    misses, found = 0 * table.values, []
    for _ in range(steps):
        previous = np.fmax(np.abs(previous), np.abs(previous).max() * np.finfo(float).eps) * or_one(
            np.sign(previous)
        )
        ratio = rational_step(
            terms, np.ones(len(terms), bool), table.values, weights, previous, misses
        )
        found.append((score := rms(ratio.residuals * (weights / ratio.freedom)[:, None]), ratio))
        if not table.floor / 8 < score < np.inf:
            break
        previous, misses = ratio.at_rows, ratio.residuals * is_newton
    score, ratio = min(found, key=lambda each: each[0])
    below = np.log(ratio.at_rows + 0j) + divisor if score < np.inf else below
    values = (ratio.numerator / or_one(ratio.denominator)[:, None]).reshape(*shape, -1)
    misfit = ratio.misfit / max(0.1, 1 - 2 * len(terms) / len(below))
    return Fit(
        trial.dense(nodes, ratio.denominator.reshape(shape), values),
        ratio._replace(misfit=misfit),
        score,
        below,
    )


def _submit(search: Search, table: Table, fit: Fit) -> None:
    nodes = fit.model.nodes
    below = np.log(fit.model._fraction(trial.bases_at(fit.model, table.points))[1][0] + 0j)
    below = np.nan_to_num(below + sum(map(node_polynomial, table.points, nodes)))
    if fit.score > 8 * table.floor:
        polished = _iterated(table, nodes, below, 5, is_newton=True)
        fit, below = (polished, polished.below) if polished.score < 2 * fit.score else (fit, below)
    probes = list(map(np.append, table.probes, poles_among(fit.model, table.probes)))
    folds, rows = table.folds(8), np.arange(len(table.values))
    refits = (
        values_at(
            _iterated(table, nodes, below, 2, ~np.isin(rows, fold)).model,
            list(map(np.append, table.part(fold).points, probes)),
        )
        for fold in folds
    )
    validation = cross_validated(refits, folds, table.values, values_at(fit.model, probes))
    submit_validated(
        search, table._replace(probes=probes), Candidate(fit.model, "rational", "full"), validation
    )

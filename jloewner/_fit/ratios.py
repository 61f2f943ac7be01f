"""Scattered or noisy samples of few variables: the degrees of a rational least-squares fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._kernels.arrays import epsilon_of, or_one, rms, spread
from .._kernels.basis import barycentric_basis, node_polynomial, paired
from .._kernels.contraction import pointwise_kronecker
from .._kernels.linalg import spanning_rows, thin_qr
from .._kernels.placement import CHUNK_NUMBERS
from .._models import trial
from .._models.trial import Columns, values_at
from .._solvers.bases import Span
from .._solvers.rational import MOST_OUTPUTS, Ratio, rational_step
from .estimate import cross_validated, poles_among, with_poles_among
from .rows import CHECKED, Table, submit_validated
from .search import Candidate, Search


class Fit(NamedTuple):
    """`score` is the leave-one-out error, and `below` the denominator's logarithm at the rows."""

    model: Any
    ratio: Ratio
    score: float
    below: Inexact[np.ndarray, " m"]

    @property
    def counts(self) -> np.ndarray:
        return np.add(self.model.degrees, 1)


def rational(search: Search, table: Table, most: int) -> None:
    """Degrees grow where they help, up to `most` weights, then fall while that costs nothing."""
    part, options, outputs = table.part(slice(4 * CHECKED)), search.options, table.values.shape[1]
    limits = [min(options.most_nodes(at), len(np.unique(x))) for at, x in enumerate(part.points)]
    most = min(most, int(3 / 4 * len(part.values) / (1 + 1 / outputs)))
    fitter = _Fitter(part, options.conjugate, max(table.floor, (options.tol or 0) / 30))
    fits = sorted(fitter.grown(limits, most), key=lambda fit: fit.score)
    # The best may lose its poles with its surplus degrees, or they may be the function's own.
    best = [fitter.pruned(fits[0])]
    if fitter.has_pole(best[0]) and best[0].score > table.floor:
        sound = next((fit for fit in fits if not fitter.has_pole(fit)), None)
        best += [fitter.pruned(sound)] if sound else []
    for fit in best:
        count = CHUNK_NUMBERS // fit.counts.prod() // min(outputs, MOST_OUTPUTS)
        _submit(search, table.part(slice(max(4 * CHECKED, count))), fit)


class _Fitter(NamedTuple):
    table: Table
    conjugate: bool
    target: float

    def refit(self, fit: Fit | None, counts: np.ndarray, steps: int) -> Fit:
        """With other degrees, from the denominator of `fit`. The nodes follow the denominator."""
        points, below = self.table.points, fit.below if fit else np.zeros(len(self.table.values))
        even = list(map(_even_nodes, points, self.table.spans, counts))
        sizes = np.real(sum(map(node_polynomial, points, even)) - below)
        nodes, weights = [], np.exp(sizes - sizes.max())
        for x, own in zip(points, even, strict=True):
            moved = x[spanning_rows(thin_qr((barycentric_basis(x, own) * weights).T)[0], len(own))]
            moved = paired(moved) if self.conjugate and not nodes else moved
            nodes.append(moved if len(np.unique(moved)) == len(own) else own)
        return _iterated(self.table, nodes, below, steps)

    def has_pole(self, fit: Fit) -> bool:
        return len(poles_among(fit.model, self.table.probes)[0]) > 0

    def grown(self, limits: Sequence[int], most: int) -> list[Fit]:
        fits, stalls = [self.refit(None, np.ones(len(limits), int), 1)], 0
        while self.target < (fit := fits[-1]).score < np.inf and stalls < 2:
            # One more node may do nothing for a symmetric function.
            counts, own = fit.counts, np.eye(len(limits), dtype=bool)
            steps = np.where((counts == 1) & (len(counts) > 3), 1, np.maximum(2, counts // 3))
            larger = np.min([counts + steps, most * counts // counts.prod(), np.array(limits)], 0)
            trials = [self.refit(fit, c, 1) for c in np.where(own, larger, counts)[larger > counts]]
            if not trials:
                break
            growths = (larger / counts)[larger > counts]
            falls = np.fmax(0, np.log([fit.ratio.misfit / each.ratio.misfit for each in trials]))
            # Without a fall in the misfit, the variable of the lowest degree wins.
            fit = trials[np.argmax(falls / np.log(growths) ** 0.5 + growths / 10)]
            fit = self.refit(fit, fit.counts, 4)
            is_stalled = 4 * fit.score > 3 * min(each.score for each in fits)
            is_stalled &= 2 * fit.ratio.misfit > min(each.ratio.misfit for each in fits)
            # The error may stand still until every degree is reached. Small fits are cheap.
            stalls = stalls + (fit.counts.prod() > min(64, most / 2)) if is_stalled else 0
            fits.append(fit)
        return fits

    def pruned(self, fit: Fit) -> Fit:
        is_open, least, (count, outputs) = fit.counts > 1, fit.score, self.table.values.shape
        while is_open.any():
            counts, unknowns = fit.counts, fit.counts.prod() * (1 + 1 / outputs)
            counts[at := (counts * is_open).argmax()] -= 1
            # An F test: the residuals may grow by three times what noise alone would add.
            growth = 1 + 3 * unknowns / (counts[at] + 1) / (count - unknowns)
            limit, has_pole = rms(fit.ratio.residuals) * growth**0.5, self.has_pole(fit)
            # Near rounding level, scores differ by chance.
            slack, is_open[at] = 4 if least < 100 * self.table.floor or has_pole else 1, False
            # The denominator to start from may hold a factor that is to go: then start afresh.
            for other in (self.refit(self.refit(f, counts, 1), counts, 3) for f in (fit, None)):
                is_as_good = rms(other.ratio.residuals) < limit and other.score < 2 * least
                is_as_good |= other.score <= max(self.target, slack * least)
                if is_as_good and (has_pole or not self.has_pole(other)):
                    fit, least, is_open[at] = other, min(least, other.score), counts[at] > 1
                    break
        return fit


def _even_nodes(points: np.ndarray, span: Span, count: int) -> np.ndarray:
    levels = np.unique(points)
    return levels[np.argsort(np.abs(levels - span.start))[spread(len(levels), count)]]


def _iterated(
    table: Table, nodes: Columns, below: np.ndarray, steps: int, kept: Any = 1, newton: bool = False
) -> Fit:
    """The best of some steps, from a denominator with this logarithm at the rows."""
    terms = pointwise_kronecker(list(map(barycentric_basis, table.points, nodes)))
    divisor, weights = sum(map(node_polynomial, table.points, nodes)), table.row_weights * kept
    last = np.exp(below - divisor - np.real(below - divisor).max())
    last = last if np.iscomplexobj(terms[0, 0] * table.values[0, 0]) else last.real
    misses, found, is_used = 0 * table.values, [], np.ones(len(terms), bool)
    for _ in range(steps):
        last = np.fmax(abs(last), abs(last).max() * epsilon_of(last)) * or_one(np.sign(last))
        ratio = rational_step(terms, is_used, table.values, weights, last, misses)
        found.append((score := rms(ratio.residuals * (weights / ratio.freedom)[:, None]), ratio))
        if not table.floor / 8 < score < np.inf:
            break
        last, misses = ratio.at_rows, ratio.residuals * newton
    (score, ratio), shape = min(found, key=lambda each: each[0]), tuple(map(len, nodes))
    values = (ratio.numerator / or_one(ratio.denominator)[:, None]).reshape(*shape, -1)
    ratio = ratio._replace(misfit=ratio.misfit / max(0.1, 1 - 2 * len(terms) / len(below)))
    below = np.log(or_one(ratio.at_rows) + 0j) + divisor if score < np.inf else below
    return Fit(trial.dense(nodes, ratio.denominator.reshape(shape), values), ratio, score, below)


def _submit(search: Search, table: Table, fit: Fit) -> None:
    nodes, sums = fit.model.nodes, fit.model._fraction(trial.bases_at(fit.model, table.points))[1]
    below = np.log(or_one(sums[0]) + 0j) + sum(map(node_polynomial, table.points, nodes))
    if not np.isfinite(below).all():
        return
    fit, rows = fit._replace(below=below), np.arange(len(below))
    if fit.score > 8 * table.floor:
        polished = _iterated(table, nodes, below, 4, newton=True)
        fit = polished if polished.score < 2 * fit.score else fit
    table = table._replace(probes=with_poles_among(fit.model, table.probes))

    def refit(fold: np.ndarray) -> list[np.ndarray]:
        other = _iterated(table, nodes, fit.below, 2, ~np.isin(rows, fold)).model
        return [values_at(other, points) for points in (table.part(fold).points, table.probes)]

    own = values_at(fit.model, table.probes)
    validation = cross_validated(map(refit, table.folds(8)), table.values, own)
    submit_validated(search, table, Candidate(fit.model, "rational", "full"), validation)

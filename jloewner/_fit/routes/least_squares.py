"""A dense rational model by least squares, for scattered or noisy samples of few variables.

Degrees grow where they help, then fall while that costs nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from ..._data.samples.base import Samples
from ..._data.samples.grid import Grid
from ..._data.samples.rows import Rows
from ..._kernels.arrays import or_one, rms, spread
from ..._kernels.basis import barycentric_basis, node_product, paired
from ..._kernels.contraction import pointwise_kronecker
from ..._kernels.linalg import spanning_rows, thin_qr
from ..._kernels.placement import CHUNK_NUMBERS
from ..._models import trial
from ..._models.trial import Columns, values_at
from ..._solvers.bases import Span
from ..._solvers.rational import MOST_OUTPUTS, Ratio, rational_fit
from ..estimate import cross_validated, poles_among, with_poles_among
from ..goal import Goal, Proposals
from ..parts.coupled import weights_needed
from ..parts.table import Table, compressed, make_table
from ..parts.validation import validated

# The rows that degrees are chosen on.
_MOST_ROWS = 2048
# On a grid, the limit on the weights lies in this range.
_WEIGHTS_ON_A_GRID = (64, 128)
# A fit of no more weights is cheap, so a stall does not end the growth there.
_FEW_WEIGHTS = 64
_MOST_STALLS = 2
_FOLDS = 8


class _RatioFit(NamedTuple):
    """`score` is the leave-one-out error, and `below` the denominator's logarithm at the rows."""

    model: Any
    ratio: Ratio
    score: float
    below: Inexact[np.ndarray, " m"]

    @property
    def counts(self) -> np.ndarray:
        return np.add(self.model.degrees, 1)


def least_squares(samples: Samples, goal: Goal, most_weights: int) -> Proposals[None]:
    options = goal.options
    table = make_table(samples, goal)
    if isinstance(samples, Rows):
        table = compressed(table, goal)
    outputs = table.values.shape[1]
    part = table.part(slice(_MOST_ROWS))
    limits = [min(options.most_nodes(at), len(np.unique(x))) for at, x in enumerate(part.points)]
    # A quarter of the equations are left over to check the fit.
    most = min(most_weights, int(3 / 4 * len(part.values) / (1 + 1 / outputs)))
    fitter = _Fitter(part, options.conjugate, target=max(table.floor, (options.tol or 0) / 30))
    for fit in fitter.best(np.array(limits), most):
        count = CHUNK_NUMBERS // fit.counts.prod() // min(outputs, MOST_OUTPUTS)
        count = max(count, _MOST_ROWS, table.least_fitted)
        goal = yield from _finished(samples, goal, table.part(slice(count)), fit)


def least_squares_on_grid(grid: Grid, goal: Goal) -> Proposals[None]:
    """With room for twice the weights that the fibres' ranks ask for."""
    most = int(np.clip(2 * weights_needed(goal), *_WEIGHTS_ON_A_GRID))
    yield from least_squares(grid, goal, most)


class _Fitter(NamedTuple):
    table: Table
    conjugate: bool
    target: float

    def best(self, limits: np.ndarray, most: int) -> list[_RatioFit]:
        """The best fit; and if that keeps a pole, which may be false, the best without one."""
        fits = sorted(self._grown(limits, most), key=lambda fit: fit.score)
        best = self._pruned(fits[0])
        if not (self._has_pole(best) and best.score > self.table.floor):
            return [best]
        sound = next((fit for fit in fits if not self._has_pole(fit)), None)
        return [best, self._pruned(sound)] if sound else [best]

    def _has_pole(self, fit: _RatioFit) -> bool:
        return len(poles_among(fit.model, self.table.probes)[0]) > 0

    def _refit(self, fit: _RatioFit | None, counts: np.ndarray, steps: int) -> _RatioFit:
        """With other degrees, from the denominator of `fit`. The nodes follow the denominator."""
        points = self.table.points
        below = fit.below if fit else np.zeros(len(self.table.values))
        even = list(map(_even_nodes, points, self.table.spans, counts))
        sizes = np.real(node_product(points, even) - below)
        weights = np.exp(sizes - sizes.max())
        nodes = []
        for at, (x, own) in enumerate(zip(points, even, strict=True)):
            basis, _ = thin_qr((barycentric_basis(x, own) * weights).T)
            moved = x[spanning_rows(basis, len(own))]
            if self.conjugate and at == 0:
                moved = paired(moved)
            nodes.append(moved if len(np.unique(moved)) == len(own) else own)
        return _iterated(self.table, nodes, below, steps)

    def _grown(self, limits: np.ndarray, most: int) -> list[_RatioFit]:
        fits = [self._refit(None, np.ones(len(limits), int), 1)]
        stalls = 0
        while self.target < fits[-1].score < np.inf and stalls < _MOST_STALLS:
            fit = self._larger(fits[-1], limits, most)
            if not fit:
                break
            is_no_better = 4 * fit.score > 3 * min(each.score for each in fits)
            is_no_closer = 2 * fit.ratio.misfit > min(each.ratio.misfit for each in fits)
            if not (is_no_better and is_no_closer):
                stalls = 0
            elif fit.counts.prod() > min(_FEW_WEIGHTS, most / 2):
                # The error may stand still until every degree is reached.
                stalls += 1
            fits.append(fit)
        return fits

    def _larger(self, fit: _RatioFit, limits: np.ndarray, most: int) -> _RatioFit | None:
        """With more nodes in the variable that gains most by them; None if there is no room."""
        counts = fit.counts
        # One more node may do nothing for a symmetric function.
        steps = np.maximum(2, counts // 3)
        if len(counts) > 3:
            steps[counts == 1] = 1
        larger = np.min([counts + steps, most * counts // counts.prod(), limits], axis=0)
        can_grow = larger > counts
        if not can_grow.any():
            return None
        one_at_a_time = np.where(np.eye(len(counts), dtype=bool), larger, counts)[can_grow]
        trials = [self._refit(fit, each, 1) for each in one_at_a_time]
        growths = (larger / counts)[can_grow]
        falls = np.fmax(0, np.log([fit.ratio.misfit / each.ratio.misfit for each in trials]))
        # Without a fall in the misfit, the variable of the lowest degree wins.
        best = trials[np.argmax(falls / np.log(growths) ** 0.5 + growths / 10)]
        return self._refit(best, best.counts, 4)

    def _pruned(self, fit: _RatioFit) -> _RatioFit:
        """One node at a time, from the variable that has the most and may still lose one."""
        is_open = fit.counts > 1
        least = fit.score
        while is_open.any():
            at = int(np.where(is_open, fit.counts, 0).argmax())
            smaller = self._smaller(fit, at, least)
            if smaller:
                fit = smaller
                least = min(least, fit.score)
            is_open[at] = smaller is not None and fit.counts[at] > 1
        return fit

    def _smaller(self, fit: _RatioFit, at: int, least: float) -> _RatioFit | None:
        """Without one of this variable's nodes, if that is as good and brings no pole."""
        count, outputs = self.table.values.shape
        counts = fit.counts
        unknowns = counts.prod() * (1 + 1 / outputs)
        # An F test: the residuals may grow by three times what noise alone would add.
        growth = 1 + 3 * unknowns / counts[at] / (count - unknowns)
        limit = rms(fit.ratio.residuals) * growth**0.5
        has_pole = self._has_pole(fit)
        # Near rounding level, scores differ by chance.
        slack = 4 if least < 100 * self.table.floor or has_pole else 1
        counts[at] -= 1
        # The denominator to start from may hold a factor that is to go: then start afresh.
        for start in (fit, None):
            other = self._refit(self._refit(start, counts, 1), counts, 3)
            passes_test = rms(other.ratio.residuals) < limit and other.score < 2 * least
            is_as_good = passes_test or other.score <= max(self.target, slack * least)
            if is_as_good and (has_pole or not self._has_pole(other)):
                return other
        return None


def _even_nodes(points: np.ndarray, span: Span, count: int) -> np.ndarray:
    levels = np.unique(points)
    return levels[np.argsort(np.abs(levels - span.start))[spread(len(levels), count)]]


def _iterated(
    table: Table,
    nodes: Columns,
    below: np.ndarray,
    steps: int,
    *,
    kept: np.ndarray | None = None,
    newton_steps: int = 0,
) -> _RatioFit:
    """The best of some steps, from a denominator with this logarithm at the rows."""
    terms = pointwise_kronecker(list(map(barycentric_basis, table.points, nodes)))
    divisor = node_product(table.points, nodes)
    weights = table.row_weights if kept is None else np.where(kept, table.row_weights, 0)
    last = np.exp(below - divisor - np.real(below - divisor).max())
    if not (np.iscomplexobj(terms) or np.iscomplexobj(table.values)):
        last = last.real
    is_used = np.ones(len(terms), bool)
    ratio = rational_fit(
        terms,
        is_used,
        table.values,
        weights,
        start=last,
        steps=steps,
        newton_steps=newton_steps,
        floor=table.floor / 8,
    )
    score = float(ratio.score)
    shape = tuple(map(len, nodes))
    values = (ratio.numerator / or_one(ratio.denominator)[:, None]).reshape(*shape, -1)
    model = trial.dense(nodes, ratio.denominator.reshape(shape), values)
    spare = max(0.1, 1 - 2 * len(terms) / len(below))
    if score < np.inf:
        below = np.log(or_one(ratio.at_rows) + 0j) + divisor
    return _RatioFit(model, ratio._replace(misfit=ratio.misfit / spare), score, below)


def _finished(samples: Samples, goal: Goal, table: Table, fit: _RatioFit) -> Proposals[Goal]:
    """Polished by Newton's steps on these rows, which may be more, and cross-validated."""
    nodes = fit.model.nodes
    _, sums = fit.model._fraction(trial.bases_at(fit.model, table.points))
    below = np.log(or_one(sums[0]) + 0j) + node_product(table.points, nodes)
    if not np.isfinite(below).all():
        return goal
    fit = fit._replace(below=below)
    if fit.score > 8 * table.floor:
        polished = _iterated(table, nodes, below, 1, newton_steps=3)
        if polished.score < 2 * fit.score:
            fit = polished
    table = table._replace(probes=with_poles_among(fit.model, table.probes))

    def refit(fold: np.ndarray) -> list[np.ndarray]:
        kept = ~np.isin(np.arange(len(below)), fold)
        other = _iterated(table, nodes, fit.below, 2, kept=kept).model
        return [values_at(other, table.part(fold).points), values_at(other, table.probes)]

    own = values_at(fit.model, table.probes)
    validation = cross_validated(map(refit, table.folds(_FOLDS)), table.values, own)
    goal = yield from validated(
        samples, goal, table, validation, fit.model, algorithm="rational", weights="full"
    )
    return goal

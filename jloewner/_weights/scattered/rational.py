"""A dense rational fit of few variables: its degrees grow where they help, then are pruned."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..._kernels.placement import CHUNK_NUMBERS
from .design import Design, Validation, squares
from .nodes import log_divisor, relocated, resized
from .reweighting import Ratio, reweighted
from .zeros import has_unfounded_pole, is_the_function

# Several rows for each of the most weights. More would only slow the search for degrees.
_SEARCH_ROWS = 2048
# Beyond four variables a dense fit is seldom the best, and each step tries every variable.
_MOST_WEIGHTS, _MOST_WEIGHTS_BEYOND_FOUR = 320, 128
# The error may stand still until every degree is reached. Fits this small are cheap to go on with.
_CHEAP_WEIGHTS = 64
_PATIENCE = 2
# With fewer, each fold would lack so many rows as to overstate the error.
_FOLDS = 8


def fit_rational(
    design: Design, limits: Sequence[int], target: float, conjugate: bool, try_limits: bool = False
) -> tuple[Ratio, Validation]:
    """The best fit with at most `limits` nodes, or the smallest whose RMS error is `target`."""
    search = _Search(design.part(slice(_SEARCH_ROWS)), max(target, 10 * design.floor), conjugate)
    fits = search.grown(limits)
    if try_limits and 2 * math.prod(limits) <= search.design.count:
        fits.append(search.refit(fits[-1], limits, 8))
    fits.sort(key=lambda fit: fit.score)
    # The constant is always sound. A better fit may lose its stray poles with its surplus degrees.
    best = next(filter(search.is_sound, fits), fits[-1])
    smallest, pruned = search.pruned(fits[0])
    if pruned is None or pruned.score > max(search.target, 2 * best.score):
        pruned = search.pruned(best)[1]
    best = pruned or best
    if is_the_function(design, smallest.score, best.score):
        best = smallest
    # The last fit takes as many rows as fill a chunk.
    rows = CHUNK_NUMBERS // design.padded(len(best.denominator)) // min(design.values.shape[1], 6)
    design = design.part(slice(max(_SEARCH_ROWS, rows)))
    if best.score > 100 * design.floor:
        final = reweighted(design, best.nodes, best.below(design.columns), 5, polish=True)
        best = final if final.score < 2 * best.score and search.is_sound(final) else best
    return best, _cross_validated(design, best)


@dataclasses.dataclass(frozen=True)
class _Search:
    design: Design
    target: float
    conjugate: bool

    def is_sound(self, fit: Ratio) -> bool:
        return fit.score < np.inf and not has_unfounded_pole(self.design, fit.below)

    def trial(self, fit: Ratio, counts: Sequence[int]) -> Ratio:
        """A first fit with other degrees."""
        design, errors = self.design, np.abs(fit.residuals).max(axis=1)
        variables = zip(fit.nodes, counts, design.columns, design.ranges, strict=True)
        nodes = tuple(resized(*variable, errors) for variable in variables)
        return reweighted(design, nodes, fit.at_rows, 1)

    def settled(self, fit: Ratio, steps: int) -> Ratio:
        if fit.score == np.inf:
            return fit
        columns = self.design.columns
        nodes = relocated(fit.nodes, columns, fit.at_rows, self.conjugate)
        change = log_divisor(fit.nodes, columns) - log_divisor(nodes, columns)
        return reweighted(self.design, nodes, fit.at_rows * np.exp(change - change.max()), steps)

    def refit(self, fit: Ratio, counts: Sequence[int], steps: int) -> Ratio:
        return self.settled(self.trial(fit, counts), steps)

    def grown(self, limits: Sequence[int]) -> list[Ratio]:
        design = self.design
        most = _MOST_WEIGHTS if sum(n > 1 for n in limits) <= 4 else _MOST_WEIGHTS_BEYOND_FOUR
        most = min(most, 0.75 * design.count / (1 + 1 / design.values.shape[1]))
        first = tuple(column[:1] for column in design.columns)
        fits, stalled = [self.settled(reweighted(design, first, np.ones(design.count), 1), 1)], 0
        while (fit := fits[-1]).score > self.target and stalled < _PATIENCE:
            trials = [self.trial(fit, counts) for counts in _larger(fit.counts, limits, most)]
            if not trials:
                break
            trial = self.settled(max(trials, key=lambda trial: _gain(fit, trial)), 4)
            if trial.score == np.inf:
                break
            is_stalled = trial.score > 0.8 * min(fit.score for fit in fits)
            is_stalled &= trial.misfit > 0.5 * min(fit.misfit for fit in fits)
            stalled = stalled + (len(trial.denominator) > _CHEAP_WEIGHTS) if is_stalled else 0
            fits.append(trial)
        return fits

    def is_as_good(self, smaller: Ratio, larger: Ratio) -> bool:
        """An F test: the residuals grow by no more than thrice what noise alone would add.

        Left-out errors cannot tell, since a few rows on a peak make most of them.
        """
        unknowns = 1 + 1 / self.design.values.shape[1]
        spare = self.design.count - unknowns * len(larger.denominator)
        saved = unknowns * (len(larger.denominator) - len(smaller.denominator))
        growth = squares(smaller.residuals).sum() / squares(larger.residuals).sum()
        return growth < 1 + 3 * saved / spare and smaller.score < 2 * larger.score

    def pruned(self, fit: Ratio) -> tuple[Ratio, Ratio | None]:
        """The smallest fit that is as good, and the last sound one on the way to it."""
        sound, least = fit if self.is_sound(fit) else None, fit.score
        variables = [at for at, count in enumerate(fit.counts) if count > 1]
        while variables:
            at = max(variables, key=lambda at: fit.counts[at])
            counts = [count - (other == at) for other, count in enumerate(fit.counts)]
            # Near rounding level, scores differ by chance. Under noise, by a few rows' worth.
            is_rough = sound is None or least < 1e3 * self.design.floor
            leeway = 5 if is_rough else 1 + min(0.05, 5 / self.design.count)
            trial = self.refit(fit, counts, 3)
            if trial.score > max(self.target, leeway * least) and not self.is_as_good(trial, fit):
                # The denominator to start from may hold a factor that is to go: start afresh.
                trial = self.refit(fit._replace(at_rows=np.ones(len(fit.at_rows))), counts, 3)
            is_kept = trial.score <= max(self.target, leeway * least) or self.is_as_good(trial, fit)
            if is_kept:
                fit, least = trial, min(least, trial.score)
                if self.is_sound(trial):
                    sound, least = trial, trial.score if sound is None else least
            if not is_kept or counts[at] == 1:
                variables.remove(at)
        return fit, sound


def _larger(counts: Sequence[int], limits: Sequence[int], most: float) -> list[list[int]]:
    """One variable's nodes raised by two or more: one may do nothing for a symmetric function."""
    options = []
    for at, (count, limit) in enumerate(zip(counts, limits, strict=True)):
        step = 1 if count == 1 and len(counts) > 3 else max(2, count // 3)
        larger = min(count + step, limit, int(most * count / math.prod(counts)))
        if larger > count:
            options.append([*counts[:at], larger, *counts[at + 1 :]])
    return options


def _gain(fit: Ratio, trial: Ratio) -> float:
    """Without a fall in the misfit, the variable of the lowest degree wins."""
    growth = len(trial.denominator) / len(fit.denominator)
    return max(0.0, np.log(fit.misfit / trial.misfit)) / np.log(growth) ** 0.5 + 0.1 * growth


def _cross_validated(design: Design, fit: Ratio) -> Validation:
    residuals, moves = [], []
    at_rows, at_probes = fit.below(design.columns), fit.at(design.probes)
    # Folds hold rows two by two, so that a row and its conjugate are left out together.
    folds = min(-(-_FOLDS * design.checked // design.count), -(-design.checked // 2))
    ends = 2 * np.linspace(0, -(-design.checked // 2), folds + 1).round().astype(int)
    for start, stop in zip(ends, ends[1:].clip(max=design.checked), strict=False):
        held, weights = design.part(slice(start, stop)), design.weights.copy()
        weights[start:stop] = 0
        other = reweighted(design.but(weights=weights), fit.nodes, at_rows, 2)
        residuals.append(held.targets - other.at(held.columns) * held.weights[:, None])
        moves.append(other.at(design.probes) - at_probes)
    doubt = np.sqrt(squares(np.array(moves)).sum(axis=0) * design.count / design.checked)
    return Validation(np.concatenate(residuals), doubt)

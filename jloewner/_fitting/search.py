"""The running contest among candidates: what was tried, and which is best."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._samples.array import ArraySamples
from .._samples.base import Sampled, Samples, Where
from .candidates import Candidate
from .degrees import Profile, profile_axis
from .options import Options
from .renode import conjugate_symmetric
from .report import Step
from .short_axes import unverified_error
from .validation import UNBOUNDED, Errors, Validator

# No candidate is worth trying for the sake of digits beyond this.
_EXACT = 5e-13
# Errors within these factors tie. With noise the RMS error decides, and it is known precisely.
_TIE = 2.0
_NOISY_TIE = 1.02
# Fresh points may be worse than the ones tried, so a tolerance is aimed at with room to spare.
_TOL_MARGIN = 3


class Trial(NamedTuple):
    """A validated candidate, and how many samples there were to judge it."""

    candidate: Candidate
    algorithm: str
    weights: str
    errors: Errors
    samples: int


class Search:
    """Algorithms `offer` candidates here. It validates them all alike and keeps the best."""

    def __init__(self, samples: Samples, validator: Validator, options: Options) -> None:
        self.samples, self.validator, self.options = samples, validator, options
        self.history: list[Step] = []
        self.best: Trial | None = None
        self.profiles: list[Profile] = []
        self.hit_budget = False
        self.rank_needed = 0
        self.pool: tuple[tuple[int, ...], tuple[Where, Sampled]] | None = None
        self.on_step: Callable[[Step], None] = lambda step: None
        self.epsilon = max(samples.epsilon, float(np.finfo(options.precision).eps))
        self.floor = max(_EXACT, 8 * self.epsilon)

    @property
    def fibre_count(self) -> int:
        """How many fibres a variable is probed with."""
        if isinstance(self.samples, ArraySamples):
            return 8
        return int(np.clip(self.samples.affordable // (8 * sum(self.samples.shape)), 1, 4))

    def profile(self, axis: int) -> Profile:
        return profile_axis(self.samples, axis, self.fibre_count)

    @property
    def noise(self) -> float:
        """The noise level. Noise is in every fibre, so one variable that is clean rules it out."""
        levels = [profile.noise for profile in self.profiles if profile.noise]
        is_clean = any(p.resolved and p.degree and not p.noise for p in self.profiles)
        return float(np.median(levels)) if levels and not is_clean else 0.0

    @property
    def goal(self) -> float:
        """The error at which to stop."""
        if (tol := self.options.tol) is None:
            return self.floor
        return tol if isinstance(self.samples, ArraySamples) else tol / _TOL_MARGIN

    @property
    def error(self) -> float:
        return math.inf if self.best is None else self.best.errors.largest

    @property
    def satisfied(self) -> bool:
        return self.error <= self.goal

    def offer(
        self,
        candidate: Candidate,
        algorithm: str,
        weights: str,
        *,
        doubt: Errors | None = None,
        screened: bool = False,
    ) -> float:
        """Validate a candidate, keep it if it is the best so far, and return its error.

        Args:
            doubt: the algorithm's own estimate of the error between the samples.
            screened: whether the algorithm has looked for spurious poles and short axes already.
        """
        if self.options.conjugate:
            candidate = conjugate_symmetric(candidate)
        validator, rounded = self.validator, candidate.rounded(self.options.precision)
        on_samples = validator.errors(rounded)
        errors = on_samples if validator.off_grid else on_samples.worse(doubt or Errors())

        def trial() -> Trial:
            return Trial(candidate, algorithm, weights, errors, self.samples.count)

        # The dearer checks are only for a candidate that would win.
        def would_win() -> bool:
            return self._beats_best(trial())

        if not screened and not validator.off_grid and would_win():
            is_exact = on_samples.largest <= 100 * self.floor
            errors = errors.worse(unverified_error(validator, self.profiles, candidate, is_exact))
        if not screened and would_win() and validator.has_spurious_pole(candidate, errors.largest):
            errors = UNBOUNDED
        if would_win():
            errors = errors.worse(validator.errors_everywhere(rounded))
        if would_win():
            self.best = trial()
        error = float(errors.largest)
        self.history.append(Step(algorithm, weights, candidate.degrees, error, self.samples.count))
        self.on_step(self.history[-1])
        return error

    def _beats_best(self, new: Trial) -> bool:
        if not math.isfinite(new.errors.largest) or self.best is None:
            return math.isfinite(new.errors.largest)
        old = self.best
        if self.options.tol is not None:
            meets = [trial.errors.largest <= self.goal for trial in (new, old)]
            if any(meets):
                return meets[0] and (not meets[1] or new.candidate.size < old.candidate.size)
        if self.noise:
            scores, tie = (new.errors.rms, old.errors.rms), _NOISY_TIE
        else:
            # The largest error between samples is a rough estimate, so the bulk counts as much.
            sizes = ((trial.errors.largest * trial.errors.bulk) ** 0.5 for trial in (new, old))
            scores, tie = [max(size, 4 * self.epsilon) for size in sizes], _TIE
        return is_preferred((scores[0], new.candidate.size), (scores[1], old.candidate.size), tie)


def is_preferred(new: tuple[float, int], old: tuple[float, int], tie: float = _TIE) -> bool:
    """Compare two `(error, size)` pairs. A model a sixth smaller may be `tie` times worse."""
    allowance = min(max((old[1] / new[1]) ** 4, 1 / tie), tie)
    return new[0] < allowance * old[0]

"""The loop's state: each model's error estimate, which is best so far, and when to stop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._data.samples.base import Samples
from .._data.samples.grid import FunctionGrid, Grid
from .._kernels.arrays import mixed, or_one
from .._models import trial
from .._models.base import Model
from .._models.compressed import CompressedModel
from .._models.forms import TensorTrainModel
from .._models.renode import conjugate_symmetric
from .estimate import fresh_error, jump_at_nodes
from .options import Options
from .report import Progress, Step

# No model is worth trying for the sake of digits beyond this.
_EXACT = 5e-13
# Above this error the data are not rational, and more nodes will not make them so.
PROMISING = 1e-3
_POOR = 0.25
# With fewer outputs, a basis saves too little to pay for its own product.
LEAST_COMPRESSED = 48


def tie(count: float = math.inf) -> float:
    """Estimates within this factor cannot tell two models apart, on an axis of so many points."""
    return max(1.25, 1 + 20 / count)


class Candidate(NamedTuple):
    """A model, and its solver's estimate of the error between fixed samples.

    `between` takes the model as it would be returned. It is called only if the model may win.
    `typical` is the RMS error at held-out rows.
    """

    model: Model
    algorithm: str
    weights: str
    between: Callable[[Model], float] = lambda model: 0.0
    is_pole_free: bool = False
    typical: float = 0.0


class Rank(NamedTuple):
    error: float
    size: int
    is_pole_free: bool


class Search:
    """Solvers `submit` their models, and go on until it `is_done`.

    Attributes:
        best: the candidate to beat, and `error` its estimate.
        worst: for a function, the point where the last model was worst.
        uncertain: for rows, points all over the box and the best model's deviation at them.
        held_out: for rows, its errors at the leading ones when they were held out.
        noise: the weighted standard deviation of the noise found so far.
        is_cut_short: whether the budget kept a model from being tried.
        is_settled: whether what is left of the budget would gain nothing.
        is_too_large: whether a better model had more numbers than `max_size`.
        causes: what is known to have caused a large error.
        accuracy: what a minimal realization must keep, where that is less than the error.
    """

    def __init__(self, samples: Samples, options: Options, progress: Progress) -> None:
        self.samples, self.options, self.progress = samples, options, progress
        self.best: Candidate | None = None
        self.error, self.noise, self.is_cut_short = math.inf, 0.0, False
        self.is_settled = self.is_too_large = False
        self.worst: Any = None
        self.uncertain: tuple[np.ndarray, np.ndarray] | None = None
        self.held_out = np.zeros(0)
        self.singular_values: tuple[np.ndarray, ...] = ()
        self.causes: list[str] = []
        self.accuracy = math.inf
        count = len(options.names)
        self.epsilon = max(samples.epsilon, float(np.finfo(options.precision).eps))
        # The error that rounding leaves. It grows from variable to variable.
        self.floor = max(_EXACT * max(1, (count / 4) ** 2), 8 * self.epsilon * count**0.5)
        # Points that were not tried may be a little worse.
        self.target = options.tol / (tie() if samples.cost else 1) if options.tol else self.floor

    @property
    def is_done(self) -> bool:
        return self.error <= self.target

    @property
    def noise_peak(self) -> float:
        """The largest of so many normal errors, with a margin: no model can claim less."""
        return self.noise * (math.sqrt(2 * math.log(self.samples.count)) + 1)

    @property
    def is_at_noise(self) -> bool:
        return self.error <= 2 * self.noise_peak

    def has_use_for(self, size: float) -> bool:
        """Under `tol`, samples that cost nothing are worth a search for a smaller model."""
        is_open = self.options.tol and not self.samples.cost and self.options.weights == "auto"
        return not self.is_done or bool(is_open and self.best and size < self.best.model.size)

    def submit(self, candidate: Candidate) -> float:
        """The estimate, which is only a lower bound for a model that loses early."""
        samples, model = self.samples, self.as_returned(candidate.model)
        error, self.worst = samples.residual(model)
        error, self.error = max(error, self.noise_peak), max(self.error, self.noise_peak)
        if self._beats(candidate, model, error):
            if isinstance(samples, FunctionGrid) and samples.box:
                found, top = fresh_error(model, samples, self.worst)
                error, self.worst = (found, top) if found > error else (error, self.worst)
            else:
                error += float(np.fmin(candidate.between(model), np.inf))
                error += jump_at_nodes(model, samples) if isinstance(samples, Grid) else 0
            if samples.cost and not self._beats(candidate, model, error):
                self.review()
            if self._beats(candidate, model, error):
                self.best, self.error = candidate._replace(model=model), error
        self.log(candidate, error)
        return error

    def log(self, candidate: Candidate, error: float) -> None:
        model, algorithm, weights, *_ = candidate
        error = float(error * self.samples.share)
        step = Step(algorithm, weights, model.degrees, error, self.samples.count)
        self.progress.on_model(step)

    def review(self) -> None:
        """Hold the best model against the samples that were taken since."""
        if self.best:
            self.error = max(self.error, self.samples.residual(self.best.model)[0])

    def as_returned(self, model: Model) -> Model:
        if self.options.conjugate and trial.is_on_host(model):
            model = conjugate_symmetric(model)
        return trial.rounded(self._compressed(model), self.options.precision)

    def _beats(self, candidate: Candidate, model: Model, error: float) -> bool:
        if self.best is None:
            return math.isfinite(error)
        # The largest error cannot rank models that all miss some corner: a constant would win.
        low, high = sorted([error, self.error])
        is_poor = max(_POOR, 2 * self.target) < low and high < 4 * max(low, 1)
        if is_poor and candidate.typical and self.best.typical:
            return candidate.typical < self.best.typical
        old = Rank(self.error, self.best.model.size, self.best.is_pole_free)
        shape = self.samples.shape if isinstance(self.samples, Grid) else ()
        factor = tie(math.inf if self.samples.box else min(shape, default=math.inf))
        new = Rank(error, model.size, candidate.is_pole_free)
        return self.prefers(new, old, self.target, factor)

    def prefers(self, new: Rank, old: Rank, target: float, factor: float) -> bool:
        """The smaller of two that meet `tol`; else the lower error, unless within `factor`.

        Then the pole-free one wins, or at the level of rounding or noise the smaller one.
        """
        if self.options.tol and min(new.error, old.error) <= target:
            return new.error <= target and (old.error > target or new.size < old.size)
        if max(new.error, old.error) <= max(8 * self.floor, 2 * self.noise_peak):
            factor = tie() if self.noise else 4.0
            return new.error < old.error * factor ** np.sign(old.size - new.size)
        return new.error < old.error * factor ** (new.is_pole_free - old.is_pole_free)

    def _compressed(self, model: Any) -> Model:
        """Many outputs as combinations of a few, if under half of them will do."""
        options, is_train = self.options, isinstance(model, TensorTrainModel)
        if not options.is_by_peak or options.stable or options.mesh or not trial.is_on_host(model):
            return model
        if isinstance(model, CompressedModel):
            return model
        values = model.numerator[-1] if is_train else model.values
        sizes = or_one(np.abs(model.denominator[-1]).max(axis=0)) if is_train else 1
        if (basis := self.output_basis((values / sizes).reshape(-1, values.shape[-1]))) is None:
            return model
        values = values @ basis.conj().T
        if is_train:
            cores = {"numerator": (*model.numerator[:-1], values), "_output_shape": (len(basis),)}
            return trial.compressed(model._replaced(**cores), basis)
        return trial.compressed(trial.dense(model.nodes, model.weights, values), basis)

    def output_basis(self, rows: Inexact[np.ndarray, "m outputs"]) -> np.ndarray | None:
        """Orthonormal rows that span these to well within the target; None if that saves little."""
        if rows.shape[1] < LEAST_COMPRESSED or not np.isfinite(rows).all():
            return None
        # Only a real basis keeps the conjugate symmetry.
        rows = np.concatenate([np.real(rows), np.imag(rows)]) if self.options.conjugate else rows
        # Their mixtures have about the length of one row.
        sketch = mixed(rows.T, min(rows.shape[1], 512)).T
        _, singular, right = np.linalg.svd(sketch, full_matrices=False)
        least = self.target / 4 * np.abs(rows).max() * len(sketch) / len(rows)
        rank = max(1, np.count_nonzero(singular > least))
        return right[:rank] if 2 * rank <= rows.shape[1] else None

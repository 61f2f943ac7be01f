"""From a sum of expansions to candidates: one train, cut to the ranks and degrees that matter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._data.samples.rows import Rows
from ..._kernels.arrays import rms, squares
from ..._models.base import Model
from ..._models.trial import Columns, values_at
from ..._solvers.bases import Basis, Tables, tables_at
from ..._solvers.products import Cores, Summand, barycentric, train_of_sum
from ..._solvers.regression import Validation
from ..estimate import PROBES
from ..goal import Goal, Proposals
from .table import Table
from .validation import validated

# The ever finer cuts that are tried.
_MOST_CUTS = 8
# Functions that have grown by no more are in the box, but for rounding.
_NO_GROWTH = 1.01


class _Uncut(NamedTuple):
    """The sum, and its values at the held-out rows and then at the probes."""

    summands: Sequence[Summand]
    validation: Validation
    bases: Sequence[Basis]
    points: Columns
    tables: Tables
    values: Inexact[np.ndarray, "points outputs"]

    def cut(self, cuts: Float[np.ndarray, " outputs"], conjugate: bool) -> tuple[Model, Validation]:
        """With this RMS error in each output."""
        # Dividing by the cuts themselves would leave cores that float32 cannot hold.
        shares = cuts / cuts.min()
        scaled = [each.times(np.diag(1 / shares)) for each in self.summands]
        *cores, last = train_of_sum(scaled, cuts.min())
        cores = [*cores, last * shares]
        model = barycentric(cores, None, self.bases, conjugate)
        residuals, deviation = self.validation
        at_rows, at_probes = np.split(self.values - values_at(model, self.points), [len(residuals)])
        growth = _growth(self.tables[..., len(residuals) :], Cores(cores).sizes)
        return model, _bounded(residuals + at_rows, np.hypot(deviation, abs(at_probes)), growth)


def as_trains(
    rows: Rows,
    goal: Goal,
    table: Table,
    bases: Sequence[Basis],
    summands: Sequence[Summand],
    validation: Validation,
) -> Proposals[Goal]:
    """Cut ever finer, until the train meets `tol` or costs the fit nothing."""
    tol = goal.options.tol
    conjugate = goal.options.conjugate
    residuals = validation.residuals
    held = table.part(slice(len(residuals)))
    points = list(map(np.append, held.points, table.probes))
    tables = tables_at(bases, points)
    values = np.sum([summand.at(tables) for summand in summands], axis=0)
    uncut = _Uncut(summands, validation, bases, points, tables, values)
    labels = {"algorithm": "expansion", "weights": "separable", "is_pole_free": True}

    harmless = _harmless_cuts(table, validation, goal)
    cuts = np.maximum(harmless, (tol or 0) / 2 / held.weights.max(axis=0))
    for attempt in range(1, _MOST_CUTS + 1):
        model, found = uncut.cut(cuts, conjugate)
        # The cut is even over the box, but rows may crowd where its error is large, or weigh more.
        harm = rms((found.residuals - residuals) * held.weights)
        is_harmed = harm > rms(residuals * held.weights) / 2 + table.floor
        may_harm = (cuts > harmless).any()
        is_last = attempt == _MOST_CUTS or not (is_harmed or may_harm)
        if is_last or tol:
            goal = yield from validated(rows, goal, table, found, model, **labels)
            if is_last or goal.is_met:
                break
        cuts = np.maximum(cuts / 3, harmless) if may_harm else cuts / 4
    return goal


def _harmless_cuts(
    table: Table, validation: Validation, goal: Goal
) -> Float[np.ndarray, " outputs"]:
    """For each output. Principal components share theirs, since their errors add up."""
    errors = squares(validation.residuals).mean(axis=0) ** 0.5
    # Under noise, a fit's own error is the deviation.
    own = np.fmin(errors, np.median(validation.deviation[:PROBES], axis=0))
    if table.basis is not None:
        own = np.full_like(own, np.linalg.norm(own))
    # Degrees under the model's own rounding would only magnify it in the margin.
    rounding = max(table.floor, np.finfo(goal.options.precision).eps * rms(table.values))
    # An independent error of a third of it adds little.
    return np.fmax(own, rounding / 3) / 3


def _growth(tables: Tables, sizes: Sequence[int]) -> Float[np.ndarray, " probes"]:
    """How much larger than in the box the lowest degrees that a model lacks are at each probe."""
    growth = np.ones(tables.shape[2])
    for table, size in zip(tables, sizes, strict=True):
        functions = abs(table[: size + 1])
        # Legendre's functions are largest at the ends of their span.
        peaks = np.sqrt(2 * np.arange(len(functions)) + 1)
        growth *= (functions / peaks[:, None]).max(axis=0).clip(1)
    return growth


def _bounded(residuals: np.ndarray, deviation: np.ndarray, growth: np.ndarray) -> Validation:
    """In the margin, the refits differ most in high degrees, which the cut has taken off."""
    in_box = np.maximum(
        deviation[growth <= _NO_GROWTH * growth.min()].max(axis=0), abs(residuals).max(axis=0)
    )
    return Validation(residuals, np.fmin(deviation, np.outer(growth, in_box)))

"""Scattered samples of one output, in any number of variables: a ratio of sparse polynomials."""

import numpy as np

from .._judging.candidate import Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import Goal
from .._judging.rows import cross_validated, row_bases, row_design, unweighted
from .._samples.base import Samples
from .._weights.scattered.bases import tables_at
from .._weights.scattered.products import as_train, truncated
from .._weights.scattered.ranges import Columns
from .._weights.scattered.sparse import fit_sparse_ratio
from .._weights.scattered.trains import barycentric
from .._weights.scattered.zeros import has_unfounded_pole, is_the_function


def sparse_ratio(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    if samples.outputs > 1 or len(samples.axes) == 1 or goal.best_error <= 100 * goal.floor:
        return
    design = row_design(samples, goal)
    bases = row_bases(design, goal, linear=True)
    above, below, validation = fit_sparse_ratio(design, bases)
    # Having seen only some of the rows, it must win clearly.
    leeway = 3 if len(validation.residuals) == design.count else 0.7
    rival = goal.best.errors.rms * samples.peak[0] if goal.best else np.inf
    if not validation.score < leeway * rival:
        return

    def denominator(columns: Columns) -> np.ndarray:
        return below.at(tables_at(bases, columns, np.ones(len(columns[0]))))[:, 0]

    if is_the_function(design, validation.score) or not has_unfounded_pole(design, denominator):
        trains = (
            truncated(as_train(terms, design.floor), design.floor) for terms in (above, below)
        )
        model = barycentric(next(trains), next(trains), bases, goal.conjugate)
        yield cross_validated(
            model, "sparse ratio", unweighted(validation, design), design, samples
        )

"""The model of last resort, which costs no sample."""

import numpy as np

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import Goal
from .._models import trial
from .._samples.base import Samples


def constant(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    points, values = samples.checks
    nodes, ones = [np.real(axis[:1]) for axis in points], [np.ones((1, 1, 1))] * len(points)
    model = trial.train(nodes, ones, [*ones[1:], values.mean(axis=0)[None, None]])
    # An array has at most 64 axes.
    if len(nodes) < 32:
        shape = (1,) * len(nodes)
        model = trial.dense(nodes, np.ones(shape), model.numerator[-1].reshape(*shape, -1))
    yield Candidate(model, "constant", "separable", is_screened=True)

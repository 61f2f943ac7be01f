"""The model of last resort, which costs no sample."""

import numpy as np

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import Goal
from .._models import trial
from .._samples.base import Samples


def constant(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    points, values = samples.checks
    mean = values.mean(axis=0).reshape((1,) * len(points) + (-1,))
    model = trial.dense([np.real(axis[:1]) for axis in points], np.ones(mean.shape[:-1]), mean)
    yield Candidate(model, "constant", "separable", is_screened=True)

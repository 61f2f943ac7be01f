"""What a method hands to the judge, and what it gets back."""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._models.base import Model
from .._samples.axes import Indices
from .errors import Errors


class Doubt(NamedTuple):
    """Points of the box, and how far the fits of a cross-validation disagree at each."""

    probes: Sequence[np.ndarray]
    sizes: np.ndarray


class Candidate(NamedTuple):
    """A trial model, and the evidence of its error between the samples.

    Attributes:
        algorithm: the name that the report gives its method.
        weights: the kind of weights that it has.
        held_out: its error at samples that were withheld, where the method has measured that.
        rivals: other models of the same samples. It is no better than its distance to the nearest.
        refit: makes it again without some places of each axis.
        is_screened: whether each variable's rule has been searched for poles already.
        is_conclusive: whether it meets every sample, none is an outlier, and `held_out` counts
            any kink, so that no other method need be tried.
        is_cut_short: whether the budget kept the method from the model that it wanted.
        doubt: where more scattered samples would help.
        noise: the noise that its residuals show, for samples whose diagnosis cannot.
    """

    model: Model
    algorithm: str
    weights: str
    held_out: Errors = Errors()
    rivals: Sequence[Model] = ()
    refit: Callable[[Sequence[Indices]], Model] | None = None
    is_screened: bool = False
    is_conclusive: bool = False
    is_cut_short: bool = False
    doubt: Doubt | None = None
    noise: float = 0.0


class Verdict(NamedTuple):
    """A candidate's error as it would be returned.

    Attributes:
        samples: how many there were to judge it.
        worst: where the error was found largest, if a function may be sampled there.
    """

    candidate: Candidate
    errors: Errors
    samples: int
    worst: np.ndarray | None = None

    @property
    def error(self) -> float:
        return self.errors.largest

    @property
    def size(self) -> int:
        return self.candidate.model.size


# `verdict = yield candidate` tells a method how it did.
Candidates: TypeAlias = Generator[Candidate, Verdict, None]

"""One variable whose samples show a kink but no degree: the AAA rule that follows the kink best."""

import itertools
from collections.abc import Iterator

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import Goal
from .._judging.greedy_steps import Spanned
from .._judging.kinked_steps import best_at_kinks
from .._judging.ladders import spanning_fibres
from .._samples.base import Samples
from .._weights.product import product_model
from .._weights.rule import Rule

# Each costs an evaluation at the kinks, and the best is among those closest to the samples.
_MOST_RIVALS = 8


def kinked_line(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """It offers a model only if no other method could do much better."""
    (fibres,) = samples.answers([spanning_fibres(samples, 0, goal)])
    if best := best_at_kinks(_closest_steps(fibres, goal), fibres, samples, diagnosis):
        model, labels = product_model(samples, [best.rule]), ("adaptive", "separable")
        yield Candidate(model, *labels, best.errors, is_screened=True, is_conclusive=True)


def _closest_steps(fibres: Spanned, goal: Goal) -> Iterator[tuple[Rule, float]]:
    """Of those with a sample to spare. A match outranks the rest: the kink may be a resonance."""
    checked = itertools.takewhile(lambda step: 2 * step[0].size <= fibres.axis.size, fibres.greedy)
    steps = sorted((step for step in checked if step[0].size > 2), key=lambda step: step[1])
    yield from ([step for step in steps if step[1] <= goal.matching] or steps)[:_MOST_RIVALS]

"""One variable whose clean samples show its degree: a few steps from there reach their rounding.

With about enough nodes a residual is mostly rounding, whose worst sample is a matter of luck. So
all nodes move at each step, to where they magnify it least.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.errors import Errors
from .._judging.goal import PROMISING, Goal
from .._judging.greedy_steps import Rated, Spanned
from .._judging.kinked_steps import best_at_kinks
from .._judging.kinks import KINK_WIDTH
from .._judging.ladders import spanning_fibres
from .._judging.leeway import Leeway
from .._samples.axes import Indices
from .._samples.base import Samples
from .._weights.line import most_line_nodes, pruned_nodes, sign_faults, solved_line
from .._weights.nodes import exchanged_nodes, fekete_nodes
from .._weights.product import product_model

# Residuals, in roundings of the samples, that leave nothing to gain, leave little, and match.
_ROUNDING, _NEAR_ROUNDING, _MATCH = 8, 50, 1000


def line(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """It offers a model only if no other method could do much better."""
    find = _rational_rule if diagnosis.is_rational else _smooth_rule
    (fibres,) = samples.answers([spanning_fibres(samples, 0, goal)])
    if best := find(fibres, samples, diagnosis, goal):
        is_direct = (best.rule.size,) == diagnosis.counts
        labels = ("direct", "decoupled") if is_direct else ("adaptive", "separable")
        model = product_model(samples, [best.rule])
        yield Candidate(model, *labels, best.errors, is_screened=True, is_conclusive=True)


def _rational_rule(
    fibres: Spanned, samples: Samples, diagnosis: Diagnosis, goal: Goal
) -> Rated | None:
    """Of the function's own degree, an exact rule has no room for a spurious pole."""
    axis, mixtures, (is_certain,) = fibres.axis, fibres.mixtures, diagnosis.is_certain
    steps = [step := solved_line(axis, mixtures, fekete_nodes(axis, diagnosis.counts[0], rounds=1))]
    while step.residual > _ROUNDING * samples.epsilon / 2 and len(steps) < 3:
        nodes = exchanged_nodes(axis, step.rule, step.rule.places)
        steps.append(step := solved_line(axis, mixtures, nodes))
    rule, residual, _ = min(steps, key=lambda step: step.residual)
    errors = Errors(residual) if is_certain else Leeway(fibres, rule, residual).errors
    return Rated(rule, errors) if errors.largest <= goal.floor else None


def _smooth_rule(
    fibres: Spanned, samples: Samples, diagnosis: Diagnosis, goal: Goal
) -> Rated | None:
    matches = list(_matches(fibres, diagnosis, samples.epsilon))
    sound = filter(Leeway.is_sound, matches and _ranked(matches))
    if not (best := next(sound, None)):
        return None
    is_suspect = best.inside(KINK_WIDTH) > goal.exact or len(best.crowded)
    if is_suspect and len(_kinks(diagnosis)):
        steps = [(step.rule, step.residual) for step in (best, *sound)]
        return best_at_kinks(steps, fibres, samples, diagnosis)
    # Where few samples leave much open, the other methods are worth their time.
    if best.with_singularities.largest > PROMISING and not goal.is_long_line(samples):
        return None
    is_best = best.errors.largest <= goal.matching or best.beats_cubic()
    return Rated(best.rule, best.with_singularities) if is_best else None


def _kinks(diagnosis: Diagnosis) -> Indices:
    return diagnosis.kinks.get(0, np.zeros(0, int))


def _ranked(matches: Sequence[Leeway]) -> list[Leeway]:
    """Leeway is dear. It ranks only the two closest, and the smallest that is about as close."""
    ranked = sorted(matches, key=lambda step: step.residual)
    close = (step for step in matches if step.residual <= 2 * ranked[0].residual)
    smallest = min(close, key=lambda step: step.rule.size)
    rivals = [smallest, *ranked[:2]]
    return sorted(rivals, key=lambda s: s.errors.score / (2 if s is smallest else 1)) + ranked[2:]


def _matches(fibres: Spanned, diagnosis: Diagnosis, epsilon: float) -> Iterator[Leeway]:
    """Each step adds the worst sample as a node, or drops one that made a spurious pole."""
    axis, (count,), least, best, stalls = fibres.axis, diagnosis.counts, np.inf, np.inf, 0
    nodes, most = fekete_nodes(axis, count, rounds=1), min(fibres.most, most_line_nodes(axis))
    while True:
        rule, residual, worst = solved_line(axis, fibres.mixtures, nodes)
        step, is_match = Leeway(fibres, rule, residual), residual <= _MATCH * epsilon
        # The search for poles is dear, and can wait unless it decides the next step.
        is_decisive = residual <= _ROUNDING * epsilon or len(sign_faults(rule))
        has_surplus = is_match and is_decisive and step.is_spurious
        if is_match and not has_surplus and step.is_clear_but_at(_kinks(diagnosis)):
            best = min(best, residual / epsilon)
            yield step
        stalls, least = 0 if residual < least / 2 else stalls + 1, min(least, residual)
        if best <= _ROUNDING or stalls > (1 if best < _NEAR_ROUNDING else 3):
            return
        if has_surplus and len(nodes) > 2:
            nodes = pruned_nodes(rule)
        else:
            more = axis.with_partners(np.append(nodes, worst))
            nodes = exchanged_nodes(axis, rule, more if len(more) <= most else nodes)

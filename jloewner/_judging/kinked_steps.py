"""The choice among rules for a line with kinks. No sample shows where in its cell a kink lies.

If that is all the doubt about a rule, no other method could do much better.
"""

from collections.abc import Iterable

import numpy as np

from .._samples.base import Samples
from .._weights.pole_free import blended_rule
from .._weights.product import product_model
from .._weights.rule import Rule
from .bad_samples import outliers
from .diagnosis import Diagnosis
from .errors import Errors
from .goal import USELESS
from .greedy_steps import Rated, Spanned
from .kinks import kink_error
from .leeway import Leeway


def best_at_kinks(
    steps: Iterable[tuple[Rule, float]], fibres: Spanned, samples: Samples, diagnosis: Diagnosis
) -> Rated | None:
    """Of rules and their residuals. It must follow the kinks better than a blend of cubics."""
    if samples.is_weighted or diagnosis.has_steep_edge or len(outliers(samples)):
        return None
    kinks = diagnosis.kinks[0]

    def at_kinks(rule: Rule) -> float:
        model = product_model(samples, [rule])
        return kink_error(model, samples, 0, diagnosis.lines, kinks).largest

    limit = min(USELESS, at_kinks(blended_rule(fibres.axis, np.arange(samples.size), 3)))
    rated = [
        (at_kinks(rule) + residual, Leeway(fibres, rule, residual, kinks))
        for rule, residual in steps
        if residual < limit
    ]
    best = None
    # Leeway is dear. It only adds to an error, so most rules have lost without it.
    for error, step in sorted(rated, key=lambda entry: entry[0]):
        if error > limit or (best and error >= best.errors.largest):
            break
        if step.is_clear_but_at(kinks) and step.with_singularities.largest <= error:
            errors = step.with_singularities.worse(Errors(error + step.errors.largest))
            if (not best or errors.largest < best.errors.largest) and step.is_sound():
                best = Rated(step.rule, errors)
    return best

"""Which candidates to try on one grid, cheapest first, and when to stop."""

import math

import numpy as np

from .._samples.function import FunctionSamples
from .._samples.traced import TracedFunction
from .adaptive import fit_adaptive
from .candidates import DenseCandidate
from .direct import detected_counts, fit_direct
from .search import Search
from .separable import axis_ladders, chosen_rules, offer_separable, shrunk, weight_count
from .smoothing import fit_smoothed
from .train import fit_rational_train, fit_separable_train

# Beyond this many weights a tensor train is cheaper to sample than the dense tensor.
_MOST_DENSE_OF_FUNCTION = 2**18
_MOST_DENSE_OF_BLACK_BOX = 2**14
_SAMPLES_PER_WEIGHT = 4


def try_candidates(search: Search) -> bool:
    """Run the algorithms that the options allow. Return whether nothing is left to gain."""
    algorithm, weights = search.options.algorithm, search.options.weights
    is_rational = algorithm != "adaptive" and weights != "separable" and _try_direct(search)
    # With a tolerance, a model smaller than the exact one may still meet it.
    if (is_rational or search.satisfied) and (search.options.tol is None or weights != "auto"):
        return True
    if algorithm == "adaptive" and weights == "auto":
        fit_adaptive(search, "full")
    if weights in ("auto", "separable", "tensor-train"):
        _try_separable(search)
    if is_rational or search.satisfied:
        return True
    if algorithm != "direct" and weights in ("full", "decoupled"):
        fit_adaptive(search, weights)
    elif algorithm == weights == "auto":
        fit_adaptive(search, "full")
    if weights in ("auto", "full") and not search.satisfied and _may_be_noisy(search):
        tried = [step for step in search.history if step.weights == "full"]
        degrees = [[profile.degree for profile in search.profiles]]
        degrees += [min(tried, key=lambda step: step.error).degrees] if tried else []
        fit_smoothed(search, [tuple(degree + 1 for degree in entry) for entry in degrees])
    return search.satisfied


def offer_constant(search: Search) -> None:
    """The model of last resort, which costs no sample."""
    nodes = [axis.points[:1].real for axis in search.samples.axes]
    mean = search.validator.expected.mean(axis=0).reshape((1,) * len(nodes) + (-1,))
    search.offer(DenseCandidate(nodes, np.ones(mean.shape[:-1]), mean), "constant", "separable")


def _try_direct(search: Search) -> bool:
    if (counts := detected_counts(search)) is None:
        return False
    if _needs_train(search, math.prod(counts)):
        return fit_rational_train(search, counts)
    return fit_direct(search, counts, "full" if search.options.weights == "full" else "decoupled")


def _try_separable(search: Search) -> None:
    ladders, fibres = axis_ladders(search)
    for tighten in (1, 30) if search.options.tol else (1,):
        rules = chosen_rules(search, ladders, tighten)
        size = weight_count(rules) * (1 + search.samples.outputs)
        if search.satisfied and search.best and size >= search.best.candidate.size:
            return
        if _needs_train(search, weight_count(rules)):
            fit_separable_train(search, rules, fibres)
        else:
            affordable = shrunk(ladders, rules, search.samples.affordable)
            search.hit_budget |= weight_count(affordable) < weight_count(rules)
            offer_separable(search, affordable, fibres)
        if search.satisfied:
            return


def _needs_train(search: Search, weight_count: int) -> bool:
    samples, options = search.samples, search.options
    if options.weights != "auto" or options.mesh is not None:
        return options.weights == "tensor-train"
    if not isinstance(samples, FunctionSamples) or len(samples.axes) < 4:
        return False
    is_traced = isinstance(samples.oracle.source, TracedFunction)
    most = _MOST_DENSE_OF_FUNCTION if is_traced else _MOST_DENSE_OF_BLACK_BOX
    return weight_count > min(most, samples.affordable / _SAMPLES_PER_WEIGHT)


def _may_be_noisy(search: Search) -> bool:
    """Singular values that fall to rounding level along every variable rule noise out."""
    return bool(search.noise) or not all(profile.resolved for profile in search.profiles)

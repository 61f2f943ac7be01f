"""Which candidates to try on one grid, cheapest first, and when to stop."""

import math

import numpy as np

from .._samples.black_box import BlackBox
from .._samples.function import FunctionSamples
from .adaptive import can_improve, fit_adaptive
from .candidates import DenseCandidate
from .direct import detected_counts, fit_direct
from .search import Search
from .separable import axis_ladders, chosen_rules, offer_separable, shrunk, weight_count
from .smoothing import fit_smoothed
from .train import fit_rational_train, fit_separable_train, sweep_cost

# Beyond this many weights a tensor train is cheaper to sample than the dense tensor.
_MOST_DENSE_OF_FUNCTION = 2**18
_MOST_DENSE_OF_BLACK_BOX = 2**14
_SAMPLES_PER_WEIGHT = 4
_SAMPLES_PER_NODE_TO_GUESS = 500
_LEAST_POINTS_SHOWING_NOISE = 16


def try_candidates(search: Search) -> bool:
    """Run the algorithms that the options allow. Return whether nothing is left to gain."""
    algorithm, weights = search.options.algorithm, search.options.weights
    is_rational = algorithm != "adaptive" and weights != "separable" and _try_direct(search)

    def goes_on() -> bool:
        wants_smaller = (
            search.options.tol and weights == "auto" and _can_afford_smaller(search, is_rational)
        )
        return bool(wants_smaller) or not (is_rational or search.satisfied)

    full_is_open = weights in ("auto", "full")
    if algorithm == "adaptive" and weights == "auto" and can_improve(search):
        fit_adaptive(search, "full")
    if weights in ("auto", "separable", "tensor-train") and goes_on():
        _try_separable(search)
    if algorithm != "direct" and weights in ("full", "decoupled") and goes_on():
        fit_adaptive(search, weights)
    if algorithm == weights == "auto" and goes_on() and can_improve(search):
        fit_adaptive(search, "full")
    if full_is_open and not search.satisfied and _may_be_noisy(search) and can_improve(search):
        fit_smoothed(search)
    return is_rational or search.satisfied


def offer_constant(search: Search) -> None:
    """The model of last resort, which costs no sample."""
    nodes = [np.real(axis.points[:1]) for axis in search.samples.axes]
    mean = search.validator.expected.mean(axis=0).reshape((1,) * len(nodes) + (-1,))
    search.offer(DenseCandidate(nodes, np.ones(mean.shape[:-1]), mean), "constant", "separable")


def _can_afford_smaller(search: Search, is_rational: bool) -> bool:
    """Whether to spend samples on a smaller model, when one already meets the tolerance."""
    samples = search.samples
    if not isinstance(samples, FunctionSamples):
        return True
    is_cheap = not isinstance(samples.oracle.source, BlackBox) and len(samples.axes) <= 3
    return is_cheap and search.validator.off_grid and not is_rational


def _try_direct(search: Search) -> bool:
    if (counts := detected_counts(search)) is None:
        return False
    if _needs_train(search, math.prod(counts)):
        # A guess that the data are rational must leave samples for the case that they are not.
        is_guess = not all(profile.rational for profile in search.profiles)
        if is_guess and search.samples.affordable < _SAMPLES_PER_NODE_TO_GUESS * sum(counts):
            return False
        return fit_rational_train(search, counts)
    return fit_direct(search, counts, "full" if search.options.weights == "full" else "decoupled")


def _try_separable(search: Search) -> None:
    ladders, fibres = axis_ladders(search)
    for tighten in (1, 30):
        if tighten > 1 and len(search.samples.hard_points):
            ladders, fibres = axis_ladders(search)
        elif tighten > 1 and search.options.tol is None:
            return
        rules = chosen_rules(search, ladders, tighten)
        size = weight_count(rules) * (1 + search.samples.outputs)
        if search.satisfied and search.best and size >= search.best.candidate.size:
            return
        if _needs_train(search, weight_count(rules)):
            cost, fit = sweep_cost, fit_separable_train
        else:
            cost, fit = weight_count, offer_separable
        search.hit_budget |= cost(rules) > search.samples.affordable
        fit(search, shrunk(ladders, rules, cost, search.samples.affordable), fibres)
        if search.satisfied:
            return


def _needs_train(search: Search, weight_count: int) -> bool:
    samples, options = search.samples, search.options
    if options.weights != "auto" or options.mesh is not None:
        return options.weights == "tensor-train"
    if not isinstance(samples, FunctionSamples) or len(samples.axes) < 4:
        return False
    is_box = isinstance(samples.oracle.source, BlackBox)
    most = _MOST_DENSE_OF_BLACK_BOX if is_box else _MOST_DENSE_OF_FUNCTION
    return weight_count > min(most, samples.affordable / _SAMPLES_PER_WEIGHT)


def _may_be_noisy(search: Search) -> bool:
    """Noise was seen, or the axes are too short to show it and the fit is not exact."""
    is_short = max(search.samples.shape) < _LEAST_POINTS_SHOWING_NOISE
    return bool(search.noise) or (
        is_short and not any(p.resolved and p.degree for p in search.profiles)
    )

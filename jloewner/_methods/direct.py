"""The paper's Algorithm 1: find the degrees, then the weights, and cure what goes wrong."""

import functools
import math
from collections.abc import Generator, Iterator, Sequence

import numpy as np

from .._judging.candidate import Candidate, Candidates, Verdict
from .._judging.degrees import fibre_count
from .._judging.diagnosis import Diagnosis
from .._judging.full_weights import full_model
from .._judging.goal import PROMISING, Goal
from .._kernels.placement import is_worth_compiling
from .._models.base import Model
from .._models.trial import rescaled
from .._samples.axes import Indices
from .._samples.base import Samples
from .._samples.streams import Stream, random_stream
from .._samples.tableau import make_tableau
from .._weights.compiled import check_sizes, compiled_model
from .._weights.decoupled import decoupled_samples
from .._weights.fibres import MOST_FULL_WEIGHTS, chained_model, cured_model, polished_model
from .._weights.nodes import denominator_bias, fekete_nodes, left_points


def direct(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """A long fibre can hide its last degrees below rounding. So where some variables are plainly
    rational, the others' degrees are raised for as long as the error falls.
    """
    limits = [(m + 1) // 2 if m > 2 else m for m in samples.shape]
    counts = list(map(min, diagnosis.counts, limits))
    is_clear = [profile.rational for profile in diagnosis.profiles]
    best = yield from _attempts(samples, diagnosis, goal, counts)
    for _ in range(3 if any(is_clear) and not diagnosis.noise else 0):
        raised = [
            min(count + (not clear), most, goal.most_nodes(at))
            for at, (count, clear, most) in enumerate(zip(counts, is_clear, limits, strict=True))
        ]
        if raised == counts or best > PROMISING:
            return
        counts, before = raised, best
        if (best := (yield from _attempts(samples, diagnosis, goal, counts))) > before:
            return


def _attempts(
    samples: Samples, diagnosis: Diagnosis, goal: Goal, counts: Sequence[int]
) -> Generator[Candidate, Verdict, float]:
    """The chain, then all fibres at once, on ever less regular nodes. Returns the least error."""
    weights, total, best = (
        "full" if goal.weights == "full" else "decoupled",
        math.prod(counts),
        np.inf,
    )

    def solve(nodes: Sequence[Indices], cure: bool, dropped: Sequence[Indices] = ()) -> Model:
        if weights == "full":
            return full_model(samples, diagnosis, goal, nodes, dropped)[0]
        if not cure and not dropped and (model := _compiled_chain(samples, goal, nodes)):
            return model
        may_polish = can_cure and not (is_cheap or samples.cost) and diagnosis.is_rational
        return (cured_model if cure else polished_model if may_polish else chained_model)(
            samples, nodes, dropped
        )

    def candidate(nodes: Sequence[Indices], cure: bool) -> Candidate:
        refit = None if is_worth_compiling(2**13 * total) else functools.partial(solve, nodes, cure)
        return Candidate(solve(nodes, cure), "direct", weights, refit=refit)

    # The cure factors a matrix with a column per weight: a large one is the last resort.
    can_cure = weights == "decoupled" and len(counts) > 1 and total <= MOST_FULL_WEIGHTS
    is_cheap = total <= MOST_FULL_WEIGHTS // 6
    choices = []
    for nodes in _node_choices(samples, diagnosis, counts):
        choices.append(nodes)
        for cure in (False, True)[: 1 + (can_cure and is_cheap)]:
            best = min(best, (yield candidate(nodes, cure)).error)
            if best <= 30 * diagnosis.noise:
                return best
    is_promising = diagnosis.is_rational or best < PROMISING**2
    if can_cure and not is_cheap and is_promising and best > 4 * goal.floor and not diagnosis.noise:
        best = min(best, (yield candidate(choices[0], True)).error)
    return best


def _node_choices(
    samples: Samples, diagnosis: Diagnosis, counts: Sequence[int]
) -> Iterator[list[Indices]]:
    biases = [denominator_bias(samples, at, k, fibre_count(samples)) for at, k in enumerate(counts)]
    yield list(map(fekete_nodes, samples.axes, counts, biases))
    generator = random_stream(samples.seed, Stream.NODES)
    # A smooth function's high degrees are ill-conditioned, and so it gets a second try too.
    for choice in (1, 2) if diagnosis.is_rational else (1,):
        shaken = [bias + choice * generator.standard_normal(len(bias)) for bias in biases]
        yield list(map(generator.permutation, map(fekete_nodes, samples.axes, counts, shaken)))


def _compiled_chain(samples: Samples, goal: Goal, nodes: Sequence[Indices]) -> Model | None:
    """The chain on the device, where that pays and the samples can be had there."""
    # On the host, a weight takes as long as about 2^13 multiplications.
    if goal.mesh is None and not is_worth_compiling(2**13 * math.prod(map(len, nodes))):
        return None
    if any(2 * len(n) - 1 > m or m == 1 for n, m in zip(nodes, samples.shape, strict=True)):
        return None
    left = [left_points(axis, n, len(n)) for axis, n in zip(samples.axes, nodes, strict=True)]
    if (source := samples.tableau_source(list(map(np.append, nodes, left)))) is None:
        return None
    tableau = make_tableau(
        source, samples.coordinates(nodes), samples.coordinates(left), goal.names
    )
    check_sizes(tableau, "decoupled", goal.mesh)
    samples.charge(decoupled_samples(tableau))
    model, _ = compiled_model(tableau, "decoupled", goal.mesh)
    return rescaled(model, 1 / samples.scale, (samples.outputs,))

"""The one judge: every candidate's error, and which of two is better."""

import math

import numpy as np

from .._kernels.neighbours import chordal
from .._kernels.placement import WORK
from .._models.base import Model
from .._models.evaluation import LEAST_CHUNK_POINTS
from .._models.renode import conjugate_symmetric
from .._models.trial import Points, rounded, values_at
from .._samples.axes import OFF_NODES
from .._samples.base import POOL, Samples
from .._samples.climb import climb, climb_cost
from .._samples.function import LOWEST_BULK
from .._samples.records import Rows
from .._samples.streams import Stream, random_stream
from .candidate import Candidate, Verdict
from .diagnosis import Diagnosis
from .edges import STEEP_EDGE_DOUBT, abrupt_change
from .errors import UNBOUNDED, Errors, is_preferred, measured
from .goal import PROMISING, Goal
from .kinks import kink_error
from .lone_fibres import fibre_error
from .short_axes import unverified_error
from .spurious import has_spurious_pole, is_oversampled

# Halvings of a climb's stride. Its leaps then end within 1e-16 of an edge.
_CLIMB_STEPS = 7


def glance(candidate: Candidate, samples: Samples, goal: Goal) -> Verdict:
    """The error at the random checks. It costs little, and `scrutinise` can only raise it."""
    if goal.conjugate and not candidate.model.conjugate:
        candidate = candidate._replace(model=conjugate_symmetric(candidate.model))
    count = _affordable_points(candidate.model)
    if samples.has_more_than_checks and not samples.scattered:
        # A winner then meets the other samples anyway, and a ranking needs no more than these.
        count = min(count, POOL // 4)
    errors = error_at_checks(rounded(candidate.model, goal.precision), samples, count)
    return Verdict(candidate, errors.worse(candidate.held_out), samples.count)


def error_at_checks(model: Model, samples: Samples, count: int = 0) -> Errors:
    points, expected = samples.checks.take(slice(count := count or _affordable_points(model)))
    # A narrow peak that random points miss must not make the error elsewhere look small.
    sizes = np.maximum(np.abs(expected).max(axis=0), LOWEST_BULK * samples.peak)
    sizes = samples.sizes(Rows(points, expected)) if samples.is_weighted else sizes
    return measured(np.abs(samples.at_checks(model, count) - expected) / sizes)


def scrutinise(verdict: Verdict, samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Verdict:
    """The error over the whole box. It stops as soon as the candidate has lost."""
    first = verdict.error
    on_a_grid = _poles, _doubt, _rounding, _edges, _at_hand
    for check in (_poles, _at_hand, _hunt) if samples.box else on_a_grid:
        if not beats(verdict, goal, diagnosis):
            return verdict
        verdict = check(verdict, samples, diagnosis, goal)
    # A pole must be borne out against the final error; the first search is a cheap way to lose.
    has_grown = not samples.box and verdict.error > max(first, goal.exact)
    is_open = has_grown and beats(verdict, goal, diagnosis)
    return _poles(verdict, samples, diagnosis, goal) if is_open else verdict


def reviewed(verdict: Verdict, samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Verdict:
    """The verdict, in the light of the samples taken since."""
    is_current = verdict.samples == samples.count
    return verdict if is_current else _at_hand(verdict, samples, diagnosis, goal, verdict.samples)


def beats(new: Verdict, goal: Goal, diagnosis: Diagnosis) -> bool:
    """Whether a candidate is better than the best so far."""
    if (old := goal.best) is None or not math.isfinite(new.error):
        return math.isfinite(new.error)
    if goal.tol is not None and min(new.error, old.error) <= goal.error:
        return new.error <= goal.error and (old.error > goal.error or new.size < old.size)
    # The mean of noise is known precisely, and its largest value is luck.
    if diagnosis.noise or min(new.candidate.noise, old.candidate.noise):
        return is_preferred((new.errors.rms, new.size), (old.errors.rms, old.size), 1.02)
    # On the way to `tol` the largest error counts, where samples can be taken to find it.
    is_measured = goal.tol and old.worst is not None
    first, second = (
        max(each.error if is_measured else each.errors.score, 8 * goal.epsilon)
        for each in (new, old)
    )
    # Size is worth a factor of two only where digits are plentiful.
    return is_preferred((first, new.size), (second, old.size), 2 if second < 1e-8 else 1.1)


def affordable_probes(model: Model, diagnosis: Diagnosis) -> Points:
    """As many of the probes as a model may be evaluated at for one check."""
    count = _affordable_points(model)
    return [axis[:count] for axis in diagnosis.probes]


def _affordable_points(model: Model) -> int:
    return max(LEAST_CHUNK_POINTS, WORK // 2 // model.size)


def _poles(verdict: Verdict, samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Verdict:
    model = verdict.candidate.model
    if verdict.candidate.is_screened:
        return verdict
    is_spurious = has_spurious_pole(model, samples.axes, diagnosis.lines, verdict.error)
    return verdict._replace(errors=UNBOUNDED) if is_spurious else verdict


def _doubt(verdict: Verdict, samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Verdict:
    """A model can match every sample and stray between them. Second opinions measure that."""
    candidate, model = verdict.candidate, verdict.candidate.model
    needs_refits = candidate.refit and not _is_proven(verdict, samples, diagnosis, goal)
    groups = diagnosis.critical if needs_refits else []
    if verdict.error <= goal.nearly_exact and candidate.weights == "decoupled":
        # A fibre with no sample to spare cannot lose one. `unverified_error` speaks for it.
        spare = [m - 2 * d - 1 > 0 for m, d in zip(samples.shape, model.degrees, strict=True)]
        groups = [[p[: len(p) * has] for p, has in zip(g, spare, strict=True)] for g in groups]
    if not candidate.is_screened:
        short = unverified_error(model, samples, diagnosis, verdict.error <= goal.matching)
        verdict = verdict._replace(errors=verdict.errors.worse(short))
        if not (candidate.refit or candidate.rivals or samples.scattered or goal.stable):
            lone = fibre_error(model, samples, diagnosis)
            return verdict._replace(errors=verdict.errors.worse(lone))
    if not (candidate.rivals or groups):
        return verdict
    probes = affordable_probes(model, diagnosis)
    own = values_at(model, probes)
    emphasis = samples.emphasis(Rows(probes, own))

    def distance(other: Model) -> Errors:
        gaps = chordal(own / samples.peak, values_at(other, probes) / samples.peak) * emphasis
        # Every other probe crowds to the edges, and would distort the mean.
        return Errors(float(gaps.max()), measured(gaps[::2]).rms)

    errors = verdict.errors.worse(min(map(distance, candidate.rivals), default=Errors()))
    for dropped in groups:
        if candidate.refit and beats(verdict._replace(errors=errors), goal, diagnosis):
            errors = errors.worse(distance(candidate.refit(dropped)).eased())
    return verdict._replace(errors=errors)


def _rounding(verdict: Verdict, samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Verdict:
    """Single precision keeps a model's values at its nodes, and may ruin those between them."""
    if goal.precision != np.float32 or samples.scattered:
        return verdict
    model, generator = verdict.candidate.model, random_stream(samples.seed, Stream.PROBES)
    cells = [axis.between((OFF_NODES,)) for axis in samples.axes]
    count = min(_affordable_points(model), POOL // 4, 4 * math.prod(map(len, cells)))
    probes = [generator.choice(points, count) for points in cells]
    own, single = (values_at(each, probes) for each in (model, rounded(model, goal.precision)))
    gaps = chordal(own / samples.peak, single / samples.peak) * samples.emphasis(Rows(probes, own))
    return verdict._replace(errors=verdict.errors.worse(measured(gaps)))


def _is_proven(verdict: Verdict, samples: Samples, diagnosis: Diagnosis, goal: Goal) -> bool:
    """Whether the samples alone show the error. In several variables it grows along the chain."""
    if verdict.error <= goal.exact and diagnosis.is_rational and all(diagnosis.is_certain):
        return True
    is_exact_line = len(samples.axes) == 1 and not samples.cost and verdict.error <= goal.floor
    return is_exact_line and is_oversampled(verdict.candidate.model, samples.axes[0])


def _edges(verdict: Verdict, samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Verdict:
    """Second opinions share a model's faults at a kink, and beside an edge."""
    is_known = verdict.candidate.is_conclusive or verdict.error <= goal.exact
    if is_known or goal.stable or samples.scattered:
        return verdict
    largest = verdict.error
    if diagnosis.has_steep_edge and largest > 10 * diagnosis.noise:
        largest *= STEEP_EDGE_DOUBT
    errors = verdict.errors.worse(Errors(largest))
    if samples.is_weighted:
        return verdict._replace(errors=errors)
    model = rounded(verdict.candidate.model, goal.precision)
    pairs = zip(diagnosis.lines, samples.axes, strict=True)
    lines = [np.append(x[:16], axis.beside_ends()[[4, 8, -5, -1]]) for x, axis in pairs]
    for at in diagnosis.doubtful_fibres:
        errors = errors.worse(abrupt_change(model, samples, at, lines))
        errors = errors.worse(kink_error(model, samples, at, lines, diagnosis.kinks[at]))
    if verdict.error > PROMISING:
        # Nor does a rough fit know the height of a peak that it raises between the samples.
        probes = affordable_probes(model, diagnosis)
        height = float((np.abs(values_at(model, probes)) / samples.peak).max())
        errors = errors.times(height) if height > 2 else errors
    return verdict._replace(errors=errors)


def _hunt(verdict: Verdict, samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Verdict:
    """Sample beside edges and corners, and climb from the worst."""
    box, count = samples.box, len(samples.axes)
    model = rounded(verdict.candidate.model, goal.precision)
    if not box or 8 * climb_cost(count, _CLIMB_STEPS) > samples.affordable:
        return verdict

    def misses(stations: np.ndarray) -> np.ndarray:
        rows = samples.anywhere(box.rows(stations))
        gaps = chordal(values_at(model, rows.points) / samples.peak, rows.values / samples.peak)
        return np.where(
            np.isfinite(rows.values[:, 0]), (gaps * samples.emphasis(rows)).max(axis=1), 0
        )

    generator = random_stream(samples.seed, Stream.EDGES)
    shape = (min(len(samples.checks.values) // 2, 64 * count), count)
    depths = 2.0 ** -(generator.uniform(1, 5.5, (shape[0], 1)) ** 2) * generator.random(shape)
    # Some keep to one side in all variables, as the diagonal does.
    is_low = generator.random(shape) < 0.5
    is_low[::4], is_low[2::8] = True, False
    is_free = generator.random(shape) < generator.uniform(-0.5, 1, (shape[0], 1))
    edges = np.where(is_free, generator.random(shape), np.where(is_low, depths, 1 - depths))
    starts = [edges[misses(edges).argmax()]]
    # Between its samples the grid is probed most where it was refined.
    samples.anywhere(np.column_stack(diagnosis.probes)[: 2 * shape[0] : 2])
    verdict = reviewed(verdict, samples, diagnosis, goal)
    known = verdict.worst, goal.best and goal.best.worst
    starts += [box.stations(point) for point in known[: 1 + (count < 10)] if point is not None]
    top = climb(misses, np.array(starts), _CLIMB_STEPS)
    rows = samples.anywhere(box.rows(top[None]))
    found = samples.relative_misses(values_at(model, rows.points), rows)
    errors = verdict.errors.worse(Errors(float(np.nan_to_num(found.max(), nan=0))))
    verdict = verdict._replace(errors=errors, worst=box.rows(top[None])[0])
    return reviewed(verdict, samples, diagnosis, goal)


def _at_hand(
    verdict: Verdict, samples: Samples, diagnosis: Diagnosis, goal: Goal, since: int = 0
) -> Verdict:
    if not (samples.has_more_than_checks or samples.cost):
        return verdict
    largest, rms, worst = samples.misses(rounded(verdict.candidate.model, goal.precision), since)
    worst = worst if verdict.worst is None or largest > verdict.error else verdict.worst
    return Verdict(
        verdict.candidate, verdict.errors.worse(Errors(largest, rms)), samples.count, worst
    )

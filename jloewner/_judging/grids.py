"""Within bounds: the first grid that is worth a model, and the next."""

import numpy as np

from .._samples.base import Samples
from .degrees import Profile
from .diagnosis import Diagnosis
from .goal import Goal
from .refinement import can_afford, close_noise, halved, on_stations, resolved_stations


def first_grid(samples: Samples, goal: Goal) -> tuple[Samples, Diagnosis]:
    """Halve each variable's cells until its degree shows, then cut where features remain."""
    while True:
        diagnosis = Diagnosis(samples, goal)
        if not samples.box:
            return samples, diagnosis
        is_coarse = [
            len(stations) < 65
            and can_afford(samples, len(stations))
            and not (p.resolved and (p.rational or 3 * p.degree < len(stations)))
            and not _shows_enough(p, goal)
            for stations, p in zip(samples.stations, diagnosis.profiles, strict=True)
        ]
        if not any(is_coarse):
            break
        pairs = zip(samples.stations, is_coarse, strict=True)
        samples = on_stations(samples, [halved(old) if coarse else old for old, coarse in pairs])
    # A fraction converges far beyond what the neighbours of each sample predict.
    resolved = _resolved(samples, diagnosis, max(goal.error, 1e-6))
    return (samples, diagnosis) if resolved is samples else (resolved, Diagnosis(resolved, goal))


def _shows_enough(profile: Profile, goal: Goal) -> bool:
    """Whether the degrees that do not show yet are too faint to matter for `tol`."""
    rank = int(np.count_nonzero(profile.singular_values > goal.error / 30))
    return bool(goal.tol) and len(goal.names) > 2 and 0 < 1.3 * rank < len(profile.singular_values)


def finer_grid(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> tuple[Samples, Diagnosis]:
    """Fibres now run through the point where the best model is worst."""
    assert samples.box
    stations, worst = list(samples.stations), goal.best and goal.best.worst
    if worst is not None:
        pairs = zip(stations, samples.box.stations(worst), strict=True)
        # A point that is nearly there already would only make the fibres ill-conditioned.
        stations = [
            old
            if np.abs(old - new).min() < 1e-3 * min(new, 1 - new, 1 / len(old)) + 1e-15
            else np.union1d(old, new)
            for old, new in pairs
        ]
        samples = on_stations(samples, stations)
        samples = samples.through(samples.nearest(worst))
    resolved = _resolved(samples, diagnosis, max(goal.error, min(1e-6, goal.best_error / 1e3)))
    # Where no sample is surprising, the model may still want more of them.
    stations = [
        halved(new) if new is old and (diagnosis.is_rational or not p.rational) else new
        for new, old, p in zip(resolved.stations, stations, diagnosis.profiles, strict=True)
    ]
    samples = on_stations(samples, stations)
    return samples, Diagnosis(samples, goal)


def _resolved(samples: Samples, diagnosis: Diagnosis, target: float) -> Samples:
    is_open = [len(samples.hard_points) or not p.rational for p in diagnosis.profiles]
    if not any(is_open):
        return samples
    target = max(target, 10 * close_noise(samples), 100 * samples.epsilon)
    stations = [
        resolved_stations(samples, at, target) if is_open[at] else old
        for at, old in enumerate(samples.stations)
    ]
    is_same = all(new is old for new, old in zip(stations, samples.stations, strict=True))
    return samples if is_same else on_stations(samples, stations)

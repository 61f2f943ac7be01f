"""Within bounds: where to take more samples."""

from collections.abc import Sequence

import numpy as np

from .._kernels.neighbours import WIDTH, surprise
from .._samples.base import Samples
from .._samples.box import Box, Stations
from .._samples.streams import Stream, random_stream
from .._weights.least_squares import mixed_outputs
from .degrees import fibre_count

# The documented limit per variable. Evaluating a model of that degree at its own samples is
# already a second's work.
MOST_POINTS = 2**15 + 1


def halved(stations: Stations) -> Stations:
    return np.union1d(stations, (stations[1:] + stations[:-1]) / 2)


def on_stations(samples: Samples, stations: Sequence[Stations]) -> Samples:
    assert samples.box
    pairs = enumerate(zip(samples.axes, samples.stations, stations, strict=True))
    axes = [axis if old is new else samples.box.axis(at, new) for at, (axis, old, new) in pairs]
    return samples.on(axes, stations)


def can_afford(samples: Samples, count: int) -> bool:
    """Whether every variable could have this many points, with most of the budget left over."""
    return count <= MOST_POINTS and 8 * count * len(samples.axes) < samples.affordable


def close_noise(samples: Samples) -> float:
    """The noise, from points so close together that any function is smooth among them.

    Samples that are merely too few look like noise on a grid, but not here.
    """
    box, count = samples.box, 2 * WIDTH
    if not box or 12 * count > samples.affordable:
        return np.inf
    starts = random_stream(samples.seed, Stream.CLOSE).uniform(0.2, 0.7, (3, 1, len(box.bounds)))
    # Values that were rounded to few digits show it only over a stride that changes them.
    for stride in (1e-6, 1e-4, 4e-3):
        stations = starts + stride * np.arange(count)[:, None]
        rows = samples.anywhere(box.rows(np.concatenate(stations)))
        sizes = np.broadcast_to(samples.emphasis(rows), rows.values.shape)[::count]
        values = rows.values * np.repeat(sizes, count, axis=0)
        lines = np.nan_to_num(mixed_outputs(values, 2)).reshape(len(starts), count, -1)
        if (np.diff(lines, axis=1) != 0).mean() > 0.5:
            levels = [surprise(np.arange(count), line, 1)[1:-1].mean() for line in lines]
            return float(np.median(levels))
    return 0.0


def resolved_stations(samples: Samples, at: int, target: float) -> Stations:
    """Cut the cells of one variable until every sample follows from its neighbours to `target`."""
    box, stations = samples.box, samples.stations[at]
    assert box
    anchors = samples.random_anchors(at, fibre_count(samples))
    pairs = zip(samples.axes, anchors.T, strict=True)
    through = np.column_stack([axis.given_points[index] for axis, index in pairs])
    # A jump or a moving kink would take any number of local cuts, so each grid allows so many.
    spare, is_cut_locally = 4 * len(stations), False
    while spare > 0 and can_afford(samples, 2 * len(stations)):
        kept, misses = _misses(samples, box, at, stations, through, target)
        is_hard = misses > target
        if not is_hard.any():
            break
        if is_hard.mean() > 0.5 and np.median(misses) > misses.max() / 1e3:
            stations = halved(stations)
            continue
        hard = np.flatnonzero(misses > max(target, misses.max() / 100))
        finer = np.union1d(stations, [(kept[hard] + kept[hard + side]) / 2 for side in (-1, 1)])
        finer = finer[np.unique(box.points(at, finer), return_index=True)[1]]
        finer = np.union1d(
            finer[~np.isin(box.points(at, finer), box.points(at, stations))], stations
        )
        if len(finer) == len(stations):
            break
        stations, spare, is_cut_locally = finer, spare - (len(finer) - len(stations)), True
    # A fraction needs samples to spare between its nodes.
    return halved(stations) if is_cut_locally else stations


def _misses(
    samples: Samples, box: Box, at: int, stations: Stations, through: np.ndarray, target: float
) -> tuple[Stations, np.ndarray]:
    """The stations with a sample of their own on every fibre, and the surprise at each."""
    points = box.points(at, stations)
    rows = np.repeat(through[None], len(points), axis=0)
    rows[..., at] = points[:, None]
    sampled = samples.anywhere(np.concatenate(rows))
    fibres = mixed_outputs(sampled.values / samples.peak, 2).reshape(len(points), -1)
    emphasis = samples.row_emphasis(sampled).reshape(len(points), -1).max(axis=1)
    kept = np.isfinite(fibres).all(axis=1) & np.append(True, np.diff(points) != 0)
    return stations[kept], surprise(
        points[kept], fibres[kept], target / emphasis[kept].max(initial=1)
    ) * emphasis[kept]

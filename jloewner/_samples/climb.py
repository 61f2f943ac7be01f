"""Climbing to a local maximum of the box. Random points never come near an edge or a peak."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Score = Callable[[Float[np.ndarray, "m n"]], Float[np.ndarray, " m"]]


def climb_cost(variables: int, steps: int) -> int:
    """The samples of one start."""
    return steps * (4 * variables + 1) + 1


def climb(
    score: Score, starts: Float[np.ndarray, "climbs n"], steps: int
) -> Float[np.ndarray, " n"]:
    """The best stations found. Strides halve; leaps to an edge grow. The climbs keep in step."""
    (climbs, count), each = starts.shape, np.arange(len(starts))
    points, best = starts, score(starts)
    for step in range(steps):
        room = np.minimum(points, 1 - points)
        edge, stride = points.round(), 2.0 ** -(step + 2)
        reach = np.minimum(stride, np.where(room > 0, room, stride))
        # At an edge the model may be exact, and wrong beside it: look at every depth.
        depth = np.where(room > 0, room / 2 ** (step + 1), stride**2)
        moves = np.stack([points - reach, points + reach, np.abs(edge - depth), edge], 1).clip(0, 1)
        trials = np.where(np.eye(count, dtype=bool), moves[:, :, None], points[:, None, None])
        scores = score(trials.reshape(-1, count)).reshape(moves.shape)
        chosen = np.take_along_axis(moves, scores.argmax(axis=1)[:, None], 1)[:, 0]
        gains = scores.max(axis=1) > best[:, None]
        together = np.where(gains, chosen, points)
        # Unless several variables gain, all their moves together are a trial that is known.
        joint = score(together) if gains.sum(axis=1).max() > 1 else best
        trials = np.hstack([points[:, None], trials.reshape(climbs, -1, count), together[:, None]])
        scores = np.column_stack([best, scores.reshape(climbs, -1), joint])
        points, best = trials[each, scores.argmax(axis=1)], scores.max(axis=1)
    return points[best.argmax()]

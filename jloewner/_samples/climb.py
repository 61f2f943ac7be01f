"""Climbing to a local maximum of the box. Random points never come near an edge or a peak."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Score = Callable[[Float[np.ndarray, "m n"]], Float[np.ndarray, " m"]]


def climb_cost(variables: int, steps: int) -> int:
    return steps * (4 * variables + 1) + 1


def climb(score: Score, start: Float[np.ndarray, " n"], steps: int) -> tuple[np.ndarray, float]:
    """The best stations found, and their score. Strides halve; leaps to an edge grow."""
    point, best, count = start, float(score(start[None])[0]), len(start)
    for step in range(steps):
        room = np.minimum(point, 1 - point)
        edge, stride = point.round(), 2.0 ** -(step + 2)
        reach = np.minimum(stride, np.where(room > 0, room, stride))
        # At an edge the model may be exact, and wrong beside it: look at every depth.
        depth = np.where(room > 0, room / 2 ** (step + 1), stride**2)
        moves = np.stack([point - reach, point + reach, np.abs(edge - depth), edge]).clip(0, 1)
        trials = np.where(np.eye(count, dtype=bool), moves[:, None, :], point)
        scores = score(trials.reshape(-1, count)).reshape(len(moves), count)
        together = np.where(scores.max(axis=0) > best, moves[scores.argmax(0), range(count)], point)
        trials = np.concatenate([point[None], trials.reshape(-1, count), together[None]])
        scores = np.concatenate([[best], scores.ravel(), score(together[None])])
        point, best = trials[scores.argmax()], float(scores.max())
    return point, best

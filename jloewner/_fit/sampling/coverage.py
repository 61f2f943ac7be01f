"""Whether runs cover their box, so that they can stand in for fresh ones."""

import math

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from ..._data.samples.base import random_stream
from ..._data.samples.box import Box
from ..._data.sources.memo import Points

# Runs reach a face if they come within this share of a range, and within so many even steps.
_FACE_MARGIN = 1 / 10
_FACE_STEPS = 8
# The points at which gaps between runs are looked for: inside, and at corners.
_PROBES = 256
# A gap is wide beyond the side of a cube of this share of the volume, or this share of a side.
_GAP_VOLUME = 1 / 48
_WIDE_GAP = 1 / 4
# Runs that are predicted to rounding would show even the far tail of a feature.
_WIDE_GAP_IF_EXACT = 0.3


def widest_gap(box: Box, runs: Points) -> float:
    """Infinite if the runs keep to a part of a range."""
    if not reach_faces(box, runs):
        return math.inf
    inner, outer = random_stream(0, "cover").random((2, _PROBES, len(box.bounds)))
    return distances(box, box.evenly(np.vstack([inner, outer.round()])), runs).max()


def is_narrow(box: Box, gap: float, is_exact: bool) -> bool:
    if is_exact:
        return gap <= _WIDE_GAP_IF_EXACT
    return gap <= min(_GAP_VOLUME ** (1 / len(box.bounds)), _WIDE_GAP)


def reach_faces(box: Box, runs: Points) -> bool:
    if not len(runs):
        return False
    places = box.places(runs)
    margin = max(places.min(axis=0).max(), 1 - places.max(axis=0).min())
    return bool(margin <= min(_FACE_MARGIN, _FACE_STEPS / len(runs)))


def distances(box: Box, points: Points, runs: Points) -> Float[np.ndarray, " m"]:
    """To the nearest of the runs, were the box a unit cube."""
    return np.asarray(KDTree(box.places(runs)).query(box.places(points))[0])

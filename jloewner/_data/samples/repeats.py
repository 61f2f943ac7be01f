"""Rows that are all but the same run. Held out one at a time, each would give its twin away."""

import numpy as np
from jaxtyping import Inexact
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._kernels.arrays import or_one, spread
from ..._models.trial import Columns

# Near repeats are this many times closer to each other than to other rows, in place and in value.
_CLOSER = 8
# The rows whose neighbours are looked at, and how many of those.
_SURVEYED = 64


def near_repeats(points: Columns, values: Inexact[np.ndarray, "m _"]) -> tuple[np.ndarray, float]:
    """A label per distinct row; and how much of a difference in value their distance can explain.

    A few close rows occur by chance, and leave enough others to check a model. They stay apart.
    """
    count, places = len(values), np.column_stack([f(x) for x in points for f in (np.real, np.imag)])
    tree = KDTree(places := places / or_one(np.ptp(places, axis=0)))
    nearest = min(count // 4, 4 * _SURVEYED) + 2
    distances = np.asarray(tree.query(places[spread(count, _SURVEYED)], nearest)[0])[:, 1:]
    is_jump = distances[:, 1:] > _CLOSER * distances[:, :-1]
    if is_jump.any(axis=1).mean() <= 1 / 3:
        return np.arange(count), 0.0
    inner, outer = ((d * is_jump).max(axis=1) for d in (distances[:, :-1], distances[:, 1:]))
    radius, spacing = 2 * np.median(inner[inner > 0]), np.median(outer[outer > 0])
    first, second = tree.query_pairs(radius, output_type="ndarray").T
    slack = float(4 * radius / spacing)
    is_alike = np.abs(values[first] - values[second]).max(axis=1) < 1 / _CLOSER + slack
    links = coo_array((is_alike[is_alike], (first[is_alike], second[is_alike])), (count, count))
    return connected_components(links, directed=False)[1], slack

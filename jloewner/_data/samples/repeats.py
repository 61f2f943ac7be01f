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
    count = len(values)
    places = np.column_stack([part(column) for column in points for part in (np.real, np.imag)])
    places = places / or_one(np.ptp(places, axis=0))
    tree = KDTree(places)
    neighbours = min(count // 4, 4 * _SURVEYED) + 2
    distances, _ = tree.query(places[spread(count, _SURVEYED)], neighbours)
    # A row's nearest neighbour is itself.
    distances = np.asarray(distances)[:, 1:]
    nearer = distances[:, :-1]
    farther = distances[:, 1:]
    is_jump = farther > _CLOSER * nearer
    if is_jump.any(axis=1).mean() <= 1 / 3:
        return np.arange(count), 0.0

    # The distances before and after each row's last jump, or 0 if it has none.
    inner = (nearer * is_jump).max(axis=1)
    outer = (farther * is_jump).max(axis=1)
    radius = 2 * np.median(inner[inner > 0])
    spacing = np.median(outer[outer > 0])
    slack = float(4 * radius / spacing)

    first, second = tree.query_pairs(radius, output_type="ndarray").T
    is_alike = np.abs(values[first] - values[second]).max(axis=1) < 1 / _CLOSER + slack
    pairs = (first[is_alike], second[is_alike])
    links = coo_array((np.ones(len(pairs[0]), bool), pairs), shape=(count, count))
    _, labels = connected_components(links, directed=False)
    return labels, slack

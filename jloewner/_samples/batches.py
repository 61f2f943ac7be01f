"""Where to run a simulator next, when runs are few."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.arrays import cast
from .base import Samples
from .black_box import BlackBox
from .box import Box
from .oracle import Oracle
from .records import Batches
from .scattered import RowSamples
from .streams import Stream, random_stream

Points = Inexact[np.ndarray, "m n"]

# A point this far outside a variable's range, relative to its length, was only rounded.
_ROUNDING = 1e-6


class BatchSamples(RowSamples):
    """A function's samples so far. They keep an `earlier` scale, so that its models can compete."""

    def __init__(
        self,
        oracle: Oracle,
        batches: Batches,
        names: Sequence[str],
        seed: int,
        earlier: Samples | None,
    ) -> None:
        box, taken, _ = batches
        pairs = zip(taken.T, box.bounds, strict=True)
        columns = [column if np.iscomplexobj(ends) else np.real(column) for column, ends in pairs]
        self.columns = earlier.columns if earlier else None
        values = oracle(taken, self.columns)
        super().__init__(columns, values, names, box.conjugate, seed, box.bounds, earlier)
        self.oracle, self.batches, self.cost = oracle, batches, oracle.cost


def held_points(source: Any, box: Box) -> Points:
    """What a black box has simulated within the bounds already."""
    nothing = box.rows(np.zeros((0, len(box.bounds))))
    points = source.points if isinstance(source, BlackBox) else nothing
    if points.shape[1] != nothing.shape[1] or points.dtype != nothing.dtype:
        return nothing
    low, high = np.transpose(box.bounds)
    shares = (points - low) / (high - low)
    beyond = np.maximum(np.abs(shares.real - 0.5) - 0.5, np.abs(shares.imag))
    return points[(beyond < _ROUNDING).all(axis=1)]


def space_filling(box: Box, taken: Points, count: int, seed: int) -> Points:
    """The first `count` points of one scrambled Sobol sequence that are not `taken`."""
    from scipy.stats import qmc  # It takes half a second to import.

    sequence = qmc.Sobol(len(box.bounds), rng=random_stream(seed, Stream.CHECKS_OFF_GRID))
    points = _even_rows(box, sequence.random_base2((len(taken) + count).bit_length()))
    known = {row.tobytes() for row in taken}
    return points[[row.tobytes() not in known for row in points]][:count]


def most_doubtful(
    box: Box,
    taken: Points,
    probes: Sequence[np.ndarray],
    doubt: Float[np.ndarray, " m"],
    count: int,
) -> Points:
    """Probes of high doubt that are far from the points taken, and from each other."""
    pool = cast(cast(np.column_stack(probes), box.precision), np.dtype(float))
    places, chosen = _ranks(pool, taken), []
    distances = np.full(len(pool), np.inf)
    for place in _ranks(taken, taken):
        distances = np.minimum(distances, np.linalg.norm(places - place, axis=1))
    doubt = np.nan_to_num(doubt)
    while len(chosen) < count and (merit := doubt * distances).max() > 0:
        chosen.append(int(merit.argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return pool[chosen]


def _even_rows(box: Box, fractions: Float[np.ndarray, "m n"]) -> Points:
    """Even fractions give even points; over many decades, half even in the logarithm."""
    return box.rows(np.arcsin(fractions**0.5) / (np.pi / 2))


def _ranks(points: Points, among: Points) -> Float[np.ndarray, "m n"]:
    """Coordinates in which `among` are evenly spread, whatever decades they span."""
    places = []
    for column, others in zip(points.T, among.T, strict=True):
        start = others[np.abs(others - others[0]).argmax()]
        ordered = np.sort(np.abs(others - start))
        places.append(np.interp(np.abs(column - start), ordered, np.linspace(0, 1, len(ordered))))
    return np.column_stack(places)

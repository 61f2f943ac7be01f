"""The grid points at which a train differs most from place to place, found without a sample.

Random tails and fibres miss the rare extremes of a function, and a rough train already knows them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from .._kernels.pivots import interpolating_rows, leading_rows
from .._kernels.train import Core
from .._kernels.triangular import thin_qr
from .._models.forms import TensorTrainModel
from .._samples.axes import Indices
from .._samples.base import Samples
from .._weights.least_squares import mixed_outputs

Places = Int[np.ndarray, "count n"]

# Fibres that test each variable's rule.
_FIBRES = 4
# They are chosen among those through this many heads and tails. The first span the most.
_MOST_CROSSED = 16


class Landmarks(NamedTuple):
    """For each variable: `tails` that span the later ones, and `anchors` of its oddest fibres."""

    tails: list[Places]
    anchors: list[Places]


class _Side(NamedTuple):
    """Choices of the variables on one side of a core, with 0 for the others, and their states."""

    places: Places
    states: Inexact[np.ndarray, "count rank"]


def landmarks(samples: Samples, model: TensorTrainModel) -> Landmarks:
    pairs = zip(model.numerator, model.denominator, strict=True)
    # The weights would count as part of the function.
    cores = [
        np.asarray(above) / np.linalg.norm(below, axis=(0, 2))[:, None].clip(1e-300)
        for above, below in pairs
    ]
    cores[-1] = mixed_outputs(cores[-1])
    places = [
        axis.nearest(np.asarray(x)) for axis, x in zip(samples.axes, model.nodes, strict=True)
    ]
    order = range(len(cores))
    heads = _sides(cores, places, order)
    tails = list(_sides([core.T for core in cores], places, order[::-1]))[::-1]
    return Landmarks([side.places for side in tails], list(map(_oddest, heads, cores, tails)))


def _sides(cores: Sequence[Core], places: Sequence[Indices], order: range) -> Iterator[_Side]:
    """What comes before each core in this `order`: as many choices as its rank."""
    rank = len(cores[order[0]])
    side = _Side(np.zeros((rank, len(cores)), np.int32), np.eye(rank))
    for at in order[:-1]:
        yield side
        every = np.tensordot(side.states, cores[at], 1).reshape(-1, cores[at].shape[2])
        chosen = interpolating_rows(every)
        earlier, node = np.divmod(chosen, len(places[at]))
        side = _Side(side.places[earlier], every[chosen] / (np.abs(every).max() or 1))
        side.places[:, at] = places[at][node]
    yield side


def _oddest(heads: _Side, core: Core, tails: _Side) -> Places:
    heads, tails = (_Side(*(each[:_MOST_CROSSED] for each in side)) for side in (heads, tails))
    fibres = tails.states @ np.tensordot(heads.states, core, 1).swapaxes(1, 2)
    # Faint directions count as much as strong ones, since it is in those that extremes differ.
    chosen = leading_rows(thin_qr(fibres.reshape(-1, core.shape[1]))[0], _FIBRES, 1)
    head, tail = np.divmod(chosen, len(tails.places))
    return heads.places[head] + tails.places[tail]

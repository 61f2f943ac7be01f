"""Moving a trial model to other nodes without changing its function."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kernels.arrays import AnyArray, constant, epsilon_of, namespace, or_one
from .._kernels.basis import hidden, partners
from .._kernels.contraction import contract_axis
from .._kernels.rounding import add_trains
from .base import Model
from .forms import TensorTrainModel
from .trial import dense, train


def conjugate_symmetric(model: Any) -> Model:
    """The mean of numerator and denominator with their mirror images in the first variable.

    Its nodes must come in conjugate pairs, but for one at most. A train's ranks double.
    """
    xp, (first, *others), is_used = namespace(*model.nodes), model.nodes, model._used()[0]
    first, change = _with_real_node(first, is_used)
    partner = xp.where(is_used, partners(hidden(first, is_used)), xp.arange(len(first)))
    nodes = [xp.where(is_used, (first + first[partner].conj()) / 2, first), *others]
    if not isinstance(model, TensorTrainModel):
        weights = model.weights[..., None]
        sums = contract_axis(xp.concatenate([weights, weights * model.values], -1), change, 0)
        sums = sums / abs(sums[..., 0]).max()
        sums = sums * xp.exp(-0.5j * xp.angle((sums[..., 0] * sums[partner, ..., 0]).sum()))
        sums = sums + sums[partner].conj()
        return dense(nodes, sums[..., 0], sums[..., 1:] / or_one(sums[..., :1]))
    trains = model.denominator, model.numerator
    trains = [[contract_axis(cores[0], change, 1), *cores[1:]] for cores in trains]
    overlap = xp.ones((1, 1), first.dtype)
    for at, core in enumerate(trains[0]):
        mirrored = core[:, partner] if at == 0 else core
        overlap = xp.tensordot(xp.tensordot(overlap, core, 1), mirrored, ((0, 1), (0, 1))).T
        overlap = overlap / abs(overlap).max()
    trains = [[t[0] * xp.exp(-0.5j * xp.angle(overlap)), *t[1:]] for t in trains]
    mirrors = ([t[0][:, partner].conj(), *(core.conj() for core in t[1:])] for t in trains)
    return train(nodes, *map(add_trains, trains, mirrors))


def _with_real_node(nodes: AnyArray, is_used: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The nodes with an unpaired one moved to where stable poles are not, and the map to them."""
    xp, nodes = namespace(nodes, is_used), constant(nodes)
    apart = abs(hidden(nodes, is_used)[:, None] - nodes.conj()).min(axis=0)
    is_lone = is_used & (apart > epsilon_of(nodes) ** 0.5 * abs(nodes))
    moved = xp.where(is_lone, abs(nodes) * 4 / 3, nodes)
    old, new = (xp.where(is_lone, each, 0).sum() for each in (nodes, moved))
    # Each term is multiplied by (s - old) / (s - new), and split into partial fractions.
    shares = xp.where(is_lone, 0, (old - new) / or_one(nodes - new))[:, None]
    return moved, xp.eye(len(nodes), dtype=nodes.dtype) * (1 - shares) + shares * is_lone


def raised_to(model: Any, degrees: Sequence[int]) -> Model:
    """Add unused nodes up to `degrees`. They are real, and lie beyond the others."""
    extra = [degree - own for degree, own in zip(degrees, model.degrees, strict=True)]
    nodes = [
        np.append(own, (np.abs(own).max() or 1) * np.arange(2, 2 + count, dtype=own.real.dtype))
        for own, count in zip(model.nodes, extra, strict=True)
    ]
    widths = [(0, count) for count in extra]
    if not isinstance(model, TensorTrainModel):
        return dense(nodes, np.pad(model.weights, widths), np.pad(model.values, [*widths, (0, 0)]))
    below, above = (
        [np.pad(core, [(0, 0), width, (0, 0)]) for core, width in zip(t, widths, strict=True)]
        for t in (model.denominator, model.numerator)
    )
    return train(nodes, below, above)

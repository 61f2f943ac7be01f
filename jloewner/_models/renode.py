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
from .trial import Columns, dense, train


def conjugate_symmetric(model: Any) -> Model:
    """The mean of numerator and denominator with their mirror images in the first variable.

    Its nodes must come in conjugate pairs, but for one at most. A train's ranks double.
    """
    xp = namespace(*model.nodes)
    first, *others = model.nodes
    is_used = model._used()[0]
    first, change = _with_real_node(first, is_used)
    partner = xp.where(is_used, partners(hidden(first, is_used)), xp.arange(len(first)))
    paired = xp.where(is_used, (first + first[partner].conj()) / 2, first)
    if isinstance(model, TensorTrainModel):
        return _symmetric_train(model, [paired, *others], change, partner)
    return _symmetric_dense(model, [paired, *others], change, partner)


def _symmetric_dense(model: Any, nodes: Columns, change: AnyArray, partner: AnyArray) -> Model:
    """`change` maps the first variable to its new nodes, and `partner` to their conjugates."""
    xp = namespace(*model.nodes)
    weights = model.weights[..., None]
    # The last axis has the denominator, and then the numerator's outputs.
    sums = xp.concatenate([weights, weights * model.values], -1)
    sums = contract_axis(sums, change, 0)
    sums = sums / abs(sums[..., 0]).max()
    # The weights' phase is arbitrary. It is turned so that their mirror image does not cancel them.
    overlap = (sums[..., 0] * sums[partner, ..., 0]).sum()
    sums = sums * xp.exp(-0.5j * xp.angle(overlap))
    sums = sums + sums[partner].conj()
    return dense(nodes, sums[..., 0], sums[..., 1:] / or_one(sums[..., :1]))


def _symmetric_train(model: Any, nodes: Columns, change: AnyArray, partner: AnyArray) -> Model:
    """The same, core by core."""
    xp = namespace(*model.nodes)
    below = [contract_axis(model.denominator[0], change, 1), *model.denominator[1:]]
    above = [contract_axis(model.numerator[0], change, 1), *model.numerator[1:]]
    overlap = xp.ones((1, 1), nodes[0].dtype)
    for at, core in enumerate(below):
        mirrored = core[:, partner] if at == 0 else core
        overlap = xp.tensordot(xp.tensordot(overlap, core, 1), mirrored, ((0, 1), (0, 1))).T
        overlap = overlap / abs(overlap).max()

    def with_mirror_image(cores: Sequence[AnyArray]) -> Sequence[AnyArray]:
        first, *others = cores
        first = first * xp.exp(-0.5j * xp.angle(overlap))
        mirror = [first[:, partner].conj(), *(core.conj() for core in others)]
        return add_trains([first, *others], mirror)

    return train(nodes, with_mirror_image(below), with_mirror_image(above))


def _with_real_node(nodes: AnyArray, is_used: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The nodes with an unpaired one moved to where stable poles are not, and the map to them."""
    xp = namespace(nodes, is_used)
    nodes = constant(nodes)
    apart = abs(hidden(nodes, is_used)[:, None] - nodes.conj()).min(axis=0)
    is_lone = is_used & (apart > epsilon_of(nodes) ** 0.5 * abs(nodes))
    moved = xp.where(is_lone, abs(nodes) * 4 / 3, nodes)
    old = xp.where(is_lone, nodes, 0).sum()
    new = xp.where(is_lone, moved, 0).sum()
    # Each term is multiplied by (s - old) / (s - new), and split into partial fractions.
    shares = xp.where(is_lone, 0, (old - new) / or_one(nodes - new))[:, None]
    change = xp.eye(len(nodes), dtype=nodes.dtype) * (1 - shares) + shares * is_lone
    return moved, change


def raised_to(model: Any, degrees: Sequence[int]) -> Model:
    """Add unused nodes up to `degrees`. They are real, and lie beyond the others."""
    nodes = []
    widths = []
    for own, degree in zip(model.nodes, degrees, strict=True):
        count = degree + 1 - len(own)
        reach = np.abs(own).max() or 1
        nodes.append(np.append(own, reach * np.arange(2, 2 + count, dtype=own.real.dtype)))
        widths.append((0, count))
    if not isinstance(model, TensorTrainModel):
        return dense(nodes, np.pad(model.weights, widths), np.pad(model.values, [*widths, (0, 0)]))

    def padded(cores: Sequence[AnyArray]) -> list[np.ndarray]:
        pairs = zip(cores, widths, strict=True)
        return [np.pad(core, [(0, 0), width, (0, 0)]) for core, width in pairs]

    return train(nodes, padded(model.denominator), padded(model.numerator))

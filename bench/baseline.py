"""The decoupled method in vectorised NumPy, with `numpy.linalg.svd` on stacked matrices.

It shares no code with the library. It takes the cheapest variable order, works in slabs that stay
in cache, and evaluates the function by broadcasting, once a fibre point.
"""

import itertools
import math

import numpy as np

SLAB_FIBRES = 2**14


def slabs(right, left):
    """Yield the tree's slabs: their axis, their place in the node grid, and their points."""
    counts = [len(axis) for axis in right]
    order = sorted(range(len(counts)), key=lambda axis: -counts[axis])
    for level, axis in enumerate(order):
        looped = 0
        while math.prod(counts[free] for free in order[looped:level]) > SLAB_FIBRES:
            looped += 1
        batched = sorted(order[looped:level])
        shape = [counts[free] for free in batched]
        # Flat coordinates: NumPy is slow over many axes of length 2.
        places = np.unravel_index(np.arange(math.prod(shape)), shape) if batched else ()
        index = [count - 1 for count in counts]
        point = [nodes[-1] for nodes in right]
        for free, place in zip(batched, places, strict=True):
            index[free], point[free] = place, right[free][place]
        index[axis] = np.arange(counts[axis])[:, None]
        point[axis] = np.concatenate([right[axis], left[axis]])[:, None]
        for fixed in itertools.product(*(range(counts[free]) for free in order[:looped])):
            for free, at in zip(order[:looped], fixed, strict=True):
                index[free], point[free] = at, right[free][at]
            yield axis, index, point


def decoupled(function, right, left):
    """The weights and the node values."""
    counts = [len(axis) for axis in right]
    strides = [math.prod(counts[axis + 1 :]) for axis in range(len(counts))]
    weights, values = np.ones(math.prod(counts)), np.empty(math.prod(counts))
    for axis, index, point in slabs(right, left):
        samples, count = function(*point).T, counts[axis]
        differences = samples[:, count:, None] - samples[:, None, :count]
        vectors = np.linalg.svd(differences / (left[axis][:, None] - right[axis]))[2][:, -1]
        flat = sum(index[at] * strides[at] for at in range(len(counts)) if at != axis)
        flat = (flat + index[axis] * strides[axis]).T
        weights[flat] = weights[flat[:, -1:]] * vectors / vectors[:, -1:]
        values[flat] = samples[:, :count]
    return weights.reshape(counts), values.reshape(counts)


def only_sample(function, right, left):
    """Evaluate the function where `decoupled` does, and do nothing else."""
    for _, _, point in slabs(right, left):
        function(*point)

"""The paper's flop and memory counts."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike


class Cost(NamedTuple):
    """What one null vector costs, decoupled and in full. Memory is in bytes."""

    flops: int
    memory: int
    full_flops: int
    full_memory: int


def cost(degrees: Sequence[int], dtype: DTypeLike = np.complex128) -> Cost:
    """Count as the paper does, with the variables decoupled in the order given.

    A k-by-k null space costs `k**3` flop, and memory is that of the largest Loewner matrix.
    Decreasing degrees are the cheapest order, which `fit` and `interpolate` take by themselves.

    Example:
        >>> import jloewner as jl
        >>> jl.cost((1, 1, 2)).flops, jl.cost((2, 1, 1)).flops, jl.cost((2, 1, 1)).full_flops
        (132, 99, 1728)
    """
    counts = [operator.index(degree) + 1 for degree in degrees]
    if not counts or min(counts) < 1:
        raise ValueError(f"`degrees` must hold a count of 0 or more per variable, got {degrees}.")
    flops = sum(count**3 * math.prod(counts[:at]) for at, count in enumerate(counts))
    entry, total = np.dtype(dtype).itemsize, math.prod(counts)
    return Cost(flops, entry * max(counts) ** 2, total**3, entry * total**2)

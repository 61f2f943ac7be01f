"""Sums of products, and trains, of functions of one variable; and the models they compress to."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._kernels.contraction import pointwise_kronecker
from .._kernels.placement import padded_to
from .._kernels.rounding import add_trains, rounded_train, truncated_factors
from .._kernels.train import Core, expand_train
from .._models import trial
from .._models.base import Model
from .bases import Basis, Tables

# The model's size must not grow with the rows.
_MOST_RANK = 48
# The first pass keeps more, for the second to choose from.
_MOST_SKETCHED_RANK = 4 * _MOST_RANK // 3


class Products(NamedTuple):
    """`sum over terms of coefficients * prod over variables of (factors . functions)`."""

    factors: Inexact[np.ndarray, "n size terms"]
    coefficients: Inexact[np.ndarray, "terms outputs"]

    @property
    def sizes(self) -> list[int]:
        """How many of each variable's functions it takes."""
        return [1 + np.flatnonzero(factor.any(axis=1)).max(initial=0) for factor in self.factors]

    def at(self, tables: Tables) -> Inexact[np.ndarray, "m outputs"]:
        terms = (table.T @ factor for table, factor in zip(tables, self.factors, strict=True))
        return math.prod(terms) @ self.coefficients

    def times(self, matrix: Inexact[np.ndarray, "outputs _"]) -> "Products":
        return self._replace(coefficients=self.coefficients @ matrix)

    def train(self, error: float) -> list[Core]:
        """A left-orthonormal train, with about this `error` at each rank.

        Each unfolding's range comes from a random sketch of the variables after it (Al Daas et
        al. 2023). Its entries are signs: a product of normal draws would vanish or explode.
        """
        factors, coefficients = self
        terms = len(coefficients)
        width = min(2 * _MOST_RANK, 2 * terms + 4)
        cores = []
        state = np.ones((1, terms))
        for whole, size, sketch in zip(factors, self.sizes, self._sketches(width), strict=True):
            factor = whole[:size]
            unfolding = (state[:, None] * factor).reshape(-1, terms)
            if len(cores) == len(factors) - 1:
                core = unfolding @ coefficients
            else:
                core, _ = _cut(unfolding @ sketch / width**0.5, error)
                core = core[:, :_MOST_SKETCHED_RANK]
            cores.append(core.reshape(len(state), len(factor), -1))
            state = core.conj().T @ unfolding
        return cores

    def _sketches(self, width: int) -> list[Inexact[np.ndarray, "terms width"]]:
        """For each variable, a sketch of the variables after it and of the outputs."""
        random = np.random.default_rng(0)
        sketch = np.ones(())
        sketches = []
        for part in (self.coefficients.T, *reversed(self.factors[1:])):
            signs = random.choice([-1, 1], (len(part), width))
            sketch = sketch * (part.T @ signs)
            sketches.append(sketch)
        return sketches[::-1]


class Cores(NamedTuple):
    """A train of coefficients. The last rank runs over the outputs."""

    cores: Sequence[Core]

    @property
    def sizes(self) -> list[int]:
        return [core.shape[1] for core in self.cores]

    def at(self, tables: Tables) -> Inexact[np.ndarray, "m outputs"]:
        state = np.ones((1, tables.shape[2]))
        for core, table in zip(self.cores, tables, strict=True):
            pairs = pointwise_kronecker([state, table[: core.shape[1]]])
            state = core.reshape(len(pairs), -1).T @ pairs
        return state.T

    def times(self, matrix: Inexact[np.ndarray, "outputs _"]) -> "Cores":
        return Cores([*self.cores[:-1], self.cores[-1] @ matrix])


Summand = Products | Cores


def train_of_sum(summands: Sequence[Summand], tol: float) -> list[Core]:
    """One train, with the ranks and degrees that an RMS error `tol` needs."""
    products = [each for each in summands if isinstance(each, Products)]
    trains = [each.cores for each in summands if isinstance(each, Cores)]
    count = len(summands[0].sizes)
    share = tol / (2 * count) ** 0.5
    if products:
        factors = np.dstack([each.factors for each in products])
        coefficients = np.vstack([each.coefficients for each in products])
        sketched = Products(factors, coefficients).train(share / 8)
        if not trains:
            return _truncated(sketched, share)
        trains.append(sketched)
    sizes = np.max([Cores(train).sizes for train in trains], axis=0)
    padded = [
        [padded_to(core, len(core), size) for core, size in zip(train, sizes, strict=True)]
        for train in trains
    ]
    total = functools.reduce(add_trains, padded)
    return _truncated(rounded_train(total, np.finfo(float).eps), share)


def _truncated(cores: Sequence[Core], error: float) -> list[Core]:
    """A left-orthonormal train, with each degree and each rank cut at this `error`."""
    cores = list(cores)
    for at in reversed(range(len(cores))):
        by_degree = np.linalg.norm(cores[at], axis=(0, 2))
        tails = np.hypot.accumulate(by_degree[::-1])
        size = max(1, np.count_nonzero(tails > error))
        core = cores[at][:, :size]
        if at > 0:
            right, left = _cut(core.reshape(len(core), -1).T, error)
            core = right[:, :_MOST_RANK].T.reshape(-1, *core.shape[1:])
            cores[at - 1] = cores[at - 1] @ left[:_MOST_RANK].T
        cores[at] = core
    return cores


def _cut(matrix: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    return truncated_factors(matrix, error / float(np.linalg.norm(matrix) or 1))


def barycentric(
    above: Sequence[Core], below: Sequence[Core] | None, bases: Sequence[Basis], conjugate: bool
) -> Model:
    """The ratio of two expansions, or one alone, in whichever form stores less."""
    below = below or [np.ones((1, 1, 1))] * len(bases)
    nodes = []
    numerator = []
    denominator = []
    for at, (basis, upper, lower) in enumerate(zip(bases, above, below, strict=True)):
        size = max(upper.shape[1], lower.shape[1])
        basis = basis.first(size, conjugate=conjugate and at == 0)
        nodes.append(basis.nodes)
        change = basis.table * basis.weights[:, None]
        upper = change[:, : upper.shape[1]] @ upper
        lower = change[:, : lower.shape[1]] @ lower
        peak = np.abs(lower).max()
        numerator.append(upper / peak)
        denominator.append(lower / peak)

    outputs = numerator[-1].shape[2]
    dense_size = math.prod(len(own) for own in nodes) * (outputs + 1)
    train_size = sum(core.size for core in (*numerator, *denominator))
    # NumPy broadcasts at most 32 axes, however short they are.
    if len(nodes) > 2 and (dense_size > train_size or len(nodes) > 16):
        return trial.train(nodes, denominator, numerator)
    weights = expand_train(denominator)
    return trial.dense(nodes, weights[..., 0], expand_train(numerator) / weights)

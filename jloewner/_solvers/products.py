"""Sums of products of functions of one variable, and the small models that they compress to."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._kernels.rounding import truncated_factors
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

    def at(self, tables: Tables) -> Inexact[np.ndarray, "m outputs"]:
        terms = (table.T @ factor for table, factor in zip(tables, self.factors, strict=True))
        return math.prod(terms) @ self.coefficients

    def train(self, tol: float) -> list[Core]:
        """With the ranks and degrees that an RMS error `tol` needs.

        Each unfolding's range comes from a random sketch of the variables after it (Al Daas et
        al. 2023). Its entries are signs: a product of normal draws would vanish or explode.
        """
        share = tol / (2 * len(self.factors)) ** 0.5
        return _truncated(self._sketched_train(share / 8), share)

    def _sketched_train(self, error: float) -> list[Core]:
        """A left-orthonormal train, with about this `error` at each rank."""
        factors, coefficients = self
        terms = len(coefficients)
        width = min(2 * _MOST_RANK, 2 * terms + 4)
        cores = []
        state = np.ones((1, terms))
        for whole, sketch in zip(factors, self._sketches(width), strict=True):
            last_used = np.flatnonzero(whole.any(axis=1)).max(initial=0)
            factor = whole[: last_used + 1]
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

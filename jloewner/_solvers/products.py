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
        factors, coefficients = self
        random, width = np.random.default_rng(0), min(2 * _MOST_RANK, 2 * len(coefficients) + 4)
        sketches, share = [np.ones(())], tol / (2 * len(factors)) ** 0.5
        for part in (coefficients.T, *factors[:0:-1]):
            sketches.append(sketches[-1] * (part.T @ random.choice([-1, 1], (len(part), width))))
        cores, state = [], np.ones((1, len(coefficients)))
        for whole, sketch in zip(factors, sketches[:0:-1], strict=True):
            factor = whole[: 1 + np.flatnonzero(whole.any(axis=1)).max(initial=0)]
            unfolding = (state[:, None] * factor).reshape(-1, len(coefficients))
            if len(cores) == len(factors) - 1:
                core = unfolding @ coefficients
            else:
                core = _cut(unfolding @ sketch / width**0.5, share / 8)[0][:, : 4 * _MOST_RANK // 3]
            cores.append(core.reshape(len(state), len(factor), -1))
            state = core.conj().T @ unfolding
        for at in reversed(range(len(cores))):
            tails = np.hypot.accumulate(np.linalg.norm(cores[at], axis=(0, 2))[::-1])
            core = cores[at] = cores[at][:, : max(1, np.count_nonzero(tails > share))]
            if at > 0:
                right, left = _cut(core.reshape(len(core), -1).T, share)
                cores[at] = right[:, :_MOST_RANK].T.reshape(-1, *core.shape[1:])
                cores[at - 1] = cores[at - 1] @ left[:_MOST_RANK].T
        return cores


def _cut(matrix: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    return truncated_factors(matrix, error / float(np.linalg.norm(matrix) or 1))


def barycentric(
    above: Sequence[Core], below: Sequence[Core] | None, bases: Sequence[Basis], conjugate: bool
) -> Model:
    """The ratio of two expansions, or one alone, in whichever form stores less."""
    below = below or [np.ones((1, 1, 1))] * len(bases)
    nodes, numerator, denominator = [], [], []
    for basis, upper, lower in zip(bases, above, below, strict=True):
        basis = basis.first(max(upper.shape[1], lower.shape[1]), conjugate and not nodes)
        nodes.append(basis.nodes)
        change = basis.table * basis.weights[:, None]
        upper, lower = (change[:, : core.shape[1]] @ core for core in (upper, lower))
        numerator.append(upper / np.abs(lower).max())
        denominator.append(lower / np.abs(lower).max())
    dense_size = math.prod(map(len, nodes)) * (numerator[-1].shape[2] + 1)
    is_larger = dense_size > sum(core.size for core in (*numerator, *denominator))
    # NumPy broadcasts at most 32 axes, however short they are.
    if len(nodes) > 2 and (is_larger or len(nodes) > 16):
        return trial.train(nodes, denominator, numerator)
    weights = expand_train(denominator)
    return trial.dense(nodes, weights[..., 0], expand_train(numerator) / weights)

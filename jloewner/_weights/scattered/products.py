"""Sums of products of functions of one variable, and their tensor trains."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from ..._kernels.rounding import truncated_factors
from ..._kernels.train import Core
from .design import Validation

# The model's size must not grow with the rows.
MOST_RANK = 48


class Products(NamedTuple):
    """`sum over terms of coefficients * prod over variables of (factors . functions)`."""

    factors: Inexact[np.ndarray, "n size terms"]
    coefficients: Inexact[np.ndarray, "terms outputs"]

    def at(self, tables: Inexact[np.ndarray, "n size m"]) -> Inexact[np.ndarray, "m outputs"]:
        terms = np.ones(())
        for factor, table in zip(self.factors, tables, strict=True):
            terms = terms * (table.T @ factor)
        return terms @ self.coefficients


class Fit(NamedTuple):
    terms: Products
    validation: Validation


def single_degrees(
    degrees: Int[np.ndarray, "terms n"], coefficients: np.ndarray, size: int
) -> Products:
    """Terms that each take one function of every variable."""
    return Products(np.eye(size)[degrees.T].swapaxes(1, 2), coefficients)


def summed(parts: Sequence[Products]) -> Products:
    factors, coefficients = zip(*parts, strict=True)
    return Products(np.concatenate(factors, axis=2), np.concatenate(coefficients))


def as_train(terms: Products, tol: float) -> list[Core]:
    """The coefficients' train, left-orthonormal, to well within an RMS error `tol`.

    Each unfolding's range comes from a random sketch of the variables after it, as in Al Daas
    et al., "Randomized algorithms for rounding in the tensor-train format" (2023).
    """
    used = np.abs(terms.factors).max(axis=2)
    sizes = [1 + np.flatnonzero(row).max(initial=0) for row in used]
    factors = [factor[:size] for factor, size in zip(terms.factors, sizes, strict=True)]
    random, outputs = np.random.default_rng(0), terms.coefficients.shape[1]
    width = min(2 * MOST_RANK, len(terms.coefficients) + 8)
    sketches = [terms.coefficients @ random.choice([-1.0, 1.0], (outputs, width))]
    for factor in factors[:0:-1]:
        # Signs, not normal draws, whose product over many variables would vanish or explode.
        sketches.append(
            sketches[-1] * (factor.T @ random.choice([-1.0, 1.0], (len(factor), width)))
        )
    cores, state = [], np.ones((1, len(terms.coefficients)))
    for factor, sketch in zip(factors, sketches[::-1], strict=True):
        unfolding = (state[:, None] * factor).reshape(-1, state.shape[1])
        if len(cores) == len(factors) - 1:
            core = unfolding @ terms.coefficients
        else:
            sample = unfolding @ sketch / width**0.5
            relative = tol / (10 * len(factors) ** 0.5 * (np.linalg.norm(sample) or 1))
            core = truncated_factors(sample, max(float(relative), 1e-16))[0][
                :, : 4 * MOST_RANK // 3
            ]
        cores.append(core.reshape(len(state), len(factor), -1))
        state = core.conj().T @ unfolding
    return cores


def truncated(cores: Sequence[Core], tol: float) -> list[Core]:
    """A left-orthonormal train with the ranks and degrees that an RMS error `tol` needs."""
    cores, share = list(cores), tol / (2 * len(cores)) ** 0.5
    for at in range(len(cores) - 1, -1, -1):
        tails = np.hypot.accumulate(np.linalg.norm(cores[at], axis=(0, 2))[::-1])
        core = cores[at] = cores[at][:, : max(1, np.count_nonzero(tails > share))]
        if at > 0:
            unfolding = core.reshape(len(core), -1).T
            right, left = truncated_factors(unfolding, share / float(np.linalg.norm(core) or 1))
            cores[at] = right[:, :MOST_RANK].T.reshape(-1, *core.shape[1:])
            cores[at - 1] = cores[at - 1] @ left[:MOST_RANK].T
    return cores


def train_at(
    cores: Sequence[Core], tables: Inexact[np.ndarray, "n size m"]
) -> Inexact[np.ndarray, "m outputs"]:
    state = np.ones((1, tables.shape[2]))
    for core, table in zip(cores, tables, strict=True):
        pairs = (state[:, None] * table[: core.shape[1]]).reshape(-1, state.shape[1])
        state = core.reshape(len(pairs), -1).T @ pairs
    return state.T

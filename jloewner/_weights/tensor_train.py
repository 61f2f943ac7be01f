"""Numerator and denominator as a tensor train, by a cross approximation over fibres.

One sweep goes through the variables. The cores so far give each *head* (values of the earlier
variables) a short state vector. A *tail* freezes the later variables. The fibres through a few
heads and one tail make a slab, on which numerator and denominator are both linear in
`state (x) basis`, so `numerator - f * denominator = 0` has them as its one null vector. The span
of the slabs' solutions over several tails is the next core. Three things follow:

- A slab's unknown scale does not change a span, so no weight is chained back to an anchor, and
  the samples grow linearly with the number of variables.
- A degenerate fibre is only a few missing equations among its slab's.
- A rank is accepted when it fits tails that had no part in the core.

With the denominator fixed by separable weights, the null vector becomes a least-squares fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Inexact, Int

from .._kernels.null_vector import last_singular_vector
from .._kernels.train import Core
from .._samples.axes import Indices
from .._samples.base import Samples
from .greedy import Rule
from .least_squares import mixed_outputs

_TEST_TAILS = 3
# Error left by earlier cores is not this one's to mend.
_INHERITED = 3


class Variable(NamedTuple):
    """The basis that a variable's cores are written in, and the points its fibres run over."""

    rule: Rule
    positions: Indices


class Sweep(NamedTuple):
    """Cores whose last rank runs over channels: the denominator if it is free, then the outputs."""

    cores: list[Core]
    hit_rank_limit: bool


class _Slabs(NamedTuple):
    """One level's design, orthonormal over (head, position), and its samples for each tail."""

    design: Inexact[np.ndarray, "rows unknowns"]
    samples: Inexact[np.ndarray, "tails rows outputs"]
    row_sizes: Float[np.ndarray, " rows"]
    rational: bool

    def solve(self, span: np.ndarray | None = None) -> Inexact[np.ndarray, "tails size channels"]:
        design = self.design if span is None else self.design @ span
        if not self.rational:
            return design.conj().T @ (self.samples / self.row_sizes[:, None])
        products = np.moveaxis(mixed_outputs(self.samples), -1, 1)[..., None] * design
        products -= design @ (design.conj().T @ products)
        below = last_singular_vector(products.reshape(len(products), -1, design.shape[1]))[0]
        above = design.conj().T @ (self.samples * (below @ design.T)[..., None])
        return np.concatenate([below[..., None], above], axis=-1)

    def misfit(self, span: np.ndarray | None = None) -> float:
        fitted = (self.design if span is None else self.design @ span) @ self.solve(span)
        if not self.rational:
            return float(np.abs(fitted * self.row_sizes[:, None] - self.samples).max())
        misses = fitted[..., 1:] / fitted[..., :1] - self.samples
        return float(np.nan_to_num(np.abs(misses) / np.maximum(1, np.abs(self.samples) ** 2), nan=1).max())


def sweep(
    samples: Samples, variables: Sequence[Variable], rational: bool, tol: float, most_rank: int
) -> Sweep:
    """Find every core, each of the least rank that fits its slabs to `tol`."""
    generator = np.random.default_rng([samples.seed, 2**21])
    heads, states = np.zeros((1, 0), int), np.ones((1, 1))
    cores, hit_rank_limit, tail_count = [], False, 3
    for at, (axis, (rule, positions)) in enumerate(zip(samples.axes, variables, strict=True)):
        basis = rule.cardinal(axis, axis.points[positions]).T
        rows = np.einsum("ha,pk->hpak", states, basis).reshape(len(heads) * len(positions), -1)
        row_sizes = np.linalg.norm(rows, axis=1)
        row_sizes = np.maximum(row_sizes, 1e-100) if rational else np.ones(len(rows))
        design, factor = np.linalg.qr(rows / row_sizes[:, None])

        def slabs(tails: np.ndarray) -> _Slabs:
            values = _sample(samples, heads, positions, tails[:, at + 1 :])  # noqa: B023
            return _Slabs(design, values, row_sizes, rational)  # noqa: B023

        if at == len(variables) - 1:
            span = slabs(samples.random_indices(1, 2**22)).solve()[0]
        else:
            while True:
                tails = samples.random_indices(_TEST_TAILS + tail_count, 2**22)
                span, fits = _least_span(slabs(tails), tol, most_rank)
                if (fits and span.shape[1] < tail_count) or tail_count > most_rank:
                    break
                tail_count = 3 * tail_count // 2 + 1
            hit_rank_limit |= not fits
            tail_count = span.shape[1] + 2
        core = np.linalg.lstsq(factor, span)[0]
        next_states = rows @ core
        size = np.abs(next_states).max() or 1
        is_last = at == len(variables) - 1
        cores.append((core if is_last else core / size).reshape(states.shape[1], basis.shape[1], -1))
        if not is_last:
            chosen = _next_heads(design @ span, rational, generator)
            head, position = np.divmod(chosen, len(positions))
            heads = np.column_stack([heads[head], positions[position]])
            states = next_states[chosen] / size
    return Sweep(cores, hit_rank_limit)


def _sample(
    samples: Samples,
    heads: Int[np.ndarray, "heads earlier"],
    positions: Indices,
    tails: Int[np.ndarray, "tails later"],
) -> Inexact[np.ndarray, "tails rows outputs"]:
    where = [*heads.T[:, None, :, None], positions[None, None, :], *tails.T[:, :, None, None]]
    return samples.at(where).reshape(len(tails), -1, samples.outputs)


def _least_span(slabs: _Slabs, tol: float, most_rank: int) -> tuple[np.ndarray, bool]:
    """The leading directions of the slabs' solutions, and whether they fit the test tails."""
    solutions = slabs.solve()
    tests = slabs._replace(samples=slabs.samples[:_TEST_TAILS])
    enough = max(tol, _INHERITED * tests.misfit())

    def directions(solutions: np.ndarray) -> np.ndarray:
        stacked = solutions.swapaxes(0, 1).reshape(solutions.shape[1], -1)
        return np.linalg.svd(stacked, full_matrices=False)[0][:, :most_rank]

    trained = directions(solutions[_TEST_TAILS:])
    low, high = 0, trained.shape[1]
    fits = tests.misfit(trained) <= enough
    while fits and high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if tests.misfit(trained[:, :middle]) <= enough else (middle, high)
    return directions(solutions)[:, :high], fits


def _next_heads(states: np.ndarray, rational: bool, generator: np.random.Generator) -> Indices:
    """The rows that span the states best, by pivoting, and as many again at random."""
    rank = states.shape[1]
    pivots = scipy.linalg.qr(states.T, mode="r", pivoting=True, check_finite=False)[-1][:rank]
    others = generator.permutation(np.setdiff1d(np.arange(len(states)), pivots))
    # A free denominator leaves each pivot's fibre a scale of its own. The extra heads tie them.
    return np.concatenate([pivots, others[: rank + 3 if rational else rank // 2 + 2]])

"""Sparse regression: an expansion in products of orthonormal functions, whose terms are chosen.

For scattered samples of any number of variables. Terms are added in batches by orthogonal least
squares (Chen, Billings and Luo 1989), from among the neighbours of those chosen before (Blatman
and Sudret 2011). A round costs the rows times the square of the terms.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from .._kernels.arrays import epsilon_of, or_one, rms, squares
from .._kernels.linalg import whitener
from .._kernels.placement import CHUNK_NUMBERS
from .bases import Tables
from .products import Products

Degrees = Int[np.ndarray, "terms n"]
# A round chooses among at least this many new terms, where there are as many.
_LEAST_CANDIDATES = 200
# Of more variables than this, a random choice offers its first-degree terms as parents.
_MOST_FIRSTS = 32
# A round takes so many rows for each term, or more while its terms hold about so many numbers.
_ROWS_PER_TERM = 10
_ROUND_NUMBERS = 2**25
# Many rows support degrees that steps of two would not reach in the few rounds there are.
_MANY_ROWS = 2048
_LONG_STRIDE = 8
# The rows that a leave-one-out error is measured at.
_SCORED_ROWS = 2048
# From this many rows, products are faster one term at a time, which stays in the cache.
_LONG_TERM = 2048


class Design(NamedTuple):
    """Rows in random order. The first variable's functions and the targets carry their weights.

    Attributes:
        probes: the functions at points all over the box.
        sizes: how many of each variable's functions may be used.
        floor: the error under which a fit is exact.
    """

    tables: Tables
    targets: Inexact[np.ndarray, "m outputs"]
    probes: Inexact[np.ndarray, "n size probes"]
    sizes: Int[np.ndarray, " n"]
    floor: float
    seed: int

    def part(self, rows: slice | np.ndarray) -> "Design":
        # An index array would lay the rows out first, which makes a function's values slow to read.
        tables = self.tables[..., rows] if isinstance(rows, slice) else self.tables.take(rows, 2)
        return self._replace(tables=tables, targets=self.targets[rows])


class Validation(NamedTuple):
    """Residuals at leading rows that a fit did not see, and how far such fits move at probes."""

    residuals: Inexact[np.ndarray, "held outputs"]
    deviation: Float[np.ndarray, "probes outputs"]


class Expansion(NamedTuple):
    """`score` is the leave-one-out error, which flatters terms chosen on the same rows."""

    degrees: Degrees
    coefficients: Inexact[np.ndarray, "terms outputs"]
    score: float

    def products(self, size: int) -> Products:
        unit_vectors = np.eye(size)[self.degrees.T]
        return Products(unit_vectors.swapaxes(1, 2), self.coefficients)


def term_values(tables: Tables, degrees: Degrees) -> Inexact[np.ndarray, "terms m"]:
    # Most degrees are 0, and but for the first variable's weights that function is 1.
    terms = tables[0][degrees[:, 0]]
    if tables.shape[2] >= _LONG_TERM:
        for term, at in np.argwhere(degrees[:, 1:]).tolist():
            terms[term] *= tables[at + 1, degrees[term, at + 1]]
        return terms
    for at in 1 + np.flatnonzero(degrees[:, 1:].any(axis=0)):
        own = np.flatnonzero(degrees[:, at])
        terms[own] *= tables[at][degrees[own, at]]
    return terms


def normal_equations(tables: Tables, targets: np.ndarray, fit: Expansion) -> tuple[np.ndarray, ...]:
    """For a correction to the coefficients, so that only the correction loses digits."""
    terms = term_values(tables, fit.degrees)
    return terms.conj() @ terms.T, terms.conj() @ (targets - terms.T @ fit.coefficients)


def gram_whitener(gram: Inexact[np.ndarray, "k k"], ridge: float = 0) -> np.ndarray:
    """With at least the ridge that rounding calls for."""
    diagonal = or_one(np.real(np.diag(gram)))
    return whitener(gram, ridge + 2 * len(gram) * epsilon_of(gram) * diagonal)


def solved(white: np.ndarray, right: np.ndarray) -> np.ndarray:
    return white.conj().T @ (white @ right)


def expansions(design: Design, most: int, barred: Degrees) -> Iterator[Expansion]:
    """Ever longer ones, the r-th of a length that depends on r alone, until one is exact."""
    random = np.random.default_rng(design.seed)
    degrees = np.zeros((1, len(design.sizes)), int)
    length = 1
    while True:
        # Short expansions can afford more rows, which show fainter terms under noise.
        count = max(_ROWS_PER_TERM * length, _ROUND_NUMBERS // (length + _LEAST_CANDIDATES))
        tables, targets, *_ = design.part(slice(count))
        terms = term_values(tables, degrees)
        white = gram_whitener(terms.conj() @ terms.T)
        coefficients, residuals = _least_squares(terms, white, targets)
        leverages = squares(white @ terms[:, :_SCORED_ROWS].conj()).sum(axis=0)
        score = rms(residuals[:_SCORED_ROWS] / (1 - leverages)[:, None].clip(design.floor**0.5))
        yield Expansion(degrees, coefficients, score)
        if not design.floor < score < np.inf or length >= most:
            return

        # What each term takes off the squared residual.
        worth = squares(coefficients).sum(axis=1) / squares(white).sum(axis=0)
        stride = _LONG_STRIDE if len(targets) > _MANY_ROWS else 2
        candidates = _neighbours(degrees, worth**0.5, design.sizes, barred, stride, random)
        step = min(most - length, 2 + length // 3)
        length += step
        spare = length - len(degrees)
        wanted = spare + step // 2
        candidates = _best_alone(tables, candidates, residuals, _LEAST_CANDIDATES + wanted)
        offers = term_values(tables, candidates)
        known = white @ (terms.conj() @ offers.T)
        chosen, gains = _best_together(offers, known, residuals, wanted)
        # The next round's would otherwise be held beside these.
        del terms, offers
        # A new term may also take the place of an old one that is worth less.
        weakest = 1 + np.argsort(worth[1:])
        rivals = zip(weakest, gains[spare:], strict=False)
        swaps = np.count_nonzero([worth[at] < gain / 2 for at, gain in rivals])
        degrees = np.concatenate([degrees, candidates[chosen[: spare + swaps]]])
        degrees = np.delete(degrees, weakest[:swaps], axis=0)


def _least_squares(
    terms: Inexact[np.ndarray, "terms m"],
    white: Inexact[np.ndarray, "terms terms"],
    targets: Inexact[np.ndarray, "m outputs"],
) -> tuple[Inexact[np.ndarray, "terms outputs"], Inexact[np.ndarray, "m outputs"]]:
    """The coefficients and the residuals, given the whitener of the terms' Gram matrix."""
    coefficients = np.zeros(())
    residuals = targets
    # The normal equations lose digits, which the residual wins back.
    for _ in range(3):
        coefficients = coefficients + solved(white, terms.conj() @ residuals)
        residuals = targets - terms.T @ coefficients
    return coefficients, residuals


def _best_alone(tables: Tables, candidates: Degrees, residuals: np.ndarray, count: int) -> Degrees:
    """Those that would take most off the residuals if there were no other term."""
    gains = []
    for some in np.array_split(candidates, 1 + len(candidates) * len(residuals) // CHUNK_NUMBERS):
        offers = term_values(tables, some)
        norms = np.einsum("km,km->k", offers.conj(), offers).real
        gains.append(squares(offers.conj() @ residuals).sum(axis=1) / or_one(norms))
    return candidates[np.argsort(-np.concatenate(gains))[:count]]


def _best_together(
    offers: np.ndarray, known: np.ndarray, residuals: np.ndarray, count: int
) -> tuple[Int[np.ndarray, " chosen"], list[float]]:
    """Candidates one at a time, each the best given those before: a pivoted Cholesky.

    `known` is their part along the terms in use, in an orthonormal basis of those.
    """
    pulls = offers.conj() @ residuals
    gram = offers.conj() @ offers.T
    least_novelty = epsilon_of(gram) ** 0.5 * np.real(np.diag(gram))
    # The Gram matrix of what the candidates add to the terms already in use.
    gram = gram - known.conj().T @ known
    novelty = np.real(np.diag(gram))
    factor = np.zeros((count, len(gram)), gram.dtype)
    chosen = []
    gains = []
    for step in range(min(count, len(gram))):
        gain = squares(pulls).sum(axis=1) / np.where(novelty > least_novelty, novelty, np.inf)
        at = gain.argmax()
        if not gain[at] > 0:
            break
        pivot = novelty[at] ** 0.5
        factor[step] = (gram[:, at] - factor[:step, at].conj() @ factor[:step]) / pivot
        pulls = pulls - factor[step, :, None] * pulls[at] / pivot
        novelty = novelty - squares(factor[step])
        chosen.append(at)
        gains.append(gain[at])
    return np.array(chosen, int), gains


def _neighbours(
    degrees: Degrees,
    strengths: Float[np.ndarray, " terms"],
    sizes: Int[np.ndarray, " n"],
    barred: Degrees,
    stride: int,
    random: np.random.Generator,
) -> Degrees:
    """Terms up to `stride` degrees from these, those next to strong ones first.

    Two degrees pass over the zero coefficients of an even or odd function.
    """
    count = len(sizes)
    units = np.eye(count, dtype=int)
    # A step goes up or one down, and rather up in a variable that does much.
    by_variable = np.sqrt(strengths**2 @ (degrees > 0))
    activity = by_variable / or_one(np.linalg.norm(strengths[1:])) + 0.05
    rises = range(1, stride + 1)
    steps = np.concatenate([*(rise * units for rise in rises), -units])
    odds = np.concatenate([*(activity / rise**2 for rise in rises), np.ones(count)])

    # A variable may act only together with another, so first-degree terms are parents too.
    firsts = units if count <= _MOST_FIRSTS else units[random.permutation(count)[:_MOST_FIRSTS]]
    parents = np.concatenate([degrees, firsts])
    strengths = or_one(np.append(strengths, [np.median(strengths)] * len(firsts)))
    allowed = np.concatenate([*(parents + rise < sizes for rise in rises), parents > 0], axis=1)
    parent, step = np.nonzero(allowed & np.all(parents < sizes, axis=1, keepdims=True))

    # A linear hash finds the terms that several parents lead to, without forming them.
    key = random.integers(np.iinfo(int).max, size=count)
    keys = (parents @ key)[parent] + (steps @ key)[step]
    unique, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    priority = np.bincount(inverse, np.sqrt(strengths[parent] * odds[step]))
    priority = priority * random.uniform(0.5, 1, len(priority))

    taken = np.concatenate([degrees, barred]) @ key
    fresh = np.flatnonzero(~np.isin(unique, taken))
    ranked = fresh[np.argsort(-priority[fresh])]
    most = max(_LEAST_CANDIDATES, 2 * count) + 2 * len(degrees)
    best = first[ranked[:most]]
    return parents[parent[best]] + steps[step[best]]

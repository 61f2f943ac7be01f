"""Sparse regression: an expansion in products of orthonormal functions, whose terms are chosen.

For scattered samples of any number of variables. Terms are added in batches by orthogonal least
squares (Chen, Billings and Luo 1989), from among the neighbours of those chosen before (Blatman
and Sudret 2011). A round costs the rows times the square of the terms.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from .._kernels.arrays import AnyArray, epsilon_of, namespace, or_one, rms, squares
from .._kernels.linalg import whitener
from .bases import Tables
from .products import Products

Degrees = Int[np.ndarray, "terms n"]
# A round chooses among at least this many new terms, where there are as many.
_LEAST_CANDIDATES = 200
# Of more variables than this, a random choice offers its first-degree terms as parents.
_MOST_FIRSTS = 32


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
        return self._replace(tables=self.tables[..., rows], targets=self.targets[rows])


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


def term_values(tables: AnyArray, degrees: AnyArray) -> Inexact[AnyArray, "terms m"]:
    if namespace(tables, degrees) is not np:
        return math.prod(tables[at][degrees[:, at]] for at in range(degrees.shape[1]))
    # Most degrees are 0, and but for the first variable's weights that function is 1.
    terms = tables[0][degrees[:, 0]]
    for at in 1 + np.flatnonzero(degrees[:, 1:].any(axis=0)):
        own = np.flatnonzero(degrees[:, at])
        terms[own] *= tables[at][degrees[own, at]]
    return terms


def normal_equations(
    tables: AnyArray, targets: AnyArray, degrees: AnyArray, coefficients: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """For a correction to the coefficients, so that only the correction loses digits."""
    terms = term_values(tables, degrees)
    return terms.conj() @ terms.T, terms.conj() @ (targets - terms.T @ coefficients)


def gram_whitener(gram: Inexact[AnyArray, "k k"], ridge: AnyArray = 0) -> AnyArray:
    """With at least the ridge that rounding calls for."""
    diagonal = or_one(namespace(gram).diag(gram).real)
    return whitener(gram, ridge + 2 * len(gram) * epsilon_of(gram) * diagonal)


def solved(white: AnyArray, right: AnyArray) -> AnyArray:
    return white.conj().T @ (white @ right)


def expansions(design: Design, most: int, barred: Degrees) -> Iterator[Expansion]:
    """Ever longer ones, the r-th of a length that depends on r alone, until one is exact."""
    tables = design.tables
    random = np.random.default_rng(design.seed)
    degrees = np.zeros((1, len(design.sizes)), int)
    length = 1
    while True:
        terms = term_values(tables, degrees)
        white = gram_whitener(terms.conj() @ terms.T)
        coefficients, residuals = _least_squares(terms, white, design.targets)
        whitened = white @ terms.conj()
        leverages = squares(whitened).sum(axis=0)
        score = rms(residuals / (1 - leverages)[:, None].clip(design.floor**0.5))
        yield Expansion(degrees, coefficients, score)
        if not design.floor < score < np.inf or length >= most:
            return

        # What each term takes off the squared residual.
        worth = squares(coefficients).sum(axis=1) / squares(white).sum(axis=0)
        candidates = _neighbours(
            degrees, worth**0.5, sizes=design.sizes, barred=barred, random=random
        )
        step = min(most - length, 2 + length // 3)
        length += step
        spare = length - len(degrees)
        offers = term_values(tables, candidates)
        chosen, gains = _best_together(offers, whitened, residuals, spare + step // 2)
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


def _best_together(
    offers: np.ndarray, whitened: np.ndarray, residuals: np.ndarray, count: int
) -> tuple[Int[np.ndarray, " chosen"], list[float]]:
    """Candidates one at a time, each the best given those before: a pivoted Cholesky."""
    pulls = offers.conj() @ residuals
    norms = squares(offers).sum(axis=1)
    gains_alone = squares(pulls).sum(axis=1) / or_one(norms)
    shortlist = np.argsort(-gains_alone)[: _LEAST_CANDIDATES + count]
    if len(shortlist) == 0:
        return shortlist, []
    offers = offers[shortlist]
    pulls = pulls[shortlist]
    least_novelty = epsilon_of(norms) ** 0.5 * norms[shortlist]

    # The Gram matrix of what the candidates add to the terms already in use.
    known = whitened @ offers.T
    gram = offers.conj() @ offers.T - known.conj().T @ known
    novelty = np.real(np.diag(gram))
    factor = np.zeros((count, len(gram)), gram.dtype)
    chosen = []
    gains = []
    for step in range(count):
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
    return shortlist[chosen], gains


def _neighbours(
    degrees: Degrees,
    strengths: Float[np.ndarray, " terms"],
    sizes: Int[np.ndarray, " n"],
    barred: Degrees,
    random: np.random.Generator,
) -> Degrees:
    """Terms a step or two from these, those next to strong ones first.

    Two steps pass over the zero coefficients of an even or odd function.
    """
    count = len(sizes)
    units = np.eye(count, dtype=int)
    # A step goes one up, two up or one down, and rather up in a variable that does much.
    by_variable = np.sqrt(strengths**2 @ (degrees > 0))
    activity = by_variable / or_one(np.linalg.norm(strengths[1:])) + 0.05
    steps = np.concatenate([units, 2 * units, -units])
    odds = np.concatenate([activity, activity / 4, np.ones(count)])

    # A variable may act only together with another, so first-degree terms are parents too.
    firsts = units if count <= _MOST_FIRSTS else units[random.permutation(count)[:_MOST_FIRSTS]]
    parents = np.concatenate([degrees, firsts])
    strengths = or_one(np.append(strengths, [np.median(strengths)] * len(firsts)))
    allowed = np.concatenate([parents + 1 < sizes, parents + 2 < sizes, parents > 0], axis=1)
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

"""Choosing the terms of a sparse expansion, in batches, by orthogonal least squares."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from ..._kernels.arrays import AnyArray, matmul, namespace
from ..._kernels.placement import padded_to
from .design import (
    Design,
    adjoint,
    root_mean_square,
    rounding,
    solved,
    squares,
    whitener,
)

Degrees = Int[np.ndarray, "terms n"]

# Each round adds this share of the terms, and weighs this many candidates per term.
_GROWTH = 0.3
_CANDIDATES = 2
_LEAST_CANDIDATES = 200
# Longer expansions save work: they take the mean leverage, and a shorter list of candidates.
_SHORT = 256


class Expansion(NamedTuple):
    """`score` is the leave-one-out error, which flatters terms chosen on the same rows."""

    degrees: Degrees
    coefficients: Inexact[np.ndarray, "terms outputs"]
    score: float


def term_values(tables: AnyArray, degrees: AnyArray) -> Inexact[AnyArray, "terms m"]:
    values = tables[0][degrees[:, 0]]
    for at in range(1, len(tables)):
        values *= tables[at][degrees[:, at]]
    return values


def grow(
    design: Design,
    tables: Inexact[np.ndarray, "n size m"],
    targets: Inexact[np.ndarray, "m outputs"],
    sizes: Int[np.ndarray, " n"],
    most: int,
    barred: Degrees | None = None,
) -> Iterator[Expansion]:
    """Ever longer expansions, the r-th of a length that depends on r alone, until one is exact."""
    random = np.random.default_rng(design.seed)
    degrees, length = np.zeros((1, len(sizes)), int), 1
    barred = degrees if barred is None else barred
    candidates = _neighbours(degrees, np.ones(1), sizes, barred, random)
    while True:
        size = design.padded(len(degrees))
        room = _LEAST_CANDIDATES + _CANDIDATES * size
        candidates, arrays = candidates[:room], []
        for terms, count in ((degrees, size), (candidates, room)):
            count = count if design.compiled else max(1, len(terms))
            arrays += [padded_to(terms, count), padded_to(np.ones(len(terms)), count)]
        coefficients, worth, left_out, shortlist, gram, pulls = design.run(
            _round, tables, targets, *arrays
        )
        coefficients, worth = coefficients[: len(degrees)], worth[: len(degrees)]
        score = root_mean_square(left_out)
        idle = worth < targets.size * max(design.floor, score / 10) ** 2
        if score <= 10 * design.floor and idle[1:].any():
            # Of terms that stand in for each other, all look idle: let half of them go at a time.
            dropped = 1 + np.argsort(worth[1:])[: (idle[1:].sum() + 1) // 2]
            degrees, candidates = np.delete(degrees, dropped, axis=0), degrees[dropped]
            length += 1
            if length <= 2 * most:
                continue
            return
        yield Expansion(degrees, coefficients, score)
        if score <= 10 * design.floor or length >= most or not np.isfinite(score):
            return
        step = min(most - length, 2 + int(_GROWTH * length))
        length += step
        chosen, gains = _best_together(gram, pulls, length - len(degrees) + step // 2)
        # A new term may also take the place of an old one that is worth less.
        spare, weakest = length - len(degrees), 1 + np.argsort(worth[1:])
        swaps = sum(worth[at] < gain / 2 for at, gain in zip(weakest, gains[spare:], strict=False))
        added = shortlist[chosen[: spare + swaps]]
        strengths = np.sqrt(np.concatenate([worth, gains[: len(added)]]))
        degrees = np.concatenate([degrees, candidates[added]])
        degrees, strengths = (np.delete(a, weakest[:swaps], axis=0) for a in (degrees, strengths))
        candidates = _neighbours(degrees, strengths, sizes, barred, random)


def _round(
    tables: AnyArray,
    targets: AnyArray,
    degrees: AnyArray,
    used: AnyArray,
    candidates: AnyArray,
    offered: AnyArray,
) -> tuple[AnyArray, ...]:
    """The fit, each term's worth, the error left out, and what the best candidates would add."""
    xp, dtype, is_short = namespace(tables), tables.dtype, len(degrees) <= _SHORT
    terms = term_values(tables, degrees) * used[:, None]
    gram = matmul(terms.conj(), terms.T)
    norms = xp.diag(gram).real
    white = whitener(gram, xp.where(norms > 0, len(gram) * rounding(gram) * norms, 1))
    coefficients, residuals = 0, targets
    for _ in range(3):  # The normal equations lose digits, which the residual wins back.
        coefficients = coefficients + solved(white, matmul(terms.conj(), residuals))
        residuals = targets - matmul(coefficients.T, terms).T
    worth = squares(coefficients).sum(axis=1) / squares(white).sum(axis=0)
    if is_short:
        leverage = squares(matmul(white, terms.conj())).sum(axis=0)[:, None]
    else:
        leverage = used.real.sum() / len(targets)
    left_out = residuals / xp.maximum(1 - leverage, rounding(gram) ** 0.5).astype(dtype)

    offers = term_values(tables, candidates) * offered[:, None]
    pulls, norms = matmul(offers.conj(), residuals), squares(offers).sum(axis=1)
    best = xp.argsort(-squares(pulls).sum(axis=1) / xp.where(norms > 0, norms, 1))
    best = best[: _LEAST_CANDIDATES + (len(degrees) if is_short else len(degrees) // 3)]
    offers, pulls, norms = offers[best], pulls[best], norms[best]
    known = matmul(white, matmul(terms.conj(), offers.T))
    overlap = matmul(offers.conj(), offers.T) - matmul(adjoint(known), known)
    is_new = xp.diag(overlap).real > rounding(gram) ** 0.6 * norms
    is_new = is_new.astype(dtype)[:, None]
    return coefficients, worth, left_out, best, overlap * is_new * is_new.T, pulls * is_new


def _best_together(
    gram: Inexact[np.ndarray, "k k"], pulls: Inexact[np.ndarray, "k outputs"], count: int
) -> tuple[Int[np.ndarray, " chosen"], Float[np.ndarray, " chosen"]]:
    """Candidates one at a time, each the best given those before: a pivoted Cholesky."""
    novelty, chosen, gains = np.real(np.diag(gram)).copy(), [], []
    least, factor = 1e-6 * np.abs(novelty), np.zeros((count, len(gram)), gram.dtype)
    for step in range(count):
        gain = squares(pulls).sum(axis=1) / np.where(novelty > least, novelty, np.inf)
        if not gain[at := gain.argmax()] > 0:
            break
        column = (gram[:, at] - factor[:step, at].conj() @ factor[:step]) / novelty[at] ** 0.5
        pulls = pulls - column[:, None] * pulls[at] / novelty[at] ** 0.5
        factor[step], novelty = column, novelty - squares(column)
        novelty[at] = 0
        chosen.append(at)
        gains.append(gain[at])
    return np.array(chosen, int), np.array(gains)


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
    activity = np.sqrt(strengths**2 @ (degrees > 0)) / (np.linalg.norm(strengths[1:]) or 1) + 0.05
    steps = np.concatenate([np.eye(count, dtype=int) * step for step in (1, 2, -1)])
    odds = np.concatenate([activity, activity / 4, np.ones(count)])
    # A variable may act only together with another, so every first-degree term is a parent.
    parents = np.concatenate([degrees, steps[:count]])
    strengths = np.concatenate([strengths, np.full(count, np.median(strengths))]) + 1e-300
    allowed = np.concatenate([parents + 1 < sizes, parents + 2 < sizes, parents > 0], axis=1)
    parent, step = np.nonzero(allowed & np.all(parents < sizes, axis=1, keepdims=True))
    key = random.integers(2**62, size=count)
    keys = (parents @ key)[parent] + (steps @ key)[step]
    unique, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    priority = np.bincount(inverse, np.sqrt(strengths[parent] * odds[step]))
    priority *= random.uniform(0.5, 1, len(priority))
    fresh = np.flatnonzero(~np.isin(unique, np.concatenate([degrees, barred]) @ key))
    best = first[fresh[np.argsort(-priority[fresh])][: _LEAST_CANDIDATES + 4 * len(degrees)]]
    return parents[parent[best]] + steps[step[best]]

"""Interpolation on a dimension-adaptive sparse grid, as a tensor train.

For expensive functions of 3 to 12 variables, above all with many outputs, where a train's ranks
are high. A term costs one sample. From Gerstner and Griebel (2003).

Each variable has nested points, and functions of which the j-th vanishes at the points before it.
A term is a product of such functions, and is sampled at the product of their points. Its
coefficient, the *surplus*, is what the earlier terms miss there. Large ones make the grid grow.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Inexact, Int

from .._kernels.rounding import truncated_factors
from .._kernels.train import Core

Levels = Int[np.ndarray, "terms n"]


class Hierarchy(NamedTuple):
    """One variable's functions, the most important first.

    Attributes:
        order: its nodes, as the levels take them.
        nested: column j is 1 at node `order[j]` and 0 at the earlier ones.
    """

    order: Int[np.ndarray, " k"]
    nested: Inexact[np.ndarray, "k k"]


class SparseGrid(NamedTuple):
    """Terms, with each one's lower neighbours among them. An `is_open` term has not been grown.

    `below` has the row of the lower neighbour in each variable, where the level is not 0.
    """

    levels: Levels
    below: Int[np.ndarray, "n terms"]
    values: Inexact[np.ndarray, "terms outputs"]
    surpluses: Inexact[np.ndarray, "terms outputs"]
    is_open: Bool[np.ndarray, " terms"]


def hierarchy(at_nodes: Inexact[np.ndarray, "k fibres"]) -> Hierarchy:
    """The fibres' principal directions, at the points of empirical interpolation (Barrault)."""
    directions = np.linalg.svd(at_nodes, full_matrices=at_nodes.shape[1] < len(at_nodes))[0]
    places, lower, _ = scipy.linalg.lu(directions, p_indices=True)  # pyright: ignore[reportAssignmentType]
    return Hierarchy(np.argsort(places), lower[places])


def grown(
    grid: SparseGrid | None,
    chosen: Int[np.ndarray, " count"],
    hierarchies: Sequence[Hierarchy],
    sample: Callable[[Levels], np.ndarray],
) -> SparseGrid:
    """With the upper neighbours of the `chosen` terms, and whatever those rest on."""
    if grid is None:
        levels = np.zeros((1, len(hierarchies)), int)
        values = sample(levels)
        return SparseGrid(
            levels=levels, below=levels.T, values=values, surpluses=values, is_open=np.ones(1, bool)
        )
    is_open = grid.is_open.copy()
    is_open[chosen] = False
    keys = _keys(grid.levels)
    known = np.sort(keys)
    limits = [len(each.order) for each in hierarchies]
    parents = grid.levels[chosen]
    wanted = _neighbours(parents, step=1, is_allowed=parents + 1 < limits, known=known)
    wanted = _promising(wanted, closed=np.sort(keys[~is_open]))
    if len(wanted) == 0:
        return grid._replace(is_open=is_open)

    new = _with_lower_terms(wanted, known)
    levels = np.vstack([grid.levels, new])
    below = np.hstack([grid.below, _rows_below(new, keys)])
    values = np.concatenate([grid.values, sample(new)])
    return SparseGrid(
        levels=levels,
        below=below,
        values=values,
        surpluses=_surpluses(levels, below, values, hierarchies),
        is_open=np.append(is_open, np.ones(len(new), bool)),
    )


def _promising(levels: Levels, closed: np.ndarray) -> Levels:
    """The terms of which at most one lower neighbour is not among the `closed` keys.

    A term is likely to be large only if all below it are. The one exception keeps a surplus that
    vanishes by chance from blocking everything above it.
    """
    variable, term = np.nonzero(levels.T)
    lower_keys = _keys(levels)[term] - _steps(levels.shape[1])[variable]
    is_unsure = ~_is_among(lower_keys, closed)
    return levels[np.bincount(term[is_unsure], minlength=len(levels)) <= 1]


def _with_lower_terms(levels: Levels, known: np.ndarray) -> Levels:
    """These terms, then all that they rest on whose keys are not `known`."""
    latest = levels
    while True:
        present = np.sort(np.append(known, _keys(levels)))
        latest = _neighbours(latest, step=-1, is_allowed=latest > 0, known=present)
        if len(latest) == 0:
            return levels
        levels = np.concatenate([levels, latest])


def _rows_below(new: Levels, old_keys: np.ndarray) -> Int[np.ndarray, "n terms"]:
    """Where the new terms' lower neighbours are, among the old terms followed by the new."""
    new_keys = _keys(new)
    keys = np.append(old_keys, new_keys)
    order = keys.argsort()
    lower_keys = new_keys - _steps(new.shape[1])[:, None]
    return order.take(keys[order].searchsorted(lower_keys), mode="clip")


def as_train(grid: SparseGrid, hierarchies: Sequence[Hierarchy], tol: float) -> list[Core]:
    """The interpolant's values at all the nodes, to a relative `tol`, without forming them."""
    # In orthonormal functions a cut is the best one. The change is triangular, so it adds no term.
    factored = [np.linalg.qr(each.nested) for each in hierarchies]
    rest = _changed_surpluses(grid, [triangle for _, triangle in factored])[None]
    levels = grid.levels
    cores = []
    for at, (orthonormal, _) in enumerate(factored):
        # The unfolding has a column only for those levels of the later variables that occur.
        _, first, suffix = np.unique(_keys(levels[:, 1:]), return_index=True, return_inverse=True)
        rank, _, outputs = rest.shape
        used = levels[:, 0].max() + 1
        table = np.zeros((rank, used, len(first), outputs), rest.dtype)
        table[:, levels[:, 0], suffix] = rest
        if at == len(factored) - 1:
            core = table[:, :, 0]
        else:
            core, rest = truncated_factors(table.reshape(rank * used, -1), tol)
            rest = rest.reshape(len(rest), len(first), -1)
            levels = levels[first, 1:]
        cores.append(orthonormal[:, :used] @ core.reshape(rank, used, -1))
    return cores


def _changed_surpluses(
    grid: SparseGrid, changes: Sequence[Inexact[np.ndarray, "_k _k"]]
) -> Inexact[np.ndarray, "terms outputs"]:
    """The coefficients after an upper triangular change of each variable's functions."""
    coefficients = grid.surpluses.copy()
    for change, lines in zip(changes, _lines(grid.levels, grid.below), strict=True):
        for level, rows in enumerate(lines):
            coefficients[rows[level]] *= change[level, level]
            for lower in range(level):
                multiple = coefficients[rows[level]] / change[level, level]
                coefficients[rows[lower]] += change[lower, level] * multiple
    return coefficients


def open_sizes(grid: SparseGrid, peak: np.ndarray) -> Float[np.ndarray, " terms"]:
    """Each open term's largest surplus over the outputs' peaks; 0 for the others."""
    return np.where(grid.is_open, (np.abs(grid.surpluses) / peak).max(axis=1), 0)


def _surpluses(
    levels: Levels, below: np.ndarray, values: np.ndarray, hierarchies: Sequence[Hierarchy]
) -> np.ndarray:
    """Forward substitution along every line of the grid, one variable after another."""
    rest = values.astype(np.result_type(values, *(each.nested for each in hierarchies)))
    for (order, nested), lines in zip(hierarchies, _lines(levels, below), strict=True):
        for level, rows in enumerate(lines[1:], 1):
            known = nested[order[level], :level] @ rest[rows[:level]].reshape(level, -1)
            rest[rows[level]] -= known.reshape(-1, rest.shape[1])
    return rest


def _lines(levels: Levels, below: np.ndarray) -> Iterator[list[Int[np.ndarray, "lower terms"]]]:
    """Per variable and level: the terms at that level, in the last row, and those below them."""
    for column, parents in zip(levels.T.astype(np.int32, order="C"), below, strict=True):
        lines = []
        for level in range(column.max() + 1):
            rows = [np.flatnonzero(column == level)]
            for _ in range(level):
                rows.append(parents[rows[-1]])
            lines.append(np.array(rows[::-1]))
        yield lines


def _neighbours(levels: Levels, step: int, is_allowed: np.ndarray, known: np.ndarray) -> Levels:
    """The terms one `step` from these in an allowed variable, unless their keys are `known`."""
    term, variable = np.nonzero(is_allowed)
    keys = _keys(levels)[term] + step * _steps(levels.shape[1])[variable]
    order = keys.argsort()
    keys = keys[order]
    is_first = np.diff(keys, prepend=keys[:1] - 1) != 0
    order = order[is_first & ~_is_among(keys, known)]

    found = levels[term[order]]
    found[np.arange(len(order)), variable[order]] += step
    return found


def _is_among(keys: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`numpy.isin`, for `known` keys that are in order. There must be some."""
    return known.take(known.searchsorted(keys), mode="clip") == keys


def _keys(levels: Levels) -> Int[np.ndarray, " terms"]:
    """A linear hash, so that a neighbour's key is a sum."""
    return levels @ _steps(levels.shape[1])


@functools.cache
def _steps(variables: int) -> Int[np.ndarray, " variables"]:
    return np.random.default_rng(0).integers(2**62, size=variables)

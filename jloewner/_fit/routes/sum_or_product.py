"""A sum or a product of one-variable terms, from one fibre of each variable.

With `d_i` the change along variable `i` from an anchor where the function is `f0`, both are
`1 + k (f - f0) = prod(1 + k d_i)`: a product has `k = 1 / f0`, and a sum is the limit at `k = 0`.
Other `k` give a product plus a constant. That is a train of rank 2, whatever the variables' number.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Inexact

from ..._data.samples.base import random_stream
from ..._data.samples.function_grid import FunctionGrid
from ..._kernels.arrays import or_one, squares
from ..._kernels.basis import cardinal_basis
from ..._kernels.train import Core
from ..._solvers.cross import value_train
from ..._solvers.separable import Factor, chebyshev_weights
from ..estimate import MANY_VARIABLES
from ..goal import Goal, Proposals
from ..parts.fibres import NotFiniteError
from ..proposals import Candidate, Limit

# Each halving of the variables sees an interacting pair with a chance of one half.
_HALVINGS = 5
# The halvings must obey the formula to within so many roundings per variable.
_ROUNDINGS = 64
# A polynomial of a higher degree is slow to evaluate, and a rough term is better left to AAA.
_MOST_CELLS = 1024
# The terms aim this much lower after a model that fell short.
_TIGHTENING = 16


class _Anchor(NamedTuple):
    point: Inexact[np.ndarray, " n"]
    value: Inexact[np.ndarray, " outputs"]
    coupling: Inexact[np.ndarray, " outputs"]


class _Term(NamedTuple):
    """One variable's changes from the anchor, at Chebyshev's points; and their estimated error."""

    nodes: Inexact[np.ndarray, " k"]
    changes: Inexact[np.ndarray, "k outputs"]
    error: float

    @property
    def cells(self) -> int:
        return len(self.nodes) - 1


def sum_or_product(grid: FunctionGrid, goal: Goal) -> Proposals[None]:
    """It gives way, for a few samples, if the function is neither; and where one is not finite."""
    count = len(grid.axes)
    anchor = _anchor(grid, _ROUNDINGS * count * grid.epsilon)
    if not anchor:
        return
    most = [min(_MOST_CELLS, goal.options.most_nodes(at) - 1) for at in range(count)]
    finest = 4 * grid.epsilon
    tol = max(finest, goal.target / count) if goal.options.tol else finest
    least = math.inf
    with contextlib.suppress(NotFiniteError):
        terms = _terms(grid, anchor, {at: min(2, most[at]) for at in range(count)})
        while True:
            cells = _finer_cells(grid, terms, most, tol)
            if cells:
                terms |= _terms(grid, anchor, cells)
                continue
            error, goal = yield _candidate(anchor, list(terms.values()), tol)
            if goal.is_met or tol <= finest or not error < least / 2:
                break
            least = error
            tol = max(finest, tol / _TIGHTENING)
        if any(term.error > tol and term.cells < most[at] for at, term in terms.items()):
            yield Limit.BUDGET
        if _are_final(list(terms.values()), error - goal.near_floor):
            yield Limit.SEPARATED


def _are_final(terms: Sequence[_Term], error: float) -> bool:
    """No other route does better, if the terms account for the error and none is too rough."""
    if len(terms) <= MANY_VARIABLES and any(term.cells == _MOST_CELLS for term in terms):
        return False
    return error <= _TIGHTENING * sum(term.error for term in terms)


def _anchor(grid: FunctionGrid, rounding: float) -> _Anchor | None:
    """The largest sample, if exchanging half of its coordinates with others' obeys the formula."""
    columns, values = grid.at_hand()
    is_present = ~np.isnan(values[:, 0])
    order = np.argsort(-np.abs(values[is_present]).max(axis=1))
    points = np.column_stack(columns)[is_present][order]
    values = values[is_present][order]
    if len(points) < 2:
        return None
    others = 1 + np.arange(_HALVINGS) % (len(points) - 1)
    places = np.tile(np.arange(len(columns)), (_HALVINGS, 1))
    is_exchanged = random_stream(grid.seed, "halvings").permuted(places, axis=1) % 2 == 0
    mixed = [np.where(half, points[others], points[0]) for half in (is_exchanged, ~is_exchanged)]
    first, second = np.split(grid.anywhere(np.vstack(mixed)) - values[0], 2)
    products = first * second
    excess = values[others] - values[0] - first - second
    coupling = (products.conj() * excess).sum(axis=0) / or_one(squares(products).sum(axis=0))
    # Rounding in `k` would grow with the square of a sum's changes.
    coupling = np.where(np.abs(excess).max(axis=0) <= rounding, 0, coupling)
    if not (np.abs(excess - coupling * products) <= rounding).all():
        return None
    return _Anchor(points[0], values[0], coupling)


def _finer_cells(
    grid: FunctionGrid, terms: dict[int, _Term], most: Sequence[int], tol: float
) -> dict[int, int]:
    """Twice the cells for terms that miss `tol`: the worst first, as far as the budget goes."""
    order = [at for at, term in terms.items() if term.error > tol and term.cells < most[at]]
    order.sort(key=lambda at: -terms[at].error)
    cells = {at: min(2 * terms[at].cells, most[at]) for at in order}
    # Only doubled points hold the earlier ones.
    costs = [terms[at].cells if n == 2 * terms[at].cells else n for at, n in cells.items()]
    return {at: cells[at] for at in order[: np.count_nonzero(np.cumsum(costs) <= grid.affordable)]}


def _terms(grid: FunctionGrid, anchor: _Anchor, cells: dict[int, int]) -> dict[int, _Term]:
    """For these variables, with so many cells each, from one batch of samples."""
    assert grid.box
    # Without the bend, a polynomial keeps its degree.
    box = grid.box._replace(bend=1)
    nodes = {at: box.points(at, np.linspace(0, 1, count + 1)) for at, count in cells.items()}
    lengths = [len(x) for x in nodes.values()]
    points = np.tile(anchor.point, (sum(lengths), 1))
    points[np.arange(len(points)), np.repeat(list(nodes), lengths)] = np.hstack([*nodes.values()])
    changes = grid.anywhere(points) - anchor.value
    if np.isnan(changes).any():
        raise NotFiniteError
    terms = {}
    for (at, x), own in zip(nodes.items(), np.split(changes, np.cumsum(lengths)), strict=False):
        terms[at] = _Term(x, own, _error(x, own, anchor.point[at : at + 1], grid.epsilon))
    return terms


def _error(nodes: np.ndarray, changes: np.ndarray, anchor: np.ndarray, epsilon: float) -> float:
    """The anchor is a sample between the nodes. Unless it is met, the series' end counts too."""
    size = max(1, np.abs(changes).max())
    miss = np.abs(cardinal_basis(anchor, nodes, chebyshev_weights(len(nodes))).T @ changes).max()
    if miss <= 8 * epsilon * size or len(nodes) < 2:
        return float(miss / size / 2)
    return float(max(miss, _series(changes)[-2:].max()) / size)


def _series(changes: Inexact[np.ndarray, "k outputs"]) -> np.ndarray:
    """The size of each degree's Chebyshev coefficient."""
    coefficients = np.asarray(scipy.fft.dct(changes, 1, axis=0)) / (len(changes) - 1)
    return np.abs(coefficients).max(axis=1)


def _candidate(anchor: _Anchor, terms: Sequence[_Term], tol: float) -> Candidate:
    factors = []
    cores = []
    for term in terms:
        # An idle variable keeps one node.
        kept = slice(None) if np.abs(term.changes).max() > tol else slice(1)
        nodes = term.nodes[kept]
        factors.append(Factor(nodes, chebyshev_weights(len(nodes)), np.arange(len(nodes))))
        cores.append(_core(term.changes[kept], anchor.coupling))
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1] @ np.vstack([anchor.value, np.eye(len(anchor.value))])
    model = value_train(factors, cores)
    return Candidate(model, "sum or product", "tensor-train", between=0.0, is_pole_free=True)


def _core(changes: Inexact[np.ndarray, "k outputs"], coupling: np.ndarray) -> Core:
    """From `(1, u)` to `(1, u + d + k u d)`, where `u` is each output's change so far."""
    count, outputs = changes.shape
    diagonal = np.arange(1, outputs + 1)
    core = np.zeros((1 + outputs, count, 1 + outputs), np.result_type(changes, coupling))
    core[0, :, 0] = 1
    core[0, :, 1:] = changes
    core[diagonal, :, diagonal] = (1 + coupling * changes).T
    return core

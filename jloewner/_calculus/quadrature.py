"""One variable's quadrature rule: Gauss-Legendre on panels, which are halved where it errs.

Under a distribution the panels divide the probability, not the variable. So a density may be
narrow, or infinite at an end.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._kernels.arrays import (
    AnyArray,
    constant,
    epsilon_of,
    loop_while,
    namespace,
    or_one,
    squares,
)
from .._kernels.basis import cardinal_basis, hidden, polynomial_weights
from .._kernels.placement import CHUNK_NUMBERS

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)
# Halvings enough to close in on an end, or on a resonance, from both sides.
_SPARE_PANELS = 128


class Rule(NamedTuple):
    """Ascending points and their probabilities. Traced, the last are padding of probability 0."""

    points: Float[AnyArray, " m"]
    probabilities: Float[AnyArray, " m"]
    is_resolved: Bool[AnyArray, ""]


class Quantiles(NamedTuple):
    """A distribution's quantile function as a polynomial on each panel, which JAX can evaluate."""

    edges: Float[AnyArray, " panels+1"]
    values: Float[AnyArray, "panels order"]

    def at(self, levels: AnyArray) -> AnyArray:
        xp, nodes = namespace(levels, *self), _POINTS.astype(levels.dtype)
        panel = xp.searchsorted(self.edges[1:-1], levels)
        local = 2 * (levels - self.edges[panel]) / or_one(xp.diff(self.edges)[panel]) - 1
        basis = cardinal_basis(local, nodes, polynomial_weights(nodes))
        return (basis.T * self.values[panel]).sum(axis=1)

    def levels(self, points: AnyArray) -> AnyArray:
        """About the distribution function."""
        return namespace(points, *self).interp(points, self.values.ravel(), _gauss(self.edges)[0])


class Cardinals(NamedTuple):
    """One variable's functions that are 1 at one node and 0 at the others."""

    nodes: Float[AnyArray, " k"]
    weights: Inexact[AnyArray, " k"]

    def in_parts(self, points: AnyArray) -> Iterator[tuple[slice, Inexact[AnyArray, "k part"]]]:
        """Their values, since all at once may not fit in memory."""
        nodes = hidden(constant(self.nodes), self.weights != 0)
        for start in range(0, len(points), size := CHUNK_NUMBERS // len(nodes) + 1):
            part = slice(start, start + size)
            yield part, cardinal_basis(points[part], nodes, self.weights)

    def combined(self, values: Inexact[AnyArray, "k c"], points: AnyArray) -> AnyArray:
        parts = [basis.T @ values for _, basis in self.in_parts(points)]
        return namespace(*parts).concatenate(parts)

    def integrals(self, points: AnyArray, terms: Inexact[AnyArray, "m *c"]) -> AnyArray:
        """Each function times each column, summed over the points."""
        return sum(basis @ terms[part] for part, basis in self.in_parts(points))


# Its cardinals, the node values of some functions, its range, and its distribution if any.
Variable = tuple[Cardinals, AnyArray, AnyArray, Quantiles | None]


def quantiles_of(distribution: Any, name: str) -> Quantiles:
    function: Any = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if not (function and hasattr(distribution, "pdf")):
        raise TypeError(f"`distributions` for {name} must be a continuous one of `scipy.stats`.")
    if np.shape(middle := function(0.5)) or not np.isfinite(middle):
        raise ValueError(f"`distributions` for {name} must have one finite median, got {middle}.")
    width, epsilon = function(3 / 4) - function(1 / 4), np.finfo(float).eps
    tails = 0.5 ** np.arange(1, np.finfo(float).nmant - 3)

    def tamed(levels: np.ndarray) -> np.ndarray:
        return np.arctan((function(levels) - middle) / width) + 2

    edges, is_resolved = _halved(tamed, np.union1d(tails, 1 - tails), _SPARE_PANELS**2, epsilon)
    if not is_resolved:
        raise ValueError(f"`distributions` for {name} has a quantile function that is too rough.")
    return Quantiles(edges, function(_gauss(edges)[0]).reshape(-1, len(_POINTS)))


def _rule(variable: Variable, epsilon: Any) -> Rule:
    """For the squares of the functions with those node values, which a pole makes infinite."""
    cardinals, values, ends, table = variable
    xp, nodes = namespace(*cardinals, values, ends), cardinals.nodes
    if len(nodes) == 1:
        return Rule(nodes, xp.ones_like(nodes), xp.ones((), bool))

    def place(levels: AnyArray) -> AnyArray:
        return table.at(levels).clip(*ends) if table else levels

    def integrand(levels: AnyArray) -> AnyArray:
        return squares(cardinals.combined(values, place(levels))).sum(axis=1)

    inner = xp.sort(nodes.clip(*ends))[1::2]
    edges = xp.append(table.edges[::2], table.levels(inner)) if table else xp.append(ends, inner)
    edges, is_resolved = _halved(integrand, edges, 4 * len(nodes) + _SPARE_PANELS, epsilon)
    levels, weights = _gauss(edges)
    return Rule(place(levels), weights / weights.sum(), is_resolved)


def rules_for(variables: list[Variable], epsilon: float) -> list[Rule]:
    """Traced variables of one shape share a program."""
    if (xp := namespace(*jax.tree.leaves(variables))) is np:
        return [_rule(each, epsilon) for each in variables]
    groups, found = {}, {}
    for at, each in enumerate(jax.lax.stop_gradient(variables)):
        groups.setdefault(tuple(map(np.shape, jax.tree.leaves(each))), {})[at] = each
    for group in groups.values():
        stack = jax.tree.map(lambda *leaves: xp.stack(leaves), *group.values())
        found |= dict(zip(group, map(Rule, *_stacked_rules(stack, epsilon)), strict=True))
    return [found[at] for at in range(len(variables))]


@jax.jit
def _stacked_rules(stack: tuple, epsilon: Any) -> Rule:
    return jax.lax.map(lambda each: _rule(each, epsilon), stack)


def _gauss(edges: AnyArray) -> tuple[AnyArray, AnyArray]:
    halves, dtype = (edges[1:, None] - edges[:-1, None]) / 2, edges.dtype
    points = edges[:-1, None] + halves * (1 + _POINTS).astype(dtype)
    return points.ravel(), (halves * _WEIGHTS.astype(dtype)).ravel()


def _halved(integrand: Callable, edges: AnyArray, spare: int, epsilon: Any) -> tuple[AnyArray, Any]:
    """Panels on which a positive integrand is resolved, halved once more; and whether it is."""
    xp, most = namespace(edges), len(edges) + spare
    padding = {} if xp is np else {"size": most, "fill_value": edges.max()}

    def middles(edges: AnyArray) -> AnyArray:
        return (edges[1:] + edges[:-1]) / 2

    def halves(edges: AnyArray) -> AnyArray:
        return xp.sort(xp.append(edges, middles(edges)))

    def step(state: tuple) -> tuple:
        edges, rules = state[0], map(_gauss, (state[0], halves(state[0])))
        rough, fine = ((integrand(x) * w).reshape(len(edges) - 1, -1).sum(axis=1) for x, w in rules)
        errors = abs(rough - fine) / or_one(fine.sum())
        # A panel of a few roundings would seem resolved.
        is_wide = xp.diff(edges) > 4 * len(_POINTS) * epsilon_of(edges) * abs(edges[1:])
        is_split = is_wide & (errors > epsilon ** (3 / 4))
        goes_on = is_split.any() & (is_split.sum() + (xp.diff(edges) > 0).sum() < most)
        new = xp.where(is_split & goes_on, middles(edges), edges[-1])
        return xp.unique(xp.append(edges, new), **padding), goes_on, errors.sum()

    start = xp.unique(edges, **padding), xp.ones((), bool), xp.zeros((), edges.dtype)
    edges, _, error = loop_while(lambda state: state[1], step, start)
    return halves(edges), error <= epsilon**0.5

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
        xp = namespace(levels, *self)
        nodes = _POINTS.astype(levels.dtype)
        panel = xp.searchsorted(self.edges[1:-1], levels)
        local = 2 * (levels - self.edges[panel]) / or_one(xp.diff(self.edges)[panel]) - 1
        basis = cardinal_basis(local, nodes, polynomial_weights(nodes))
        return (basis.T * self.values[panel]).sum(axis=1)

    def levels(self, points: AnyArray) -> AnyArray:
        """About the distribution function."""
        xp = namespace(points, *self)
        levels, _ = _gauss(self.edges)
        return xp.interp(points, self.values.ravel(), levels)


class Cardinals(NamedTuple):
    """One variable's functions that are 1 at one node and 0 at the others."""

    nodes: Float[AnyArray, " k"]
    weights: Inexact[AnyArray, " k"]

    def in_parts(self, points: AnyArray) -> Iterator[tuple[slice, Inexact[AnyArray, "k part"]]]:
        """Their values, since all at once may not fit in memory."""
        nodes = hidden(constant(self.nodes), self.weights != 0)
        size = CHUNK_NUMBERS // len(nodes) + 1
        for start in range(0, len(points), size):
            part = slice(start, start + size)
            yield part, cardinal_basis(points[part], nodes, self.weights)

    def combined(self, values: Inexact[AnyArray, "k c"], points: AnyArray) -> AnyArray:
        parts = [basis.T @ values for _, basis in self.in_parts(points)]
        return namespace(*parts).concatenate(parts)

    def integrals(self, points: AnyArray, terms: Inexact[AnyArray, "m *c"]) -> AnyArray:
        """Each function times each column, summed over the points."""
        return sum(basis @ terms[part] for part, basis in self.in_parts(points))


class RuleInputs(NamedTuple):
    """What one variable's rule is made from.

    Attributes:
        values: the node values of some functions that the rule must resolve.
        ends: the variable's range.
        table: its distribution, or None if it is uniform.
    """

    cardinals: Cardinals
    values: Inexact[AnyArray, "k functions"]
    ends: Float[AnyArray, "2"]
    table: Quantiles | None


class _Panels(NamedTuple):
    """The state of the halving: the edges, whether some were just added, and the error before."""

    edges: Float[AnyArray, " panels+1"]
    goes_on: Bool[AnyArray, ""]
    error: Float[AnyArray, ""]


def quantiles_of(distribution: Any, name: str) -> Quantiles:
    function: Any = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if not (function and hasattr(distribution, "pdf")):
        raise TypeError(f"`distributions` for {name} must be a continuous one of `scipy.stats`.")
    middle = function(0.5)
    if np.shape(middle) or not np.isfinite(middle):
        raise ValueError(f"`distributions` for {name} must have one finite median, got {middle}.")
    width = function(3 / 4) - function(1 / 4)
    tails = 0.5 ** np.arange(1, np.finfo(float).nmant - 3)

    def tamed(levels: np.ndarray) -> np.ndarray:
        return np.arctan((function(levels) - middle) / width) + 2

    start = np.union1d(tails, 1 - tails)
    edges, is_resolved = _halved(tamed, start, spare=_SPARE_PANELS**2, epsilon=np.finfo(float).eps)
    if not is_resolved:
        raise ValueError(f"`distributions` for {name} has a quantile function that is too rough.")
    levels, _ = _gauss(edges)
    return Quantiles(edges, function(levels).reshape(-1, len(_POINTS)))


def _rule(variable: RuleInputs, epsilon: Any) -> Rule:
    """For the squares of the functions with those node values, which a pole makes infinite."""
    cardinals, values, ends, table = variable
    xp = namespace(*cardinals, values, ends)
    nodes = cardinals.nodes
    if len(nodes) == 1:
        return Rule(nodes, xp.ones_like(nodes), xp.ones((), bool))

    def place(levels: AnyArray) -> AnyArray:
        return levels if table is None else table.at(levels).clip(*ends)

    def integrand(levels: AnyArray) -> AnyArray:
        return squares(cardinals.combined(values, place(levels))).sum(axis=1)

    inner = xp.sort(nodes.clip(*ends))[1::2]
    if table is None:
        edges = xp.append(ends, inner)
    else:
        edges = xp.append(table.edges[::2], table.levels(inner))
    spare = 4 * len(nodes) + _SPARE_PANELS
    edges, is_resolved = _halved(integrand, edges, spare=spare, epsilon=epsilon)
    levels, weights = _gauss(edges)
    return Rule(place(levels), weights / weights.sum(), is_resolved)


def rules_for(variables: list[RuleInputs], epsilon: float) -> list[Rule]:
    """Traced variables of one shape share a program."""
    xp = namespace(*jax.tree.leaves(variables))
    if xp is np:
        return [_rule(each, epsilon) for each in variables]
    variables = jax.lax.stop_gradient(variables)
    groups: dict[tuple, list[int]] = {}
    for at, each in enumerate(variables):
        shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(each))
        groups.setdefault(shapes, []).append(at)
    found = {}
    for group in groups.values():
        members = [variables[at] for at in group]
        stack = jax.tree.map(lambda *leaves: xp.stack(leaves), *members)
        rules = _stacked_rules(stack, epsilon)
        for at, points, probabilities, is_resolved in zip(group, *rules, strict=True):
            found[at] = Rule(points, probabilities, is_resolved)
    return [found[at] for at in range(len(variables))]


@jax.jit
def _stacked_rules(stack: RuleInputs, epsilon: Any) -> Rule:
    return jax.lax.map(lambda each: _rule(each, epsilon), stack)


def _gauss(edges: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The Gauss-Legendre points and weights of all panels."""
    halves = (edges[1:, None] - edges[:-1, None]) / 2
    points = edges[:-1, None] + halves * (1 + _POINTS).astype(edges.dtype)
    weights = halves * _WEIGHTS.astype(edges.dtype)
    return points.ravel(), weights.ravel()


def _halved(integrand: Callable, edges: AnyArray, spare: int, epsilon: Any) -> tuple[AnyArray, Any]:
    """Panels on which a positive integrand is resolved, halved once more; and whether it is."""
    xp = namespace(edges)
    most = len(edges) + spare
    padding = {} if xp is np else {"size": most, "fill_value": edges.max()}

    def middles(edges: AnyArray) -> AnyArray:
        return (edges[1:] + edges[:-1]) / 2

    def halves(edges: AnyArray) -> AnyArray:
        return xp.sort(xp.append(edges, middles(edges)))

    def integrals(edges: AnyArray, count: int) -> AnyArray:
        """Over `count` runs of equally many panels."""
        points, weights = _gauss(edges)
        return (integrand(points) * weights).reshape(count, -1).sum(axis=1)

    def step(state: _Panels) -> _Panels:
        edges = state.edges
        count = len(edges) - 1
        rough = integrals(edges, count)
        fine = integrals(halves(edges), count)
        errors = abs(rough - fine) / or_one(fine.sum())
        widths = xp.diff(edges)
        # A panel of a few roundings would seem resolved.
        is_wide = widths > 4 * len(_POINTS) * epsilon_of(edges) * abs(edges[1:])
        is_split = is_wide & (errors > epsilon ** (3 / 4))
        has_room = is_split.sum() + (widths > 0).sum() < most
        goes_on = is_split.any() & has_room
        new = xp.where(is_split & goes_on, middles(edges), edges[-1])
        edges = xp.unique(xp.append(edges, new), **padding)
        return _Panels(edges=edges, goes_on=goes_on, error=errors.sum())

    start = _Panels(
        edges=xp.unique(edges, **padding),
        goes_on=xp.ones((), bool),
        error=xp.zeros((), edges.dtype),
    )
    end = loop_while(lambda state: state.goes_on, step, start)
    return halves(end.edges), end.error <= epsilon**0.5

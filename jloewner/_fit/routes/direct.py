"""The paper's Algorithm 1, for rational data: the degrees from ranks, then the weights.

The chain of null vectors is cheap, but a degenerate fibre breaks it. One least-squares null vector
of all fibres through the nodes is not so broken. A long fibre can hide its last degrees below
rounding, so those that are not plainly rational are raised for as long as the error falls.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._data.samples.axis import Indices
from ..._data.samples.grid import Grid, Where
from ..._data.samples.tableau import Tableau, make_tableau
from ..._data.sources.sampler import Sampler
from ..._kernels.arrays import spread
from ..._models import trial
from ..._models.base import Model
from ..._models.sharded import ShardedModel
from ..._solvers import aaa
from ..._solvers.decoupled import decoupled_samples, decoupled_weights
from ..estimate import Mask
from ..goal import Answer, Goal, Proposals
from ..interpolate import check_sizes, compiled_model
from ..options import Options
from ..parts import coupled
from ..parts.coupled import Nodes
from ..parts.variables import all_present, spanning, steadiest_places
from ..proposals import Candidate

# Above this error the data are not rational, and more nodes will not make them so.
_NOT_RATIONAL = 1e-3
_MOST_SURPLUS = 3
# Up to this many nodes start evenly spread, which takes one solve and not one for each.
_FEW_NODES = 8
# From here the chain is compiled.
_MANY_WEIGHTS = 2**17


def direct(grid: Grid, goal: Goal) -> Proposals[None]:
    enough = goal.near_floor if len(grid.axes) > 1 else goal.floor
    error = math.inf
    tried = None
    for surplus in range(_MOST_SURPLUS + 1):
        counts = coupled.node_counts(goal, surplus)
        if counts == tried or not goal.has_use_for(math.prod(counts) * (1 + grid.outputs)):
            return
        tried = counts
        before = error
        error, goal = yield from _with_counts(grid, goal, counts, before)
        if error <= enough or error > min(before / 2, _NOT_RATIONAL):
            return


def _with_counts(grid: Grid, goal: Goal, counts: list[int], least: float) -> Proposals[Answer]:
    """The chain, and if that is not enough least squares. Gives the `least` error so far."""
    options = goal.options
    total = math.prod(counts)
    coupled.require_room(total // (options.mesh.size if options.mesh else 1), grid)
    pairs = zip(goal.variables, counts, strict=True)
    nodes = [_nodes(spanning(each.fibres, grid.epsilon), count) for each, count in pairs]
    is_full = options.weights == "full"
    is_large = total > coupled.CHEAP_WEIGHTS
    is_rational = all(variable.is_rational for variable in goal.variables)
    least_squares = functools.partial(coupled.through_nodes, grid, nodes, is_full=is_full)
    solvers: list[coupled.Refit] = [least_squares]
    if not is_full and (is_rational or is_large):
        solvers.insert(0, functools.partial(_chained, grid, options, nodes))
    for solver in solvers:
        model = solver(all_present(goal.variables))
        refit = solver if is_large else least_squares
        between = coupled.hold_out(grid, goal.variables, refit, is_chain=is_large)
        error, goal = yield Candidate(model, "direct", "full" if is_full else "decoupled", between)
        least = min(least, error)
        is_decided = least <= goal.near_floor or (least > _NOT_RATIONAL and not is_rational)
        if least <= goal.target or total > coupled.MOST_WEIGHTS or (is_large and is_decided):
            break
    return Answer(least, goal)


def _nodes(fibres: aaa.Fibres, count: int) -> Indices:
    """Pairs of conjugate nodes need AAA, however few they are."""
    if count > _FEW_NODES or fibres.axis.mirrored.any():
        steps = aaa.aaa(fibres, -1, count, count)
        return steadiest_places(fibres, steps.places, steps.weights[-1])
    present = np.flatnonzero(fibres.is_present)
    places = present[spread(len(present), count)]
    return steadiest_places(fibres, places, aaa.shared_weights(fibres, places, count)[0])


def _chained(grid: Grid, options: Options, nodes: Nodes, kept: Sequence[Mask]) -> Model:
    """The paper's chain; compiled if it is long or on a mesh, and the samples can be had there."""
    right = []
    left = []
    for own, is_kept in zip(coupled.moved_to_kept(nodes, kept), kept, strict=True):
        right.append(own[spread(len(own), (is_kept.sum() + 1) // 2)])
        left.append(coupled.left_points(right[-1], is_kept, len(right[-1]) + 2))
    is_large = options.mesh is not None or math.prod(map(len, right)) > _MANY_WEIGHTS
    is_plain = not (len(grid.left_out) or grid.offset.any() or options.conjugate)
    if is_large and is_plain and all(map(len, left)) and grid.sampler and grid.sampler.traced:
        return _compiled_chain(grid, grid.sampler, options, right, left)
    return _chain_on_host(grid, options, right, left)


@dataclasses.dataclass
class _Subgrid:
    """The source of a tableau on the host."""

    grid: Grid
    places: Sequence[Indices]
    output_shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, indices: Where) -> np.ndarray:
        where = [own[index] for own, index in zip(self.places, indices, strict=True)]
        return np.moveaxis(self.grid.at(where), -1, 0)


def _chain_on_host(grid: Grid, options: Options, right: Nodes, left: Nodes) -> Model:
    places = list(map(np.append, right, left))
    dtype = grid.at([own[:1] for own in right]).dtype
    source = _Subgrid(grid, places, (grid.outputs,), dtype)
    points: Any = tuple(grid.coordinates(places))
    tableau = Tableau(source, points, tuple(map(len, right)), options.names)
    weights, values, _ = decoupled_weights(tableau)
    return trial.dense(tableau.nodes, weights / np.abs(weights).max(), values)


def _compiled_chain(
    grid: Grid, sampler: Sampler, options: Options, right: Nodes, left: Nodes
) -> Model:
    left = [own[spread(len(own), len(nodes))] for own, nodes in zip(left, right, strict=True)]
    function: Any = sampler.traced
    tableau = make_tableau(function, grid.coordinates(right), grid.coordinates(left), options.names)
    check_sizes(tableau, "decoupled", options.mesh)
    sampler.spend(decoupled_samples(tableau))
    model: Any = compiled_model(tableau, "decoupled", options.mesh)[0]
    # A candidate has flat outputs, and is of the scaled samples.
    field = "row_values" if isinstance(model, ShardedModel) else "values"
    values = getattr(model, field)
    values = values.reshape(*values.shape[: values.ndim - len(grid.output_shape)], -1)
    scale = grid.scale.astype(values.dtype)[(None,) * (values.ndim - 1)]
    return model._replaced(**{field: values / scale})

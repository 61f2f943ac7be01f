"""A model whose denominator is a product of one factor per variable, and the rules that suit it.

Then each variable has cardinal functions of its own, and an integral is a contraction.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jaxtyping import Inexact

from .._data.inputs.checks import is_traced, real_if_possible
from .._data.samples.base import POOL
from .._data.samples.box import Box
from .._data.sources.black_box import BlackBox
from .._fit.estimate import poles_among
from .._fit.fit import fit
from .._kernels.arrays import AnyArray, cast, constant, fetched, matmul, mixed, namespace, or_one
from .._kernels.basis import barycentric_basis, hidden
from .._kernels.placement import at_full_precision, doubled
from .._kernels.rounding import split_fraction
from .._kernels.train import Core
from .._kernels.warnings import FitWarning
from .._models import trial
from .._models.base import Model
from .._models.box import roundings
from .._models.forms import TensorTrainModel
from .quadrature import Cardinals, Quantiles, Rule, RuleInputs, rules_for

# The most of a distribution that may lie outside the box.
_MOST_OUTSIDE = 1e-6
# Fibres of each variable whose weights are compared.
_ANCHORS = 8
# The roundings by which those weights may differ.
_ROUNDINGS = 256
# With more variables a dense model would be too large.
_MOST_DENSE_VARIABLES = 3
_POLE = "`model` has a pole in its box"
_TOO_WIDE = (
    "`distributions` for {} has over a millionth of its mass outside `model.bounds`. Truncate it, "
    "as `scipy.stats.truncnorm` does, or widen the box."
)


class Factored(NamedTuple):
    """The parts are by variable, for those that were asked for.

    Attributes:
        model: the given one or its approximation; in NumPy and float64, unless it is traced.
        sign: 1, or NaN where a traced model shows a fault that would otherwise be an error.
    """

    model: Any
    cardinals: dict[int, Cardinals]
    rules: dict[int, Rule]
    sign: AnyArray

    def value_train(self) -> tuple[list[Core], Sequence[int]]:
        """The node values less any offset, in which all variables are factored; and their order."""
        inner = getattr(self.model, "inner", self.model)
        if isinstance(inner, TensorTrainModel):
            order = inner.order
            cores = self._divided_cores(inner)
        else:
            order = range(len(inner.nodes))
            cores = _dense_train(inner.values.reshape(*inner.weights.shape, -1))
        if inner is not self.model:
            cores[-1] = self.model._times_basis(cores[-1])
        return cores, order

    def _divided_cores(self, train: TensorTrainModel) -> list[Core]:
        """The numerator's cores, each divided by its variable's factor of the denominator."""
        cores = []
        # A one of the denominator's dtype and namespace.
        state = train.denominator[0][:1, :1, 0] ** 0
        for at, above, below in zip(train.order, train.numerator, train.denominator, strict=True):
            weights = self.cardinals[at].weights
            top = abs(weights).argmax()
            state = matmul(state, below[:, top]) / weights[top]
            size = state[0, abs(state[0]).argmax()]
            cores.append(above / (size * or_one(weights))[:, None])
            state = state / size
        return cores


def factored(model: Model, axes: Sequence[int] | None, tables: Mapping[int, Quantiles]) -> Factored:
    """For these variables, or all, each uniform unless it has a table. It checks the model."""
    model._require_single()
    model._known_box()
    epsilon = float(np.finfo(model.dtype).eps)
    names = model.names
    axes = axes or range(len(names))
    for at in axes:
        if np.iscomplexobj(model.nodes[at]):
            raise ValueError(
                f"Variable {names[at]} of `model` is complex: give it a value with `fix`."
            )
    own = _placed(model)
    weights, is_sound = _separated(own, axes, epsilon)
    if not is_traced(is_sound) and not is_sound:
        own = _placed(_refitted(model, own))
        weights, is_sound = _separated(own, axes, epsilon)
    cardinals = {at: Cardinals(own.nodes[at], weights[at]) for at in axes}
    rules = {}
    for at, rule in _candidate_rules(own, cardinals, tables, epsilon):
        rules[at] = rule
        is_sound &= _checked(rule.is_resolved, f"{_POLE}, or too near it, along {names[at]}.")
    sign = namespace(is_sound).where(is_sound, np.float32(1), np.nan)
    return Factored(model=own, cardinals=cardinals, rules=rules, sign=sign)


def _candidate_rules(
    model: Any, cardinals: Mapping[int, Cardinals], tables: Mapping[int, Quantiles], epsilon: float
) -> list[tuple[int, Rule]]:
    """Each variable with its uniform rule; then those that have a table, with the rule for that.

    The uniform rule looks for poles in the whole box, also where a distribution has no mass.
    """
    ends = model._box[:, :2, 0]
    tables = jax.tree.map(lambda x: namespace(ends).asarray(x, ends.dtype), tables)
    mixtures = {at: _mixtures(model, at, own.weights) for at, own in cardinals.items()}
    asked = [(at, None) for at in cardinals] + list(tables.items())
    variables = [
        RuleInputs(cardinals=cardinals[at], values=mixtures[at], ends=ends[at], table=table)
        for at, table in asked
    ]
    rules = rules_for(variables, epsilon)
    return [(at, rule) for (at, _), rule in zip(asked, rules, strict=True)]


@at_full_precision()
def within_box(table: Quantiles, model: Model, at: int) -> Quantiles:
    """The same if the box holds its mass. Else an error, or NaN if the box is traced."""
    model._require_single()
    ends = constant(fetched(model._known_box()))[at, :2, 0]
    room = roundings([ends]) * abs(ends).max()
    below, within = table.levels(ends + room * np.array([-1, 1]))
    outside = below + (1 - within)
    holds = _checked(outside <= _MOST_OUTSIDE, _TOO_WIDE.format(model.names[at]))
    return table._replace(values=namespace(holds).where(holds, table.values, np.nan))


def _checked(holds: Any, fault: str) -> Any:
    if not is_traced(holds) and not holds:
        raise ValueError(fault)
    return holds


def _placed(model: Model) -> Any:
    """All on the device if any of it is traced, and else all on the host."""
    if hasattr(model, "mesh"):
        model = model.to_dense()
    leaves = jax.tree.leaves(model)
    if any(is_traced(leaf) for leaf in leaves):
        return jax.tree.map(jax.numpy.asarray, model)
    _checked(all(np.isfinite(x).all() for x in leaves), "`model` holds a NaN or an infinity.")
    return jax.tree.map(doubled, model)


def _separated(model: Any, axes: Sequence[int], epsilon: float) -> tuple[dict, Any]:
    """Each variable's weights along a fibre, and whether other fibres have the same."""
    xp = namespace(*model.nodes)
    inner = getattr(model, "inner", model)
    if isinstance(inner, TensorTrainModel) and all(len(core) == 1 for core in inner.denominator):
        return {at: inner.denominator[step][0, :, 0] for step, at in enumerate(inner.order)}, True
    fibres = _weight_fibres(model, axes)
    largest = abs(fibres[:, :1]).argmax(axis=2)
    fibres = fibres / xp.take_along_axis(fibres, largest[..., None], 2)
    first = fibres[:, :1]
    limit = max(epsilon ** (3 / 4), _ROUNDINGS * epsilon) * abs(first)
    weights = {at: own[0, : len(model.nodes[at])] for at, own in zip(axes, fibres, strict=True)}
    return weights, (abs(fibres - first) <= limit).all()


def _weight_fibres(model: Any, axes: Sequence[int]) -> Inexact[AnyArray, "axes anchors size"]:
    """The denominator at the nodes of each of these variables, with the others at random points."""
    xp = namespace(*model.nodes)
    inner = getattr(model, "inner", model)
    dtype = inner._numbers()[-1].dtype
    # Each fibre takes as many points as the longest has nodes; a train scales them alike.
    size = max(model.degrees) + 1
    random = np.random.default_rng(0)
    variables = zip(model.nodes, model._used(), model.bounds, strict=True)
    bases = []
    for at, (nodes, is_used, (low, high)) in enumerate(variables):
        anchors = constant(low + (high - low) * random.random(_ANCHORS, np.float32))
        at_anchors = barycentric_basis(anchors, hidden(constant(nodes), is_used))[:, None, :, None]
        at_nodes = np.eye(len(nodes), size, dtype=np.float32)[:, None, None]
        is_along = np.equal(axes, at)[:, None, None]
        basis = xp.where(is_along, at_nodes, at_anchors)
        bases.append(basis.reshape(len(nodes), -1).astype(dtype))
    _, denominator = inner._fraction(bases, group=size)
    return denominator.reshape(len(axes), _ANCHORS, size)


def _mixtures(model: Any, at: int, weights: AnyArray) -> AnyArray:
    """Node values of a few functions of one variable that have all of the model's poles in it."""
    inner = getattr(model, "inner", model)
    if isinstance(inner, TensorTrainModel):
        core = inner.numerator[inner.order.index(at)]
        values = (core / or_one(weights)[:, None]).swapaxes(0, 1)
    else:
        values = inner.values.swapaxes(0, at).reshape(len(weights), -1, *inner.output_shape)
    peaks = or_one(abs(values).max(axis=(0, 1)))
    return mixed((values / peaks).reshape(len(weights), -1), most=4)


def _refitted(model: Model, own: Any) -> Model:
    """With separable weights, to the model's own accuracy. `own` is its copy on the host."""
    is_line = (own._box[:, 0] == own._box[:, 1]).any(axis=1).all()
    _checked(is_line, "`model` has a complex variable that lies on no line: `fix` it first.")
    precision = np.finfo(model.dtype)
    accuracy = model._accuracy or 0
    probes = Box(own.bounds, precision.dtype).random_rows(POOL, np.random.default_rng(0))
    near_poles = poles_among(own, list(probes.T))
    _checked(len(near_poles[0]) == 0, f"{_POLE}.")

    def sample(points: np.ndarray) -> np.ndarray:
        values = trial.values_at(own, [real_if_possible(column) for column in points.T])
        return values.reshape(-1, *own.output_shape)

    ends = [cast(np.array(pair), precision.dtype) for pair in own.bounds]
    with warnings.catch_warnings(action="ignore", category=FitWarning), jax.core.eval_context():
        other, report = fit(
            BlackBox(sample),
            bounds=ends,
            weights="separable" if len(own.nodes) <= _MOST_DENSE_VARIABLES else "tensor-train",
            algorithm="adaptive",
            conjugate=own.conjugate,
            names=own.names,
            tol=accuracy / 4 if accuracy > precision.eps**0.5 else None,
        )
    fault = f"{_POLE}, or near it: separable weights come no closer to it than {report.error:.0e}."
    _checked(report.error <= max(accuracy, precision.eps**0.5), fault)
    return other._replaced(_box=own._box, _layout=own._layout)


def _dense_train(values: AnyArray) -> list[Core]:
    """Exact. Traced ranks are full: cores of ones and zeros lead up to the one with the values."""
    xp = namespace(values)
    if xp is np:
        _, cores = split_fraction(np.ones(values.shape[:-1]), values, tol=4 * np.finfo(float).eps)
        return cores
    # For each core, the number of nodes in the grid of the variables before it.
    lefts = np.cumprod([1, *values.shape[:-2]]).tolist()
    ranks = [min(left, values.size // left) for left in lefts] + [values.shape[-1]]
    shapes = list(zip(ranks[:-1], values.shape[:-1], ranks[1:], strict=True))
    cores = [xp.eye(max(rank, next_rank), dtype=values.dtype) for rank, _, next_rank in shapes]
    middle = max(at for at, left in enumerate(lefts) if left**2 <= values.size)
    cores[middle] = values
    return [xp.reshape(core, shape) for core, shape in zip(cores, shapes, strict=True)]

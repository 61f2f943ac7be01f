"""A model whose denominator is a product of one factor per variable, and the rules that suit it.

Then each variable has cardinal functions of its own, and an integral is a contraction.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from .._data.black_box import BlackBox
from .._data.box import Box
from .._data.checks import is_traced, real_if_possible
from .._data.samples import POOL
from .._fit.estimate import poles_among
from .._fit.fit import fit
from .._kernels.arrays import AnyArray, cast, constant, matmul, mixed, namespace, or_one
from .._kernels.basis import barycentric_basis, hidden
from .._kernels.placement import doubled
from .._kernels.rounding import split_fraction
from .._kernels.train import Core
from .._kernels.warnings import FitWarning
from .._models import trial
from .._models.base import Model, require_model
from .._models.box import roundings
from .._models.forms import TensorTrainModel
from .._models.sharded import ShardedModel
from .quadrature import Cardinals, Quantiles, Rule, rules_for

# The most of a distribution that may lie outside the box.
_MOST_OUTSIDE = 1e-6
# Fibres of each variable whose weights are compared, and the roundings by which they may differ.
_ANCHORS, _ROUNDINGS = 8, 256


class Factored(NamedTuple):
    """The parts are by variable, for those that were asked for.

    Attributes:
        model: the given one or its approximation; in NumPy and float64, unless it is traced.
        is_sound: false where a traced model shows a fault that would otherwise be an error.
    """

    model: Any
    cardinals: dict[int, Cardinals]
    rules: dict[int, Rule]
    is_sound: Bool[AnyArray, ""]

    def value_train(self) -> tuple[list[Core], Sequence[int]]:
        """The node values less any offset, in which all variables are factored; and their order."""
        inner, basis = getattr(self.model, "inner", self.model), getattr(self.model, "basis", None)
        if isinstance(inner, TensorTrainModel):
            cores, order, state = [], inner.order, inner.denominator[0][:1, :1, 0] ** 0
            for at, above, below in zip(order, inner.numerator, inner.denominator, strict=True):
                weights = self.cardinals[at].weights
                top = abs(weights).argmax()
                state = matmul(state, below[:, top]) / weights[top]
                size = state[0, abs(state[0]).argmax()]
                cores.append(above / (size * or_one(weights))[:, None])
                state = state / size
        else:
            order = range(len(inner.nodes))
            cores = _dense_train(inner.values.reshape(*inner.weights.shape, -1))
        if basis is not None:
            cores[-1] = matmul(cores[-1], basis.reshape(len(basis), -1))
        return cores, order


def factored(model: Model, axes: Sequence[int] | None, tables: Mapping[int, Quantiles]) -> Factored:
    """For these variables, or all, each uniform unless it has a table. It checks the model."""
    require_model(model)
    model._require_single()
    model._known_box()
    axes, epsilon = range(len(model.names)) if axes is None else axes, np.finfo(model.dtype).eps
    for name in (model.names[at] for at in axes if np.iscomplexobj(model.nodes[at])):
        raise ValueError(
            f"Variable {name} of `model` is complex. Give it a value with `model.fix`, or leave "
            "it out of an integral's `over`."
        )
    own = _placed(model.to_dense() if isinstance(model, ShardedModel) else model)
    weights, is_sound = _separated(getattr(own, "inner", own), own._box, axes, epsilon)
    if not is_traced(is_sound) and not is_sound:
        own = _placed(_refitted(model, own))
        weights, is_sound = _separated(getattr(own, "inner", own), own._box, axes, epsilon)
    inner, ends = getattr(own, "inner", own), own._box[:, :2, 0]
    cardinals = {at: Cardinals(own.nodes[at], weights[at]) for at in axes}
    parts = {at: (cardinals[at], _mixtures(inner, at, weights[at]), ends[at]) for at in axes}
    found = rules_for([(*parts[at], None) for at in axes], float(epsilon))
    rules = dict(zip(axes, found, strict=True))
    for at, rule in rules.items():
        fault = f"`model` has a pole in its box, or too near to resolve, along {model.names[at]}."
        is_sound &= _checked(rule.is_resolved, fault)
    tables = {at: Quantiles(*(cast(x, ends.dtype) for x in table)) for at, table in tables.items()}
    tables = jax.tree.map(namespace(ends).asarray, tables)
    found = rules_for([(*parts[at], table) for at, table in tables.items()], float(epsilon))
    for (at, table), rule in zip(tables.items(), found, strict=True):
        slack = roundings([model._box]) * abs(ends[at]).max() * np.array([-1, 1], "f")
        (below, within), name = table.levels(ends[at] + slack), model.names[at]
        fault = (
            f"`distributions` for {name} has over a millionth of its mass outside `model.bounds`. "
            "Truncate it, as `scipy.stats.truncnorm` does, or widen the box."
        )
        is_sound &= _checked(below + (1 - within) <= _MOST_OUTSIDE, fault)
        is_sound &= _checked(rule.is_resolved, f"`model` is too rough along {name}.")
        rules[at] = rule
    return Factored(own, cardinals, rules, is_sound)


def _checked(holds: Any, fault: str) -> Any:
    if not is_traced(holds) and not holds:
        raise ValueError(fault)
    return holds


def _placed(model: Model) -> Any:
    """Under `grad` alone the box and nodes may be known, and then so are the rules."""
    if any(map(is_traced, jax.tree.leaves(model))):
        return jax.tree.map(jax.numpy.asarray, model)
    model = jax.device_get(model)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise ValueError("`model` holds a NaN or an infinity, as after `fix` outside its box.")
    return jax.tree.map(doubled, model)


def _separated(model: Any, box: AnyArray, axes: Sequence[int], epsilon: Any) -> tuple[dict, Any]:
    """Each variable's weights along a fibre, and whether other fibres have the same."""
    xp, counts = namespace(*model.nodes), [degree + 1 for degree in model.degrees]
    if isinstance(model, TensorTrainModel) and all(len(core) == 1 for core in model.denominator):
        return dict(
            zip(model.order, (core[0, :, 0] for core in model.denominator), strict=True)
        ), np.True_
    # Each fibre takes as many points as the longest has nodes; a train scales them alike.
    size, random, bases = max(counts[at] for at in axes), np.random.default_rng(0), []
    for at, (nodes, is_used) in enumerate(zip(model.nodes, model._used(), strict=True)):
        low, high = (
            box[at, :2, 0] + 1j * box[at, :2, 1] if np.iscomplexobj(nodes) else box[at, :2, 0]
        )
        points = constant(low + (high - low) * random.random(_ANCHORS, np.float32))
        basis = barycentric_basis(points, hidden(constant(nodes), is_used))[:, None, :, None]
        is_own = np.equal(axes, at)[:, None, None]
        basis = xp.where(is_own, np.eye(len(nodes), size, dtype="f")[:, None, None], basis)
        bases.append(basis.reshape(len(nodes), -1).astype(model._numbers()[-1].dtype))
    fibres = model._fraction(bases, size)[1].reshape(len(axes), _ANCHORS, size)
    fibres = fibres / xp.take_along_axis(fibres, abs(fibres[:, :1]).argmax(axis=2)[..., None], 2)
    limit = max(epsilon ** (3 / 4), _ROUNDINGS * epsilon) * abs(fibres[:, :1])
    weights = {at: own[0, : counts[at]] for at, own in zip(axes, fibres, strict=True)}
    return weights, (abs(fibres - fibres[:, :1]) <= limit).all()


def _mixtures(model: Any, at: int, weights: AnyArray) -> AnyArray:
    """Node values of a few functions of one variable that have all of the model's poles in it."""
    if isinstance(model, TensorTrainModel):
        values = (
            model.numerator[model.order.index(at)].swapaxes(0, 1) / or_one(weights)[:, None, None]
        )
    else:
        values = model.values.swapaxes(0, at).reshape(
            len(weights), -1, math.prod(model.output_shape)
        )
    values = values / or_one(abs(values).max(axis=(0, 1)))
    return mixed(values.reshape(len(weights), -1), 4)


def _refitted(model: Model, own: Any) -> Model:
    """With separable weights, to the model's own accuracy. `own` is its copy on the host."""
    bounds, accuracy = list(model.bounds or ()), model._accuracy or 0
    if (np.diff(own._box[:, :2], axis=1) != 0).all(axis=2).any():
        raise ValueError("`model` has a complex variable whose box is no line: `fix` it first.")
    probes = Box(bounds, np.dtype(float)).random_rows(POOL, np.random.default_rng(0))
    inner, least = getattr(own, "inner", own), np.finfo(model.dtype).eps ** 0.5
    if len(poles_among(inner, list(probes.T))[0]):
        raise ValueError("`model` has a pole in its box.")

    def sample(points: np.ndarray) -> np.ndarray:
        return trial.values_at(inner, list(map(real_if_possible, points.T))).reshape(
            -1, *inner.output_shape
        )

    # Past three variables a dense model would be too large.
    kind: Any = {"weights": "separable" if len(bounds) <= 3 else "tensor-train"}
    kind |= {"algorithm": "adaptive", "conjugate": model.conjugate, "names": model.names}
    ends, tol = (
        [cast(np.array(pair), np.finfo(model.dtype).dtype) for pair in bounds],
        accuracy / _ANCHORS,
    )
    with warnings.catch_warnings(action="ignore", category=FitWarning), jax.core.eval_context():
        other, report = fit(
            BlackBox(sample), bounds=ends, tol=tol if tol > least ** (3 / 2) else None, **kind
        )
        if not report.error <= max(accuracy, least):
            raise ValueError(
                f"`model` has a pole in or near its box: one with separable weights comes no "
                f"closer to it than {report.error:.0e}."
            )
        if inner is not own:
            other = own._replaced(
                inner=other.to_tensor_train() if hasattr(other, "inner") else other
            )
        return other._replaced(_box=own._box, _layout=own._layout)


def _dense_train(values: AnyArray) -> list[Core]:
    """Exact. Traced ranks are full: cores of ones and zeros lead up to the one with the values."""
    counts, xp = values.shape[:-1], namespace(values)
    if xp is np:
        return split_fraction(np.ones(counts), values, 4 * np.finfo(float).eps)[1]
    lefts = np.cumprod([1, *counts]).tolist()
    ranks = [*(min(left, values.size // left) for left in lefts[:-1]), values.shape[-1]]
    middle = sum(left**2 <= values.size for left in lefts[1:-1])
    shapes = enumerate(zip(ranks, counts, ranks[1:], strict=False))
    return [
        (values if at == middle else xp.eye(max(r, s), dtype=values.dtype)).reshape(r, k, s)
        for at, (r, k, s) in shapes
    ]

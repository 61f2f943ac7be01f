"""A model whose denominator is a product of one factor per variable, and the rules that suit it.

Then each variable has cardinal functions of its own, and an integral is a contraction.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np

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
from .quadrature import Cardinals, Quantiles, Rule, rules_for

# The most of a distribution that may lie outside the box.
_MOST_OUTSIDE = 1e-6
# Fibres of each variable whose weights are compared, and the roundings by which they may differ.
_ANCHORS, _ROUNDINGS = 8, 256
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
        if inner is not self.model:
            cores[-1] = self.model._times_basis(cores[-1])
        return cores, order


def factored(model: Model, axes: Sequence[int] | None, tables: Mapping[int, Quantiles]) -> Factored:
    """For these variables, or all, each uniform unless it has a table. It checks the model."""
    model._require_single()
    model._known_box()
    epsilon = float(np.finfo(model.dtype).eps)
    axes, names = axes or range(len(model.names)), model.names
    for name in (names[at] for at in axes if np.iscomplexobj(model.nodes[at])):
        raise ValueError(f"Variable {name} of `model` is complex: give it a value with `fix`.")
    weights, is_sound = _separated(own := _placed(model), axes, epsilon)
    if not is_traced(is_sound) and not is_sound:
        weights, is_sound = _separated(own := _placed(_refitted(model, own)), axes, epsilon)
    cardinals, ends = {at: Cardinals(own.nodes[at], weights[at]) for at in axes}, own._box[:, :2, 0]
    tables = jax.tree.map(lambda x: namespace(ends).asarray(x, ends.dtype), tables)
    # The uniform rule looks for poles in the whole box, also where a distribution has no mass.
    asked = [*dict.fromkeys(axes).items(), *tables.items()]
    mixtures = {at: _mixtures(own, at, weights[at]) for at in axes}
    parts = [(cardinals[at], mixtures[at], ends[at], table) for at, table in asked]
    rules = {}
    for (at, _), rule in zip(asked, rules_for(parts, epsilon), strict=True):
        rules[at] = rule
        is_sound &= _checked(rule.is_resolved, f"{_POLE}, or too near it, along {names[at]}.")
    sign = namespace(is_sound).where(is_sound, np.float32(1), np.nan)
    return Factored(own, cardinals, rules, sign)


@at_full_precision()
def within_box(table: Quantiles, model: Model, at: int) -> Quantiles:
    """The same if the box holds its mass. Else an error, or NaN if the box is traced."""
    model._require_single()
    ends = constant(fetched(model._known_box()))[at, :2, 0]
    below, within = table.levels(ends + roundings([ends]) * abs(ends).max() * np.array([-1, 1]))
    holds = _checked(below + (1 - within) <= _MOST_OUTSIDE, _TOO_WIDE.format(model.names[at]))
    return table._replace(values=namespace(holds).where(holds, table.values, np.nan))


def _checked(holds: Any, fault: str) -> Any:
    if not is_traced(holds) and not holds:
        raise ValueError(fault)
    return holds


def _placed(model: Model) -> Any:
    """All on the device if any of it is traced, and else all on the host."""
    model = model.to_dense() if hasattr(model, "mesh") else model
    if any(map(is_traced, leaves := jax.tree.leaves(model))):
        return jax.tree.map(jax.numpy.asarray, model)
    _checked(all(np.isfinite(x).all() for x in leaves), "`model` holds a NaN or an infinity.")
    return jax.tree.map(doubled, model)


def _separated(model: Any, axes: Sequence[int], epsilon: float) -> tuple[dict, Any]:
    """Each variable's weights along a fibre, and whether other fibres have the same."""
    xp, inner = namespace(*model.nodes), getattr(model, "inner", model)
    if isinstance(inner, TensorTrainModel) and all(len(core) == 1 for core in inner.denominator):
        return {at: inner.denominator[step][0, :, 0] for step, at in enumerate(inner.order)}, True
    # Each fibre takes as many points as the longest has nodes; a train scales them alike.
    size, random, bases = max(model.degrees) + 1, np.random.default_rng(0), []
    for nodes, is_used, (low, high) in zip(model.nodes, model._used(), model.bounds, strict=True):
        points = constant(low + (high - low) * random.random(_ANCHORS, np.float32))
        basis = barycentric_basis(points, hidden(constant(nodes), is_used))[:, None, :, None]
        is_own, own = np.equal(axes, len(bases)), np.eye(len(nodes), size, dtype="f")
        basis = xp.where(is_own[:, None, None], own[:, None, None], basis)
        bases.append(basis.reshape(len(nodes), -1).astype(inner._numbers()[-1].dtype))
    fibres = inner._fraction(bases, size)[1].reshape(len(axes), _ANCHORS, size)
    fibres = fibres / xp.take_along_axis(fibres, abs(fibres[:, :1]).argmax(axis=2)[..., None], 2)
    limit = max(epsilon ** (3 / 4), _ROUNDINGS * epsilon) * abs(fibres[:, :1])
    weights = {at: own[0, : len(model.nodes[at])] for at, own in zip(axes, fibres, strict=True)}
    return weights, (abs(fibres - fibres[:, :1]) <= limit).all()


def _mixtures(model: Any, at: int, weights: AnyArray) -> AnyArray:
    """Node values of a few functions of one variable that have all of the model's poles in it."""
    if isinstance(inner := getattr(model, "inner", model), TensorTrainModel):
        values = (inner.numerator[inner.order.index(at)] / or_one(weights)[:, None]).swapaxes(0, 1)
    else:
        values = inner.values.swapaxes(0, at).reshape(len(weights), -1, *inner.output_shape)
    return mixed((values / or_one(abs(values).max(axis=(0, 1)))).reshape(len(weights), -1), 4)


def _refitted(model: Model, own: Any) -> Model:
    """With separable weights, to the model's own accuracy. `own` is its copy on the host."""
    is_line = (own._box[:, 0] == own._box[:, 1]).any(axis=1).all()
    _checked(is_line, "`model` has a complex variable that lies on no line: `fix` it first.")
    precision, accuracy = np.finfo(model.dtype), model._accuracy or 0
    probes = Box(own.bounds, precision.dtype).random_rows(POOL, np.random.default_rng(0))
    _checked(not len(poles_among(own, list(probes.T))[0]), f"{_POLE}.")

    def sample(points: np.ndarray) -> np.ndarray:
        values = trial.values_at(own, list(map(real_if_possible, points.T)))
        return values.reshape(-1, *own.output_shape)

    # Past three variables a dense model would be too large.
    options: Any = {"weights": "separable" if len(own.nodes) <= 3 else "tensor-train"}
    options |= {"algorithm": "adaptive", "conjugate": own.conjugate, "names": own.names}
    options["tol"] = accuracy / 4 if accuracy > precision.eps**0.5 else None
    ends = [cast(np.array(pair), precision.dtype) for pair in own.bounds]
    with warnings.catch_warnings(action="ignore", category=FitWarning), jax.core.eval_context():
        other, report = fit(BlackBox(sample), bounds=ends, **options)
    fault = f"{_POLE}, or near it: separable weights come no closer to it than {report.error:.0e}."
    _checked(report.error <= max(accuracy, precision.eps**0.5), fault)
    return other._replaced(_box=own._box, _layout=own._layout)


def _dense_train(values: AnyArray) -> list[Core]:
    """Exact. Traced ranks are full: cores of ones and zeros lead up to the one with the values."""
    if (xp := namespace(values)) is np:
        return split_fraction(np.ones(values.shape[:-1]), values, 4 * np.finfo(float).eps)[1]
    lefts = np.cumprod([1, *values.shape[:-2]]).tolist()
    ranks = [*(min(left, values.size // left) for left in lefts), values.shape[-1]]
    shapes = list(zip(ranks, values.shape, ranks[1:], strict=False))
    cores = [xp.eye(max(r, s), dtype=values.dtype) for r, _, s in shapes]
    cores[sum(left**2 <= values.size for left in lefts[1:])] = values
    return list(map(xp.reshape, cores, shapes))

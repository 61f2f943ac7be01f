"""Models under trial: of the scaled samples, with flat outputs, and as a rule with NumPy leaves.

They are the public classes, so that what is judged is evaluated as what is returned.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Inexact

from .._kernels.arrays import AnyArray, cast, namespace
from .._kernels.basis import barycentric_basis, change_of_nodes
from .._kernels.contraction import contract_axis
from .._kernels.grid_points import indices_on, ratio_at_indices
from .._kernels.modules import assembled
from .._kernels.placement import CHUNK_NUMBERS
from .._kernels.rounding import add_trains, cut_train
from .._kernels.train import Core
from .base import Model
from .compressed import CompressedModel
from .evaluation import LEAST_CHUNK_POINTS
from .forms import DenseModel, TensorTrainModel, model_leaves
from .sharded import ShardedModel
from .trial_train import Ranks, is_for_device, trial_values

Points = Sequence[np.ndarray]
Values = Inexact[np.ndarray, "*points outputs"]
Form = TypeVar("Form", bound=Model)
# A grid point's matrix pays for itself from about this many points that run through it.
_SHARING_A_MATRIX = 32
_UNKNOWN: dict[str, Any] = dict.fromkeys(("_box", "_error", "_layout"))


def dense(nodes: Sequence[AnyArray], weights: AnyArray, values: AnyArray) -> DenseModel:
    return _unchecked(DenseModel, nodes, weights=weights, values=values)


def train(nodes: Points, below: Sequence[Core], above: Sequence[Core]) -> TensorTrainModel:
    cores = {"denominator": tuple(below), "numerator": tuple(above)}
    return _unchecked(TensorTrainModel, nodes, **cores, _output_shape=above[-1].shape[2:])


def compressed(inner: Model, basis: np.ndarray) -> Model:
    basis = cast(basis, np.finfo(inner.dtype).dtype)
    return assembled(CompressedModel, _UNKNOWN | {"inner": inner, "basis": basis})


def _unchecked(form: type[Form], nodes: Points, **fields: Any) -> Form:
    """The constructor would move the arrays to the device."""
    variables = {"nodes": tuple(nodes), "names": ("",) * len(nodes), "conjugate": False}
    return assembled(form, _UNKNOWN | fields | variables)


def is_on_host(model: Model) -> bool:
    return isinstance(model.nodes[0], np.ndarray)


def bases_at(model: Model, points: Points) -> list[AnyArray]:
    leaves = jax.tree.leaves(model)
    precision = np.finfo(leaves[-1].dtype).dtype
    dtype = np.result_type(*{array.dtype for array in leaves}, cast(points[0], precision).dtype)
    pairs = zip(points, model.nodes, strict=True)
    return [
        barycentric_basis(cast(x, precision), nodes).astype(dtype, copy=False) for x, nodes in pairs
    ]


def values_at(model: Model, points: Points) -> Values:
    if not is_on_host(model):
        return np.asarray(model(*(cast(x, np.finfo(model.dtype).dtype) for x in points)))
    if isinstance(model, TensorTrainModel) and is_for_device(model, len(points[0])):
        return trial_values(model, points)
    step, parts = max(LEAST_CHUNK_POINTS, CHUNK_NUMBERS // 8 // model._numbers_per_point()), []
    for start in range(0, len(points[0]), step):
        above, below = model._fraction(bases_at(model, [x[start : start + step] for x in points]))
        parts.append((above / below).T)
    return np.concatenate(parts)


def values_mostly_on(model: Model, grid: Points, points: Points) -> Values:
    """`values_at`. A train on the host takes a tenth of the time at the points of a `grid`."""
    if not (isinstance(model, TensorTrainModel) and is_on_host(model)):
        return values_at(model, points)
    count, least = len(points[0]), _SHARING_A_MATRIX * sum(map(len, grid)) // len(grid)
    if count < least or is_for_device(model, count):
        return values_at(model, points)
    is_on, indices = indices_on(grid, points)
    if len(indices[0]) < least:
        return values_at(model, points)
    found = ratio_at_indices(model.numerator, model.denominator, bases_at(model, grid), indices)
    values = np.empty((count, found.shape[1]), found.dtype)
    values[is_on] = found
    if not is_on.all():
        values[~is_on] = values_at(model, [x[~is_on] for x in points])
    return values


def cut_values(model: TensorTrainModel, ranks: Ranks, points: Points) -> Values:
    """`values_at`, of a train cut to lower ranks. On the device all cuts share its cores."""
    if is_for_device(model, len(points[0])):
        return trial_values(model, points, ranks)
    above, below = map(cut_train, (model.numerator, model.denominator), ranks)
    return values_at(train(nodes_of(model), below, above), points)


def values_along(model: Model, at: int, lines: Points, points: np.ndarray) -> np.ndarray:
    """The values at `points` of one variable, on each line: a row per point."""
    return values_at(model, points_along(at, lines, points)).reshape(len(points), -1)


def points_along(at: int, lines: Points, points: np.ndarray) -> list[np.ndarray]:
    coordinates = [np.tile(axis, len(points)) for axis in lines]
    coordinates[at] = np.repeat(points, len(lines[at]))
    return coordinates


def rounded(model: Model, precision: np.dtype) -> Model:
    """The model as it would be returned, and evaluated, in that precision."""
    if isinstance(model, TensorTrainModel):
        sizes = [np.abs(core).max() for core in model.denominator]
        if np.allclose(sizes, 1) and np.finfo(model.numerator[0].dtype).dtype == precision:
            # A large one then need not be moved to the device again.
            return model
        model = _mapped(model, model.nodes, lambda at, core: core / sizes[at])
    elif isinstance(model, DenseModel) and is_on_host(model):
        weights = np.asarray(model.weights)
        weights = weights / np.ldexp(1.0, np.frexp(np.abs(weights).max())[1])
        nodes = [cast(axis, precision) for axis in nodes_of(model)]
        return dense(nodes, cast(weights, precision), cast(np.asarray(model.values), precision))
    return jax.tree.map(lambda array: cast(array, precision), model)


def rescaled(model: Form, factors: np.ndarray, output_shape: tuple[int, ...]) -> Form:
    """A dense or sharded model with each output times its factor, in another shape."""
    name = "row_values" if isinstance(model, ShardedModel) else "values"
    values = getattr(model, name)
    leading = values.shape[: values.ndim - len(model.output_shape)]
    factors = factors.astype(values.dtype).reshape((1,) * len(leading) + (-1,))
    values = (values.reshape(*leading, -1) * factors).reshape(leading + output_shape)
    return eqx.tree_at(lambda each: getattr(each, name), model, values)


def finished(model: Any, scale: np.ndarray, output_shape: tuple[int, ...], **labels: Any) -> Model:
    """The model for the user: on the device, in the samples' own units and shape."""
    if isinstance(model, TensorTrainModel):
        *cores, last = model.numerator
        above = [*cores, (last * scale).astype(last.dtype)]
        return TensorTrainModel(
            model.nodes, model.denominator, above, output_shape=output_shape, **labels
        )
    if isinstance(model, ShardedModel):
        return rescaled(model, scale, output_shape)
    xp = namespace(model.values)
    values = model.values * xp.asarray(scale, model.values.dtype)[(None,) * len(model.nodes)]
    values = values.reshape(model.weights.shape + output_shape)
    nodes, (weights, values) = model_leaves(model.nodes, (model.weights, values))
    return dense(nodes, weights, values)._replaced(**labels)


def nodes_of(model: Model) -> list[np.ndarray]:
    return [np.asarray(axis) for axis in model.nodes]


def with_nodes(model: Model, axis: int, new: np.ndarray) -> Model:
    """The same function on other nodes of one variable, at least as many."""
    nodes = nodes_of(model)
    change, nodes[axis] = change_of_nodes(nodes[axis], new), new
    if isinstance(model, TensorTrainModel):
        return _mapped(model, nodes, lambda at, c: contract_axis(c, change, 1) if at == axis else c)
    return _from_sums(nodes, contract_axis(_sums(model), change, axis))


def symmetrised(model: Model, partner: np.ndarray) -> Model:
    """The mean of numerator and denominator with their mirror images in the first variable."""
    nodes = nodes_of(model)
    if not isinstance(model, TensorTrainModel):
        sums = _sums(model)
        weights = sums[..., 0] / np.abs(sums[..., 0]).max()
        sums = sums * np.exp(-0.5j * np.angle((weights * weights[partner]).sum()))
        return _from_sums(nodes, sums + sums[partner].conj())
    overlap = np.ones((1, 1))
    for at, core in enumerate(model.denominator):
        mirror = core[:, partner] if at == 0 else core
        overlap = np.einsum("ab,akc,bkd->cd", overlap, core, mirror, optimize=True)
        overlap /= np.abs(overlap).max()
    phase = np.exp(-0.5j * np.angle(overlap.item()))
    turned = _mapped(model, nodes, lambda at, core: core * (phase if at == 0 else 1 + 0j))
    mirrored = _mapped(turned, nodes, lambda at, c: (c[:, partner] if at == 0 else c).conj())
    below = add_trains(turned.denominator, mirrored.denominator)
    return train(nodes, below, add_trains(turned.numerator, mirrored.numerator))


def _sums(model: Model) -> np.ndarray:
    """The denominator's coefficients, then each output's numerator's."""
    whole = model.to_dense()
    weights = np.asarray(whole.weights)[..., None]
    return np.concatenate([weights, weights * np.asarray(whole.values)], axis=-1)


def _from_sums(nodes: Points, sums: np.ndarray) -> DenseModel:
    return dense(nodes, sums[..., 0], sums[..., 1:] / sums[..., :1])


def _mapped(
    model: TensorTrainModel, nodes: Sequence[Any], change: Callable[[int, Core], Core]
) -> TensorTrainModel:
    trains = (model.denominator, model.numerator)
    return train(nodes, *([change(at, core) for at, core in enumerate(t)] for t in trains))

"""Models under trial. They live on the host, where trying a new shape compiles nothing."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Inexact

from .._kernels.basis import barycentric_basis, change_of_nodes
from .._kernels.contraction import contract_axis, contract_grid, contract_points
from .._kernels.rounding import add_trains
from .._kernels.train import Core, absorb_core, expand_train
from .._models.base import Model
from .._models.forms import DenseModel, TensorTrainModel

Points = Sequence[np.ndarray]
Values = Inexact[np.ndarray, "*points outputs"]

_CHUNK_NUMBERS = 2**21


def cast(array: np.ndarray, precision: np.dtype) -> np.ndarray:
    """`array` in a real dtype's precision, complex if it was."""
    return array.astype(np.result_type(precision, 1j if np.iscomplexobj(array) else 1), copy=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate(abc.ABC):
    """A model of the scaled samples, with its outputs flattened."""

    nodes: Sequence[np.ndarray]

    @property
    def degrees(self) -> tuple[int, ...]:
        return tuple(len(axis) - 1 for axis in self.nodes)

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def __call__(self, points: Points) -> Values: ...

    @abc.abstractmethod
    def on_grid(self, axes: Points) -> Values: ...

    @abc.abstractmethod
    def rounded(self, precision: np.dtype) -> Self:
        """The model as it would be returned, and evaluated, in that precision."""

    @abc.abstractmethod
    def with_nodes(self, axis: int, nodes: np.ndarray) -> "Candidate":
        """The same function on other nodes of one variable, at least as many."""

    @abc.abstractmethod
    def symmetrised(self, partner: np.ndarray) -> "Candidate":
        """The mean of numerator and denominator with their mirror images in the first variable."""

    @abc.abstractmethod
    def to_model(
        self, scale: np.ndarray, output_shape: tuple[int, ...], **labels: Any
    ) -> Model: ...

    def _bases(self, points: Points) -> list[np.ndarray]:
        pairs = zip(points, self.nodes, strict=True)
        return [barycentric_basis(cast(x, np.real(nodes).dtype), nodes) for x, nodes in pairs]

    def _chunked_bases(self, points: Points, step: int) -> Iterator[list[np.ndarray]]:
        for at in range(0, len(points[0]), step):
            yield self._bases([x[at : at + step] for x in points])

    def _replacing(self, axis: int, nodes: np.ndarray) -> list[np.ndarray]:
        return [nodes if at == axis else old for at, old in enumerate(self.nodes)]


@dataclasses.dataclass(frozen=True, eq=False)
class DenseCandidate(Candidate):
    weights: Inexact[np.ndarray, "*nodes"]
    values: Inexact[np.ndarray, "*nodes outputs"]

    @property
    def size(self) -> int:
        return self.weights.size + self.values.size

    @functools.cached_property
    def coefficients(self) -> Inexact[np.ndarray, "*nodes 1+outputs"]:
        """The denominator's, then each output's numerator's."""
        weights = self.weights[..., None]
        return np.concatenate([weights, weights * self.values], axis=-1)

    def __call__(self, points: Points) -> Values:
        step = max(64, _CHUNK_NUMBERS // (self.size // len(max(self.nodes, key=len)) + 64))
        step = max(step, 512) if len(self.nodes) > 3 else step
        parts = [contract_points(self.coefficients, b) for b in self._chunked_bases(points, step)]
        sums = np.concatenate(parts, axis=1).T
        return sums[:, 1:] / sums[:, :1]

    def on_grid(self, axes: Points) -> Values:
        sums = contract_grid(self.coefficients, self._bases(axes))
        return sums[..., 1:] / sums[..., :1]

    def lines(self, axis: int, points: Points) -> Inexact[np.ndarray, "lines k 1+outputs"]:
        """The 1-D coefficients along `axis` through each point."""
        bases = [basis for at, basis in enumerate(self._bases(points)) if at != axis]
        if not bases:
            return self.coefficients[None]
        tensor = np.moveaxis(self.coefficients, axis, -2)
        sums = contract_points(tensor.reshape(*tensor.shape[:-2], -1), bases)
        return sums.T.reshape(-1, *tensor.shape[-2:])

    def rounded(self, precision: np.dtype) -> Self:
        weights = self.weights / np.ldexp(1.0, np.frexp(np.abs(self.weights).max())[1])
        nodes = [cast(axis, precision) for axis in self.nodes]
        return type(self)(nodes, cast(weights, precision), cast(self.values, precision))

    def with_nodes(self, axis: int, nodes: np.ndarray) -> "DenseCandidate":
        sums = contract_axis(self.coefficients, change_of_nodes(self.nodes[axis], nodes), axis)
        return self._from_coefficients(self._replacing(axis, nodes), sums)

    def symmetrised(self, partner: np.ndarray) -> "DenseCandidate":
        weights = self.weights / np.abs(self.weights).max()
        sums = self.coefficients * np.exp(-0.5j * np.angle((weights * weights[partner]).sum()))
        return self._from_coefficients(self.nodes, sums + sums[partner].conj())

    @staticmethod
    def _from_coefficients(nodes: Points, sums: np.ndarray) -> "DenseCandidate":
        return DenseCandidate(nodes, sums[..., 0], sums[..., 1:] / sums[..., :1])

    def to_model(self, scale: np.ndarray, output_shape: tuple[int, ...], **labels: Any) -> Model:
        values = (self.values * scale).astype(self.values.dtype)
        values = values.reshape(self.weights.shape + output_shape)
        return DenseModel(self.nodes, self.weights, values, **labels)


@dataclasses.dataclass(frozen=True, eq=False)
class TrainCandidate(Candidate):
    denominator: Sequence[Core]
    numerator: Sequence[Core]

    @property
    def size(self) -> int:
        return sum(core.size for core in (*self.denominator, *self.numerator))

    def __call__(self, points: Points) -> Values:
        widest = max(len(core) * core.shape[1] for core in (*self.denominator, *self.numerator))
        step = int(np.clip(_CHUNK_NUMBERS // widest, 512, 4096))
        return np.concatenate([self._contracted(b) for b in self._chunked_bases(points, step)])

    def _contracted(self, bases: Sequence[np.ndarray]) -> Values:
        below = above = np.ones((1, bases[0].shape[1]), np.real(self.nodes[0]).dtype)
        for at, basis in enumerate(bases):
            below = absorb_core(below, self.denominator[at], basis)
            size = np.abs(below).max(axis=0)
            below, above = below / size, absorb_core(above, self.numerator[at], basis) / size
        return (above / below).T

    def on_grid(self, axes: Points) -> Values:
        below, above = (
            expand_train(
                [contract_axis(c, b, 1) for c, b in zip(t, self._bases(axes), strict=True)]
            )
            for t in (self.denominator, self.numerator)
        )
        return above / below

    def rounded(self, precision: np.dtype) -> Self:
        sizes = [np.abs(core).max() for core in self.denominator]
        nodes = [cast(axis, precision) for axis in self.nodes]
        return self._mapped(nodes, lambda at, core: cast(core / sizes[at], precision))

    def with_nodes(self, axis: int, nodes: np.ndarray) -> "TrainCandidate":
        change = change_of_nodes(self.nodes[axis], nodes)
        return self._mapped(
            self._replacing(axis, nodes),
            lambda at, core: contract_axis(core, change, 1) if at == axis else core,
        )

    def symmetrised(self, partner: np.ndarray) -> "TrainCandidate":
        overlap = np.ones((1, 1))
        for at, core in enumerate(self.denominator):
            mirror = core[:, partner] if at == 0 else core
            overlap = np.einsum("ab,akc,bkd->cd", overlap, core, mirror, optimize=True)
            overlap /= np.abs(overlap).max()
        phase = np.exp(-0.5j * np.angle(overlap.item()))
        turned = self._mapped(self.nodes, lambda at, core: core * (phase if at == 0 else 1 + 0j))
        mirrored = turned._mapped(
            self.nodes, lambda at, c: (c[:, partner] if at == 0 else c).conj()
        )
        return TrainCandidate(
            self.nodes,
            add_trains(turned.denominator, mirrored.denominator),
            add_trains(turned.numerator, mirrored.numerator),
        )

    def _mapped(self, nodes: Points, change: Callable[[int, Core], Core]) -> Self:
        trains = (self.denominator, self.numerator)
        return type(self)(nodes, *([change(at, c) for at, c in enumerate(t)] for t in trains))

    def to_model(self, scale: np.ndarray, output_shape: tuple[int, ...], **labels: Any) -> Model:
        *cores, last = self.numerator
        numerator = [*cores, (last * scale).astype(last.dtype)]
        return TensorTrainModel(
            self.nodes, self.denominator, numerator, output_shape=output_shape, **labels
        )


@dataclasses.dataclass(frozen=True, eq=False)
class DeviceCandidate(Candidate):
    """What the compiled kernels made. It may be too large for the host, so it stays where it is."""

    model: Model
    scale: np.ndarray

    @property
    def size(self) -> int:
        return math.prod(len(axis) for axis in self.nodes) * (1 + len(self.scale))

    def __call__(self, points: Points) -> Values:
        return np.asarray(self.model(*self._cast(points))).reshape(-1, len(self.scale)) / self.scale

    def on_grid(self, axes: Points) -> Values:
        values = np.asarray(self.model.on_grid(self._cast(axes)))
        return values.reshape(*(len(axis) for axis in axes), -1) / self.scale

    def _cast(self, points: Points) -> Points:
        return [cast(axis, np.finfo(self.model.dtype).dtype) for axis in points]

    def rounded(self, precision: np.dtype) -> Self:
        return type(self)(
            self.nodes, jax.tree.map(lambda a: cast(a, precision), self.model), self.scale
        )

    def with_nodes(self, axis: int, nodes: np.ndarray) -> "DenseCandidate":
        return self._on_host().with_nodes(axis, nodes)

    def symmetrised(self, partner: np.ndarray) -> "DenseCandidate":
        return self._on_host().symmetrised(partner)

    def _on_host(self) -> DenseCandidate:
        dense = self.model.to_dense()
        values = np.asarray(dense.values).reshape(*dense.weights.shape, -1) / self.scale
        return DenseCandidate(self.nodes, np.asarray(dense.weights), values)

    def to_model(self, scale: np.ndarray, output_shape: tuple[int, ...], **labels: Any) -> Model:
        return self.model

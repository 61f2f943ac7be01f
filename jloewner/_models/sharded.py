"""The dense model, split over devices."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Inexact

from .._kernels.contraction import balanced_split, contract_row_blocks, digits, nonzero_slices
from .._kernels.cost import require_memory
from .base import Bases, Fraction, Model
from .forms import DenseModel, StoredModel
from .meshes import by_rows, outside_any_mesh


class ShardedModel(StoredModel):
    """A dense model of which each device holds some rows.

    JAX splits an array only evenly. So the node grid is unfolded into a matrix, whose rows run
    over `row_variables` and are padded with zero weights to a multiple of the device count.
    """

    row_weights: Inexact[Array, "rows columns"]
    row_values: Inexact[Array, "rows columns *output"]
    row_variables: tuple[int, ...] = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.row_values.shape[self.row_weights.ndim :]

    @property
    def weights(self) -> Inexact[Array, "*nodes"]:
        """The weights shaped like the node grid, split as far as its sides divide."""
        return self._folded(self.row_weights, split=True)

    @property
    def values(self) -> Inexact[Array, "..."]:
        """The node values shaped like the node grid, split as far as its sides divide."""
        return self._folded(self.row_values, split=True)

    def to_dense(self) -> DenseModel:
        """Gather the whole model."""
        nodes = self.nodes
        weights = self._folded(self.row_weights, split=False)
        values = self._folded(self.row_values, split=False)
        box = self._box
        if not any(isinstance(x, jax.core.Tracer) for x in (weights, box)):
            # Fetched and placed anew, so that the result belongs to no mesh.
            nodes, weights, values = jax.device_get((nodes, weights, values))
            box = jax.device_put(jax.device_get(box))
        return DenseModel(nodes, weights, values)._like(self)._replaced(_box=box)

    def __reduce__(self) -> tuple[Any, ...]:
        # Devices belong to one process, so the model travels whole, with the shape of its mesh.
        return _on_mesh_like, (self.to_dense(), self.mesh.devices.shape, self.mesh.axis_names)

    def __copy__(self) -> Self:
        return self._replaced()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return jax.tree.map(jnp.copy, self)

    @property
    def _column_variables(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.nodes)) if axis not in self.row_variables)

    def _folded(self, rows: Array, split: bool) -> Array:
        order = self.row_variables + self._column_variables
        counts = [degree + 1 for degree in self.degrees]
        parts = []
        spare = self.mesh.size
        for count in counts:
            parts.append(math.gcd(count, spare) if split else 1)
            spare //= parts[-1]
        require_memory(
            rows.size * rows.dtype.itemsize // math.prod(parts),
            "This sharded model, shaped like its node grid,",
            "Evaluate it as it is, or read `row_weights` and `row_values`.",
        )
        labels = {axis: f"variable_{axis}" for axis, part in enumerate(parts) if part > 1}
        sides = [*(parts[axis] for axis in labels), spare]
        mesh = Mesh(self.mesh.devices.reshape(sides), (*labels.values(), "copies"))
        sharding = NamedSharding(mesh, PartitionSpec(*map(labels.get, range(len(counts)))))
        with outside_any_mesh():
            return _fold(rows, tuple(counts[axis] for axis in order), order, sharding)

    def _fraction(self, bases: Bases, group: int = 1) -> Fraction:
        # A complex all-reduce fails on TPU. So the sums cross devices as real and imaginary parts,
        # and so do the bases, whose cotangents are summed.
        def on_device(weights: Array, values: Array, first_row: Any, parts: Sequence) -> Any:
            bases = [_whole(each) for each in parts]
            rows = [bases[axis] for axis in self.row_variables]
            columns = [bases[axis] for axis in self._column_variables]
            sums = contract_row_blocks(weights, values, rows, columns, first_row[0])
            return jax.lax.psum([_parted(each) for each in sums], self.mesh.axis_names)

        split = by_rows(self.mesh)
        whole = PartitionSpec()
        summed = jax.shard_map(
            on_device,
            mesh=self.mesh,
            in_specs=(split, split, split, whole),
            out_specs=whole,
            check_vma=False,
        )
        height = len(self.row_weights)
        # `axis_index` would fail where the systems functions evaluate at trace time.
        starts = np.arange(0, height, height // self.mesh.size, dtype=np.int32)
        parts = list(map(_parted, bases))
        above, below = summed(self.row_weights, self.row_values, starts, parts)
        return _whole(above), _whole(below)

    def _on_grid(self, bases: Bases) -> Inexact[Array, "*grid outputs"]:
        shape = [basis.shape[1] for basis in bases]
        places = digits(jnp.arange(math.prod(shape)), shape)
        above, below = self._fraction([b[:, at] for b, at in zip(bases, places, strict=True)])
        return (above / below).T.reshape(*shape, len(above))

    def _used(self) -> list[Array]:
        order = self.row_variables + self._column_variables
        counts = [self.degrees[axis] + 1 for axis in order]
        used = nonzero_slices(self.row_weights, counts, len(self.row_variables))
        return [used[at] for at in np.argsort(order)]

    def _numbers_per_point(self) -> int:
        return self.row_weights.shape[1] + len(self.row_weights) // self.mesh.size

    def _summary(self) -> dict[str, str]:
        return {**super()._summary(), "devices": str(self.mesh.size)}


def _parted(array: Array) -> tuple[Array, ...]:
    return (array.real, array.imag) if jnp.iscomplexobj(array) else (array,)


def _whole(parts: Sequence[Array]) -> Array:
    return jax.lax.complex(*parts) if len(parts) == 2 else parts[0]


def _on_mesh_like(model: DenseModel, shape: tuple[int, ...], axis_names: tuple[str, ...]) -> Model:
    """An unpickled model: split as before if there are devices enough, and else whole."""
    devices = jax.devices()[: math.prod(shape)]
    if len(devices) < math.prod(shape):
        return model
    return shard(model, Mesh(np.array(devices).reshape(shape), axis_names))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _fold(rows: Array, counts: Sequence[int], order: Sequence[int], place: NamedSharding) -> Array:
    tensor = rows[: math.prod(counts) // rows.shape[1]].reshape(*counts, *rows.shape[2:])
    tensor = jnp.moveaxis(tensor, range(len(order)), order)
    return jax.lax.with_sharding_constraint(tensor, place)


def shard(model: DenseModel, mesh: Mesh) -> ShardedModel:
    """Split a model that one device holds over a mesh."""
    counts = model.weights.shape
    split = balanced_split(counts)
    while split < len(counts) and math.prod(counts[:split]) < mesh.size:
        split += 1
    rows = math.prod(counts[:split])

    def unfolded(tensor: Array) -> Array:
        xp = jnp if isinstance(tensor, jax.core.Tracer) else np
        matrix = xp.asarray(tensor).reshape(rows, -1, *tensor.shape[len(counts) :])
        padded = xp.pad(matrix, [(0, -rows % mesh.size)] + [(0, 0)] * (matrix.ndim - 1))
        return jax.device_put(padded, NamedSharding(mesh, by_rows(mesh)))

    sharded = ShardedModel(
        nodes=model.nodes,
        names=model.names,
        conjugate=model.conjugate,
        row_weights=unfolded(model.weights),
        row_values=unfolded(model.values),
        row_variables=tuple(range(split)),
        mesh=mesh,
    )
    return sharded._like(model)

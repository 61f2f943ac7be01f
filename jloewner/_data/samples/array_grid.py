"""A grid whose samples are all given, as an array. A large one is read in slabs, on its device."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from ..._kernels.arrays import AnyArray, namespace
from ..._kernels.placement import CHUNK_NUMBERS, padded_size, padded_to, run
from ..._models.base import Model
from ..._models.forms import DenseModel
from ..._models.renode import raised_to
from ..._models.trial import Columns, bases_at, is_on_host, values_on
from .axis import make_axes
from .base import POOL, Values
from .grid import MOST_MISSING, Fill, Grid, TooManyMissingError, Where

# A shorter axis cannot spare a whole hyperplane, nor a smaller grid a sample.
_LEAST_TO_SPARE = 8
# A JAX array of more numbers is worth compiling for, and stays on its device.
_LEAST_COMPILED = 2**15
# Models are padded to at least so many nodes, so that the small ones share a program.
_LEAST_PADDED = 8
# NumPy makes a temporary array at each operation, so its slabs are smaller.
_HOST_SLAB = CHUNK_NUMBERS // 8


class _Slicing(NamedTuple):
    """Slabs of `size` across `axis`, of an array whose first axes are those of `variables`."""

    axis: int
    size: int
    variables: int


class _Units(NamedTuple):
    """How the user's values become errors. `is_live` marks the outputs that are not muted."""

    ceiling: AnyArray
    offset: AnyArray
    scale: AnyArray
    sizes: AnyArray
    is_live: Any


class ArrayGrid(Grid):
    """`values` on `grid`. They are never changed."""

    def __init__(self, values: AnyArray, grid: Columns, options: Any, fill: Fill) -> None:
        super().__init__(make_axes(grid, options.conjugate), options.seed, fill)
        is_large = isinstance(values, jax.Array) and values.size > _LEAST_COMPILED
        self.values = values if is_large and len(values.devices()) == 1 else np.asarray(values)
        self.grid = grid
        self._options = options
        self._lengths = values.shape[: len(grid)]
        self._left_out = np.zeros((0, len(grid)), int)
        where = list(self.random_indices(2 * POOL, "checks").T)
        raw = self._read(where)
        self._calibrate(raw, options)
        self._mark_peak(np.column_stack(self.coordinates(where)), self._sizes(raw))
        self._set_sizes(options.relative_to, self._lengths)
        largest = np.max(self._by_slab(_largest, self.offset), axis=0)
        if not (largest <= self.ceiling).all():
            largest = self._leave_out_gaps()
        self._set_scale(largest)

    def _leave_out_gaps(self) -> np.ndarray:
        """Each output's largest size among the other samples."""
        self.values = np.asarray(self.values)
        sizes = self._sizes(self.values.reshape(math.prod(self._lengths), -1))
        sizes = sizes.reshape(*self._lengths, -1)
        is_gap = np.asarray(~(sizes <= self.ceiling).all(axis=-1))
        _check_gaps(is_gap)
        self._left_out = np.argwhere(is_gap)
        return sizes[~is_gap].max(axis=0, initial=0)

    @property
    def count(self) -> int:
        return math.prod(self._lengths) - len(self._left_out)

    @property
    def left_out(self) -> np.ndarray:
        return self._left_out

    def _dwarfing(self) -> tuple[Columns, np.ndarray]:
        where = tuple(self._left_out.T)
        raw = self.values[where] if len(self._left_out) else np.zeros((0, self.outputs))
        return list(map(np.take, self.grid, where)), np.asarray(raw)

    def is_compiled(self, work: float) -> bool:
        return self._is_on_device

    @property
    def _is_on_device(self) -> bool:
        return isinstance(self.values, jax.Array)

    def at_hand(self) -> tuple[Columns, Values]:
        where = list(self.random_indices(POOL, "checks").T)
        return self.coordinates(where), self.observed(where)

    def without(self, indices: Int[np.ndarray, "count n"]) -> "ArrayGrid":
        """The same samples, with those at the user's `indices` as outliers."""
        values = np.asarray(self.values) * 1.0
        values[tuple(indices.T)] = np.nan
        other = ArrayGrid(values, self.grid, self._options, self._fill)
        return other._replaced(outliers=sorted(indices.tolist()))

    def check_repeats(self, names: Sequence[str]) -> None:
        for at, (name, points) in enumerate(zip(names, self.grid, strict=True)):
            _, first, inverse = np.unique(points, return_index=True, return_inverse=True)
            for repeat in np.flatnonzero(first[inverse] != np.arange(len(points))):
                pair = np.array([first[inverse[repeat]], repeat])
                both = self.normalised(np.asarray(self.values.take(pair, at)))
                if (np.abs(np.diff(both, axis=at)) > 64 * self.epsilon).any():
                    raise ValueError(
                        f"`grid[{at}]` (variable {name}) repeats the point {points[repeat]}, at "
                        f"indices {pair[0]} and {pair[1]}, with different values. Average them or "
                        "drop one."
                    )

    def residual(self, model: Model) -> tuple[float, None]:
        by_value = isinstance(self.relative_to, str) and self.relative_to == "value"
        if isinstance(self.relative_to, str):
            sizes = (self._least if by_value else self.peak)[(None,) * len(self.axes)]
        else:
            sizes = self.relative_to / self.scale
        is_live = True if self.muted is None else np.isnan(self.muted)
        units = _Units(self.ceiling, self.offset, self.scale, sizes, is_live)
        source, bases = self._source_of(model)
        errors = self._by_slab(_largest_error, source, bases, units, by_value=by_value)
        return float(max(errors)), None

    def _source_of(self, model: Model) -> tuple[Any, list[np.ndarray] | None]:
        """A model and its bases on the grid; or its values there, and None."""
        is_short = max(self._lengths) * max(model.degrees) < CHUNK_NUMBERS
        if not (is_on_host(model) and is_short):
            # A model on the device may lie on a mesh. It evaluates itself.
            return values_on(model, self.grid), None
        bases = bases_at(model, self.grid)
        if not (isinstance(model, DenseModel) and self._is_on_device):
            return model, bases
        bases = [padded_to(basis, padded_size(max(len(basis), _LEAST_PADDED))) for basis in bases]
        return raised_to(model, [len(basis) - 1 for basis in bases]), bases

    def _by_slab(self, step: Callable[..., Any], *operands: Any, **static: Any) -> list[Any]:
        """A pure step on each slab across the longest axis. The last slides back to be whole."""
        length = max(self._lengths)
        room = CHUNK_NUMBERS if self._is_on_device else _HOST_SLAB
        size = min(length, max(1, room * length // self.values.size))
        slicing = _Slicing(self._lengths.index(length), size, len(self._lengths))
        settings = {"slicing": slicing, "compiled": self._is_on_device, **static}
        starts = np.minimum(np.arange(0, length, size), length - size)
        return [run(step, self.values, start, *operands, **settings) for start in starts]

    def _read(self, where: Where) -> np.ndarray:
        origins = self.origins(where)
        if isinstance(self.values, np.ndarray):
            return self.values[tuple(origins)]
        shape = np.broadcast_shapes(*{index.shape for index in origins})
        count = math.prod(shape)
        indices = np.zeros((len(origins), padded_size(max(count, _LEAST_COMPILED))), np.int32)
        for row, index in zip(indices, origins, strict=True):
            row[:count].reshape(shape)[...] = index
        values = np.asarray(_gathered(self.values, indices))[:count]
        return values.reshape(shape + values.shape[1:])


@jax.jit
def _gathered(values: jax.Array, indices: jax.Array) -> jax.Array:
    return values.at[tuple(indices)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _slab(array: AnyArray, start: Any, size: int, axis: int) -> AnyArray:
    """An axis of length 1 is kept, to broadcast."""
    if array.shape[axis] <= size:
        return array
    if namespace(array, start) is np:
        return array[(slice(None),) * axis + (slice(start, start + size),)]
    return jax.lax.dynamic_slice_in_dim(array, start, size, axis)


def _largest(values: AnyArray, start: Any, offset: AnyArray, slicing: _Slicing) -> AnyArray:
    """Each output's largest magnitude; not finite if a sample is not."""
    xp = namespace(values)
    slab = _slab(values, start, slicing.size, slicing.axis)
    sizes = abs(slab.reshape(-1, len(offset)) - offset[None])
    # XLA's maximum may pass over NaN.
    return xp.where(xp.isnan(sizes), xp.inf, sizes).max(axis=0)


def _largest_error(
    values: AnyArray,
    start: Any,
    source: Any,
    bases: Any,
    units: _Units,
    *,
    slicing: _Slicing,
    by_value: bool,
) -> AnyArray:
    """`source` is a model, or without `bases` its values. With `by_value`, `sizes` serve zeros."""
    xp = namespace(values)
    axis, size, variables = slicing
    given = _slab(values, start, size, axis)
    given = given.reshape(*given.shape[:variables], -1)
    if bases is None:
        actual = _slab(source, start, size, axis)
    else:
        part = _slab(bases[axis], start, size, 1)
        actual = source._on_grid([*bases[:axis], part, *bases[axis + 1 :]])
    sizes = _slab(units.sizes, start, size, axis)
    if by_value:
        sizes = xp.where(given == 0, sizes, abs(given / units.scale))
    counts = (abs(given) <= units.ceiling).all(axis=-1, keepdims=True) & units.is_live
    expected = (given - units.offset[(None,) * variables]) / units.scale
    errors = xp.where(counts, abs(actual - expected) / sizes, 0)
    return xp.where(xp.isfinite(errors.sum()), errors.max(), xp.inf)


def _check_gaps(is_gap: Bool[np.ndarray, "*grid"]) -> None:
    """A long axis may lose a whole hyperplane, as sin(x)/x does at 0, beyond the usual share."""
    rest = 1
    for at, length in enumerate(is_gap.shape):
        is_lost = is_gap.swapaxes(0, at).reshape(length, -1).all(axis=1)
        rest *= length - 1 if length >= _LEAST_TO_SPARE and is_lost.any() else length
    allowed = MOST_MISSING * rest
    if rest >= _LEAST_TO_SPARE:
        allowed = max(allowed, 1)
    in_hyperplanes = is_gap.size - rest
    if is_gap.sum() - in_hyperplanes > allowed:
        raise TooManyMissingError(int(is_gap.sum()), is_gap.size, "`values`")

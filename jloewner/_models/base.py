"""What every kind of model can do."""

import abc
import functools
import math
import types
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .._kernels.arrays import (
    AnyArray,
    checksum,
    constant,
    fetched,
    inexact_dtype,
    namespace,
    to_common_dtype,
)
from .._kernels.basis import barycentric_basis, hidden, kept_apart
from .._kernels.cost import require_memory
from .._kernels.modules import assembled
from .._kernels.placement import jit_if_traced
from . import evaluation, variables
from .box import (
    MODES,
    Bounds,
    BoxArray,
    as_bounds,
    box_around,
    box_summary,
    confined_point,
    contains_points,
)
from .display import abbreviated, as_html, as_text
from .labels import evaluate_labelled
from .layout import Layout
from .meshes import call_automatically
from .variables import as_coordinate, as_leaf, bind_arguments, bind_grid, broadcast_arguments

Bases = Sequence[Inexact[AnyArray, "_k _m"]]
Fraction = tuple[Inexact[Array, "outputs m"], Inexact[Array, "1 m"]]
# The function is linear in each of these, so no change to them makes a pole.
_LINEAR = {".values", ".row_values", ".numerator", ".basis", ".offset"}


class Model(eqx.Module):
    """A rational function of many variables in barycentric form, and a callable pytree.

    Attributes:
        nodes: one array of interpolation points per variable. They carry no gradient.
        names: the variables' names.
        conjugate: whether `model(conj(s), p) == conj(model(s, p))` by construction.
    """

    nodes: eqx.AbstractVar[tuple[Inexact[Array, " _k"], ...]]
    names: eqx.AbstractVar[tuple[str, ...]]
    conjugate: eqx.AbstractVar[bool]
    # These two are leaves, so that models of different fits stack, and share compiled programs.
    _box: BoxArray | None = eqx.field(default=None, kw_only=True)
    # The fit's error, the fingerprint of the numbers that had it, and 1 if it is relative to each
    # value and not to the peak.
    _error: Float[Array, "3"] | None = eqx.field(default=None, kw_only=True)
    _layout: Layout | None = eqx.field(default=None, kw_only=True, static=True)

    @property
    @abc.abstractmethod
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the model's value at one point."""

    @abc.abstractmethod
    def to_dense(self) -> Any:
        """The same function as a `DenseModel`, with every weight stored."""

    @abc.abstractmethod
    def _fraction(self, bases: Bases, group: int = 1) -> Fraction:
        """Numerator and denominator at scattered points, up to a factor per `group` of points."""

    @abc.abstractmethod
    def _on_grid(self, bases: Bases) -> Inexact[Array, "*grid outputs"]:
        """The values on a tensor grid."""

    @abc.abstractmethod
    def _numbers_per_point(self) -> int:
        """The working memory of `_fraction`."""

    @abc.abstractmethod
    def _used(self) -> list[Bool[AnyArray, " _k"]]:
        """Per variable, which nodes have a weight other than zero."""

    def _contracted(self, vectors: Mapping[int, AnyArray], factor: Any) -> "Model":
        """`factor` times the function of the other variables, with these in place of bases."""
        return self.to_dense()._contracted(vectors, factor)

    def _is_small(self) -> bool:
        """Whether evaluation can be written out term by term."""
        return False

    @property
    def degrees(self) -> tuple[int, ...]:
        """The degree in each variable."""
        return tuple(nodes.shape[-1] - 1 for nodes in self.nodes)

    @property
    def dtype(self) -> np.dtype:
        return inexact_dtype(*{leaf.dtype for leaf in jax.tree.leaves(self)})

    @property
    def size(self) -> int:
        """How many numbers define the function."""
        return sum(leaf.size for leaf in self._numbers())

    @property
    def bounds(self) -> Bounds | None:
        """`(low, high)` per variable: the box that the samples covered. None if it is not known.

        For a complex variable they are the corners of a rectangle, such as `(1j, 100j)`.
        """
        return None if self._box is None else as_bounds(self._box, self.nodes)

    @property
    def trainable(self) -> Self:
        """An `eqx.partition` filter of what training can move without making a pole.

        That is the node values or the numerator, and any basis or offset; never the weights.
        """

        def is_linear(path: Sequence[Any], _: Any) -> bool:
            return any(str(key) in _LINEAR for key in path)

        return jax.tree.map_with_path(is_linear, self)

    def with_outside(self, mode: str | Mapping[Any, str]) -> Self:
        """This model, with another rule for arguments beyond `bounds`.

        Complex variables always extrapolate, as does an argument that is off the real line.

        Args:
            mode: `"nan"`; `"clip"`, the value at the nearer end; `"wrap"`, with the range as the
                period; or `"extrapolate"`. A dict, by name or position, changes some variables.

        Example:
            >>> import jloewner as jl
            >>> model, _ = jl.fit(lambda x: 1 / (1 + x), bounds=[(0, 1)])
            >>> float(model(3.0)), round(float(model.with_outside("clip")(3.0)), 4)
            (nan, 0.5)
        """
        if self._box is None and mode == "extrapolate":
            return self
        box = fetched(self._known_box())
        signs = np.zeros(box.shape, box.dtype)
        words = tuple(MODES)
        changes = mode if isinstance(mode, Mapping) else {None: mode}
        for key, word in changes.items():
            if word not in words:
                raise ValueError(f"`mode` must be one of {words}, got {word!r}.")
            if key is None:
                signs[..., 2, :] = MODES[word]
                continue
            at = variables.axis_index(self.names, key, "mode")
            if word != "extrapolate" and np.iscomplexobj(self.nodes[at]):
                raise ValueError(f"{self.names[at]} is a complex variable, so it extrapolates.")
            signs[..., at, 2, :] = MODES[word]
        changed = namespace(box).where(signs == 0, box, signs)
        return self._replaced(_box=as_leaf(changed, box.dtype))

    def __call__(self, /, *point: ArrayLike, **named: ArrayLike) -> Any:
        """Evaluate. The arguments broadcast; the result has their shape, then the output's.

        A model of a dict returns the same dict. Outside `bounds`, see `with_outside`.
        """
        coordinates = broadcast_arguments(self.names, point, named)
        return self._structured(self._at(coordinates, self._box), coordinates)

    def contains(self, /, *point: ArrayLike, **named: ArrayLike) -> Bool[Array, "..."]:
        """Whether each point lies within `bounds`, ends included.

        The arguments broadcast. A conjugate model also contains the first variable's conjugates.
        """
        self._require_single()
        coordinates = broadcast_arguments(self.names, point, named)
        return contains_points(self._known_box(), coordinates, self.conjugate)

    def on_grid(self, grid: Sequence[ArrayLike] | Mapping[str, ArrayLike]) -> Any:
        """Evaluate on a tensor grid, given as one 1-D array per variable, in order or by name."""
        axes = [as_coordinate(axis) for axis in bind_grid(self.names, grid)]
        for name, axis in zip(self.names, axes, strict=True):
            if np.ndim(axis) != 1:
                raise ValueError(f"`grid` for {name} must be 1-D, got shape {np.shape(axis)}.")
        advice = "Evaluate on a smaller grid, or at scattered points."
        self._require_table([axis.shape[0] for axis in axes], f"A grid of {len(axes)} axes", advice)
        values = call_automatically(evaluation.on_axes, self, axes, pointwise=False)
        return self._structured(values, axes)

    def on_labels(self, /, *point: Any, **named: Any) -> Any:
        """Evaluate at xarray DataArrays, which broadcast by the names of their dimensions.

        A plain 1-D array makes a dimension of its variable's name. The result is a DataArray with
        the arguments' coordinates, or for a model of a dict a Dataset.
        """
        return evaluate_labelled(self, bind_arguments(self.names, point, named))

    def fix(self, values: Mapping[Any, ArrayLike] | None = None, /, **named: ArrayLike) -> Any:
        """The model of the other variables; if none is left, the value. It is differentiable.

        Args:
            values, named: a number for some variables, by name or in a dict also by position.
                Beyond `bounds` it follows `with_outside`.

        Example:
            >>> import jloewner as jl
            >>> model, _ = jl.fit(lambda a, b: a / (1 + b), bounds={"a": (0, 1), "b": (0, 1)})
            >>> line = model.fix(b=1.0)
            >>> line.names, round(float(line(0.5)), 4)
            (('a',), 0.25)
        """
        self._require_single()
        given = self._fixed_values({} if values is None else values, named)
        if len(given) == len(self.names):
            return self(*(given[at] for at in sorted(given)))
        is_continued = any(
            np.isrealobj(self.nodes[at]) and np.iscomplexobj(x) for at, x in given.items()
        )
        return self._fixed(given, is_continued)

    @jit_if_traced(static_argnums=(2,))
    def _fixed(self, given: Mapping[int, Any], is_continued: bool) -> "Model":
        used = self._used()
        bases = []
        factor = 1.0
        for at, x in given.items():
            point, one_or_nan = confined_point(x, self._box, at, self.dtype)
            nodes = hidden(constant(self.nodes[at]), used[at])
            bases.append(barycentric_basis(point, nodes))
            factor = factor * one_or_nan
        vectors = {at: basis[:, 0] for at, basis in zip(given, kept_apart(bases), strict=True)}
        return self._reduced(vectors, factor, is_continued)

    def _fixed_values(self, values: Any, named: Mapping[str, ArrayLike]) -> dict[int, Any]:
        """The arguments of `fix`, checked, by the position of their variable."""
        if not isinstance(values, Mapping):
            raise TypeError("`fix` takes values by name, as `fix(b=0.4)`, or a dict of them.")
        pairs = [*values.items(), *named.items()]
        places = variables.axis_indices(self.names, [key for key, _ in pairs], "fix")
        given = {at: as_coordinate(x) for at, (_, x) in zip(places, pairs, strict=True)}
        for at, x in given.items():
            if np.ndim(x) or np.dtype(getattr(x, "dtype", float)).kind not in "biufc":
                raise ValueError(f"`fix` takes one number for {self.names[at]}; see `jax.vmap`.")
        return given

    @jit_if_traced(static_argnums=(3,))
    def _reduced(self, vectors: Mapping[int, AnyArray], factor: Any, is_continued: bool) -> "Model":
        """`_contracted`, with what is known of the other variables. Its own error is not known."""
        model = self._contracted(jax.tree.map(fetched, vectors), fetched(factor))
        kept = np.delete(np.arange(len(self.names)), list(vectors))
        inner = getattr(model, "inner", model)._replaced(
            names=tuple(self.names[at] for at in kept),
            conjugate=self.conjugate and 0 not in vectors and not is_continued,
        )
        model = model._replaced(inner=inner) if hasattr(model, "inner") else inner
        box = None if self._box is None else as_leaf(fetched(self._box)[kept], self._box.dtype)
        layout = self._layout.as_complex() if self._layout and is_continued else self._layout
        model = model._replaced(_box=box)
        return model._described(accuracy=None if box is None else 0.0, layout=layout)

    def _known_box(self) -> BoxArray:
        if self._box is None:
            raise ValueError("This model has no `bounds`: its samples are not known. Fit it again.")
        return self._box

    def _at(self, coordinates: Sequence[Any], box: BoxArray | None) -> Inexact[Array, "..."]:
        """The values as one array, also for a model of a dict. The box may be a wrapper's."""
        return call_automatically(evaluation.at_points, (self, box), coordinates, pointwise=True)

    def _structured(self, values: Array, coordinates: Sequence[Any]) -> Any:
        if self._layout is None:
            return values
        # A real output is complex where a real variable leaves the real line.
        pairs = zip(coordinates, self.nodes, strict=True)
        is_continued = any(np.iscomplexobj(x) and not np.iscomplexobj(own) for x, own in pairs)
        return self._layout.split(values, is_continued)

    @property
    def _accuracy(self) -> float | None:
        """The relative error that the fit reported. None if unknown, outdated or traced."""
        error = self._own_error()
        if error is None or isinstance(error, jax.core.Tracer):
            return None
        return float(error) or None

    @property
    def _is_relative(self) -> Any:
        return self._error is not None and fetched(self._error)[2] > 0

    def _own_error(self) -> Float[AnyArray, ""] | None:
        """The fit's error, or 0 if any number has changed since, in whatever way."""
        if self._error is None:
            return None
        known = fetched(self._error)
        now = self._fingerprint()
        is_unchanged = known[1] == now.astype(known.dtype)
        return namespace(known, now).where(is_unchanged, known[0], 0)

    def _numbers(self) -> list[Array]:
        return jax.tree.leaves(self._replaced(_box=None, _error=None))

    def _fingerprint(self) -> AnyArray:
        """An integer that float32 holds. It changes with any number, but not with a cast."""
        flat = [fetched(leaf).ravel() for leaf in self._numbers()]
        xp = namespace(*flat)
        is_long = len(flat) > 2 * len(self.nodes) + 4
        with np.errstate(over="ignore"):
            if is_long:
                # Joined, the cores of a long train keep its program short.
                flat = [xp.concatenate(to_common_dtype(*flat))]
            total = functools.reduce(xp.add, map(checksum, flat))
            # Float32 has 24 bits.
            return fetched(total >> 8)

    def _described(
        self,
        *,
        covered: Sequence[Any] | None = None,
        accuracy: ArrayLike | None = None,
        layout: Layout | None = None,
        margin: float = 0.0,
        reach: Any = None,
        is_relative: Any = False,
    ) -> Self:
        """This model, knowing its samples' points (an array per variable), error or structure.

        It extrapolates until `with_outside`. `margin` and `reach` are those of `box_around`.
        """
        if covered is not None and len(covered) != len(self.nodes):
            raise ValueError(f"The box has {len(covered)} variables, the model {len(self.nodes)}.")
        if layout is not None and layout.output_shape != self.output_shape:
            raise ValueError(f"The outputs {layout} do not make the shape {self.output_shape}.")
        real = np.finfo(self.dtype).dtype
        fields: dict[str, Any] = {"_layout": layout or self._layout}
        if covered is not None:
            fields["_box"] = as_leaf(box_around(covered, margin, reach), real)
            if accuracy is None and self._error is None:
                # Zero means unknown, so that all models with a box have one structure.
                accuracy = 0.0
        if accuracy is not None:
            fingerprint = self._fingerprint()
            xp = namespace(accuracy, fingerprint, is_relative)
            error = xp.where(xp.isfinite(accuracy), accuracy, 0)
            parts = [xp.asarray(part, real) for part in (error, fingerprint, is_relative)]
            fields["_error"] = as_leaf(xp.stack(parts), real)
        return self._replaced(**fields)

    def _like(self, other: "Model") -> Self:
        """This model, with the names, the symmetry and the knowledge of the samples of `other`."""
        model = self._replaced(
            names=other.names, conjugate=other.conjugate, _box=other._box, _layout=other._layout
        )
        return model._described(accuracy=other._own_error(), is_relative=other._is_relative)

    def _replaced(self, **fields: Any) -> Self:
        return assembled(type(self), vars(self) | fields)

    def _require_table(self, counts: Sequence[int], what: str, advice: str) -> None:
        """Refuse a numerator and a denominator on a grid that is too large."""
        numbers = 2 * math.prod(counts) * (math.prod(self.output_shape) + 1)
        require_memory(numbers * self.dtype.itemsize, what, advice)

    def _require_single(self) -> None:
        if self.nodes[0].ndim != 1:
            raise ValueError("This is a stack of models: use it under `jax.vmap`.")

    def _bases(self, coordinates: Sequence[Array], keeping: int | None = None) -> list[Array]:
        """Without the unused nodes, but for those of the variable `keeping`."""
        self._require_single()
        dtype = inexact_dtype(self.dtype, *coordinates)
        fixed = jax.lax.stop_gradient(self.nodes)
        used = self._used()
        nodes = [own if at == keeping else hidden(own, used[at]) for at, own in enumerate(fixed)]
        pairs = zip(coordinates, nodes, strict=True)
        return kept_apart([barycentric_basis(points, own).astype(dtype) for points, own in pairs])

    def _summary(self) -> dict[str, str]:
        degrees = (f"{name}: {d}" for name, d in zip(self.names, self.degrees, strict=True))
        return {
            "degrees": abbreviated(degrees),
            **box_summary(self.names, self._box),
            "output": f"{self._layout or self.output_shape or 'scalar'}, {self.dtype}",
            "stores": f"{self.size:,} numbers",
        }

    def __getattribute__(self, name: str) -> Any:
        # Equinox makes a pytree of each method looked up, which costs more than a small evaluation.
        found = object.__getattribute__(self, name)
        is_public_method = type(found) is types.MethodType and (name[0] != "_" or name[-1] == "_")
        return eqx.Module.__getattribute__(self, name) if is_public_method else found

    def __hash__(self) -> int:
        # `jax.jit(model)` hashes the function it is given, and arrays have no hash.
        try:
            return super().__hash__()
        except TypeError:
            return id(self)

    def __repr__(self) -> str:
        # Filters and vmap's axis specifications are models too, with no arrays to describe.
        leaves = jax.tree.leaves_with_path(self, is_leaf=lambda leaf: leaf is None)
        optional = "._box", "._error", ".basis", ".offset"
        needed = (x for path, x in leaves if str(path[-1]) not in optional)
        if not all(hasattr(leaf, "dtype") for leaf in needed):
            return eqx.tree_pformat(self)
        return as_text(type(self).__name__, self._summary())

    def _repr_html_(self) -> str:
        return as_html(type(self).__name__, self._summary())


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"`model` must be a model, got {type(model).__name__}. `jl.fit` and `jl.interpolate` "
            "return the pair `(model, report)`."
        )

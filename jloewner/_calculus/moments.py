"""Integrals, moments and Sobol indices: one quadrature rule per variable, then a contraction."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import AnyArray, cast, constant, namespace, or_one, squares
from .._kernels.placement import CHUNK_NUMBERS, jit_if_traced
from .._models.base import Model, require_model
from .._models.layout import Layout
from .._models.variables import as_leaf, axis_indices
from .factored import Factored, factored, within_box
from .quadrature import Quantiles, quantiles_of


class Moments(NamedTuple):
    """Each is shaped like the model's output. A complex output's variance is `E |f - mean|^2`."""

    mean: Any
    variance: Any


class Sobol(eqx.Module):
    """Shares of the variance, shaped `(variables, *output)`; for a model of a dict, dicts of such.

    Those of a constant output are 0.
    """

    _flat: Float[Array, "2 variables outputs"]
    names: tuple[str, ...] = eqx.field(static=True)
    output_shape: tuple[int, ...] = eqx.field(static=True)
    _layout: Layout | None = eqx.field(static=True)

    @property
    def first(self) -> Any:
        """What each variable explains alone."""
        return _shaped(self, self._flat[..., 0, :, :])

    @property
    def total(self) -> Any:
        """What it explains together with all its interactions."""
        return _shaped(self, self._flat[..., 1, :, :])

    def __repr__(self) -> str:
        return f"Sobol(names={self.names}, first={self.first}, total={self.total})"


def integrate(model: Model, over: Iterable[int | str] | int | str | None = None) -> Any:
    """The integral over the box, shaped like the output.

    With separable weights it works under `jit`, `vmap` and `grad`. Another model is first fitted
    by one that has them; traced, it gives NaN, as a pole in the box then does.

    Args:
        over: some variables, by name or position. If others are left, the result is their model.

    Example:
        >>> import jloewner as jl
        >>> model, _ = jl.fit(lambda x, y: x * y**2, bounds={"x": (0, 1), "y": (0, 3)})
        >>> round(float(jl.integrate(model)), 4), round(float(jl.integrate(model, "x")(2.0)), 4)
        (4.5, 2.0)
    """
    require_model(model)
    over = model.names if over is None else over
    listed: Any = over if np.iterable(over) and not isinstance(over, str) else [over]
    axes = tuple(sorted(axis_indices(model.names, listed, "over")))
    return _integral(model, axes) if axes else model


@jit_if_traced(static_argnums=(1,))
def _integral(model: Model, axes: tuple[int, ...]) -> Any:
    (own, cardinals, rules, sign), vectors = factored(model, axes, {}), {}
    factor = sign * constant(own._box[:, 1, 0] - own._box[:, 0, 0])[np.array(axes)].prod()
    for at, (points, probabilities, _) in rules.items():
        vectors[at] = cardinals[at].integrals(points, probabilities) / or_one(cardinals[at].weights)
    if len(axes) < len(model.names):
        return jax.tree.map(functools.partial(_leaf, model), own._reduced(vectors, factor, False))
    above, below = own._fraction([vectors[at][:, None] for at in axes])
    return _shaped(model, _leaf(model, (factor * above / below)[:, 0]))


def moments(model: Model, distributions: Any = None) -> Moments:
    """The output's `.mean` and `.variance` for independent inputs. It is traceable as `integrate`.

    Args:
        distributions: frozen, continuous ones of `scipy.stats`: one for all variables, a list, or
            a dict by name or position. A variable with none is uniform on the box. At most a
            millionth of each may lie outside the box, and counts as lying on its edge.

    Example:
        >>> import jloewner as jl
        >>> from scipy.stats import norm
        >>> model, _ = jl.fit(lambda x: x**2, bounds=[(-6, 6)])
        >>> [round(float(x), 3) for x in jl.moments(model, norm(0, 1))]
        [1.0, 2.0]
    """
    return _moments(model, _tables(model, distributions))


@jit_if_traced()
def _moments(model: Model, tables: dict[int, Quantiles]) -> Moments:
    parts = factored(model, None, tables)
    mean, variance, *_ = _variances(_steps(parts)[0], False)
    offset = getattr(parts.model, "offset", None)
    both = mean if offset is None else mean + offset.ravel(), variance
    return Moments(*(_shaped(model, _leaf(model, x * parts.sign)) for x in both))


def sobol(model: Model, distributions: Any = None) -> Sobol:
    """Each variable's `.first` and `.total` Sobol index. The arguments are those of `moments`.

    Example:
        >>> import jloewner as jl
        >>> model, _ = jl.fit(lambda x, y: x + 2 * y, bounds=[(0, 1), (0, 1)])
        >>> [round(float(x), 4) for x in jl.sobol(model).first]
        [0.2, 0.8]
    """
    return _sobol(model, _tables(model, distributions))


@jit_if_traced()
def _sobol(model: Model, tables: dict[int, Quantiles]) -> Sobol:
    parts = factored(model, None, tables)
    (*steps, last), order = _steps(parts)
    xp, outputs, found = namespace(*last), last[0].shape[1], []
    # Each output has a covariance as large as a core.
    size = 1 + CHUNK_NUMBERS // max(len(x[1]) * len(x[0]) ** 2 for x in (*steps, last))
    for start in range(0, outputs, size):
        own = (*(x[..., start : start + size] for x in last[:3]), *last[3:])
        mean, variance, *shares = _variances([*steps, own], True)
        is_varied = variance > squares(4 * len(order) * np.finfo(model.dtype).eps * mean)
        found.append(xp.asarray(shares) / xp.where(is_varied, variance, np.inf))
    flat = parts.sign * xp.concatenate(found, 2)[:, np.argsort(order)]
    return Sobol(_leaf(model, flat), model.names, model.output_shape, model._layout)


def _tables(model: Model, distributions: Any) -> dict[int, Quantiles]:
    require_model(model)
    if not isinstance(distributions, Mapping):
        is_listed = isinstance(distributions, Sequence | np.ndarray)
        listed = distributions if is_listed else [distributions] * len(model.names)
        if len(listed) != (count := len(model.names)):
            raise ValueError(f"`distributions` has {len(listed)} entries, for {count} variables.")
        distributions = dict(enumerate(listed))
    places = axis_indices(model.names, distributions, "distributions")
    given = {at: x for at, x in zip(places, distributions.values(), strict=True) if x is not None}
    known = {id(x): at for at, x in reversed(given.items())}
    known = {key: quantiles_of(given[at], model.names[at]) for key, at in known.items()}
    return {at: within_box(known[id(each)], model, at) for at, each in given.items()}


def _steps(parts: Factored) -> tuple[list[tuple], Sequence[int]]:
    """Per core: its mean; the core less that, and then times the cardinals' Gram matrix; and the
    mean and the second moments of the train before it.
    """
    (cores, order), steps = parts.value_train(), []
    before, gram = np.ones(1, "f"), np.ones((1, 1), "f")
    for at, core in zip(order, cores, strict=True):
        if steps:
            mean, centred, weighted, *_ = steps[-1]
            spread = (centred.conj().mT @ gram @ weighted).sum(axis=0)
            before, gram = before @ mean, mean.conj().T @ gram @ mean + spread
        cardinals, (points, shares, _) = parts.cardinals[at], parts.rules[at]
        mean = cardinals.integrals(points, shares) @ core
        centred = (core - mean[:, None]).swapaxes(0, 1)
        terms = cardinals.combined(centred.reshape(len(centred), -1), points) * shares[:, None]
        weighted = cardinals.integrals(points, terms.conj()).conj().reshape(centred.shape)
        steps.append((mean, centred, weighted, before, gram))
    return steps, order


def _variances(steps: Sequence[tuple], with_totals: bool) -> tuple[Any, Any, list, list]:
    """From the last core back: the mean, the variance, and each variable's two parts of that.

    Means are taken off before anything is squared, so a large one costs few digits.
    """
    einsum = functools.partial(namespace(*steps[0]).einsum, optimize=True)
    after, covariance, variance, first, total = None, None, 0, [], []
    for mean, centred, weighted, before, gram in reversed(steps):
        a, b = (x if after is None else x @ after for x in (centred, weighted))
        variance = variance + (a.conj() * (gram @ b)).sum(axis=(0, 1)).real
        after = mean if after is None else mean @ after
        if with_totals:
            own = einsum("kro,kso->ors", a.conj(), b)
            if covariance is not None:
                own = own + einsum("kra,oab,ksb->ors", centred.conj(), covariance, weighted)
            first.insert(0, ((before @ a).conj() * (before @ b)).sum(axis=0).real)
            total.insert(0, (own * gram).sum(axis=(1, 2)).real)
            covariance = own if covariance is None else own + mean.conj() @ covariance @ mean.T
    return after[0], variance, first, total  # pyright: ignore[reportOptionalSubscript]


def _leaf(model: Model, array: AnyArray) -> Array:
    """On the device, in the model's precision."""
    return as_leaf(array := cast(array, np.finfo(model.dtype).dtype), array.dtype)


def _shaped(model: Any, flat: Array) -> Any:
    values = flat.reshape(flat.shape[:-1] + model.output_shape)
    return model._layout.split(values, False) if model._layout else values

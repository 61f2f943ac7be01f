"""Integrals, moments and Sobol indices: one quadrature rule per variable, then a contraction."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._kernels.arrays import AnyArray, cast, constant, namespace, or_one, squares
from .._kernels.placement import CHUNK_NUMBERS, jit_if_traced
from .._models.base import Model, require_model
from .._models.export import register_module, register_tuple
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


register_tuple(Moments)
register_module(Sobol)


class _CoreMoments(NamedTuple):
    """What the variances need of one core of a train.

    Attributes:
        mean: the core's mean over its variable.
        centred: the core less that mean, with the nodes first.
        weighted: `centred` times the Gram matrix of the cardinal functions.
        before: the mean of the train before this core.
        gram: the second moments of the train before this core.
    """

    mean: Inexact[AnyArray, "rank next"]
    centred: Inexact[AnyArray, "k rank next"]
    weighted: Inexact[AnyArray, "k rank next"]
    before: Inexact[AnyArray, " rank"]
    gram: Inexact[AnyArray, "rank rank"]

    def of_outputs(self, chosen: slice) -> "_CoreMoments":
        """Of the last core, whose next rank runs over the outputs."""
        return self._replace(
            mean=self.mean[..., chosen],
            centred=self.centred[..., chosen],
            weighted=self.weighted[..., chosen],
        )


class _Variances(NamedTuple):
    """A train's mean and variance; and per core, its variable's first and total part of that."""

    mean: Inexact[AnyArray, " outputs"]
    variance: Float[AnyArray, " outputs"]
    first: list[Float[AnyArray, " outputs"]]
    total: list[Float[AnyArray, " outputs"]]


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
    own, cardinals, rules, sign = factored(model, axes, tables={})
    widths = constant(own._box[:, 1, 0] - own._box[:, 0, 0])
    factor = sign * widths[np.array(axes)].prod()
    vectors = {}
    for at, rule in rules.items():
        means = cardinals[at].integrals(rule.points, rule.probabilities)
        vectors[at] = means / or_one(cardinals[at].weights)
    if len(axes) < len(model.names):
        reduced = own._reduced(vectors, factor, False)
        return jax.tree.map(lambda array: _leaf(model, array), reduced)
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
    steps, _ = _steps(parts)
    found = _variances(steps, with_totals=False)
    offset = getattr(parts.model, "offset", None)
    mean = found.mean if offset is None else found.mean + offset.ravel()
    return Moments(
        mean=_shaped(model, _leaf(model, mean * parts.sign)),
        variance=_shaped(model, _leaf(model, found.variance * parts.sign)),
    )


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
    steps, order = _steps(parts)
    last = steps[-1]
    xp = namespace(*last)
    outputs = last.mean.shape[1]
    # Each output has a covariance as large as a core.
    size = 1 + CHUNK_NUMBERS // max(len(step.centred) * len(step.mean) ** 2 for step in steps)
    rounding = 4 * len(order) * np.finfo(model.dtype).eps
    shares = []
    for start in range(0, outputs, size):
        chunk = last.of_outputs(slice(start, start + size))
        found = _variances([*steps[:-1], chunk], with_totals=True)
        is_varied = found.variance > squares(rounding * found.mean)
        explained = xp.asarray([found.first, found.total])
        shares.append(explained / xp.where(is_varied, found.variance, np.inf))
    flat = parts.sign * xp.concatenate(shares, axis=2)[:, np.argsort(order)]
    return Sobol(
        _flat=_leaf(model, flat),
        names=model.names,
        output_shape=model.output_shape,
        _layout=model._layout,
    )


def _tables(model: Model, distributions: Any) -> dict[int, Quantiles]:
    """The quantiles of each variable that has a distribution."""
    require_model(model)
    given = _by_axis(distributions, model.names)
    # Variables that share a distribution share its table. An error names the first of them.
    first_axes = {id(each): at for at, each in reversed(given.items())}
    tables = {key: quantiles_of(given[at], model.names[at]) for key, at in first_axes.items()}
    return {at: within_box(tables[id(each)], model, at) for at, each in given.items()}


def _by_axis(distributions: Any, names: tuple[str, ...]) -> dict[int, Any]:
    """From one for all, a list or a dict, those that are not None."""
    if not isinstance(distributions, Mapping):
        count = len(names)
        is_listed = isinstance(distributions, Sequence | np.ndarray)
        listed = distributions if is_listed else [distributions] * count
        if len(listed) != count:
            raise ValueError(f"`distributions` has {len(listed)} entries, for {count} variables.")
        distributions = dict(enumerate(listed))
    axes = axis_indices(names, distributions, "distributions")
    pairs = zip(axes, distributions.values(), strict=True)
    return {at: each for at, each in pairs if each is not None}


def _steps(parts: Factored) -> tuple[list[_CoreMoments], Sequence[int]]:
    """From the first core on: each one's moments; and the order of their variables."""
    cores, order = parts.value_train()
    before = np.ones(1, np.float32)
    gram = np.ones((1, 1), np.float32)
    steps = []
    for at, core in zip(order, cores, strict=True):
        if steps:
            before, gram = _moments_through(steps[-1])
        cardinals = parts.cardinals[at]
        points, shares, _ = parts.rules[at]
        mean = cardinals.integrals(points, shares) @ core
        centred = (core - mean[:, None]).swapaxes(0, 1)
        terms = cardinals.combined(centred.reshape(len(centred), -1), points) * shares[:, None]
        weighted = cardinals.integrals(points, terms.conj()).conj().reshape(centred.shape)
        steps.append(
            _CoreMoments(mean=mean, centred=centred, weighted=weighted, before=before, gram=gram)
        )
    return steps, order


def _moments_through(step: _CoreMoments) -> tuple[AnyArray, AnyArray]:
    """The mean and the second moments of the train up to and with this core."""
    spread = (step.centred.conj().mT @ step.gram @ step.weighted).sum(axis=0)
    return step.before @ step.mean, step.mean.conj().T @ step.gram @ step.mean + spread


def _variances(steps: Sequence[_CoreMoments], with_totals: bool) -> _Variances:
    """From the last core back. The variables' parts are left empty unless `with_totals`.

    Means are taken off before anything is squared, so a large one costs few digits.
    """
    einsum = functools.partial(namespace(*steps[0]).einsum, optimize=True)
    # The mean and the covariance of the train after the present core; the last has none.
    after: AnyArray = None
    covariance = None
    variance = 0
    first = []
    total = []
    for mean, centred, weighted, before, gram in reversed(steps):
        if after is None:
            left = centred
            right = weighted
            after = mean
        else:
            left = centred @ after
            right = weighted @ after
            after = mean @ after
        variance = variance + (left.conj() * (gram @ right)).sum(axis=(0, 1)).real
        if with_totals:
            own = einsum("kro,kso->ors", left.conj(), right)
            if covariance is None:
                covariance = own
            else:
                own = own + einsum("kra,oab,ksb->ors", centred.conj(), covariance, weighted)
                covariance = own + mean.conj() @ covariance @ mean.T
            first.insert(0, ((before @ left).conj() * (before @ right)).sum(axis=0).real)
            total.insert(0, (own * gram).sum(axis=(1, 2)).real)
    return _Variances(mean=after[0], variance=variance, first=first, total=total)


def _leaf(model: Model, array: AnyArray) -> Array:
    """On the device, in the model's precision."""
    array = cast(array, np.finfo(model.dtype).dtype)
    return as_leaf(array, array.dtype)


def _shaped(model: Any, flat: Array) -> Any:
    values = flat.reshape(flat.shape[:-1] + model.output_shape)
    return model._layout.split(values, keep_complex=False) if model._layout else values

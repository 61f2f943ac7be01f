"""Pictures of fits and models, on Matplotlib. Each draws on `ax` if given, and returns its axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ._fitting.report import Report
from ._models.base import Model
from ._models.variables import axis_index, bind_arguments, bind_grid
from ._samples.checks import check_leading_shape
from ._systems.poles import poles

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("`jloewner.plot` needs Matplotlib: install the `plot` extra.") from error

__all__ = ["bode", "convergence", "pole_trajectories", "singular_values", "slice"]

_MOST_IN_LEGEND = 10
_FLOOR = 1e-17


def singular_values(report: Report, *, ax: Axes | None = None) -> Axes:
    """Each variable's Loewner singular values. A cliff after the d-th means degree d."""
    if not report.singular_values:
        raise ValueError("`report` has no singular values: they come from `jl.fit`.")
    ax = _axes(ax)
    for name, values in zip(report.names, report.singular_values, strict=True):
        ax.semilogy(
            np.arange(1, len(values) + 1), np.maximum(values, _FLOOR), "o-", ms=4, label=name
        )
    ax.set(xlabel="index", ylabel="relative singular value")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(report.names) <= _MOST_IN_LEGEND:
        ax.legend()
    return ax


def convergence(report: Report, *, ax: Axes | None = None) -> Axes:
    """The error of each model tried. Those rejected for a spurious pole leave a gap."""
    if not report.history:
        raise ValueError("`report` has no history: it comes from `jl.fit`.")
    ax = _axes(ax)
    methods = [f"{step.algorithm}, {step.weights}" for step in report.history]
    errors = np.maximum([step.error for step in report.history], _FLOOR)
    for method in dict.fromkeys(methods):
        shown = np.where((np.array(methods) == method) & (errors < 1e3), errors, np.nan)
        ax.semilogy(np.arange(1, len(errors) + 1), shown, "o-", ms=4, label=method)
    ax.axhline(max(float(report.error), _FLOOR), color="gray", ls=":", label="returned")
    ax.set(xlabel="model tried", ylabel="estimated relative error")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def slice(
    model: Model,
    values: ArrayLike,
    grid: Sequence[ArrayLike] | Mapping[str, ArrayLike],
    axis: int | str = 0,
    *,
    at: Mapping[str, complex] | None = None,
    output: int | tuple[int, ...] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The model and the data along one variable, with their difference on a second scale.

    Args:
        at: where to freeze other variables, by name: at the nearest sample, by default the middle.
        output: which entry of a vector or matrix output; by default the first.
    """
    axis, data = axis_index(model.names, axis), np.asarray(values)
    axes = [np.asarray(points) for points in bind_grid(model.names, grid)]
    check_leading_shape(data.shape, list(map(len, axes)), model.names, "`grid`")
    index: list[Any] = [len(points) // 2 for points in axes]
    for name, value in (at or {}).items():
        other = axis_index(model.names, name, "at")
        index[other] = np.abs(axes[other] - value).argmin()
    is_imaginary = np.abs(np.imag(axes[axis])).max() > np.abs(np.real(axes[axis])).max()
    abscissa = np.imag if is_imaginary else np.real
    index[axis] = np.argsort(abscissa(axes[axis]))
    point = [points[place] for points, place in zip(axes, index, strict=True)]
    sampled, x = _entry(data[tuple(index)], model, output), point[axis]
    fine = np.linspace(x[:-1], x[1:], 9).T.ravel()
    curve = _entry(model(*point[:axis], fine, *point[axis + 1 :]), model, output)
    shown = np.abs if np.iscomplexobj(curve) else np.real
    ax = _axes(ax)
    lines = ax.plot(abscissa(fine), shown(curve), label="model")
    lines += ax.plot(abscissa(x), shown(sampled), "k.", label="data")
    errors, twin = np.abs(_entry(model(*point), model, output) - sampled), ax.twinx()
    errors = np.where(errors > 0, errors, np.nan)
    lines += twin.plot(abscissa(x), errors, "x", color="C3", ms=4, alpha=0.6, label="error")
    twin.set_yscale("log" if np.isfinite(errors).any() else "linear")
    twin.set_ylabel("|model - data|", color="C3")
    frozen = (f"{n} = {p:.4g}" for n, p in zip(model.names, point, strict=True) if np.ndim(p) == 0)
    ax.set_xlabel(f"Im {model.names[axis]}" if is_imaginary else model.names[axis])
    ax.set(ylabel="magnitude" if np.iscomplexobj(curve) else "value", title=", ".join(frozen))
    if abscissa(x[0]) > 0 and abscissa(x[-1]) > 100 * abscissa(x[len(x) // 4]):
        ax.set_xscale("log")
    twin.legend(handles=lines)
    return ax


def bode(
    model: Model,
    omega: ArrayLike,
    /,
    *parameters: ArrayLike,
    output: int | tuple[int, ...] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    **named: ArrayLike,
) -> tuple[Axes, ...]:
    """Magnitude and phase at `1j * omega`, one curve for each value of a swept parameter.

    Args:
        parameters: the other variables, by position or name. One of them may be an array.
        output: which entry of a vector or matrix output; by default the first.
        ax: two axes, or one for the magnitude alone.
    """
    omega = np.asarray(omega)
    others, name, swept = _sweep(model, parameters, named)
    response = _entry(model(1j * omega[:, None], *others), model, output)
    if ax is None:
        ax = plt.subplots(2, sharex=True, layout="constrained")[1]
    panels = tuple(np.ravel(np.array(ax, object)))
    curves = {
        "magnitude (dB)": 20 * np.log10(np.maximum(np.abs(response), 1e-300)),
        "phase (degrees)": np.degrees(np.unwrap(np.angle(response), axis=0)),
    }
    colours = _colour_scale(panels, name, swept)
    for panel, (label, columns) in zip(panels, curves.items(), strict=False):
        for column, colour in zip(columns.T, colours, strict=True):
            panel.semilogx(omega, column, color=colour, lw=1.2)
        panel.set_ylabel(label)
    panels[-1].set_xlabel(f"Im {model.names[0]}")
    return panels


def pole_trajectories(
    model: Model, /, *parameters: ArrayLike, ax: Axes | None = None, **named: ArrayLike
) -> Axes:
    """The first variable's poles as one parameter, given as an array, is swept."""
    others, name, swept = _sweep(model, parameters, named)
    found = np.asarray(poles(model, *others)).reshape(len(swept), model.degrees[0])
    ax = _axes(ax)
    colours = np.repeat(_colour_scale([ax], name, swept), found.shape[1], axis=0)
    finite = np.isfinite(found.ravel())
    ax.scatter(
        np.real(found).ravel()[finite], np.imag(found).ravel()[finite], c=colours[finite], s=12
    )
    ax.axvline(0, color="gray", lw=0.8)
    ax.set(xlabel=f"Re {model.names[0]}", ylabel=f"Im {model.names[0]}")
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _entry(values: ArrayLike, model: Model, output: int | tuple[int, ...] | None) -> np.ndarray:
    index = (0,) * len(model.output_shape) if output is None else tuple(np.ravel(output))
    if len(index) != len(model.output_shape):
        raise ValueError(f"`output` is {output}, but the output has shape {model.output_shape}.")
    return np.asarray(values)[(..., *index)]


def _sweep(
    model: Model, positional: Sequence[ArrayLike], named: Mapping[str, ArrayLike]
) -> tuple[list[np.ndarray], str | None, np.ndarray]:
    """The parameters, and the name and values of the one that is swept."""
    names = model.names[1:]
    others = [np.asarray(value) for value in bind_arguments(names, positional, named)]
    swept = [(name, value) for name, value in zip(names, others, strict=True) if value.ndim]
    if len(swept) > 1 or any(value.ndim > 1 for value in others):
        raise ValueError("Only one parameter can be swept, as a 1-D array; the rest are scalars.")
    return (others, *swept[0]) if swept else (others, None, np.zeros(1))


def _colour_scale(panels: Sequence[Axes], name: str | None, swept: np.ndarray) -> np.ndarray:
    scale = ScalarMappable(Normalize(swept.min(), swept.max()), "viridis")
    if name is not None:
        panels[0].figure.colorbar(scale, ax=list(panels), label=name)
    return np.asarray(scale.to_rgba(swept))

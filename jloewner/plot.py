"""Pictures of fits and models, on Matplotlib. Each draws on `ax` if given, and returns its axes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ._calculus import moments
from ._fit.options import PerVariable
from ._fit.report import Report
from ._io.comparison import at_rows, section, selected
from ._io.rulers import Ruler, cell_edges, refined, ruler_of, sampled_band, sweep_of
from ._models.base import Model, require_model
from ._models.layout import Output, find_output
from ._models.variables import axis_index
from ._systems.poles import poles

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm, Normalize
except ImportError as error:
    raise ImportError("`jloewner.plot` needs Matplotlib: install the `plot` extra.") from error

_MOST_IN_LEGEND = 10
_MOST_BARS = 20
# What a logarithmic axis shows in place of a relative size of zero.
_FLOOR = 1e-17
# These three are odd, so that the middle of the box is among the points.
_POINTS_OF_CURVE = 201
_POINTS_OF_MAP = 41
_POINTS_OF_SWEEP = 9
# Magnitudes that spread wider than this get a logarithmic axis.
_WIDE_RATIO = 300
# A pole further out than this many times the samples' reach is far.
_FAR = 1.2


def singular_values(report: Report, *, ax: Axes | None = None) -> Axes:
    """Each variable's Loewner singular values. A cliff after the d-th means degree d."""
    if not report.singular_values:
        raise ValueError("`report` has no singular values: they come from `jl.fit`.")
    curves = dict(zip(report.names, report.singular_values, strict=True))
    ax = _counted(ax, curves, xlabel="index", ylabel="relative singular value")
    if len(report.names) <= _MOST_IN_LEGEND:
        _legend_above(ax, ax.lines, 4)
    return ax


def convergence(report: Report, *, ax: Axes | None = None) -> Axes:
    """The error of each model tried. Those rejected for a spurious pole leave a gap."""
    if not report.history:
        raise ValueError("`report` has no history: it comes from `jl.fit`.")
    methods = np.array([f"{step.algorithm}, {step.weights}" for step in report.history])
    errors = [step.error for step in report.history]
    curves = {method: np.where(methods == method, errors, np.nan) for method in methods}
    ax = _counted(
        ax,
        curves,
        xlim=(0.5, len(errors) + 0.5),
        xlabel="model tried",
        ylabel="estimated relative error",
    )
    ax.axhline(max(float(report.error), _FLOOR), color="gray", ls=":", label="returned")
    _legend_above(ax, ax.lines, 2)
    return ax


def slice(
    model: Model,
    values: Any = None,
    grid: PerVariable | None = None,
    axis: int | str = 0,
    *,
    at: Mapping[str, complex] | None = None,
    output: Output = None,
    ax: Axes | None = None,
) -> Axes:
    """The model and the data along one variable, with their difference on a second scale.

    Args:
        values: samples on `grid`, an xarray object, a function or a `BlackBox`. Without them the
            model is drawn alone.
        grid: where to compare. For a function, by default 201 points across `model.bounds`.
        at: where to freeze other variables, by name; by default in the middle. For an array, the
            nearest sample is taken.
        output: which output, as an index, a key or a tuple of those; by default the first.
    """
    shown = selected(model, output)
    axis = axis_index(model.names, axis)
    point, expected, title = section(
        shown, values, grid, free=[axis], at=at or {}, count=_POINTS_OF_CURVE
    )
    ruler = ruler_of(point[axis], model.names[axis])
    fine = refined(point[axis], factor=8)
    curve = shown.at(*point[:axis], fine, *point[axis + 1 :])
    is_complex = np.iscomplexobj(curve)
    height = np.abs if is_complex else np.real
    quantity = "magnitude" if is_complex else "value"
    ax = _axes(ax)
    lines = ax.plot(ruler_of(fine, "").positions, height(curve), label="model")
    ax.set(xlabel=ruler.label, ylabel=shown.prefix + quantity, xscale=ruler.scale, title=title)
    if is_complex and np.nanmax(np.abs(curve)) > _WIDE_RATIO * np.nanmin(np.abs(curve)) > 0:
        ax.set_yscale("log")
    if expected is None:
        return ax
    kind = "function" if callable(values) else "data"
    style = "k:" if callable(values) and grid is None else "k."
    lines += ax.plot(ruler.positions, height(expected), style, ms=3, label=kind)
    errors = np.abs(shown.at(*point) - expected)
    errors = np.where(errors > 0, errors, np.nan)
    twin = ax.twinx()
    lines += twin.plot(ruler.positions, errors, "x", color="C3", ms=3, alpha=0.5, label="error")
    twin.set_yscale("log" if np.isfinite(errors).any() else "linear")
    twin.set_ylabel(f"|model - {kind}|", color="C3")
    _legend_above(ax, lines, 3)
    return ax


def error_map(
    model: Model,
    values: Any,
    grid: PerVariable | None = None,
    axes: Sequence[int | str] = (0, 1),
    *,
    at: Mapping[str, complex] | None = None,
    output: Output = None,
    ax: Axes | None = None,
) -> Axes:
    """`|model - data|` over two variables. The arguments are those of `slice`.

    Without a `grid`, a function or `BlackBox` is evaluated at 41 x 41 points of `model.bounds`.
    """
    shown = selected(model, output)
    free = [axis_index(model.names, axis, "axes") for axis in axes]
    if len(free) != 2 or free[0] == free[1]:
        raise ValueError(f"`axes` must name two different variables, got {axes}.")
    point, expected, title = section(
        shown, values, grid, free=free, at=at or {}, count=_POINTS_OF_MAP
    )
    if expected is None:
        raise TypeError("`values` must be the samples or the function to compare with, got None.")
    errors = np.abs(shown.at(*point) - expected)
    largest = errors[np.isfinite(errors)].max(initial=0)
    top = max(largest, _FLOOR * np.nanmax(np.abs(expected))) or 1
    # At a node the error is zero. A scale that reached it would show everything else as alike.
    norm = LogNorm(1e-4 * top, top, clip=True)
    x, y = (ruler_of(point[axis], model.names[axis]) for axis in free)
    ax = _axes(ax)
    ax.set(xlabel=x.label, ylabel=y.label, xscale=x.scale, yscale=y.scale, title=title)
    cells = ax.pcolormesh(cell_edges(x), cell_edges(y), errors.T, norm=norm)
    label = f"{shown.prefix}|model - {'function' if callable(values) else 'data'}|"
    ax.figure.colorbar(cells, ax=ax, label=label, extend="min")
    return ax


def parity(
    model: Model, values: Any, points: Any, *, output: Output = None, ax: Axes | None = None
) -> Axes:
    """The model's predictions against held-out values. A perfect model lies on the diagonal.

    Args:
        values: one row per point, a dict or frame of such, a function or a `BlackBox`.
        points: an `(m, n)` array, or a dict or frame with a column per variable. Those outside
            `model.bounds` are ringed.
        output: which output, as an index, a key or a tuple of those; by default the first.
    """
    shown = selected(model, output)
    columns, expected = at_rows(shown, values, points)
    known = np.isfinite(expected)
    if not known.any():
        raise ValueError("`values` holds no finite number for this output.")
    columns = [column[known] for column in columns]
    expected = expected[known]
    predicted = shown.at(*columns)
    ax = _axes(ax)
    is_complex = np.iscomplexobj(predicted) or np.iscomplexobj(expected)
    parts = {"real part": np.real, "imaginary part": np.imag} if is_complex else {"_": np.real}
    lines = []
    for label, part in parts.items():
        lines += ax.plot(part(expected), part(predicted), ".", label=label)
    if model.bounds is not None:
        outside = ~np.asarray(model.contains(*columns))
        if outside.any():
            x = np.ravel([part(expected[outside]) for part in parts.values()])
            y = np.ravel([part(predicted[outside]) for part in parts.values()])
            lines += ax.plot(x, y, "o", color="C3", mfc="none", label="outside the bounds")
    start = float(np.real(expected[0]))
    ax.axline((start, start), slope=1, color="gray", zorder=0)
    errors = np.abs(predicted - expected) / (np.abs(expected).max() or 1)
    title = f"error over the peak: RMS {np.mean(errors**2) ** 0.5:.1e}, largest {errors.max():.1e}"
    ax.set(xlabel=f"{shown.prefix}data", ylabel=f"{shown.prefix}model", title=title)
    ax.set_aspect("equal", "datalim")
    if len(lines) > 1:
        # The points of a real output need no label.
        _legend_above(ax, lines if is_complex else lines[1:], 3)
    return ax


def sobol(indices: moments.Sobol | Model, *, output: Output = None, ax: Axes | None = None) -> Axes:
    """First-order and total indices as bars, the largest on top; of many variables, 20 of them.

    Args:
        indices: the result of `jl.sobol`, or a model, whose inputs then count as uniform.
        output: which output, as an index, a key or a tuple of those; by default the first.
    """
    indices = indices if isinstance(indices, moments.Sobol) else moments.sobol(indices)
    place, _, label = find_output(indices, output)
    ax = _axes(ax)
    first, total = np.asarray(indices._flat)[..., place]
    shown = np.argsort(-total, kind="stable")[:_MOST_BARS][::-1]
    rows = np.arange(len(shown))
    total_bars = ax.barh(rows, total[shown], label="total")
    first_bars = ax.barh(rows, first[shown], height=0.5, label="first order")
    ax.set_yticks(rows, [indices.names[at] for at in shown], parse_math=False)
    title = f"{len(shown)} of {len(total)} variables" if len(shown) < len(total) else ""
    prefix = f"{label}: " if label else ""
    ax.set(xlabel=f"{prefix}share of the variance", title=title)
    _legend_above(ax, [total_bars, first_bars], 2)
    return ax


def bode(
    model: Model,
    omega: ArrayLike | None = None,
    /,
    *parameters: ArrayLike,
    output: Output = None,
    ax: Axes | Sequence[Axes] | None = None,
    **named: ArrayLike,
) -> tuple[Axes, ...]:
    """Magnitude and phase at `1j * omega`, one curve for each value of a swept parameter.

    Args:
        omega: by default, the band of `model.bounds`.
        parameters: the other variables, by position or name. One of them may be an array. Those
            left out are in the middle of their bounds, or the first of them is swept.
        output: which output, as an index, a key or a tuple of those; by default the first.
        ax: two axes, or one for the magnitude alone.
    """
    shown = selected(model, output)
    omega = sampled_band(model) if omega is None else np.asarray(omega)
    others, sweep = sweep_of(model, parameters, named, _POINTS_OF_SWEEP)
    response = shown.at(1j * omega[:, None], *others)
    if ax is None:
        ax = plt.subplots(2, sharex=True, layout="constrained")[1]
    panels = tuple(np.ravel(np.array(ax, object)))
    gains = 20 * np.log10(np.maximum(np.abs(response), np.finfo(response.dtype).tiny))
    phases = np.degrees(np.unwrap(np.angle(response), axis=0))
    curves = {"magnitude (dB)": gains, "phase (degrees)": phases}
    colours = _colours(panels, sweep)
    for panel, (label, columns) in zip(panels, curves.items(), strict=False):
        for column, colour in zip(columns.T, colours, strict=True):
            panel.semilogx(omega, column, color=colour)
        panel.set_ylabel(label)
    panels[-1].set_xlabel(f"Im {model.names[0]}")
    return panels


def pole_trajectories(
    model: Model, /, *parameters: ArrayLike, ax: Axes | None = None, **named: ArrayLike
) -> Axes:
    """The first variable's poles as one parameter is swept. The parameters are as for `bode`.

    The view holds the poles near the sampled band; `ax.autoscale()` shows the far ones too.
    """
    require_model(model)
    others, sweep = sweep_of(model, parameters, named, 3 * _POINTS_OF_SWEEP)
    found = np.ravel(poles(model, *others))
    ax = _axes(ax)
    colours = np.repeat(_colours([ax], sweep), model.degrees[0], axis=0)
    is_finite = np.isfinite(found)
    colours = colours[is_finite]
    found = found[is_finite]
    ax.scatter(np.real(found), np.imag(found), c=colours, marker=".")
    ax.axvline(0, color="gray")
    ax.set(xlabel=f"Re {model.names[0]}", ylabel=f"Im {model.names[0]}")
    reach = np.abs(np.asarray(model.nodes[0] if model.bounds is None else model.bounds[0])).max()
    near = found[np.abs(found) <= _FAR * reach]
    _scale_for_poles(ax, near, reach)
    if 0 < len(near) < len(found):
        _zoom_to_poles(ax, near)
        ax.set_title(f"{len(found) - len(near)} of {len(found)} poles lie far beyond the samples")
    return ax


def _scale_for_poles(ax: Axes, near: np.ndarray, reach: float) -> None:
    """Logarithmic on both sides of zero, if the poles' sizes spread widely."""
    # A pole at zero comes out at rounding level.
    rounding = np.finfo(near.dtype).eps ** 0.5 * reach
    sizes = np.abs(near[np.abs(near) > rounding])
    if len(sizes) and sizes.max() > _WIDE_RATIO * sizes.min():
        linear_up_to = 10 ** np.floor(np.log10(sizes.min()))
        ax.set_xscale("symlog", linthresh=linear_up_to)
        ax.set_yscale("symlog", linthresh=linear_up_to)
        ax.autoscale_view()


def _zoom_to_poles(ax: Axes, near: np.ndarray) -> None:
    """Show these and the imaginary axis. The data limits stay, for a later `ax.autoscale()`."""
    everything = ax.dataLim.frozen()
    ax.ignore_existing_data_limits = True
    ax.update_datalim([*zip(np.real(near), np.imag(near), strict=True), (0, near[0].imag)])
    ax.autoscale_view()
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    ax.dataLim.set(everything)


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _counted(ax: Axes | None, curves: Mapping[str, np.ndarray], **settings: Any) -> Axes:
    """Labelled curves over 1, 2, ..., on a logarithmic scale."""
    ax = _axes(ax)
    for label, values in curves.items():
        ax.semilogy(np.arange(len(values)) + 1, np.maximum(values, _FLOOR), "o-", ms=4, label=label)
    ax.set(**settings)
    ax.locator_params("x", integer=True, min_n_ticks=1)
    return ax


def _legend_above(ax: Axes, handles: Sequence[Any], columns: int) -> None:
    """Between the axes and their title, where it covers nothing."""
    legend = ax.legend(
        handles=list(handles),
        ncols=columns,
        frameon=False,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        borderaxespad=0,
    )
    rows = math.ceil(len(handles) / columns)
    size = legend.get_texts()[0].get_fontproperties().get_size()
    ax.set_title(ax.get_title(), pad=(1 + 2 * rows) * size)


def _colours(panels: Sequence[Axes], sweep: Ruler) -> np.ndarray:
    """One for each swept value, with their scale drawn beside the panels."""
    scale = ScalarMappable(LogNorm() if sweep.scale == "log" else Normalize())
    colours = np.asarray(scale.to_rgba(sweep.positions))
    if sweep.label:
        panels[0].figure.colorbar(scale, ax=list(panels), label=sweep.label)
    return colours

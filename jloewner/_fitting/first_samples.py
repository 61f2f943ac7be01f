"""The first samples of a problem, and the requests that they cannot serve."""

import numpy as np

from .._judging.budget import first_batch, grid_budget
from .._judging.goal import Goal
from .._judging.physics import check_request
from .._judging.tables import grid_samples, row_samples
from .._kernels.arrays import cast
from .._kernels.devices import has_float64
from .._kernels.placement import padded_size
from .._samples.axes import make_axis
from .._samples.base import Samples
from .._samples.black_box import BlackBox
from .._samples.box import Box
from .._samples.compiled import CompiledFunction
from .._samples.function import FunctionSamples
from .._samples.oracle import Oracle
from .._samples.problem import Problem
from .._systems.passivity import port_count


def make_samples(problem: Problem, goal: Goal) -> Samples:
    """Take the first samples, at the points that will judge every candidate."""
    if goal.stable:
        check_request(goal, problem.axes)
    _check_axes(problem, goal)
    if problem.is_function:
        samples = _function_samples(problem, goal)
    else:
        read = row_samples if problem.has_rows else grid_samples
        samples = read(problem.source, problem.axes, goal)
        if goal.max_samples is not None and goal.max_samples < samples.count:
            raise ValueError(
                f"`max_samples` is {goal.max_samples:,}, but `values` holds {samples.count:,} "
                "samples, and all are used. It limits the calls to a function; pass fewer values."
            )
    _check_samples(samples, goal)
    return samples


def _function_samples(problem: Problem, goal: Goal) -> Samples:
    source = problem.source
    if not isinstance(source, BlackBox):
        dtypes = [cast(axis[:0], goal.precision).dtype for axis in problem.axes]
        source = CompiledFunction(source, dtypes, problem.has_x64)
    budget = grid_budget(goal) if problem.has_bounds else goal.max_samples
    if budget == 0:
        return first_batch(source, Box(problem.bounds, goal.conjugate, goal.precision), goal)
    oracle = Oracle(source, budget)
    if not problem.has_bounds:
        axes = [make_axis(x, goal.conjugate and at == 0) for at, x in enumerate(problem.axes)]
        return FunctionSamples(oracle, axes, goal.seed)
    box, stations = Box(problem.bounds, goal.conjugate, goal.precision), []
    # The first grid leaves the budget room for sixteen fibres of each variable.
    cells = next((c for c in (16, 8, 4) if 16 * (c + 1) * len(goal.names) <= oracle.budget), 2)
    for at in range(len(goal.names)):
        stations.append(np.linspace(0, 1, max(cells, padded_size(goal.least_points(at) - 1)) + 1))
    axes = [box.axis(at, each) for at, each in enumerate(stations)]
    return FunctionSamples(oracle, axes, goal.seed, box, stations)


def _check_axes(problem: Problem, goal: Goal) -> None:
    for at, (name, axis) in enumerate(zip(goal.names, problem.axes, strict=True)):
        is_complex = bool(np.any(np.imag(axis)))
        if goal.conjugate and is_complex != (at == 0):
            raise ValueError(
                "`conjugate=True` needs a complex first variable, such as `1j * omega`, and real "
                f"others, but {name} is {'complex' if is_complex else 'real'}."
            )
        width = np.abs(axis * 1.0 - axis[0]).max()
        resolution = np.finfo(goal.precision).eps * np.abs(axis).max()
        if 0 < width < 100 * resolution:
            raise ValueError(
                f"Variable {name} spans {width:.3g} near {np.abs(axis).max():.3g}, which "
                f"{goal.precision} cannot resolve. {_more_precision()}, or shift the variable."
            )


def _check_samples(samples: Samples, goal: Goal) -> None:
    for at, (name, length) in enumerate(zip(goal.names, samples.shape, strict=True)):
        least = goal.most_nodes(at) if samples.scattered else goal.least_points(at)
        if goal.degrees and length < least:
            raise ValueError(
                f"Too few points: variable {name} has {length}, but degree "
                f"{goal.degrees[at]} in `degrees` needs at least {least}."
            )
    if goal.passive:
        port_count(samples.output_shape, "`values`")
    limits = np.finfo(goal.precision)
    for scale in samples.scale * samples.peak:
        if goal.precision == np.float32 and not limits.tiny * 1e6 < scale < limits.max / 1e3:
            raise ValueError(
                f"The values are of size {scale:.0e}, beyond what a float32 model can hold. "
                f"{_more_precision()}, or rescale them."
            )


def _more_precision() -> str:
    return (
        'Use float64, with `jax.config.update("jax_enable_x64", True)`'
        if has_float64()
        else "Fit on a CPU or GPU, in float64"
    )

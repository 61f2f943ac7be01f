"""State-space models in the first variable."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import ArrayLike

from .._kernels.arrays import put, spread
from .._kernels.local import local_jit
from .._kernels.placement import doubled
from .._models.base import Model
from .._models.export import register_tuple
from . import fidelity
from .fidelity import Standard, between_nodes, mismatch, standard_of, warn_of_loss
from .forms import StateSpace, is_improper, one_input, response, with_inputs
from .line import Line, restrict
from .minimal import minimal_system
from .realization import ports
from .roots import without_idle_degrees
from .tracing import nan_if

# A traced result cannot warn, only turn to NaN, so it is held to fewer digits.
_TRACED_DIGITS = 0.5

register_tuple(StateSpace)


def state_space(
    model: Model,
    /,
    *parameters: ArrayLike,
    standard: bool = False,
    minimal: bool = False,
    **named: ArrayLike,
) -> StateSpace:
    """The system whose transfer function is the model in its first variable.

    The matrices are real for a real model, and for one fitted with `conjugate=True`. Unless
    `minimal`, they are differentiable in the parameters, and the states repeat for each input.
    A `FitWarning` says if they do not match the model; under `jit` they are then NaN.

    Args:
        model: a model with scalar, vector (one input) or `(outputs, inputs)` values.
        parameters: one scalar for each other variable, by position or by name.
        standard: give `E = I` and `degree` states per input, as SciPy, python-control and Diffrax
            take; the model must be proper. By default the descriptor form, which has one more
            state and a singular `E`, and exists for every model.
        minimal: give a balanced standard form with the fewest states that keep the model's own
            accuracy, and its stability and passivity. It cannot be traced.

    Example:
        >>> import numpy as np
        >>> import jloewner as jl
        >>> s, k = 1j * np.linspace(0.1, 3, 20), np.linspace(1, 2, 5)
        >>> model, _ = jl.fit(1 / (s[:, None] + k), [s, k], conjugate=True)
        >>> system = jl.state_space(model, 1.5, standard=True)
        >>> round(float(system.A[0, 0]), 4)
        -1.5
    """
    _check_flags(standard=standard, minimal=minimal)
    line, dtype = restrict(model, 0, parameters, named)
    if line.weights.ndim != 1:
        raise ValueError("`parameters` must be scalars; use `jax.vmap` for several systems.")
    is_real = _is_real(model, [*parameters, *named.values()])
    target = standard_of(model, 0, dtype)
    shape = ports(model.output_shape)
    if line.is_traced:
        if minimal:
            raise TypeError("`minimal=True` chooses the number of states, so it cannot be traced.")
        return _traced(line, shape, is_real, bool(standard), target)
    if not all(np.isfinite(array).all() for array in line):
        raise ValueError("`model` is NaN or infinite at these `parameters`.")
    line = without_idle_degrees(line) if minimal else line.without_unused()
    is_standard = standard or minimal
    if is_standard:
        _require_proper(line, np.finfo(float if minimal else dtype).eps, model.names[0])
    system, dropped = one_input(line, is_real, is_standard)
    if dropped > target.epsilon**0.5:
        raise ValueError(
            "`model` is marked conjugate, but its weights or values have lost that symmetry, as by "
            "fine-tuning on positive frequencies alone. Fit it again with `conjugate=True`."
        )
    with np.errstate(all="ignore"):
        if minimal:
            system = minimal_system(system, line, shape, target)
        system = _checked(system, line, target, dtype, may_turn=is_standard)
    if not minimal:
        system = with_inputs(system, shape)
    return StateSpace._make(jnp.asarray(matrix) for matrix in system)


def _check_flags(**flags: object) -> None:
    for name, given in flags.items():
        if not isinstance(given, bool | np.bool_ | int):
            raise TypeError(f"`{name}` must be True or False, got {given!r}.")


def _is_real(model: Model, parameters: list[ArrayLike]) -> bool:
    return model.conjugate and not any(map(np.iscomplexobj, parameters))


def _require_proper(line: Line, epsilon: float, name: str) -> None:
    if is_improper(line, epsilon, on_host=True):
        raise ValueError(
            "`standard=True` needs a proper model, but this one has a pole at or near infinity: it "
            f"grows with {name}, or its degree is higher than it uses. Fit it with "
            "`stable=True`, or use the descriptor form."
        )


def _checked(
    system: StateSpace, line: Line, target: Standard, dtype: np.dtype, may_turn: bool
) -> StateSpace:
    """The system in the model's precision, in another basis if rounding would spoil this one."""
    probes = target.probes(line.nodes).astype(complex)
    expected = line(probes)
    # Each probe costs a dense solve. The others only give the peak, which the accuracy refers to.
    chosen = spread(len(probes), fidelity.BAND_PROBES)
    precision = np.finfo(dtype).dtype
    if not np.iscomplexobj(system.A):
        dtype = precision

    def rounded(system: StateSpace) -> tuple[float, StateSpace]:
        system = StateSpace._make(matrix.astype(dtype) for matrix in system)
        in_double = StateSpace._make(doubled(matrix) for matrix in system)
        try:
            actual = response(in_double, probes[chosen])
        except np.linalg.LinAlgError:
            return np.inf, system
        return float(mismatch(put(expected.copy(), chosen, actual), expected)), system

    loss, result = rounded(system)
    if may_turn and len(system.A) and loss > fidelity.MANY_ROUNDINGS * target.epsilon:
        turned_loss, turned = rounded(_schur_form(system))
        if turned_loss < loss / 2:
            loss = turned_loss
            result = turned
    if loss > target.limit(line, probes):
        if precision != np.float64:
            advice = "Use float64, with x64 on."
        elif may_turn:
            advice = "Use the descriptor form, or fit with `stable=True`."
        else:
            advice = ""
        warn_of_loss("The state-space form", loss, advice)
    return result


def _schur_form(system: StateSpace) -> StateSpace:
    """It has the poles on its diagonal, where rounding barely moves them."""
    triangle, basis = scipy.linalg.schur(system.A)[:2]
    return system._replace(A=triangle, B=basis.conj().T @ system.B, C=system.C @ basis)


@functools.partial(local_jit, static_argnums=(1, 2, 3, 4))
def _traced(
    line: Line, shape: tuple, is_real: bool, standard: bool, target: Standard
) -> StateSpace:
    # The shapes are fixed, so an unused node stays, as a stable state that no output sees.
    beyond = -abs(line.nodes).max() * (2 + jnp.cumsum(~line.is_used).astype(line.nodes.real.dtype))
    dtype = line.weights.dtype
    nodes = jnp.where(line.is_used, line.nodes.astype(dtype), beyond.astype(dtype))
    line = line._replace(nodes=nodes)
    system, dropped = one_input(line, is_real, standard)
    is_wrong = dropped > target.epsilon**0.5
    if standard and len(system.A):
        fixed, line = jax.lax.stop_gradient((system, line))
        probes = between_nodes(line.nodes)
        expected = line(probes)
        chosen = spread(len(probes), fidelity.POINT_PROBES)
        with jax.default_matmul_precision("highest"):
            actual = put(expected, chosen, response(fixed, probes[chosen]))
            loss = mismatch(actual, expected)
        is_wrong |= loss > target.limit(line, probes, _TRACED_DIGITS)
        is_wrong |= is_improper(line, target.epsilon)
    return nan_if(is_wrong, with_inputs(system, shape))

"""State-space models in the first variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Inexact

from .._kernels.arrays import matmul
from .._models.base import Model, require_model
from .guard import refuse_if
from .realization import ports


class StateSpace(NamedTuple):
    """`E x' = A x + B u`, `y = C x + D u`; the transfer function is `C (s E - A)^-1 B + D`."""

    E: Inexact[Array, "states states"]
    A: Inexact[Array, "states states"]
    B: Inexact[Array, "states inputs"]
    C: Inexact[Array, "outputs states"]
    D: Inexact[Array, "outputs inputs"]


class _Barycentric(NamedTuple):
    """`(s - nodes) z = ones v`, `weights z = u`, `y = numerators z`, in any basis for `z`."""

    nodes: Inexact[Array, "k k"]
    ones: Inexact[Array, "k 1"]
    weights: Inexact[Array, "1 k"]
    numerators: Inexact[Array, "entries k"]


def state_space(
    model: Model, /, *parameters: ArrayLike, standard: bool = False, **named: ArrayLike
) -> StateSpace:
    """The system whose transfer function is the model in its first variable.

    The matrices are real for a real model, and for one fitted with `conjugate=True`. They are
    differentiable in the parameters. The states are repeated for each input.

    Args:
        model: a model with scalar, vector (one input) or `(outputs, inputs)` values.
        parameters: one scalar for each other variable, by position or by name.
        standard: give `E = I` and `degree` states an input, as SciPy, python-control and Diffrax
            take; the model must be proper. By default the descriptor form, which has one more
            state and a singular `E`, and exists for every model.

    Example:
        >>> import numpy as np
        >>> import jloewner as jl
        >>> s, k = 1j * np.linspace(0.1, 3, 20), np.linspace(1, 2, 5)
        >>> model, _ = jl.fit(1 / (s[:, None] + k), [s, k], conjugate=True)
        >>> system = jl.state_space(model, 1.5, standard=True)
        >>> round(float(system.A[0, 0]), 4)
        -1.5
    """
    require_model(model)
    weights, numerators = model._along(0, *parameters, **named)
    if weights.ndim != 1:
        raise ValueError("`parameters` must be scalars; use `jax.vmap` for several systems.")
    is_real = model.conjugate and not any(map(np.iscomplexobj, (*parameters, *named.values())))
    nodes = jax.lax.stop_gradient(model.nodes[0])
    system, is_complex, is_improper = _build(
        nodes, weights, numerators, ports(model.output_shape), is_real, standard
    )
    system = refuse_if(
        is_complex,
        system,
        "`model` is marked conjugate, but its weights or values have lost that symmetry, as by "
        "fine-tuning on positive frequencies alone. Fit it again with `conjugate=True`.",
    )
    return refuse_if(
        is_improper,
        system,
        "`standard=True` needs a proper model, but this one has a pole at or near infinity: it "
        f"grows with {model.names[0]}, or its degree is higher than it uses. Use the descriptor "
        "form, or fit with a `tol` or lower `degrees`.",
    )


@jax.jit(static_argnums=(3, 4, 5))
def _build(
    nodes: Array,
    weights: Array,
    numerators: Array,
    shape: tuple[int, int],
    is_real: bool,
    standard: bool,
) -> tuple[StateSpace, Bool[Array, ""], Bool[Array, ""]]:
    count, dtype = len(nodes), weights.dtype
    size = jnp.abs(weights).max().astype(dtype)
    weights, numerators = weights[None] / size, numerators.reshape(count, -1).T / size
    form = _Barycentric(
        jnp.diag(nodes.astype(dtype)), jnp.ones((count, 1), dtype), weights, numerators
    )
    is_complex = is_improper = jnp.array(False)
    if is_real:
        form = _in_real_basis(form, nodes)
        limit = jnp.finfo(dtype).eps ** 0.5
        is_complex = jnp.any(jnp.stack([abs(m.imag).max() > limit * abs(m).max() for m in form]))
        form = _Barycentric(*(matrix.real for matrix in form))
    if standard:
        # The standard form divides by this sum, and so loses as many digits as cancel in it.
        is_improper = abs(weights.sum()) <= jnp.finfo(dtype).eps ** 0.6 * abs(weights).sum()
    e, a, b, c, d = _standard(form) if standard else _descriptor(form)
    outputs, inputs = shape
    copies = jnp.eye(inputs, dtype=a.dtype)
    e, a, b = (jnp.kron(copies, matrix) for matrix in (e, a, b))
    system = StateSpace(e, a, b, c.reshape(outputs, len(a)), d.reshape(outputs, inputs))
    return system, is_complex, is_improper


def _in_real_basis(form: _Barycentric, nodes: Array) -> _Barycentric:
    """Replace each conjugate pair of states by their sum and difference."""
    dtype = form.weights.dtype
    partner = jnp.abs(nodes[:, None] - nodes.conj()[None, :]).argmin(axis=1)
    own = jnp.eye(len(nodes), dtype=dtype)
    height, mirror = nodes.imag[:, None], own[partner]
    paired = jnp.where(height > 0, own + mirror, 1j * (own - mirror)) / 2**0.5
    unitary = jnp.where(height == 0, own, paired)
    back = unitary.conj().T
    return _Barycentric(
        matmul(matmul(unitary, form.nodes), back),
        matmul(unitary, form.ones),
        matmul(form.weights, back),
        matmul(form.numerators, back),
    )


def _complement(vector: Inexact[Array, "k 1"]) -> Inexact[Array, "k k-1"]:
    """An orthonormal basis of what is orthogonal to `vector`, by a Householder reflection."""
    pivot = jax.lax.stop_gradient(vector[0, 0])
    phase = jnp.where(pivot == 0, 1, jnp.sign(pivot))
    normal = vector.at[0, 0].add(phase * jnp.sqrt(jnp.sum(vector * vector.conj())))
    reflection = 2 * normal * normal.conj().T / jnp.sum(normal * normal.conj())
    basis = (jnp.eye(len(vector), dtype=vector.dtype) - reflection)[:, 1:]
    # Holding the phase fixed spoils the orthogonality of derivatives; this restores it.
    return basis - vector * matmul(vector.conj().T, basis) / jnp.sum(vector * vector.conj())


def _descriptor(form: _Barycentric) -> StateSpace:
    """Projecting `ones` out eliminates `v`; the weights are the last, algebraic, equation."""
    projection = _complement(form.ones).conj().T
    # The algebraic row is given the size of the others, for the sake of solvers downstream.
    size = jnp.abs(form.nodes).max().astype(projection.dtype)
    size = jnp.where(size == 0, 1, size)
    e = jnp.concatenate([projection, jnp.zeros_like(form.weights)])
    a = jnp.concatenate([matmul(projection, form.nodes), -size * form.weights])
    b = jnp.zeros_like(form.ones).at[-1].set(size)
    return StateSpace(e, a, b, form.numerators, jnp.zeros_like(form.numerators[:, :1]))


def _aligned(basis: Inexact[Array, "k n"], vector: Inexact[Array, "k 1"]) -> tuple[Array, Array]:
    """The basis turned so that `vector`, if it lies much in its span, has one coordinate in it.

    A nearly improper model has a very fast pole. This keeps that pole's large entries in one row
    of A, where their rounding does not swamp the slow poles.
    """
    coordinates = matmul(basis.conj().T, vector)
    if basis.shape[1] < 2:
        return basis, coordinates
    first = jnp.zeros_like(coordinates).at[0].set(1)
    turns = jnp.abs(coordinates).max() > 0.1
    leading = jnp.where(turns, coordinates, first)
    length = jnp.sqrt(jnp.sum(leading * leading.conj()))
    rotation = jnp.concatenate([leading / length, _complement(leading)], axis=1)
    turned = matmul(basis, rotation)
    return jnp.where(turns, turned, basis), jnp.where(turns, length * first, coordinates)


def _standard(form: _Barycentric) -> StateSpace:
    """Write `z = kernel x + ones u / (weights ones)`, with `weights kernel = 0`."""
    kernel = _complement(form.weights.conj().T)
    direct = form.ones / matmul(form.weights, form.ones)
    kernel, leak = _aligned(kernel, form.ones)
    leak = leak / matmul(form.weights, form.ones)
    dynamics = matmul(kernel.conj().T - leak * form.weights, form.nodes)
    return StateSpace(
        jnp.eye(len(dynamics), dtype=kernel.dtype),
        matmul(dynamics, kernel),
        matmul(dynamics, direct),
        matmul(form.numerators, kernel),
        matmul(form.numerators, direct),
    )

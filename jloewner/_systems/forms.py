"""The matrices of a line, in JAX or NumPy. Each entry of the model is an output of one input."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._kernels.arrays import AnyArray, matmul, namespace
from .._kernels.basis import pairing
from .line import Line


class StateSpace(NamedTuple):
    """`E x' = A x + B u`, `y = C x + D u`; the transfer function is `C (s E - A)^-1 B + D`."""

    E: Inexact[AnyArray, "states states"]
    A: Inexact[AnyArray, "states states"]
    B: Inexact[AnyArray, "states inputs"]
    C: Inexact[AnyArray, "outputs states"]
    D: Inexact[AnyArray, "outputs inputs"]


class _Barycentric(NamedTuple):
    """`(s - nodes) z = ones v`, `weights z = u`, `y = numerators z`, in any basis for `z`."""

    nodes: Inexact[AnyArray, "k k"]
    ones: Inexact[AnyArray, "k 1"]
    weights: Inexact[AnyArray, "1 k"]
    numerators: Inexact[AnyArray, "entries k"]


def one_input(line: Line, is_real: bool, standard: bool) -> tuple[StateSpace, Float[AnyArray, ""]]:
    """The descriptor or standard form, and the relative size of any imaginary part dropped."""
    xp, dtype = namespace(*line), line.weights.dtype
    size = abs(line.weights).max().astype(dtype)
    form = _Barycentric(
        xp.diag(line.nodes.astype(dtype)),
        xp.ones((len(line.nodes), 1), dtype),
        line.weights[None] / size,
        line.numerators.T / size,
    )
    dropped = xp.zeros((), size.real.dtype)
    if is_real and dtype.kind == "c":
        form = _in_real_basis(form, line.nodes)
        sizes = xp.stack([abs(matrix).max() for matrix in form])
        parts = xp.stack([abs(matrix.imag).max() for matrix in form])
        dropped = (parts / xp.where(sizes > 0, sizes, 1)).max()
        form = _Barycentric(*(matrix.real for matrix in form))
    return _standard(form) if standard else _descriptor(form), dropped


def is_improper(line: Line, epsilon: float, on_host: bool = False) -> Bool[AnyArray, ""]:
    """The standard form divides by this sum, and so loses as many digits as cancel in it.

    The host has double precision to lose them from, so there the sum need only exceed its rounding.
    """
    least = max(np.finfo(float).eps ** 0.6, 12 * epsilon) if on_host else epsilon**0.6
    return abs(line.weights.sum()) <= least * abs(line.weights).sum()


def with_inputs(system: StateSpace, shape: tuple[int, int]) -> StateSpace:
    """A system of `(outputs, inputs)` from that of their entries: the states repeat per input."""
    xp = namespace(*system)
    copies = xp.eye(shape[1], dtype=system.A.dtype)
    e, a, b = (xp.kron(copies, matrix) for matrix in system[:3])
    return StateSpace(e, a, b, system.C.reshape(shape[0], len(a)), system.D.reshape(shape))


def response(system: StateSpace, points: Inexact[AnyArray, " m"]) -> Inexact[AnyArray, "m entries"]:
    """The transfer function, by one solve per point."""
    xp = namespace(*system, points)
    e, a, b, c, d = (matrix.astype(points.dtype)[None] for matrix in system)
    sides = xp.broadcast_to(b, (len(points), *b.shape[1:]))
    states = xp.linalg.solve(points[:, None, None] * e - a, sides)
    return (matmul(c, states) + d).reshape(len(points), -1)


def _in_real_basis(form: _Barycentric, nodes: AnyArray) -> _Barycentric:
    """Replace each conjugate pair of states by their sum and difference."""
    unitary = pairing(nodes.astype(form.weights.dtype))
    back = unitary.conj().T
    return _Barycentric(
        matmul(matmul(unitary, form.nodes), back),
        matmul(unitary, form.ones),
        matmul(form.weights, back),
        matmul(form.numerators, back),
    )


def _complement(vector: Inexact[AnyArray, "k 1"]) -> Inexact[AnyArray, "k k-1"]:
    """An orthonormal basis of what is orthogonal to `vector`, by a Householder reflection."""
    xp = namespace(vector)
    pivot = vector[0, 0] if xp is np else jax.lax.stop_gradient(vector[0, 0])
    phase = xp.where(pivot == 0, 1, xp.sign(pivot))
    first = xp.eye(len(vector), 1, dtype=vector.dtype)
    normal = vector + first * phase * xp.sqrt(xp.sum(vector * vector.conj()))
    reflection = 2 * normal * normal.conj().T / xp.sum(normal * normal.conj())
    basis = (xp.eye(len(vector), dtype=vector.dtype) - reflection)[:, 1:]
    # Holding the phase fixed spoils the orthogonality of derivatives; this restores it.
    return basis - vector * matmul(vector.conj().T, basis) / xp.sum(vector * vector.conj())


def _descriptor(form: _Barycentric) -> StateSpace:
    """Projecting `ones` out eliminates `v`; the weights are the last, algebraic, equation."""
    xp = namespace(*form)
    projection = _complement(form.ones).conj().T
    # The algebraic row is given the size of the others, for the sake of solvers downstream.
    size = abs(form.nodes).max().astype(projection.dtype)
    size = xp.where(size == 0, 1, size)
    e = xp.concatenate([projection, xp.zeros_like(form.weights)])
    a = xp.concatenate([matmul(projection, form.nodes), -size * form.weights])
    b = size * xp.eye(len(a), 1, 1 - len(a), dtype=a.dtype)
    return StateSpace(e, a, b, form.numerators, xp.zeros_like(form.numerators[:, :1]))


def _aligned(
    basis: Inexact[AnyArray, "k n"], vector: Inexact[AnyArray, "k 1"]
) -> tuple[AnyArray, AnyArray]:
    """The basis turned so that `vector`, if it lies much in its span, has one coordinate in it.

    A nearly improper model has a very fast pole. This keeps that pole's large entries in one row
    of A, where their rounding does not swamp the slow poles.
    """
    coordinates = matmul(basis.conj().T, vector)
    if basis.shape[1] < 2:
        return basis, coordinates
    xp = namespace(basis)
    first = xp.eye(len(coordinates), 1, dtype=basis.dtype)
    turns = abs(coordinates).max() > 0.1
    leading = xp.where(turns, coordinates, first)
    length = xp.sqrt(xp.sum(leading * leading.conj()))
    rotation = xp.concatenate([leading / length, _complement(leading)], axis=1)
    turned = matmul(basis, rotation)
    return xp.where(turns, turned, basis), xp.where(turns, length * first, coordinates)


def _standard(form: _Barycentric) -> StateSpace:
    """Write `z = kernel x + ones u / (weights ones)`, with `weights kernel = 0`."""
    kernel = _complement(form.weights.conj().T)
    direct = form.ones / matmul(form.weights, form.ones)
    kernel, leak = _aligned(kernel, form.ones)
    leak = leak / matmul(form.weights, form.ones)
    dynamics = matmul(kernel.conj().T - leak * form.weights, form.nodes)
    return StateSpace(
        namespace(kernel).eye(len(dynamics), dtype=kernel.dtype),
        matmul(dynamics, kernel),
        matmul(dynamics, direct),
        matmul(form.numerators, kernel),
        matmul(form.numerators, direct),
    )

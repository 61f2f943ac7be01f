"""The matrices of a line, in JAX or NumPy. Each entry of the model is an output of one input."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._kernels.arrays import AnyArray, constant, matmul, namespace, or_one
from .._kernels.basis import pairing
from .fidelity import KEPT_DIGITS
from .line import Line

Matrix: TypeAlias = Inexact[AnyArray, "_rows _columns"]


class StateSpace(NamedTuple):
    """`E x' = A x + B u`, `y = C x + D u`; the transfer function is `C (s E - A)^-1 B + D`."""

    E: Inexact[AnyArray, "states states"]
    A: Inexact[AnyArray, "states states"]
    B: Inexact[AnyArray, "states inputs"]
    C: Inexact[AnyArray, "outputs states"]
    D: Inexact[AnyArray, "outputs inputs"]


def one_input(line: Line, is_real: bool, standard: bool) -> tuple[StateSpace, Float[AnyArray, ""]]:
    """The descriptor or standard form, and the relative size of any imaginary part dropped.

    Both start from `(s - nodes) z = ones v`, `weights z = u`, `y = numerators z`.
    """
    xp, nodes = namespace(*line), line.nodes.astype(line.weights.dtype)
    size, dropped = abs(line.weights).max().astype(nodes.dtype), xp.zeros((), nodes.real.dtype)
    rows = line.weights[None] / size, line.numerators.T / size
    form = [xp.diag(nodes), xp.ones_like(nodes)[:, None], *rows]
    if is_real and nodes.dtype.kind == "c":
        # Replace each conjugate pair of states by their sum and difference.
        unitary = pairing(nodes)
        form[:2] = (matmul(unitary, matrix) for matrix in form[:2])
        form = [x if at == 1 else matmul(x, unitary.conj().T) for at, x in enumerate(form)]
        dropped = xp.stack([abs(x.imag).max() / or_one(abs(x).max()) for x in form]).max()
        form = [matrix.real for matrix in form]
    return (_standard if standard else _descriptor)(*form), dropped


def is_improper(line: Line, epsilon: float, on_host: bool = False) -> Bool[AnyArray, ""]:
    """The standard form divides by this sum, and so loses as many digits as cancel in it.

    The host has double precision to lose them from, so there the sum need only exceed its rounding.
    """
    least = max((np.finfo(float).eps if on_host else epsilon) ** KEPT_DIGITS, 12 * epsilon)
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


def _complement(vector: Inexact[AnyArray, "k 1"]) -> Inexact[AnyArray, "k k-1"]:
    """An orthonormal basis of what is orthogonal to `vector`, by a Householder reflection."""
    xp = namespace(vector)
    identity, square = xp.eye(len(vector), dtype=vector.dtype), xp.sum(vector * vector.conj())
    normal = vector + identity[:, :1] * or_one(xp.sign(constant(vector)[0, 0])) * xp.sqrt(square)
    basis = (identity - 2 * normal * normal.conj().T / xp.sum(normal * normal.conj()))[:, 1:]
    # Holding the phase fixed spoils the orthogonality of derivatives; this restores it.
    return basis - vector * matmul(vector.conj().T, basis) / square


def _descriptor(nodes: Matrix, ones: Matrix, weights: Matrix, numerators: Matrix) -> StateSpace:
    """Projecting `ones` out eliminates `v`; the weights are the last, algebraic, equation."""
    xp, projection = namespace(nodes), _complement(ones).conj().T
    # The algebraic row is given the size of the others, for the sake of solvers downstream.
    size = or_one(abs(nodes).max()).astype(nodes.dtype)
    e = xp.concatenate([projection, xp.zeros_like(weights)])
    a = xp.concatenate([matmul(projection, nodes), -size * weights])
    b = size * xp.eye(len(a), 1, 1 - len(a), dtype=a.dtype)
    return StateSpace(e, a, b, numerators, xp.zeros_like(numerators[:, :1]))


def _standard(nodes: Matrix, ones: Matrix, weights: Matrix, numerators: Matrix) -> StateSpace:
    """Write `z = kernel x + ones u / (weights ones)`, with `weights kernel = 0`."""
    xp, kernel = namespace(nodes), _complement(weights.conj().T)
    leak, identity = matmul(kernel.conj().T, ones), xp.eye(len(nodes) - 1, dtype=nodes.dtype)
    if len(identity) > 1:
        # A nearly improper model has a very fast pole. Where `ones` lies much in the kernel, give
        # it one coordinate: that pole's large entries then fill one row of A, where their rounding
        # does not swamp the slow poles.
        turns = abs(leak).max() > 0.1
        leading = xp.where(turns, leak, identity[:, :1])
        length = xp.sqrt(xp.sum(leading * leading.conj()))
        turned = matmul(kernel, xp.concatenate([leading / length, _complement(leading)], axis=1))
        kernel = xp.where(turns, turned, kernel)
        leak = xp.where(turns, length * identity[:, :1], leak)
    direct, leak = (column / matmul(weights, ones) for column in (ones, leak))
    dynamics = matmul(kernel.conj().T - leak * weights, nodes)
    products = (matmul(x, y) for x in (dynamics, numerators) for y in (kernel, direct))
    return StateSpace(identity, *products)

"""The matrices of a line, in JAX or NumPy. Each entry of the model is an output of one input."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._kernels.arrays import AnyArray, constant, matmul, namespace, or_one
from .._kernels.basis import pairing
from .fidelity import KEPT_DIGITS
from .line import Line

Matrix: TypeAlias = Inexact[AnyArray, "_rows _columns"]

# A sum of weights within this many rounding units of zero may be nothing but rounding.
_SUM_ROUNDINGS = 12


class StateSpace(NamedTuple):
    """`E x' = A x + B u`, `y = C x + D u`; the transfer function is `C (s E - A)^-1 B + D`."""

    E: Inexact[AnyArray, "states states"]
    A: Inexact[AnyArray, "states states"]
    B: Inexact[AnyArray, "states inputs"]
    C: Inexact[AnyArray, "outputs states"]
    D: Inexact[AnyArray, "outputs inputs"]


class _NodeForm(NamedTuple):
    """`(s - nodes) z = ones v`, `weights z = u`, `y = numerators z`."""

    nodes: Inexact[AnyArray, "k k"]
    ones: Inexact[AnyArray, "k 1"]
    weights: Inexact[AnyArray, "1 k"]
    numerators: Inexact[AnyArray, "entries k"]


def one_input(line: Line, is_real: bool, standard: bool) -> tuple[StateSpace, Float[AnyArray, ""]]:
    """The descriptor or standard form, and the relative size of any imaginary part dropped."""
    xp = namespace(*line)
    nodes = line.nodes.astype(line.weights.dtype)
    size = abs(line.weights).max().astype(nodes.dtype)
    dropped = xp.zeros((), nodes.real.dtype)
    form = _NodeForm(
        weights=line.weights[None] / size,
        numerators=line.numerators.T / size,
        nodes=xp.diag(nodes),
        ones=xp.ones_like(nodes)[:, None],
    )
    if is_real and nodes.dtype.kind == "c":
        form, dropped = _real_form(form, pairing(nodes))
    system = _standard(form) if standard else _descriptor(form)
    return system, dropped


def _real_form(form: _NodeForm, unitary: Matrix) -> tuple[_NodeForm, Float[AnyArray, ""]]:
    """With each conjugate pair of states replaced by their sum and difference.

    Also the relative size of the imaginary part that is left, and dropped.
    """
    xp = namespace(*form)
    paired = _NodeForm(
        nodes=matmul(matmul(unitary, form.nodes), unitary.conj().T),
        ones=matmul(unitary, form.ones),
        weights=matmul(form.weights, unitary.conj().T),
        numerators=matmul(form.numerators, unitary.conj().T),
    )
    dropped = xp.stack([abs(x.imag).max() / or_one(abs(x).max()) for x in paired]).max()
    return _NodeForm._make(matrix.real for matrix in paired), dropped


def is_improper(line: Line, epsilon: float, on_host: bool = False) -> Bool[AnyArray, ""]:
    """The standard form divides by this sum, and so loses as many digits as cancel in it.

    The host has double precision to lose them from, so there the sum need only exceed its rounding.
    """
    working_epsilon = np.finfo(float).eps if on_host else epsilon
    least = max(working_epsilon**KEPT_DIGITS, _SUM_ROUNDINGS * epsilon)
    return abs(line.weights.sum()) <= least * abs(line.weights).sum()


def with_inputs(system: StateSpace, shape: tuple[int, int]) -> StateSpace:
    """A system of `(outputs, inputs)` from that of their entries: the states repeat per input."""
    xp = namespace(*system)
    outputs, inputs = shape
    copies = xp.eye(inputs, dtype=system.A.dtype)
    return StateSpace(
        E=xp.kron(copies, system.E),
        A=xp.kron(copies, system.A),
        B=xp.kron(copies, system.B),
        C=system.C.reshape(outputs, inputs * len(system.A)),
        D=system.D.reshape(shape),
    )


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
    identity = xp.eye(len(vector), dtype=vector.dtype)
    square = xp.sum(vector * vector.conj())
    phase = or_one(xp.sign(constant(vector)[0, 0]))
    normal = vector + identity[:, :1] * phase * xp.sqrt(square)
    basis = (identity - 2 * normal * normal.conj().T / xp.sum(normal * normal.conj()))[:, 1:]
    # Holding the phase fixed spoils the orthogonality of derivatives; this restores it.
    return basis - vector * matmul(vector.conj().T, basis) / square


def _descriptor(form: _NodeForm) -> StateSpace:
    """Projecting `ones` out eliminates `v`; the weights are the last, algebraic, equation."""
    xp = namespace(form.nodes)
    projection = _complement(form.ones).conj().T
    # The algebraic row is given the size of the others, for the sake of solvers downstream.
    size = or_one(abs(form.nodes).max()).astype(form.nodes.dtype)
    e = xp.concatenate([projection, xp.zeros_like(form.weights)])
    a = xp.concatenate([matmul(projection, form.nodes), -size * form.weights])
    b = size * xp.eye(len(a), 1, 1 - len(a), dtype=a.dtype)
    return StateSpace(E=e, A=a, B=b, C=form.numerators, D=xp.zeros_like(form.numerators[:, :1]))


def _standard(form: _NodeForm) -> StateSpace:
    """Write `z = kernel x + ones u / (weights ones)`, with `weights kernel = 0`."""
    nodes, ones, weights, numerators = form
    kernel = _complement(weights.conj().T)
    leak = matmul(kernel.conj().T, ones)
    identity = namespace(nodes).eye(len(nodes) - 1, dtype=nodes.dtype)
    if len(identity) > 1:
        kernel, leak = _with_leak_first(kernel, leak, first=identity[:, :1])
    total = matmul(weights, ones)
    direct = ones / total
    leak = leak / total
    dynamics = matmul(kernel.conj().T - leak * weights, nodes)
    return StateSpace(
        E=identity,
        A=matmul(dynamics, kernel),
        B=matmul(dynamics, direct),
        C=matmul(numerators, kernel),
        D=matmul(numerators, direct),
    )


def _with_leak_first(kernel: Matrix, leak: Matrix, first: Matrix) -> tuple[Matrix, Matrix]:
    """Where `ones` lies much in the kernel, turn the basis so that this part is the `first` vector.

    A nearly improper model has a very fast pole. That pole's large entries then fill one row of A,
    where their rounding does not swamp the slow poles.
    """
    xp = namespace(kernel, leak, first)
    turns = abs(leak).max() > 0.1
    leading = xp.where(turns, leak, first)
    length = xp.sqrt(xp.sum(leading * leading.conj()))
    turned = matmul(kernel, xp.concatenate([leading / length, _complement(leading)], axis=1))
    return xp.where(turns, turned, kernel), xp.where(turns, length * first, leak)

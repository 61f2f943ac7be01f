"""Nodes for a rational least-squares fit. They do not change its function, only its rounding."""

import numpy as np
import scipy.linalg
from jaxtyping import Float, Inexact

from ..._kernels.basis import barycentric_basis
from .ranges import Columns, Range


def cauchy_terms(nodes: Columns, columns: Columns) -> Inexact[np.ndarray, "weights m"]:
    """The barycentric terms, turned so that a sum of them has its polynomial's sign or phase."""
    terms = np.ones((1, len(columns[0])))
    for axis, column in zip(nodes, columns, strict=True):
        basis = barycentric_basis(column, axis) * np.sign(_gaps(axis, column)).prod(axis=0)
        terms = (terms[:, None] * basis).reshape(-1, len(column))
    return terms


def log_divisor(nodes: Columns, columns: Columns) -> Float[np.ndarray, " m"]:
    """The logarithm of the positive factor between a sum of `cauchy_terms` and its polynomial."""
    pairs = zip(nodes, columns, strict=True)
    return np.sum([np.log(np.abs(_gaps(*pair))).sum(axis=0) for pair in pairs], axis=0)


def _gaps(nodes: np.ndarray, column: np.ndarray) -> np.ndarray:
    gaps = column - nodes[:, None]
    gaps[np.abs(gaps).argmin(axis=0), np.arange(len(column))] = 1
    return gaps


def resized(
    nodes: np.ndarray, count: int, column: np.ndarray, span: Range, errors: Float[np.ndarray, " m"]
) -> Inexact[np.ndarray, " count"]:
    """`count` nodes. New ones go where the error is large, as in AAA, but not hard by another."""
    order, errors = np.sort(span.positions(column)), errors / (errors.max() or 1) + 1e-3

    def ranks(points: np.ndarray) -> np.ndarray:
        return np.searchsorted(order, span.positions(points))

    places = ranks(column)
    while len(nodes) < count:
        apart = np.abs(places - ranks(nodes)[:, None]).min(axis=0) + 0.1
        nodes = np.append(nodes, column[(errors * apart * ~np.isin(column, nodes)).argmax()])
    while len(nodes) > count:
        nodes = nodes[np.argsort(ranks(nodes))]
        nodes = np.delete(nodes, np.diff(ranks(nodes)).argmin())
    return nodes


def relocated(nodes: Columns, columns: Columns, below: np.ndarray, conjugate: bool) -> Columns:
    """As many nodes, at the rows that best determine a fit whose denominator there is `below`."""
    moved = []
    for axis, column in zip(nodes, columns, strict=True):
        is_paired = conjugate and not moved
        rows = np.flatnonzero(np.imag(column)) if is_paired else np.arange(len(column))
        weighted = barycentric_basis(column[rows], axis) / np.abs(below[rows])
        orthonormal = np.linalg.qr(weighted.T)[0]
        *_, pivots = scipy.linalg.qr(orthonormal.T, mode="r", pivoting=True, check_finite=False)
        chosen = column[rows[np.asarray(pivots)[: len(axis)]]]
        chosen = paired(chosen) if is_paired else chosen
        moved.append(chosen if len(np.unique(chosen)) == len(axis) else axis)
    return tuple(moved)


def paired(nodes: np.ndarray) -> np.ndarray:
    """A conjugate pair for each two neighbours. An odd node goes where stable poles are not."""
    upper = np.real(nodes) + 1j * np.abs(np.imag(nodes))
    upper = upper[np.lexsort((np.real(upper), np.imag(upper)))]
    if len(nodes) % 2 == 0:
        return np.concatenate([upper[1::2], upper[1::2].conj()])

    def mismatch(odd: int) -> float:
        first, second = np.delete(upper, odd).reshape(-1, 2).T
        return float(np.abs((first - second) / (first + second)).sum())

    odd = min(range(0, len(nodes), 2), key=mismatch)
    return np.append(paired(np.delete(upper, odd)), np.abs(upper[odd]))

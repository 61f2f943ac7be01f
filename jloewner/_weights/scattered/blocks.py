"""A sparse expansion of many rows: its terms are chosen on one block, and fitted to all."""

from collections.abc import Sequence

import numpy as np

from ..._kernels.arrays import AnyArray, matmul, namespace
from ..._kernels.placement import padded_to
from .bases import Basis
from .design import (
    Design,
    Validation,
    left_out,
    rounding,
    solved,
    squares,
    whitener,
)
from .greedy import grow, term_values
from .products import Fit, single_degrees

# From here on, enough rows are left to choose terms on when the checked ones are set aside.
LEAST_ROWS = 2560
# One compiled shape serves every block, with four rows for each of the most terms.
_BLOCK_ROWS = 4096
_MOST_TERMS = 1024
_PRUNINGS = 4


def fit_in_blocks(design: Design, bases: Sequence[Basis]) -> Fit:
    chooser = design.part(slice(design.checked, design.checked + _BLOCK_ROWS))
    sizes = np.array([basis.resolved for basis in bases])
    most = int(min(_MOST_TERMS, chooser.count / 3, np.prod(sizes, dtype=float)))
    # A term too weak to show in one block may show in all, so the choice runs to its end.
    *_, last = grow(chooser, chooser.tables(bases), chooser.targets, sizes, most)
    size = design.padded(len(last.degrees))
    degrees, start = padded_to(last.degrees, size), padded_to(last.coefficients, size)
    gram, pulls, misfit = _normal_equations(design, bases, degrees, start)
    used = padded_to(np.ones(len(last.degrees)), size)
    for _ in range(_PRUNINGS):
        coefficients, worth, gain = design.run(_solve, gram, pulls, start, used)
        # By Mallows' rule a term must be worth twice the noise's variance. Of terms that stand in
        # for each other all look idle, so half go at a time.
        idle = np.flatnonzero((used > 0) & (worth < 2 * (misfit - gain) / design.count))
        idle = idle[idle > 0]
        used[idle[np.argsort(worth[idle])[: (len(idle) + 1) // 2]]] = 0
    coefficients = design.run(_solve, gram, pulls, start, used)[0]
    checked = design.part(slice(design.checked))
    arrays = checked.tables(bases), checked.targets, design.probe_tables(bases)
    residuals, doubt = design.run(_validate, *arrays, degrees, coefficients, gram, used)
    terms = single_degrees(degrees[used > 0], coefficients[used > 0], arrays[0].shape[1])
    return Fit(terms, Validation(residuals, doubt * (design.count / design.checked) ** 0.5))


def _normal_equations(
    design: Design, bases: Sequence[Basis], degrees: np.ndarray, start: np.ndarray
) -> list[np.ndarray]:
    """For a correction to `start`, so that only the correction loses digits."""
    totals = [np.zeros(())] * 3
    for first in range(0, design.count, _BLOCK_ROWS):
        block = design.part(slice(first, first + _BLOCK_ROWS))
        tables = np.pad(block.tables(bases), [(0, 0), (0, 0), (0, _BLOCK_ROWS - block.count)])
        parts = design.run(_block, tables, padded_to(block.targets, _BLOCK_ROWS), degrees, start)
        totals = [total + part for total, part in zip(totals, parts, strict=True)]
    return totals


def _block(
    tables: AnyArray, targets: AnyArray, degrees: AnyArray, start: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    terms = term_values(tables, degrees)
    residuals = targets - matmul(terms.T, start)
    return matmul(terms.conj(), terms.T), matmul(terms.conj(), residuals), squares(residuals).sum()


def _whitener_of(gram: AnyArray, used: AnyArray) -> AnyArray:
    ridge = len(gram) * rounding(gram) * namespace(gram).diag(gram).real + 1 - used.real
    return whitener(gram * used[:, None] * used[None], ridge) * used[None]


def _solve(
    gram: AnyArray, pulls: AnyArray, start: AnyArray, used: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The used terms' coefficients, what each takes off the misfit, and what the step does."""
    white, dropped = _whitener_of(gram, used), start * (1 - used)[:, None]
    step = solved(white, pulls + matmul(gram, dropped)) - dropped
    worth = squares(start + step).sum(axis=1) / (squares(white).sum(axis=0) + 1 - used.real)
    return start + step, worth, (step.conj() * (2 * pulls - matmul(gram, step))).real.sum()


def _validate(
    tables: AnyArray,
    targets: AnyArray,
    probes: AnyArray,
    degrees: AnyArray,
    coefficients: AnyArray,
    gram: AnyArray,
    used: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    white, terms = _whitener_of(gram, used).conj(), term_values(tables, degrees)
    at_probes = matmul(white, term_values(probes, degrees))
    return left_out(matmul(white, terms), at_probes, targets - matmul(terms.T, coefficients))

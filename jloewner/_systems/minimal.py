"""A minimal realization, by balanced truncation (Moore), cut where the model's accuracy ends."""

import bisect
import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from .._kernels.arrays import or_one
from .._kernels.linalg import triangular_factor
from .fidelity import MOST_DIGITS, Standard, mismatch
from .forms import StateSpace, with_inputs
from .gain import MOST_STATES, crossing_frequencies, exact_peaks
from .line import Line
from .passivity import ROUNDINGS

# Poles damped less than this, against the fastest, count as on the imaginary axis.
_MARGINAL = 1e-11
# The Hankel singular values span more than double precision can tell apart.
_NEGLIGIBLE = 1e-15

_Part = tuple[StateSpace, np.ndarray]


def minimal_system(system: StateSpace, line: Line, shape: tuple, target: Standard) -> StateSpace:
    """From the standard form of `line` with one input, that of `(outputs, inputs)`."""
    poles = np.linalg.eigvals(system.A)
    probes = target.probes(line.nodes)
    if target.band:
        heights = np.imag(poles)
        heights = heights[(heights >= target.band[0]) & (heights <= target.band[1])]
        probes = np.append(probes, 1j * heights + np.abs(heights) * 1e-9j)
    expected = line(probes)
    # Factors per output and per input even out the entries, since each is judged by its own peak.
    peaks = np.nan_to_num(np.abs(expected).max(axis=0), posinf=0).reshape(shape)
    rows = or_one(peaks.max(axis=1, keepdims=True))
    columns = or_one((peaks / rows).max(axis=0, keepdims=True))
    scaled = system._replace(C=system.C / (rows * columns).reshape(-1, 1))
    parts = [_balanced(part, shape, shift, sign) for part, shift, sign in _split(scaled, probes)]
    ranking = np.sort(np.concatenate([[], *(singular for _, singular in parts)]))[::-1]

    @functools.cache
    def truncated(count: int) -> StateSpace:
        least = ranking[count - 1] if count else np.inf
        kept = [(part, np.count_nonzero(singular >= least)) for part, singular in parts]
        a = np.asarray(scipy.linalg.block_diag(system.A[:0, :0], *(p.A[:k, :k] for p, k in kept)))
        b = np.vstack([np.zeros((0, shape[1])), *(p.B[:k] for p, k in kept)]) * columns
        c = np.hstack([np.zeros((shape[0], 0)), *(p.C[:, :k] for p, k in kept)]) * rows
        return StateSpace(np.eye(len(a)), a, b, c, system.D.reshape(shape))

    def error(other: StateSpace) -> float:
        sizes = or_one(np.abs(expected)) if target.is_relative else 1
        return float(mismatch(_sweep(other, probes) / sizes, expected / sizes))

    limit, least = target.limit(line, probes, MOST_DIGITS), error(truncated(len(ranking)))
    # Balancing loses what lies more than double precision below the peak.
    if target.is_relative and least > 2 * max(limit, error(system)):
        return with_inputs(system, shape)
    limit = max(limit, 2 * least)
    is_stable, is_real = (np.real(poles) < 0).all(), np.isrealobj(system.A)
    is_checked = is_stable and shape[0] == shape[1] and shape[0] * len(poles) <= MOST_STATES
    gain = exact_peaks(line, shape[0], is_real).gains[0] if is_checked else np.inf
    level = 1 + target.epsilon**MOST_DIGITS

    @functools.cache
    def is_accurate(count: int) -> bool:
        return not error(truncated(count)) > limit

    def is_enough(count: int) -> bool:
        if not is_accurate(count):
            return False
        cut = truncated(count)
        # A cut between equal singular values can leave a pole on the axis.
        if is_stable and (np.real(np.linalg.eigvals(cut.A)) >= 0).any():
            return False
        if not count or not gain < 1 + ROUNDINGS * target.epsilon:
            return True
        values = _sweep(cut, 1j * np.append(crossing_frequencies(cut, level), 0))
        return bool(np.linalg.norm(values.reshape(-1, *shape), 2, axis=(1, 2)).max() <= level)

    fewest = bisect.bisect_left(range(len(ranking)), True, key=is_accurate)
    return truncated(_first_from(fewest, len(ranking), is_enough))


def _first_from(start: int, end: int, is_enough: Callable[[int], bool]) -> int:
    """The least count that is enough, sought upwards by steps that double.

    States that are only rounding are stable by chance, and would mislead a plain bisection.
    """
    low = high = start
    while high < end and not is_enough(high):
        low = high + 1
        high = min(end, 2 * high - start + 1)
    return bisect.bisect_left(range(end), True, low, high, key=is_enough)


def _split(system: StateSpace, probes: np.ndarray) -> list[tuple[StateSpace, float, int]]:
    """The stable, unstable and marginal parts, each stable once `A` is `sign * A - shift`."""
    _, a, b, c, d = system
    parts, width = [], _MARGINAL * np.abs(a).max(initial=0)
    for shift, sign in ((0.0, 1), (0.0, -1), (np.median(np.abs(probes)) or 1.0, 1)):

        def belongs(x: complex, _: float = 0, shift: float = shift, sign: int = sign) -> bool:
            return sign * x.real - shift < -width

        a, basis, count = scipy.linalg.schur(a, sort=belongs)  # pyright: ignore
        b, c, own, rest = basis.conj().T @ b, c @ basis, slice(count), slice(count, None)
        if not count:
            continue
        coupling = scipy.linalg.solve_sylvester(a[own, own], -a[rest, rest], -a[own, rest])
        part = StateSpace(None, a[own, own], b[own] - coupling @ b[rest], c[:, own], d)
        parts.append((part, shift, sign))
        a, b, c = a[rest, rest], b[rest], c[:, rest] + c[:, own] @ coupling
    return parts


def _balanced(part: StateSpace, shape: tuple[int, int], shift: float, sign: int) -> _Part:
    """Balanced states, and their Hankel singular values, in descending order."""
    _, a, b, c, _ = part
    (outputs, inputs), count = shape, len(a)
    stable = sign * a - shift * np.eye(count)
    reach = _gramian_factors(stable, b)[0]
    # The states repeat per input, so the factors of the whole are made of one copy's.
    sight = _gramian_factors(stable.conj().T, c.conj().T).reshape(outputs, inputs, count, -1)
    sight = sight.transpose(0, 3, 1, 2).conj().reshape(-1, inputs * count)
    if np.isrealobj(a):
        sight = np.vstack([np.real(sight), np.imag(sight)])
        reach = np.hstack([reach.real, reach.imag])
    sight, copies = triangular_factor(sight), np.eye(inputs)
    reach = np.kron(copies, triangular_factor(reach.T).T)
    left, singular, right = np.linalg.svd(sight @ reach, full_matrices=False)
    kept = singular > _NEGLIGIBLE * singular[0]
    roots = np.sqrt(singular[kept])
    forth, back = (left[:, kept] / roots).conj().T @ sight, reach @ right[kept].conj().T / roots
    a, b, c = forth @ np.kron(copies, a) @ back, forth @ np.kron(copies, b), c.reshape(outputs, -1)
    return StateSpace(None, a, b, c @ back, None), singular[kept]


def _gramian_factors(a: np.ndarray, columns: np.ndarray) -> Inexact[np.ndarray, "columns n n"]:
    """For each column b, a Z with `a Z Z* + Z Z* a* + b b* = 0`.

    The ADI iteration with the eigenvalues as shifts ends exactly. The Gramian itself would hold
    only half of the digits of its small directions.
    """
    triangle, basis = scipy.linalg.schur(a, "complex")[:2]
    rest, steps = basis.conj().T @ columns, []
    for pole in np.diag(triangle):
        step = scipy.linalg.solve_triangular(triangle + pole.conj() * np.eye(len(a)), rest)
        rest = rest - 2 * pole.real * step
        steps.append(np.sqrt(-2 * pole.real) * step)
    return basis @ np.array(steps).T


def _sweep(system: StateSpace, points: np.ndarray) -> Inexact[np.ndarray, "m entries"]:
    """The transfer function at many points, by back substitution in the Schur form."""
    _, a, b, c, d = system
    triangle, basis = scipy.linalg.schur(a)[:2]
    if np.isrealobj(a):
        triangle, basis = scipy.linalg.rsf2csf(triangle, basis)
    at = np.repeat(points, b.shape[1])
    states = np.tile(basis.conj().T @ b, len(points)).astype(complex)
    for row in reversed(range(len(a))):
        states[row] += triangle[row, row + 1 :] @ states[row + 1 :]
        states[row] /= at - triangle[row, row]
    values = (c @ basis @ states).reshape(len(c), len(points), -1).swapaxes(0, 1)
    return (values + d).reshape(len(points), -1)

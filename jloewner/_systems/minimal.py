"""A minimal realization, by balanced truncation (Moore), cut where the model's accuracy ends."""

import bisect
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Inexact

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


class _SpectralPart(NamedTuple):
    """The part of a system that has some of its poles. `sign * A - shift` is stable."""

    system: StateSpace
    shift: float
    sign: int


class _BalancedPart(NamedTuple):
    """Balanced states, and their Hankel singular values, in descending order."""

    system: StateSpace
    singular: Float[np.ndarray, " states"]


class _BalancedSystem(NamedTuple):
    """A system as a sum of balanced parts, which can be cut to any number of states.

    Attributes:
        original: the standard form with one input.
        ranking: the Hankel singular values of all parts, in descending order.
        output_scales: with `input_scales`, the factors that the parts were divided by.
    """

    original: StateSpace
    parts: list[_BalancedPart]
    ranking: Float[np.ndarray, " states"]
    output_scales: Float[np.ndarray, "outputs 1"]
    input_scales: Float[np.ndarray, "1 inputs"]

    def truncated(self, states: int) -> StateSpace:
        """With that many of the leading states, and any that tie with the last."""
        outputs = self.output_scales.size
        inputs = self.input_scales.size
        least = self.ranking[states - 1] if states else np.inf
        # Empty blocks set the shapes where there is no part.
        a_blocks = [self.original.A[:0, :0]]
        b_blocks = [np.zeros((0, inputs))]
        c_blocks = [np.zeros((outputs, 0))]
        for part, singular in self.parts:
            kept = np.count_nonzero(singular >= least)
            a_blocks.append(part.A[:kept, :kept])
            b_blocks.append(part.B[:kept])
            c_blocks.append(part.C[:, :kept])
        a = np.asarray(scipy.linalg.block_diag(*a_blocks))
        return StateSpace(
            E=np.eye(len(a)),
            A=a,
            B=np.vstack(b_blocks) * self.input_scales,
            C=np.hstack(c_blocks) * self.output_scales,
            D=self.original.D.reshape(outputs, inputs),
        )


def minimal_system(system: StateSpace, line: Line, shape: tuple, target: Standard) -> StateSpace:
    """From the standard form of `line` with one input, that of `(outputs, inputs)`."""
    poles = np.linalg.eigvals(system.A)
    probes = _probes_with_resonances(line, poles, target)
    expected = line(probes)
    balanced = _balanced_system(system, shape, probes, expected)
    truncated = functools.cache(balanced.truncated)
    most = len(balanced.ranking)

    def error(other: StateSpace) -> float:
        sizes = or_one(np.abs(expected)) if target.is_relative else 1
        return float(mismatch(_sweep(other, probes) / sizes, expected / sizes))

    limit = target.limit(line, probes, MOST_DIGITS)
    least_error = error(truncated(most))
    # Balancing loses what lies more than double precision below the peak.
    if target.is_relative and least_error > 2 * max(limit, error(system)):
        return with_inputs(system, shape)
    limit = max(limit, 2 * least_error)

    outputs, inputs = shape
    is_stable = (np.real(poles) < 0).all()
    is_passive = False
    if is_stable and outputs == inputs and outputs * len(poles) <= MOST_STATES:
        peaks = exact_peaks(line, outputs, is_real=np.isrealobj(system.A))
        is_passive = peaks.gains[0] < 1 + ROUNDINGS * target.epsilon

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
        if is_passive and count > 0:
            return _gain_is_at_most(cut, level=1 + target.epsilon**MOST_DIGITS)
        return True

    fewest = bisect.bisect_left(range(most), True, key=is_accurate)
    return truncated(_first_from(fewest, most, is_enough))


def _probes_with_resonances(line: Line, poles: np.ndarray, target: Standard) -> np.ndarray:
    """The target's probes, and one just beside the frequency of each pole in its band."""
    probes = target.probes(line.nodes)
    if not target.band:
        return probes
    low, high = target.band
    heights = np.imag(poles)
    heights = heights[(heights >= low) & (heights <= high)]
    return np.append(probes, 1j * heights + np.abs(heights) * 1e-9j)


def _balanced_system(
    system: StateSpace, shape: tuple[int, int], probes: np.ndarray, expected: np.ndarray
) -> _BalancedSystem:
    # Factors per output and per input even out the entries, since each is judged by its own peak.
    peaks = np.nan_to_num(np.abs(expected).max(axis=0), posinf=0).reshape(shape)
    output_scales = or_one(peaks.max(axis=1, keepdims=True))
    input_scales = or_one((peaks / output_scales).max(axis=0, keepdims=True))
    scaled = system._replace(C=system.C / (output_scales * input_scales).reshape(-1, 1))
    parts = [_balanced(part, shape) for part in _split(scaled, probes)]
    singular = np.concatenate([[], *(part.singular for part in parts)])
    return _BalancedSystem(
        original=system,
        parts=parts,
        ranking=np.sort(singular)[::-1],
        output_scales=output_scales,
        input_scales=input_scales,
    )


def _gain_is_at_most(system: StateSpace, level: float) -> bool:
    frequencies = np.append(crossing_frequencies(system, level), 0)
    values = _sweep(system, 1j * frequencies).reshape(-1, *system.D.shape)
    return bool(np.linalg.norm(values, 2, axis=(1, 2)).max() <= level)


def _first_from(start: int, end: int, is_enough: Callable[[int], bool]) -> int:
    """The least count that is enough, sought upwards by steps that double.

    States that are only rounding are stable by chance, and would mislead a plain bisection.
    """
    low = high = start
    while high < end and not is_enough(high):
        low = high + 1
        high = min(end, 2 * high - start + 1)
    return bisect.bisect_left(range(end), True, lo=low, hi=high, key=is_enough)


def _split(system: StateSpace, probes: np.ndarray) -> list[_SpectralPart]:
    """The stable, unstable and marginal parts."""
    _, a, b, c, d = system
    width = _MARGINAL * np.abs(a).max(initial=0)
    marginal_shift = np.median(np.abs(probes)) or 1.0
    parts = []
    for shift, sign in ((0.0, 1), (0.0, -1), (marginal_shift, 1)):

        def belongs(x: complex, _: float = 0, shift: float = shift, sign: int = sign) -> bool:
            return sign * x.real - shift < -width

        a, basis, count = scipy.linalg.schur(a, sort=belongs)  # pyright: ignore
        b = basis.conj().T @ b
        c = c @ basis
        if not count:
            continue
        own = slice(count)
        rest = slice(count, None)
        coupling = scipy.linalg.solve_sylvester(a[own, own], -a[rest, rest], -a[own, rest])
        part = StateSpace(E=None, A=a[own, own], B=b[own] - coupling @ b[rest], C=c[:, own], D=d)
        parts.append(_SpectralPart(part, shift, sign))
        a = a[rest, rest]
        b = b[rest]
        c = c[:, rest] + c[:, own] @ coupling
    return parts


def _balanced(part: _SpectralPart, shape: tuple[int, int]) -> _BalancedPart:
    """By the square-root method, with the states repeated for each input."""
    _, a, b, c, _ = part.system
    outputs, inputs = shape
    count = len(a)
    stable = part.sign * a - part.shift * np.eye(count)
    reach = _gramian_factors(stable, b)[0]
    # The states repeat per input, so the factors of the whole are made of one copy's.
    sight = _gramian_factors(stable.conj().T, c.conj().T).reshape(outputs, inputs, count, -1)
    sight = sight.transpose(0, 3, 1, 2).conj().reshape(-1, inputs * count)
    if np.isrealobj(a):
        sight = np.vstack([np.real(sight), np.imag(sight)])
        reach = np.hstack([reach.real, reach.imag])
    copies = np.eye(inputs)
    sight = triangular_factor(sight)
    reach = np.kron(copies, triangular_factor(reach.T).T)
    left, singular, right = np.linalg.svd(sight @ reach, full_matrices=False)
    kept = singular > _NEGLIGIBLE * singular[0]
    roots = np.sqrt(singular[kept])
    forth = (left[:, kept] / roots).conj().T @ sight
    back = reach @ right[kept].conj().T / roots
    system = StateSpace(
        E=None,
        A=forth @ np.kron(copies, a) @ back,
        B=forth @ np.kron(copies, b),
        C=c.reshape(outputs, -1) @ back,
        D=None,
    )
    return _BalancedPart(system, singular[kept])


def _gramian_factors(a: np.ndarray, columns: np.ndarray) -> Inexact[np.ndarray, "columns n n"]:
    """For each column b, a Z with `a Z Z* + Z Z* a* + b b* = 0`.

    The ADI iteration with the eigenvalues as shifts ends exactly. The Gramian itself would hold
    only half of the digits of its small directions.
    """
    triangle, basis = scipy.linalg.schur(a, "complex")[:2]
    rest = basis.conj().T @ columns
    steps = []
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

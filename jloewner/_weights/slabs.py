"""One level of a sweep with a free denominator: the least span that solves every slab."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._kernels.arrays import AnyArray, namespace
from .._kernels.null_vector import last_singular_vector
from .._kernels.placement import is_worth_compiling, padded_size, padded_to, run
from .._kernels.triangular import least_squares_solution, thin_qr, triangular_factor
from .least_squares import mixed_outputs

Span = Inexact[np.ndarray, "unknowns rank"]
Sampled = Inexact[np.ndarray, "tails rows outputs"]

# Slabs that have no part in a span, and test it.
TEST_TAILS = 3
# Unknowns of a Gauss-Newton step, whose cost is their square.
_MOST_POLISHED = 300
# Slabs per call on the device, so that their number makes no new shape.
_TAILS_AT_ONCE = 8


class RationalLevel:
    """The design has a row per head and place, each of unit length.

    `repeats` is how often a level of this size will come, to pay for one compilation.
    """

    def __init__(self, states: np.ndarray, basis: np.ndarray, repeats: float) -> None:
        self._repeats = repeats
        self._rows = rows = np.kron(states, basis)
        sizes = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
        self._design, self._factor = thin_qr(rows / sizes)

    def solution(self, samples: Sampled) -> Span:
        """The first slab's coefficients: the denominator's, then a column per output."""
        return _Slabs(self._design, samples[:1], self._repeats).solve()[0]

    def least_span(self, samples: Sampled, tol: float, most_rank: int) -> tuple[Span, bool]:
        """The fewest leading directions that fit all slabs, the test tails' too, and if any do."""
        slabs = _Slabs(self._design, samples, self._repeats)
        training = slabs._replace(samples=samples[TEST_TAILS:])
        solutions = slabs.solve()
        stacked = np.concatenate(solutions[TEST_TAILS:], axis=1)
        directions, singular, _ = np.linalg.svd(stacked, full_matrices=False)
        directions, singular = directions[:, :most_rank], singular[: most_rank + 1]
        # Rounding left by earlier cores is not this one's to mend. It varies by chance.
        enough = max(tol, 3 * slabs.misfit(solutions))
        best, low, high = None, 0, directions.shape[1] + 1
        # A surplus rank polishes badly, and can fail where the right one fits. So the search starts
        # at the widest gap of the singular values, and gallops from there.
        gaps = np.diff(np.log(singular + tol * singular[0] + 1e-300), append=np.inf)
        at_gap = min(int(gaps.argmin()) + 1, high - 1)
        # What lies below a wide gap is rounding, and a rank spent on that breeds more.
        leeway = 10 if gaps.min() < np.log(1e-3) else 1
        rank, stride = at_gap, 1
        while high - low > 1:
            within = slabs.within(span := training.polished(directions[:, :rank]))
            if within.misfit(within.solve()) <= enough * (leeway if rank == at_gap else 1):
                best, high, rank = span, rank, rank - stride
            else:
                low, rank = rank, rank + stride
            rank, stride = rank if low < rank < high else (low + high) // 2, 2 * stride
        return (directions, False) if best is None else (slabs.polished(best), True)

    def core(self, span: Span) -> Span:
        """The span in the given states and basis."""
        return np.linalg.lstsq(self._factor, span)[0]

    def orthonormal_states(self, span: Span) -> np.ndarray:
        return self._design @ span

    def states(self, core: Span) -> np.ndarray:
        """A row for each head and place."""
        return self._rows @ core


class _Slabs(NamedTuple):
    """A design with orthonormal columns, and the samples at its rows for each tail."""

    design: Inexact[np.ndarray, "rows unknowns"]
    samples: Sampled
    repeats: float

    def within(self, span: Span) -> "_Slabs":
        return self._replace(design=self.design @ span)

    def solve(self) -> Inexact[np.ndarray, "tails unknowns channels"]:
        """Each slab's coefficients: the denominator's, then the numerators'."""
        (rows, unknowns), samples = self.design.shape, self.samples
        mixed = mixed_outputs(samples)
        if not is_worth_compiling(work := self.repeats * mixed.size * unknowns**2):
            return _solutions(self.design, samples, mixed)
        design = padded_to(self.design, padded_size(rows, 2), padded_size(unknowns, 2))
        parts = []
        for start in range(0, len(samples), _TAILS_AT_ONCE):
            given = (each[start : start + _TAILS_AT_ONCE] for each in (samples, mixed))
            padded = (padded_to(each, _TAILS_AT_ONCE, len(design)) for each in given)
            parts.append(run(_solutions, design, *padded, unknowns, work=work))
        return np.concatenate(parts)[: len(samples), :unknowns]

    def misfit(self, solutions: np.ndarray) -> float:
        fitted = self.design @ solutions
        misses = np.abs(fitted[..., 1:] / fitted[..., :1] - self.samples)
        return float(np.nan_to_num(misses / np.maximum(1, np.abs(self.samples) ** 2), nan=1).max())

    def polished(self, span: Span) -> Span:
        """A Gauss-Newton step on the span, for the least residual over all slabs together.

        Where a variable has little effect, each slab's solution carries a small common factor of
        its own. Left in, those factors inflate the rank, and grow from level to level.
        """
        unknowns, rank = span.shape
        if not 0 < (unknowns - rank) * rank <= _MOST_POLISHED:
            return span
        mixed = self._replace(samples=mixed_outputs(self.samples, 2))
        complement = np.linalg.qr(span, "complete")[0][:, rank:]
        step = mixed.within(span)._step(self.design @ complement)
        return np.linalg.qr(span + complement @ step)[0]

    def _step(self, others: Inexact[np.ndarray, "rows extra"]) -> Inexact[np.ndarray, "extra rank"]:
        """How much of the other columns to add to each of the design's."""
        solutions = self.solve().swapaxes(1, 2)[:, :, None, :]
        samples = np.moveaxis(self.samples, -1, 1)[..., None]
        linear = solutions[:, 1:] - samples * solutions[:, :1]
        residual = _outside(self.design, (linear * self.design).sum(axis=-1, keepdims=True))
        jacobian = others[:, :, None] * linear[..., None, :]
        jacobian = _outside(self.design, jacobian.reshape(*linear.shape[:3], -1))
        # Each slab's own denominator moves with the span, so its directions are projected out.
        free = np.linalg.svd(_conditions(self.design, self.samples), full_matrices=False)[0][
            ..., :-1
        ]
        jacobian -= free @ (free.conj().swapaxes(1, 2) @ jacobian)
        reduced = triangular_factor(np.concatenate(np.concatenate([jacobian, residual], axis=2)))
        step = least_squares_solution(reduced[:, :-1], -reduced[:, -1], 1e-14)
        return step.reshape(others.shape[1], -1)


def _solutions(
    design: AnyArray, samples: AnyArray, mixed: AnyArray, unknowns: AnyArray | None = None
) -> Inexact[AnyArray, "tails unknowns channels"]:
    """A pure step, for the host or the device. Beyond `unknowns` the design is padding."""
    xp, conditions = namespace(design), _conditions(design, mixed)
    if unknowns is not None:
        # A column of zeros would be the null vector, so each gets a condition of its own.
        sizes = 1 + abs(mixed).max(axis=(1, 2), keepdims=True)
        pins = xp.diag(xp.arange(design.shape[1]) >= unknowns) * sizes
        conditions = xp.concatenate([conditions, pins], axis=1)
    below, _ = last_singular_vector(conditions)
    above = design.conj().T @ (samples * (below @ design.T)[..., None])
    return xp.concatenate([below[..., None], above], axis=-1)


def _conditions(
    design: AnyArray, samples: AnyArray
) -> Inexact[AnyArray, "tails conditions unknowns"]:
    """What `f * denominator` leaves outside the design: it must vanish."""
    return _outside(design, samples.swapaxes(1, 2)[..., None] * design)


def _outside(design: AnyArray, columns: Inexact[AnyArray, "tails outputs rows size"]) -> AnyArray:
    columns = columns - design @ (design.conj().T @ columns)
    return columns.reshape(len(columns), -1, columns.shape[-1])

"""One level of a tensor-train sweep: the smallest span in which every slab has a solution."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.null_vector import last_singular_vector, least_squares_solution, triangular_factor
from .least_squares import mixed_outputs

Span = Inexact[np.ndarray, "unknowns rank"]

TEST_TAILS = 3
_MOST_POLISHED = 300


class Slabs(NamedTuple):
    """A design with orthonormal columns, a row per (head, position), and the samples for each tail.

    `rational` says whether the denominator is unknown too, or is 1 in the design's basis.
    """

    design: Inexact[np.ndarray, "rows unknowns"]
    samples: Inexact[np.ndarray, "tails rows outputs"]
    rational: bool

    def within(self, span: Span) -> "Slabs":
        return self._replace(design=self.design @ span)

    def solve(self) -> Inexact[np.ndarray, "tails unknowns channels"]:
        """Each slab's coefficients: the denominator's if it is unknown, then the numerators'."""
        adjoint = self.design.conj().T
        if not self.rational:
            return adjoint @ self.samples
        below, _ = last_singular_vector(self._conditions())
        above = adjoint @ (self.samples * (below @ self.design.T)[..., None])
        return np.concatenate([below[..., None], above], axis=-1)

    def misfits(self) -> Float[np.ndarray, " tails"]:
        fitted = self.design @ self.solve()
        if not self.rational:
            return np.abs(fitted - self.samples).max(axis=(1, 2))
        misses = np.abs(fitted[..., 1:] / fitted[..., :1] - self.samples)
        return np.nan_to_num(misses / np.maximum(1, np.abs(self.samples) ** 2), nan=1).max(
            axis=(1, 2)
        )

    def polished(self, span: Span) -> Span:
        """A Gauss-Newton step on the span, for the least residual over all slabs together.

        Where a variable has little effect, each slab's solution carries a small common factor of
        its own. Left in, those factors inflate the rank, and grow from level to level.
        """
        unknowns, rank = span.shape
        if not self.rational or not 0 < (unknowns - rank) * rank <= _MOST_POLISHED:
            return span
        mixed = self._replace(samples=mixed_outputs(self.samples, 2))
        complement = np.linalg.qr(span, "complete")[0][:, rank:]
        step = mixed.within(span)._step(self.design @ complement)
        return np.linalg.qr(span + complement @ step)[0]

    def _conditions(self) -> Inexact[np.ndarray, "tails conditions unknowns"]:
        """What `f * denominator` leaves outside the design: it must vanish."""
        return self._outside(
            np.moveaxis(mixed_outputs(self.samples), -1, 1)[..., None] * self.design
        )

    def _outside(self, columns: Inexact[np.ndarray, "tails outputs rows size"]) -> np.ndarray:
        columns = columns - self.design @ (self.design.conj().T @ columns)
        return columns.reshape(len(columns), -1, columns.shape[-1])

    def _step(self, others: Inexact[np.ndarray, "rows extra"]) -> Inexact[np.ndarray, "extra rank"]:
        """How much of the other columns to add to each of the design's."""
        solutions = self.solve().swapaxes(1, 2)[:, :, None, :]
        samples = np.moveaxis(self.samples, -1, 1)[..., None]
        linear = solutions[:, 1:] - samples * solutions[:, :1]
        residual = self._outside((linear * self.design).sum(axis=-1, keepdims=True))
        jacobian = others[:, :, None] * linear[..., None, :]
        jacobian = self._outside(jacobian.reshape(*linear.shape[:3], -1))
        # Each slab's own denominator moves with the span, so its directions are projected out.
        free = np.linalg.svd(self._conditions(), full_matrices=False)[0][..., :-1]
        jacobian -= free @ (free.conj().swapaxes(1, 2) @ jacobian)
        reduced = triangular_factor(np.concatenate(np.concatenate([jacobian, residual], axis=2)))
        step = least_squares_solution(reduced[:, :-1], -reduced[:, -1], 1e-14)
        return step.reshape(others.shape[1], -1)


def least_span(slabs: Slabs, tol: float, most_rank: int) -> tuple[Span, bool]:
    """The fewest leading directions that fit all slabs, the test tails' too, and if any do."""
    solutions = slabs.solve()[TEST_TAILS:]
    stacked = solutions.swapaxes(0, 1).reshape(solutions.shape[1], -1)
    directions = np.linalg.svd(stacked, full_matrices=False)[0][:, :most_rank]
    training = slabs._replace(samples=slabs.samples[TEST_TAILS:])
    # Error left by earlier cores is not this one's to mend. For a rational function it is rounding,
    # which varies from tail to tail by chance.
    inherited = slabs.misfits()
    enough = np.maximum(tol, 3 * inherited.max() if slabs.rational else 1.3 * inherited)
    best, low, high = None, 0, directions.shape[1] + 1
    # Ranks are usually low, and low ones are cheap to try: double, then bisect.
    while high - low > 1:
        rank = min(2 * low + 2, high - 1) if best is None else (low + high) // 2
        span = training.polished(directions[:, :rank])
        if (slabs.within(span).misfits() <= enough).all():
            best, high = span, rank
        else:
            low = rank
    return (directions, False) if best is None else (slabs.polished(best), True)

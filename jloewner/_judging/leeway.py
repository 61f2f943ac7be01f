"""How far a rule that meets all the samples of a line may stray between them."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.neighbours import polynomial_at_zero
from .._kernels.triangular import lapack, triangular_factor
from .._samples.axes import EDGE_POINTS, Indices
from .._weights.rule import Fibres, Rule
from .errors import Errors, measured
from .greedy_steps import Spanned, is_spurious

# The function's next term grows faster, away from the samples, than any that the rule has.
_NEXT_TERM = 1.1
# In cells. A pole nearer to an inner node marks a kink, and one nearer to an end an outlier.
_INNER_CLEARANCE, _END_CLEARANCE = 1 / 4, 1 / 30
# Within this many cells, a pole doubles the doubt.
_NEAR_POLE = 4
# Nodes that were exchanged magnify the samples far less than this.
_MOST_GAIN = 1e4


@dataclasses.dataclass(frozen=True, eq=False)
class Leeway:
    """A rule for some fibres, and its residual at the samples. `kinks` are cells to leave out."""

    fibres: Spanned
    rule: Rule
    residual: float
    kinks: Indices | tuple[()] = ()

    @functools.cached_property
    def errors(self) -> Errors:
        return measured(self._sizes[EDGE_POINTS:]).worse(Errors(measured(self._sizes).largest))

    @functools.cached_property
    def with_singularities(self) -> Errors:
        """The errors, raised where poles are near: there the function's terms hardly fall."""
        fibres, (largest, rms) = self.fibres, self.errors
        if largest < 10 * max(self.residual, fibres.epsilon):
            return self.errors
        near = np.abs(self.rule.nodes - fibres.probes[self._sizes.argmax()]).argsort()[:3]
        factor = min(2 * _NEAR_POLE, 1 + _NEAR_POLE / self._clearance[near].min())
        return Errors(largest * factor, rms)

    @functools.cached_property
    def is_spurious(self) -> bool:
        return is_spurious(self.fibres, self.rule, self.with_singularities.largest)

    def is_sound(self) -> bool:
        """A sample that is no node, and is met with a pole beside it, shows in the gain there."""
        gain = np.abs(self._cardinal[:, : self.fibres.axis.size]).max()
        return bool(gain < _MOST_GAIN) and not self.is_spurious

    @property
    def crowded(self) -> Indices:
        """The places of the nodes that have a pole very close by."""
        is_inner = self.fibres.axis.is_other(self.fibres.axis.ends())[self.rule.places]
        is_clear = self._clearance > np.where(is_inner, _INNER_CLEARANCE, _END_CLEARANCE)
        return self.rule.places[~is_clear]

    def is_clear_but_at(self, kinks: Indices) -> bool:
        """Whether poles come close to no sample, but for those beside these cells."""
        return all((np.abs(at - 0.5 - kinks) < 2).any() for at in self.crowded)

    def inside(self, margin: int) -> float:
        """The largest error, but for so many cells at either end."""
        between = self._sizes[EDGE_POINTS:]
        cut = margin * len(between) // self.fibres.axis.size
        return float(between[cut : len(between) - cut].max(initial=0))

    def beats_cubic(self) -> bool:
        """Whether the local cubic is surely worse, where the leeway is largest."""
        fibres, axis, at = self.fibres, self.fibres.axis, self._sizes.argmax()
        probe, own = fibres.probes[at, None], self._values[axis.size + at, None]
        near = np.abs(axis.points - probe).argpartition(3)[None, :4]
        cubic = polynomial_at_zero(axis.points[near] - probe, fibres.mixtures[near])
        return bool(np.linalg.norm(fibres.apart(own, cubic, probe)) > 2 * self.errors.largest)

    @functools.cached_property
    def _clearance(self) -> Float[np.ndarray, " k"]:
        """Newton's step from each node towards a zero of the denominator, in cells."""
        points, (nodes, weights, places, _) = self.fibres.axis.points, self.rule
        gaps, steps = nodes[:, None] - nodes, np.abs(points[1:] - points[:-1])
        np.fill_diagonal(gaps, np.inf)
        slopes = np.abs(((weights / weights[:, None] + 1) / gaps).sum(axis=1))
        return 1 / (slopes * steps.take([places - 1, places], mode="clip").min(axis=0))

    @functools.cached_property
    def _sizes(self) -> Float[np.ndarray, " probes"]:
        """What the residual becomes at each probe, through the weights and the node values."""
        fibres, axis = self.fibres, self.fibres.axis
        between = self._cardinal[:, axis.size :] / axis.emphasis[self.rule.places, None]
        free, slack, unexplained = self._linearised()
        gains = np.array([free, slack, np.linalg.norm(between, axis=0)])
        # Near a pole, the reciprocal counts.
        gains /= np.maximum(1, np.abs(self._values[axis.size :]).max(axis=1) / fibres.size) ** 2
        for start, end in (axis.points[cell : cell + 2] for cell in self.kinks):
            gains[:, np.abs(2 * fibres.probes - start - end) < abs(end - start)] = 0
        free, slack, fixed = axis.weighed(gains.T, fibres.probes).T
        # The next term is about half of that norm. Few spare samples may hide it by luck.
        spare = (axis.size - self.rule.size) * fibres.mixtures.shape[1] - self.rule.size + 1
        of_weights = unexplained * max(0.5, 2 / spare**0.5) * free**_NEXT_TERM + slack
        return of_weights + max(self.residual, fibres.epsilon) * fixed

    @functools.cached_property
    def _cardinal(self) -> Inexact[np.ndarray, "k points"]:
        """At the samples, then at the probes."""
        return self.rule.cardinal(np.concatenate([self.fibres.axis.points, self.fibres.probes]))

    @functools.cached_property
    def _values(self) -> Fibres:
        return self._cardinal.T @ self.fibres.mixtures[self.rule.places]

    def _linearised(
        self,
    ) -> tuple[Float[np.ndarray, " probes"], Float[np.ndarray, " probes"], float]:
        """The least-squares problem for the weights, linearised here.

        Returns:
            The most that a change of the weights does at each probe, if it does 1 at the samples:
            a prediction's standard deviation. What the best change would do there. And the norm
            of the residual that it would leave, which the solver's rounding has no part in.
        """
        axis, mixtures = self.fibres.axis, self.fibres.mixtures
        # A common factor of the weights changes nothing, so one of them is held.
        slopes = self._cardinal[1:, :, None] * (mixtures[self.rule.places[1:], None] - self._values)
        misses = mixtures - self._values[: axis.size]
        known = np.concatenate([slopes[:, : axis.size], misses[None]]) * axis.emphasis[:, None]
        factor = triangular_factor(known.reshape(len(known), -1).T)
        beyond = slopes[:, axis.size :].reshape(len(slopes), -1)
        gains, failed = lapack("trtrs", factor.dtype)(factor[:-1, :-1], beyond, trans=1)
        squares = np.array([np.vecdot(gains.T, gains.T).real, np.abs(factor[:-1, -1] @ gains) ** 2])
        free, slack = np.sqrt(squares.reshape(2, -1, mixtures.shape[1]).sum(axis=2))
        return free, slack + (np.inf if failed else 0), float(np.abs(factor[-1, -1]))

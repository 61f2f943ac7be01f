"""What one grid of samples says before any model is tried."""

import dataclasses
import functools
import math

import numpy as np

from .._models.trial import Points
from .._samples.axes import Indices
from .._samples.base import POOL, Samples
from .._samples.oracle import BudgetSpentError
from .._samples.streams import Stream, random_stream
from .._weights.least_squares import mixed_outputs
from .degrees import Profile, fibre_count, profile_axis
from .edges import has_steep_edge
from .goal import Goal
from .kinks import kinked_cells
from .ladders import Ladder, axis_ladders
from .refinement import close_noise
from .spurious import may_stray


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnosis:
    """Each part is worked out when it is first asked for, and never changes."""

    _samples: Samples
    _goal: Goal

    @functools.cached_property
    def profiles(self) -> tuple[Profile, ...]:
        if (samples := self._samples).scattered:
            return ()
        ceiling = functools.cache(lambda: 10 * close_noise(samples) if samples.box else math.inf)
        try:
            each = (profile_axis(samples, at, ceiling) for at in range(len(samples.axes)))
            return tuple(samples.answers(each, fills=False))
        except BudgetSpentError:
            return (Profile(0, False, False, 0.0, np.ones(0)),) * len(samples.axes)

    @functools.cached_property
    def noise(self) -> float:
        """Relative to the peak. Noise is in every fibre, so one clean variable rules it out."""
        if self._samples.scattered:
            return self._samples.scattered.noise
        levels = [profile.noise for profile in self.profiles if profile.noise]
        is_clean = any(p.resolved and p.degree and not p.noise for p in self.profiles)
        size = np.minimum(self._samples.peak, 1).mean()
        return float(np.median(levels) / size) if levels and not is_clean else 0.0

    @functools.cached_property
    def is_rational(self) -> bool:
        return bool(self.profiles) and all(p.rational for p in self.profiles) and not self.noise

    @functools.cached_property
    def is_certain(self) -> tuple[bool, ...]:
        """By variable, whether it is plainly rational, with no cell so wide as to leave a doubt.

        Over a few samples per decade, a smooth function's rank ends abruptly too.
        """
        pairs = zip(self.profiles, self._samples.axes, strict=False)
        return tuple(p.rational and not may_stray(p.degree + 1, axis) for p, axis in pairs)

    def is_matched(self, goal: Goal) -> bool:
        """On plainly rational data, all that is left is ill-conditioning, which no model beats."""
        return goal.best_error <= goal.nearly_exact and self.is_rational

    @functools.cached_property
    def counts(self) -> tuple[int, ...]:
        """The nodes per variable that the fibres' degrees call for, as far as they are allowed."""
        return tuple(
            min(p.degree + 1, self._goal.most_nodes(at)) for at, p in enumerate(self.profiles)
        )

    @functools.cached_property
    def ladders(self) -> tuple[Ladder, ...]:
        """Each variable's rules for separable weights."""
        # Along an axis that is too short or too rough to show it, noise may be systematic.
        levels = [self.noise * (p.noise > 0 or bool(self._samples.box)) for p in self.profiles]
        return tuple(axis_ladders(self._samples, self._goal, dict(enumerate(levels))))

    @functools.cached_property
    def probes(self) -> Points:
        """Points between the samples. Every other one crowds to the edges, where models stray."""
        generator, axes = random_stream(self._samples.seed, Stream.PROBES), self._samples.axes
        count = POOL // 2 if len(axes) > 1 else min(POOL, 6 * axes[0].size + 100)
        probes = []
        for axis in axes:
            points = np.resize(generator.permutation(axis.between()), count)
            at_edge = (np.arange(count) % 2 == 1) & (generator.random(count) < 0.5)
            probes.append(np.where(at_edge, generator.choice(axis.beside_ends(), count), points))
        return probes

    @property
    def lines(self) -> Points:
        """Points through which to look along each variable. A single variable is its one line."""
        axes = self._samples.axes
        return self.probes if len(axes) > 1 else [axes[0].points[:1]]

    @functools.cached_property
    def doubtful_fibres(self) -> dict[int, np.ndarray]:
        """A few fibres, as columns, of each variable that is not certain."""
        samples, found = self._samples, {}
        for at, (axis, is_certain) in enumerate(zip(samples.axes, self.is_certain, strict=False)):
            if axis.size > 2 and not (is_certain and self._goal.epsilon < 1e-10):
                anchors = samples.random_anchors(at, fibre_count(samples))
                if not samples.cost:
                    anchors = np.concatenate([anchors, samples.diagonal])
                if len(anchors) * axis.size > samples.affordable:
                    break
                fibres = mixed_outputs(samples.at(samples.along(at, anchors)), 2).swapaxes(0, 1)
                found[at] = fibres.reshape(axis.size, -1)
        return found

    @functools.cached_property
    def has_steep_edge(self) -> bool:
        axes, noise = self._samples.axes, self.noise + self._goal.epsilon
        return any(has_steep_edge(axes[at], f, noise) for at, f in self.doubtful_fibres.items())

    @functools.cached_property
    def kinks(self) -> dict[int, Indices]:
        """By variable, the cells in which two smooth pieces meet."""
        axes, noise = self._samples.axes, self.noise + self._goal.epsilon
        return {at: kinked_cells(axes[at], f, noise) for at, f in self.doubtful_fibres.items()}

    @functools.cached_property
    def critical(self) -> list[list[Indices]]:
        """Sets of hyperplanes, as places per variable, that a model is most likely to lean on.

        They are those beside each edge, and those that their neighbours predict worst.
        """
        groups = [[], [], []]
        for at, axis in enumerate(self._samples.axes):
            fibres = self.doubtful_fibres.get(at)
            places = ([], [], []) if fibres is None else axis.critical(fibres)
            for group, dropped in zip(groups, places, strict=True):
                group.append(np.array(dropped, int))
        return [group for group in groups if any(map(len, group))]

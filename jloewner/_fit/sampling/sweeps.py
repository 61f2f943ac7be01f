"""An adaptive frequency sweep, at a few values of the parameters that share their frequencies.

Each run goes where AAA's fits with and without the last runs differ most. Once the runs are
predicted, they are fitted as an array, with ever more values of the parameters.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._data.samples.array_grid import ArrayGrid
from ..._data.samples.base import Values, distance
from ..._data.samples.box import decades_ratio
from ..._data.samples.grid import TooManyMissingError
from ..._data.sources.memo import Points
from ..._solvers.aaa import aaa
from ..._solvers.separable import Factor
from ..gaps import predict_gaps
from ..goal import Goal, make_goal
from ..options import Options
from ..parts.variables import read_fibres
from .experiment import Experiment
from .phases import Offers

_FIRST_FREQUENCIES = 5
# AAA takes seconds on more.
_MOST_FREQUENCIES = 512
# The sweep pauses once so many runs in a row were predicted.
_PREDICTED = 3
# A batch adds this share to the frequencies, so that a long sweep takes few batches and few fits.
_BATCH_SHARE = 1 / 12
# Below this error, a sweep that doubles its runs and does not halve the error has met noise.
_STARTED = 3e-2
# Where a cell is looked at. Its ends are runs.
_WITHIN_CELL = np.linspace(0, 1, 18)[1:-1]
# A parameter's cells at first, and at most.
_FIRST_CELLS = 4
_MOST_CELLS = 32
# The sweep gives way after so many fits in a row that did not halve the error.
_MOST_STALLS = 3

Frequencies = Inexact[np.ndarray, " m"]


def least_runs(parameters: int) -> int:
    """For a grid on which a few resonances can show."""
    return (_FIRST_CELLS + 1) ** parameters * 3 * _FIRST_FREQUENCIES


def sweeps(experiment: Experiment) -> Offers:
    """It gives way if many runs fail."""
    with contextlib.suppress(TooManyMissingError):
        yield from _rounds(experiment)


def _rounds(experiment: Experiment) -> Offers:
    sampler = experiment.sampler
    cells = np.full(len(experiment.box.bounds) - 1, _FIRST_CELLS)
    # With parameters, half of the budget is left for more of their values, or for other phases.
    room = sampler.affordable // (2 * math.prod(cells + 1)) if len(cells) else math.inf
    sweep = _Sweep(experiment, most=min(room, _MOST_FREQUENCIES))
    least = math.inf
    stalls = 0
    has_grown = sweep.advance()
    while has_grown and stalls < _MOST_STALLS:
        axes = [sweep.frequencies, *_levels(experiment, cells)]
        points = np.column_stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")])
        if np.count_nonzero(~sampler.has(points)) > sampler.affordable:
            return
        goal, _ = yield _as_grid(experiment, points, axes)
        stalls = 0 if goal.error < least / 2 else stalls + 1
        least = min(least, goal.error)
        coarse = _coarsest(goal, cells)
        if coarse is None:
            has_grown = sweep.advance()
        else:
            cells[coarse] *= 2


def _levels(experiment: Experiment, cells: Sequence[int] | np.ndarray) -> list[np.ndarray]:
    stations = [np.linspace(0, 1, count + 1) for count in cells]
    return [np.real(experiment.box.points(at, x)) for at, x in enumerate(stations, start=1)]


def _coarsest(goal: Goal, cells: np.ndarray) -> int | None:
    """The parameter with the fewest values, of those that have too few to show a degree."""
    is_open = np.array([not variable.is_rational for variable in goal.variables[1:]], bool)
    is_open &= cells < _MOST_CELLS
    return int(np.where(is_open, cells, np.inf).argmin()) if is_open.any() else None


def _as_grid(experiment: Experiment, points: Points, axes: Sequence[np.ndarray]) -> ArrayGrid:
    values = experiment.sampler(points)
    values = values.reshape(*map(len, axes), *values.shape[1:])
    return ArrayGrid(values, axes, experiment.options, predict_gaps)


class _Band(NamedTuple):
    """Shares of it are measured by the logarithm if it spans decades."""

    low: complex
    high: complex

    def at(self, shares: Float[np.ndarray, "..."]) -> Inexact[np.ndarray, "..."]:
        if self._ratio:
            return self.low * self._ratio**shares
        return self.low + (self.high - self.low) * shares

    def shares(self, frequencies: Frequencies) -> Float[np.ndarray, " m"]:
        if self._ratio:
            return np.log(np.abs(frequencies / self.low)) / math.log(self._ratio)
        return np.real((frequencies - self.low) / (self.high - self.low))

    @property
    def _ratio(self) -> float | None:
        return decades_ratio(self.low, self.high)


class _LineFit:
    """AAA's fit of the response at one value of the parameters."""

    def __init__(self, grid: ArrayGrid, options: Options) -> None:
        goal = make_goal(grid, options, is_dear=True)
        fibres = read_fibres(grid, 0, np.zeros((1, 1), int))
        most = min(int(fibres.most_nodes), goal.options.most_nodes(0))
        steps = aaa(fibres, goal.target / 16, most, most)
        size = 1 + int(steps.scores.argmin())
        places = steps.places[:size]
        self.target = goal.target if goal.options.tol else goal.near_floor
        self._factor = Factor(fibres.axis.points[places], steps.weights[size - 1, :size], places)
        self._grid = grid
        self._values = fibres.values

    def at(self, frequencies: Frequencies) -> Values:
        """In the user's units."""
        values = self._factor.predict(self._values, frequencies)
        return values * self._grid.scale + self._grid.offset

    def distances(self, other: "_LineFit", frequencies: Frequencies) -> Float[np.ndarray, " m"]:
        grid = self._grid
        own, theirs = ((line.at(frequencies) - grid.offset) / grid.scale for line in (self, other))
        return (distance(own, theirs) * grid.weights([frequencies], own)).max(axis=1)


class _Sweep:
    """On the lines through the middle of the parameters' box, and through two of its corners."""

    def __init__(self, experiment: Experiment, most: float) -> None:
        self._experiment = experiment
        self._most = most
        levels = _levels(experiment, [2] * (len(experiment.box.bounds) - 1))
        self._parameters = np.transpose(levels) if levels else np.zeros((1, 0))
        self._band = _Band(*experiment.box.bounds[0])
        self.frequencies = experiment.box.nearest(np.array(self._band))
        self._lines: list[_LineFit] = []
        self._earlier: list[_LineFit] = []

    def advance(self) -> bool:
        """Take runs until they are predicted, or no longer gain. False if none could be taken."""
        before = len(self.frequencies)
        if not self._lines:
            first = self._band.at(np.linspace(0, 1, _FIRST_FREQUENCIES)[1:-1])
            if not (self._take(first[::2]) and self._take(first[1::2])):
                return False
        predicted = 0
        errors = {}
        while predicted < _PREDICTED and not _has_stalled(errors):
            new = self._most_uncertain()
            if not self._take(new):
                break
            error = float(self._changes(new).max())
            predicted = predicted + len(new) if error <= self._lines[0].target else 0
            errors[len(self.frequencies)] = error
        return len(self.frequencies) > before

    def _take(self, new: Frequencies) -> bool:
        """In one variable, every run so far joins in."""
        experiment = self._experiment
        new = np.setdiff1d(experiment.box.nearest(new), self.frequencies)
        frequencies = np.union1d(self.frequencies, new)
        if not self._parameters.size and experiment.sampler.count:
            frequencies = np.union1d(frequencies, experiment.runs(_MOST_FREQUENCIES)[0][:, 0])
        lines = [np.column_stack(np.broadcast_arrays(frequencies, *x)) for x in self._parameters]
        points = np.vstack(lines)
        cost = np.count_nonzero(~experiment.sampler.has(points))
        if not len(new) or len(frequencies) > self._most or cost > experiment.sampler.affordable:
            return False
        experiment.sampler(points)
        self.frequencies = frequencies
        self._earlier = self._lines
        grids = [_as_grid(experiment, line, [frequencies]) for line in lines]
        self._lines = [_LineFit(grid, experiment.options) for grid in grids]
        return True

    def _changes(self, frequencies: Frequencies) -> Float[np.ndarray, " m"]:
        """How far the last runs have moved the fits."""
        pairs = zip(self._lines, self._earlier, strict=True)
        return np.max([new.distances(old, frequencies) for new, old in pairs], axis=0)

    def _most_uncertain(self) -> Frequencies:
        """The highest change in each of the cells that changed most."""
        ends = np.sort(self._band.shares(self.frequencies))
        widths = np.diff(ends)[:, None]
        probes = self._band.at(ends[:-1, None] + widths * _WITHIN_CELL)
        changes = self._changes(probes.ravel()).reshape(probes.shape)
        # Where fits agree, the middle of the widest cell is the least sure.
        room = _WITHIN_CELL * (1 - _WITHIN_CELL) * widths
        merits = np.maximum(changes, self._lines[0].target / 16) * room**0.25
        count = max(1, int(_BATCH_SHARE * len(ends)))
        count = min(count, self._experiment.sampler.affordable // len(self._parameters))
        cells = np.argsort(-merits.max(axis=1))[: max(0, count)]
        return probes[cells, merits[cells].argmax(axis=1)]


def _has_stalled(errors: dict[int, float]) -> bool:
    """From the error of the predictions, by the count of frequencies."""
    last = max(errors, default=0)
    earlier = [error for count, error in errors.items() if count <= last / 2][-_PREDICTED:]
    if len(earlier) < _PREDICTED:
        return False
    latest = list(errors.values())[-_PREDICTED:]
    return max(earlier) / 2 < max(latest) and max(earlier) < _STARTED

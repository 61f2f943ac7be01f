"""Scattered samples as the solvers take them, and a model's error from its cross-validation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from scipy.spatial import KDTree

from ..._data.samples.base import Samples, distance, random_stream
from ..._data.samples.rows import Rows, even_places
from ..._kernels.arrays import ceil_divide, rms
from ..._models.base import Model
from ..._models.trial import Columns, values_at
from ..._solvers.bases import Span, find_span
from ..._solvers.regression import Validation
from ..estimate import PROBES
from ..goal import Goal, Proposals
from ..proposals import Candidate, HeldOut, Noise

# Enough held-out rows to rank the models.
CHECKED = 512
# The probes that lie evenly in the box. They come first.
_EVEN_PROBES = PROBES // 2
# The rows among which a row's nearest is looked for.
_MOST_NEIGHBOURS = 2**18
# Residuals that correlate more with those of the nearest rows are no noise.
_MOST_LIKENESS = 0.15


class Table(NamedTuple):
    """Rows in random order, and points all over the box: half even, half on its faces and corners.

    `floor` is the weighted error under which a fit is exact.
    """

    points: Columns
    values: Inexact[np.ndarray, "m outputs"]
    weights: Float[np.ndarray, "m outputs"]
    spans: Sequence[Span]
    probes: Columns
    floor: float

    def part(self, rows: slice | np.ndarray) -> "Table":
        points = [x[rows] for x in self.points]
        return self._replace(points=points, values=self.values[rows], weights=self.weights[rows])

    def outputs(self, chosen: np.ndarray) -> "Table":
        return self._replace(values=self.values[:, chosen], weights=self.weights[:, chosen])

    @property
    def row_weights(self) -> Float[np.ndarray, " m"]:
        """Outputs that are fitted together share one weight."""
        return np.exp(np.log(self.weights).mean(axis=1))

    def folds(self, count: int) -> list[np.ndarray]:
        """Of the leading rows. They go two by two, to keep a row with its mirror image."""
        held = min(len(self.values), CHECKED)
        step = 2 if len(self.values) >= 4 else 1
        count = min(ceil_divide(count * held, len(self.values)), held // step)
        ends = np.linspace(0, held / step, count + 1)[1:-1].astype(int)
        return np.split(np.arange(held), step * ends)


def make_table(samples: Samples, goal: Goal) -> Table:
    points, values = samples.at_hand()
    spans = [find_span(x) for x in (samples.covered if isinstance(samples, Rows) else points)]
    probes = _probes(spans, random_stream(goal.options.seed, "probes", len(values)))
    weights = np.broadcast_to(samples.weights(points, values), values.shape)
    table = Table(points, values, weights, spans, probes, floor=0).part(~np.isnan(values[:, 0]))
    rounding = max(4 * samples.epsilon, 20 * np.finfo(float).eps)
    return table._replace(floor=rounding * (rms(table.values * table.weights) or 1))


def _probes(spans: Sequence[Span], random: np.random.Generator) -> Columns:
    draws = random.random((PROBES, len(spans)))
    edges, faces, corners = np.array_split(draws[_EVEN_PROBES:], 3)
    fractions = np.vstack(
        [
            draws[:_EVEN_PROBES],
            np.sin(edges * np.pi / 2) ** 2,
            (3 * faces - 1).clip(0, 1),
            corners.round(),
        ]
    )
    return [span.at(column) for span, column in zip(spans, fractions.T, strict=True)]


def validated(
    samples: Samples,
    goal: Goal,
    table: Table,
    validation: Validation,
    model: Model,
    *,
    algorithm: str,
    weights: str,
    is_pole_free: bool = False,
) -> Proposals[Goal]:
    """Yield the noise that a cross-validation shows, and the model with its error from it.

    That error is the one at held-out rows, or the deviation at the probes. Both come unweighted.
    """
    held = table.part(slice(len(validation.residuals)))

    def errors(found: np.ndarray) -> np.ndarray:
        return (distance(found, held.values) * held.weights).max(axis=1)

    seen = errors(values_at(model, held.points)).max()
    unseen = errors(held.values - validation.residuals)
    at_probes = samples.weights(table.probes, values_at(model, table.probes))
    deviation = (validation.deviation * at_probes).max(axis=1)
    has_replicates = isinstance(samples, Rows) and samples.noise
    if not has_replicates and unseen.max() > table.floor ** (2 / 3):
        noise = _noise(table, model, validation)
        if noise:
            # A poor model's residuals can only overstate it.
            yield Noise(min(noise, goal.noise or noise))
    # More runs in corners would lower the largest error a little, at much cost to the mean.
    even = np.column_stack(table.probes)[:_EVEN_PROBES]
    held_out = HeldOut(errors=unseen, probes=even, deviation=deviation[:_EVEN_PROBES])
    between = np.max([unseen.max(), 3 / 2 * deviation.max(), seen]) - seen
    _, goal = yield Candidate(
        model, algorithm, weights, between, is_pole_free=is_pole_free, held_out=held_out
    )
    return goal


def _noise(table: Table, model: Model, validation: Validation) -> float:
    """The residuals' deviation if they are noise, else 0.

    Noise stays when a row is fitted, moves the fit little, and is unlike that of the nearest row.
    """

    def residuals(part: Table) -> np.ndarray:
        return (part.values - values_at(model, part.points)) * part.weights

    count = len(validation.residuals)
    places = even_places(table.points, table.points)
    nearest = np.asarray(KDTree(places[:_MOST_NEIGHBOURS]).query(places[:count], 2)[1])[:, 1]
    held = table.part(slice(count))
    own = residuals(held)
    other = residuals(table.part(nearest))
    # Medians, since a row in a corner may be missed by far more than the noise.
    growth = np.median(np.abs(validation.residuals * held.weights)) / np.median(np.abs(own))
    movement = 2 * np.median(validation.deviation) / rms(validation.residuals)
    likeness = np.vdot(own, other).real / (np.linalg.norm(own) * np.linalg.norm(other))
    is_steady = max(growth, movement) < 2**0.5
    return rms(own) * growth**0.5 if is_steady and likeness < _MOST_LIKENESS else 0

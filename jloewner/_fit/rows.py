"""Scattered samples as the solvers take them, and a model's error from its cross-validation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from scipy.spatial import KDTree

from .._data.samples.base import Rows, distance, even_places, random_stream
from .._kernels.arrays import rms
from .._models.base import Model
from .._models.trial import Columns, values_at
from .._solvers.bases import Span, find_span
from .._solvers.regression import Validation
from .estimate import PROBES
from .search import Candidate, Search

# Enough held-out rows to rank the models.
CHECKED = 512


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
        held, step = min(len(self.values), CHECKED), 2 if len(self.values) >= 4 else 1
        count = min(math.ceil(count * held / len(self.values)), held // step)
        ends = np.linspace(0, held / step, count + 1)[1:-1].astype(int)
        return np.split(np.arange(held), step * ends)


def make_table(search: Search) -> Table:
    samples = search.samples
    points, values = samples.at_hand()
    spans = list(map(find_span, samples.covered if isinstance(samples, Rows) else points))
    random = random_stream(search.options.seed, "probes", len(values))
    fractions = random.random((PROBES, len(spans)))
    edges, faces, corners = np.array_split(fractions[PROBES // 2 :], 3)
    edges[:], faces[:] = np.sin(edges * np.pi / 2) ** 2, (3 * faces - 1).clip(0, 1)
    corners[:] = corners.round()
    probes = [span.at(column) for span, column in zip(spans, fractions.T, strict=True)]
    weights = np.broadcast_to(samples.weights(points, values), values.shape)
    table = Table(points, values, weights, spans, probes, 0).part(~np.isnan(values[:, 0]))
    rounding = max(4 * samples.epsilon, 20 * np.finfo(float).eps)
    return table._replace(floor=rounding * (rms(table.values * table.weights) or 1))


def submit_validated(search: Search, table: Table, candidate: Candidate, found: Validation) -> None:
    """The error is that at held-out rows, or the deviation at the probes. Both come unweighted."""
    samples, model, held = search.samples, candidate.model, table.part(slice(len(found.residuals)))
    weights = samples.weights(table.probes, values_at(model, table.probes))
    deviation, earlier = (found.deviation * weights).max(axis=1), search.best
    both = np.array([values_at(model, held.points), held.values - found.residuals])
    seen, unseen = (misses := (distance(both, held.values) * held.weights).max(axis=2)).max(axis=1)
    between = np.max([unseen, 3 / 2 * deviation.max(), seen]) - seen
    if not getattr(samples, "noise", 0) and unseen > table.floor ** (2 / 3):
        noise = _noise(table, model, found)
        search.noise = min(noise or search.noise, search.noise or noise)
    search.submit(candidate._replace(between=lambda _: between, typical=rms(misses[1])))
    if search.best is not earlier:
        search.held_out = misses[1]
        # More runs in corners would lower the largest error a little, at much cost to the mean.
        search.uncertain = np.column_stack(table.probes)[: PROBES // 2], deviation[: PROBES // 2]


def _noise(table: Table, model: Model, validation: Validation) -> float:
    """The residuals' deviation if they are noise, else 0.

    Noise stays when a row is fitted, moves the fit little, and is unlike that of the nearest row.
    """
    places, count = even_places(table.points, table.points), len(validation.residuals)
    nearest = np.asarray(KDTree(places[: CHECKED**2]).query(places[:count], 2)[1])[:, 1]
    parts = table.part(slice(count)), table.part(nearest)
    own, other = ((part.values - values_at(model, part.points)) * part.weights for part in parts)
    # Medians, since a row in a corner may be missed by far more than the noise.
    growth = np.median(np.abs(validation.residuals * parts[0].weights)) / np.median(np.abs(own))
    likeness = np.vdot(own, other).real / (np.linalg.norm(own) * np.linalg.norm(other))
    movement = 2 * np.median(validation.deviation) / rms(validation.residuals)
    is_steady = max(growth, movement) < 2**0.5
    return rms(own) * growth**0.5 if is_steady and likeness < 0.15 else 0

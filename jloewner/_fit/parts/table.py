"""Scattered samples as the solvers take them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._data.samples.base import Samples, random_stream
from ..._data.samples.rows import Rows
from ..._kernels.arrays import ceil_divide, rms
from ..._models.trial import Columns
from ..._solvers.bases import Span, find_span
from ..estimate import PROBES
from ..goal import Goal
from ..returned import LEAST_COMPRESSED, principal_directions
from .margin import Margin, make_margin

# Enough held-out rows to rank the models of a small table.
CHECKED = 512
# A large table's models differ by a smaller share of its noise. One in so many rows is held out.
_ROWS_PER_CHECK = 10
_MOST_CHECKED = 8192
# The probes that lie evenly in the box. They come first.
EVEN_PROBES = PROBES // 2


class Table(NamedTuple):
    """Rows in random order, and points at which to compare their fits.

    Attributes:
        probes: the first `PROBES` lie all over the box: half evenly, and half on its faces and
            corners or beyond, in the margin. Then come the margin's lines.
        floor: the weighted error under which a fit is exact.
        checked: how many of the leading rows are held out in turn.
        basis, mean: if the values are principal components, what makes outputs of them.
        uncompressed: then, the whole table of the outputs themselves.
    """

    points: Columns
    values: Inexact[np.ndarray, "m outputs"]
    weights: Float[np.ndarray, "m outputs"]
    spans: Sequence[Span]
    margin: Margin
    probes: Columns
    floor: float = 0.0
    checked: int = CHECKED
    basis: Inexact[np.ndarray, "outputs _"] | None = None
    mean: Inexact[np.ndarray, " outputs"] | None = None
    uncompressed: "Table | None" = None

    def part(self, rows: slice | np.ndarray) -> "Table":
        points = [x[rows] for x in self.points]
        return self._replace(points=points, values=self.values[rows], weights=self.weights[rows])

    def outputs(self, chosen: slice | np.ndarray) -> "Table":
        return self._replace(values=self.values[:, chosen], weights=self.weights[:, chosen])

    @property
    def row_weights(self) -> Float[np.ndarray, " m"]:
        """Outputs that are fitted together share one weight."""
        return np.exp(np.log(self.weights).mean(axis=1))

    @property
    def least_fitted(self) -> int:
        """The fewest rows that a fit may limit itself to, so that most are not held out."""
        return 4 * self.checked

    def folds(self, count: int) -> list[np.ndarray]:
        """Of the leading rows. They go two by two, to keep a row with its mirror image."""
        held = min(len(self.values), self.checked)
        step = 2 if len(self.values) >= 4 else 1
        count = min(ceil_divide(count * held, len(self.values)), held // step)
        ends = np.linspace(0, held / step, count + 1)[1:-1].astype(int)
        return np.split(np.arange(held), step * ends)


def make_table(samples: Samples, goal: Goal) -> Table:
    points, values = samples.at_hand()
    covered = samples.covered if isinstance(samples, Rows) else points
    spans = [find_span(x) for x in covered]
    margin = make_margin(points, covered, spans, samples.margin)
    random = random_stream(goal.options.seed, "probes", len(values))
    probes = margin.pushed_out(_probes(spans, random), random)
    probes = list(map(np.append, probes, margin.on_lines(margin.depths)))
    weights = np.broadcast_to(samples.weights(points, values), values.shape)
    table = Table(points, values, weights, spans, margin, probes)
    is_missing = np.isnan(values[:, 0])
    if is_missing.any():
        table = table.part(~is_missing)
    rounding = max(4 * samples.epsilon, 20 * np.finfo(float).eps)
    pairs = len(values) // _ROWS_PER_CHECK // 2
    checked = int(np.clip(2 * pairs, CHECKED, _MOST_CHECKED))
    if isinstance(samples, Rows) and samples.testable < len(values):
        checked = min(checked, max(2, samples.testable))
    return table._replace(
        floor=rounding * (rms(table.values * table.weights) or 1),
        checked=checked,
    )


def _probes(spans: Sequence[Span], random: np.random.Generator) -> Columns:
    draws = random.random((PROBES, len(spans)))
    edges, faces, corners = np.array_split(draws[EVEN_PROBES:], 3)
    fractions = np.vstack(
        [
            draws[:EVEN_PROBES],
            np.sin(edges * np.pi / 2) ** 2,
            (3 * faces - 1).clip(0, 1),
            corners.round(),
        ]
    )
    return [span.at(column) for span, column in zip(spans, fractions.T, strict=True)]


def compressed(table: Table, goal: Goal) -> Table:
    """With many outputs replaced by their principal components, the largest first.

    Errors in the components add, as squares, to the mean square over the outputs.
    """
    count = table.values.shape[1]
    if count < LEAST_COMPRESSED:
        return table
    row_weights = table.row_weights[:, None]
    output_weights = np.exp(np.log(table.weights / row_weights).mean(axis=0))
    # With its mean, an output that hardly varies would share the errors of all the others.
    # Where errors are relative, small values would be differences from the mean, and lose by it.
    mean = table.values.mean(axis=0) if goal.options.is_by_peak else np.zeros(count)
    if goal.options.conjugate:
        mean = np.real(mean)
    scaled = (table.values - mean) * output_weights
    directions = principal_directions(scaled * row_weights, goal)
    values = scaled @ directions.conj().T / count**0.5
    weights = np.broadcast_to(row_weights, values.shape)
    basis = directions * count**0.5 / output_weights
    return table._replace(
        values=values, weights=weights, basis=basis, mean=mean, uncompressed=table
    )

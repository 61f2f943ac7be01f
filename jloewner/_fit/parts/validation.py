"""From a model's cross-validation on rows to a candidate: its errors, its reach, and the noise."""

import numpy as np
from scipy.spatial import KDTree

from ..._data.samples.base import Samples, distance
from ..._data.samples.rows import Rows, are_among, even_places
from ..._kernels.arrays import ceil_divide, rms, squares
from ..._kernels.placement import CHUNK_NUMBERS
from ..._models import trial
from ..._models.base import Model
from ..._models.trial import Columns, values_at
from ..._solvers.regression import Validation
from ..estimate import PROBES
from ..goal import Goal, Proposals
from ..proposals import Candidate, HeldOut, Noise
from .margin import extrapolation
from .table import CHECKED, EVEN_PROBES, Table

# The rows among which a row's nearest is looked for.
_MOST_NEIGHBOURS = 2**18
# Residuals that correlate more with those of the nearest rows are no noise.
_MOST_LIKENESS = 0.15
# A model may be off by this many times the deviation of its refits.
_DEVIATIONS = 3 / 2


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
    Points beside the model's poles may have been added to the table's probes.
    """
    count = len(validation.residuals)
    predicted = table.values[:count] - validation.residuals
    outputs = table.uncompressed or table
    whole = model
    if table.basis is not None:
        predicted = predicted @ table.basis
        whole = trial.compressed(model, table.basis)
    held = outputs.part(slice(count))
    seen = (distance(values_at(whole, held.points), held.values) * held.weights).max()
    unseen = distance(predicted, held.values) * held.weights
    deviation, typical = _weighted_deviation(samples, table, validation, whole)

    has_replicates = isinstance(samples, Rows) and samples.noise
    if isinstance(samples, Rows) and not has_replicates and rms(unseen) < goal.noise / 2:
        # What an earlier model took for noise was not.
        _, goal = yield Noise(0.0)
    if not has_replicates and unseen.max() > table.floor ** (2 / 3):
        noise = _noise(outputs, whole, (held.values - predicted)[:CHECKED], typical)
        if noise:
            # A poor model's residuals can only overstate it.
            _, goal = yield Noise(min(noise, goal.noise or noise))

    deviation = _DEVIATIONS * deviation

    def change(first: Columns, second: Columns) -> np.ndarray:
        return samples.errors_of(whole, first, values_at(whole, second))

    margin = table.margin
    first_pole = PROBES + margin.starts[0].size
    reach, beyond, lost = extrapolation(
        margin,
        model,
        [x[:PROBES] for x in table.probes],
        at_probes=deviation[:PROBES],
        on_lines=deviation[PROBES:first_pole],
        change=change,
        floor=table.floor,
    )
    in_box = deviation[margin.holds(table.probes, 0 * reach)].max()
    poles = [x[first_pole:] for x in table.probes]
    at_poles = np.where(margin.holds(poles, reach), deviation[first_pole:], 0)
    # A false pole among the rows is as good as one more row that is missed.
    among_rows = at_poles[are_among(poles, table.points)].clip(max=1).max(initial=0)
    held_out = HeldOut(
        errors=unseen.max(axis=1),
        squares=squares(unseen).mean(axis=1) + (lost + among_rows**2) / len(outputs.values),
        in_box=max(unseen.max(), in_box),
        # More runs in corners would lower the largest error a little, at much cost to the mean.
        probes=np.column_stack(table.probes)[:EVEN_PROBES],
        deviation=deviation[:EVEN_PROBES],
    )
    seen = max(seen, goal.noise_peak(samples))
    error = np.max([unseen.max(), in_box + beyond, at_poles.max(initial=0), seen])
    _, goal = yield Candidate(
        whole,
        algorithm,
        weights,
        between=error - seen,
        is_pole_free=is_pole_free,
        held_out=held_out,
        reach=reach,
    )
    return goal


def _weighted_deviation(
    samples: Samples, table: Table, validation: Validation, model: Model
) -> tuple[np.ndarray, float]:
    """At each probe, that of the worst output; and the unweighted median in the box."""
    count = len(validation.deviation)
    worst = []
    medians = []
    chunks = ceil_divide(count * samples.outputs, CHUNK_NUMBERS)
    for some in np.array_split(np.arange(count), chunks):
        probes = [x[some] for x in table.probes]
        deviation = validation.deviation[some]
        if table.basis is not None:
            deviation = np.sqrt(deviation**2 @ squares(table.basis))
        worst.append((deviation * samples.weights(probes, values_at(model, probes))).max(axis=1))
        medians.append(np.median(deviation, axis=1))
    typical = np.median(np.concatenate(medians)[:PROBES])
    return np.fmin(np.concatenate(worst), np.inf), float(typical)


def _noise(table: Table, model: Model, unseen: np.ndarray, deviation: float) -> float:
    """The residuals' deviation if they are noise, else 0. `unseen` are those of held-out rows.

    Noise stays when a row is fitted, moves the fit little, and is unlike that of the nearest row.
    """

    def residuals(part: Table) -> np.ndarray:
        return (part.values - values_at(model, part.points)) * part.weights

    held = table.part(slice(len(unseen)))
    own = residuals(held)
    # Medians, since a row in a corner may be missed by far more than the noise.
    growth = np.median(np.abs(unseen * held.weights)) / np.median(np.abs(own))
    movement = 2 * deviation / rms(unseen)
    if not max(growth, movement) < 2**0.5:
        return 0
    points = table.part(slice(_MOST_NEIGHBOURS)).points
    places = even_places(points, points)
    nearest = np.asarray(KDTree(places).query(places[: len(unseen)], 2)[1])[:, 1]
    other = residuals(table.part(nearest))
    likeness = np.vdot(own, other).real / (np.linalg.norm(own) * np.linalg.norm(other))
    return rms(own) * growth**0.5 if likeness < _MOST_LIKENESS else 0

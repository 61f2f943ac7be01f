"""From a model's cross-validation on rows to a candidate: its errors, its reach, and the noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ..._data.samples.base import Samples, distance
from ..._data.samples.rows import Rows, are_among, even_places
from ..._kernels.arrays import rms, spread, squares
from ..._models import trial
from ..._models.base import Model
from ..._models.trial import Columns, values_at
from ..._solvers.regression import Validation
from ..estimate import PROBES
from ..goal import Goal, Proposals
from ..proposals import Candidate, HeldOut, Noise
from .margin import Depths, extrapolation
from .table import CHECKED, EVEN_PROBES, Table

# The rows among which a row's nearest is looked for.
_MOST_NEIGHBOURS = 2**18
# Residuals that correlate more with those of the nearest rows are no noise.
_MOST_LIKENESS = 0.15
# A model may be off by this many times the deviation of its refits.
_DEVIATIONS = 3 / 2
# Of very many outputs, so many stand for all at the probes.
_PROBED_OUTPUTS = 256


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
        predicted = predicted @ table.basis + table.mean
        whole = trial.compressed(model, table.basis, table.mean)
    held = outputs.part(slice(count))
    unseen = distance(predicted, held.values) * held.weights
    rounded = trial.rounded(model, goal.options.precision)
    deviation = validation.deviation
    if rounded is not model:
        # Rounding grows as fast as anything beyond the rows.
        lost = distance(values_at(rounded, table.probes), values_at(model, table.probes))
        deviation = np.hypot(deviation, lost)
    away = _away_from_rows(samples, table, rounded, deviation)

    if not (isinstance(samples, Rows) and samples.noise):
        noise = goal.noise
        if isinstance(samples, Rows) and rms(unseen) < noise / 2:
            # What an earlier model took for noise was not.
            noise = 0.0
        if unseen.max() > table.floor ** (2 / 3):
            own = _noise(outputs, whole, (held.values - predicted)[:CHECKED], away.typical)
            if goal.held_out and goal.held_out.squares.mean() ** 0.5 < own / 2:
                # Nor is it noise if an earlier model has predicted it.
                own = 0.0
            # A poor model's residuals can only overstate it.
            noise = min(own, noise) if own and noise else own or noise
        _, goal = yield Noise(noise)

    held_out = HeldOut(
        errors=unseen.max(axis=1),
        squares=squares(unseen).mean(axis=1) + away.squares / len(outputs.values),
        by_output=squares(predicted - held.values).mean(axis=0),
        in_box=max(unseen.max(), away.in_box),
        # More runs in corners would lower the largest error a little, at much cost to the mean.
        probes=np.column_stack(table.probes)[:EVEN_PROBES],
        deviation=away.deviation[:EVEN_PROBES],
    )
    # The search adds the residual, which this error holds already.
    seen = (distance(values_at(whole, held.points), held.values) * held.weights).max()
    seen = max(seen, goal.noise_peak(samples))
    between = np.max([unseen.max(), away.error, seen]) - seen
    _, goal = yield Candidate(
        whole, algorithm, weights, between, is_pole_free, held_out=held_out, reach=away.reach
    )
    return goal


class _AwayFromRows(NamedTuple):
    """What the probes show of a model.

    Attributes:
        deviation: weighted, of the worst output at each.
        typical: the unweighted median of the deviations.
        in_box, error: the largest error in the box, and with its margin.
        squares: what its reach and its false poles add to the sum of its squared errors.
    """

    deviation: Float[np.ndarray, " probes"]
    typical: float
    in_box: float
    error: float
    reach: Depths
    squares: float


def _away_from_rows(
    samples: Samples, table: Table, model: Model, deviation: Float[np.ndarray, "probes outputs"]
) -> _AwayFromRows:
    probed = model
    if table.basis is not None and table.mean is not None:
        chosen = _probed_outputs(table.basis)
        samples = samples.for_outputs(chosen)
        probed = trial.compressed(model, table.basis[:, chosen], table.mean[chosen])
        deviation = np.sqrt(deviation**2 @ squares(table.basis[:, chosen]))
    typical = float(np.median(deviation[:PROBES]))
    weights = samples.weights(table.probes, values_at(probed, table.probes))
    worst = np.fmin(_DEVIATIONS * (deviation * weights).max(axis=1), np.inf)

    def change(first: Columns, second: Columns) -> np.ndarray:
        return samples.errors_of(probed, first, values_at(probed, second))

    margin = table.margin
    first_pole = PROBES + margin.starts[0].size
    reach, beyond, lost = extrapolation(
        margin,
        model,
        [x[:PROBES] for x in table.probes],
        at_probes=worst[:PROBES],
        on_lines=worst[PROBES:first_pole],
        change=change,
        floor=table.floor,
    )
    in_box = worst[margin.holds(table.probes, 0 * reach)].max()
    poles = [x[first_pole:] for x in table.probes]
    at_poles = np.where(margin.holds(poles, reach), worst[first_pole:], 0)
    # A false pole among the rows is as bad as one row that is missed.
    among_rows = at_poles[are_among(poles, table.points)].clip(max=1).max(initial=0)
    error = max(in_box + beyond, at_poles.max(initial=0))
    return _AwayFromRows(worst, typical, in_box, error, reach, squares=lost + among_rows**2)


def _probed_outputs(basis: np.ndarray) -> Int[np.ndarray, " some"]:
    """Some from all over, and the one that each component weighs most in."""
    return np.union1d(spread(basis.shape[1], _PROBED_OUTPUTS), abs(basis).argmax(axis=1))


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

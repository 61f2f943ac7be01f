"""A tensor train of rows, with the ranks and degrees that held-out rows support."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ..._kernels.arrays import AnyArray, rms
from ..._kernels.placement import WORK, run
from ..._solvers.alternating import TrainFit, alternating_fit
from ..._solvers.products import Cores, train_of_sum
from ..._solvers.regression import Design, Validation
from ..estimate import cross_validated
from ..goal import Proposals
from ..proposals import Working
from .table import Table
from .terms import FOLDS

_RANKS = (1, 2, 3, 4, 6, 8, 12)
# A fit takes about so many sweeps. It is compiled from this many multiplications.
_USUAL_SWEEPS = 16
_COMPILED_WORK = 16 * WORK
# A fit of more than this, times the square root of the table's rows, is not tried.
_MOST_WORK = 0.7 * WORK
# The slow sweeps in a row that end a new fit, and one that starts from a fit of its size.
_PATIENCE = 2
_REFIT_PATIENCE = 1
# Sizes are chosen on so many rows, since more would leave less work for the ranks. The last fit
# takes more: the second figure counts them times the variables.
_CHOOSING_ROWS = 2**15
_MOST_ENTRIES = 2**20
# The first degrees are those whose prior deviation is this share of a rival's error, itself taken
# as at most this share of the values.
_FAINTEST = 0.01
_LEAST_SIZE = 3
# The prior is learnt on few rows, and so may fall too fast for many. A degree keeps this share.
_STEEPEST = 0.03
# A variable whose highest degrees hold this share of the error gets half as many functions again.
_UNRESOLVED = 0.5
# A step that leaves more of the error has stalled, and so many in a row end the growth.
_STALLED = 0.8
_MOST_STALLS = 2
# A train that misses held-out rows by this many times its misfit has all that the rows support.
_OVERFITTED = 3
_STALLED_IF_OVERFITTED = 0.6
# Until this rank, a train may gain nothing and then all. Later, its gain goes on for so many steps.
_SUDDEN_RANK = 4
_HOPEFUL_STEPS = 3
# A train of over this many times a rival's error is not worth its other folds.
_MOST_BEHIND = 1.3


class _Tabulated(NamedTuple):
    """Each variable's functions at the rows. A point is the number of a row."""

    tables: Inexact[AnyArray, "*n k m"]
    is_used: Bool[AnyArray, "*n k"]

    def at(self, rows: Int[AnyArray, " some"]) -> Inexact[AnyArray, "k some"]:
        return self.tables.take(rows, axis=1)


class _TrainTrial(NamedTuple):
    """A fit with so many functions of each variable, which were scaled by their `deviations`."""

    fit: TrainFit
    sizes: Int[np.ndarray, " n"]
    deviations: Float[np.ndarray, "n size"]

    @property
    def rank(self) -> int:
        return len(self.fit.train.last)

    @property
    def error(self) -> float:
        """The RMS at the rows that it was checked on."""
        return float(np.fmin(self.fit.checked**0.5, np.inf))

    @property
    def cores(self) -> Cores:
        first, *middle = self.fit.train.cores
        cores = [first[:1], *middle, self.fit.train.last]
        parts = zip(cores, self.sizes, self.deviations, strict=True)
        return Cores([core[:, :size] * deviations[:size, None] for core, size, deviations in parts])


def best_train(
    design: Design,
    table: Table,
    variances: Float[np.ndarray, "n size"],
    rival: float,
) -> Proposals[tuple[Cores, Validation] | None]:
    """Under these prior variances of the degrees. None if it is far behind a `rival` error."""
    folds = table.folds(FOLDS)
    design = design.part(slice(max(_MOST_ENTRIES // len(variances), table.least_fitted)))
    deviations = variances.clip(max=1) ** 0.5
    least = _FAINTEST * min(rival / rms(design.targets), _FAINTEST)
    sizes = (deviations > least).sum(axis=1).clip(_LEAST_SIZE, design.sizes)
    deviations = np.maximum(deviations, _STEEPEST ** np.arange(deviations.shape[1]))
    few = design.part(slice(_CHOOSING_ROWS))
    most_work = _MOST_WORK * len(table.values) ** 0.5
    best = yield from _grown(few, folds[0], sizes, deviations, rival=rival, most_work=most_work)
    if not (best and best.error < _MOST_BEHIND * rival):
        return None

    def refit(rows: Design, fold: np.ndarray) -> Cores:
        return _fitted(rows, fold, best.rank, best.sizes, deviations, best, is_refit=True).cores

    refits = [best.cores, *(refit(few, fold) for fold in folds[1:])]
    whole = refit(design, folds[0][:0])
    found = (
        (each.at(design.tables[..., fold]), each.at(design.probes))
        for each, fold in zip(refits, folds, strict=True)
    )
    residuals, deviation = cross_validated(found, few.targets, whole.at(design.probes))
    return whole, Validation(residuals, deviation / len(folds) ** 0.5)


def _grown(
    design: Design,
    fold: np.ndarray,
    sizes: np.ndarray,
    deviations: np.ndarray,
    *,
    rival: float,
    most_work: float,
) -> Proposals[_TrainTrial | None]:
    """Each step starts from the last. It raises the degrees that fall short, or else the rank."""
    ranks = iter(_RANKS)
    rank = next(ranks)
    best = None
    trial = None
    stalls = 0
    share = 1.0
    while rank and _work(design, rank, sizes) <= most_work:
        yield Working(f"a train of rank {rank}")
        trial = _fitted(design, fold, rank, sizes, deviations, trial, is_refit=False)
        before = share
        share = trial.error / best.error if best else 0
        fastest = min(share, before)
        if share < _STALLED:
            best = trial
            stalls = 0
        else:
            stalls += 1
        is_overfitted = trial.error > _OVERFITTED * trial.fit.misfit**0.5
        is_behind = rank >= _SUDDEN_RANK and trial.error * fastest**_HOPEFUL_STEPS > rival
        if is_behind or stalls >= _MOST_STALLS or not design.floor < trial.error < np.inf:
            break
        if is_overfitted and share > _STALLED_IF_OVERFITTED:
            break
        if stalls and best and best.rank == rank:
            # The further degrees did nothing, and would only slow the next rank.
            trial = best
        sizes = trial.sizes if stalls else _raised(trial, design.sizes)
        if (sizes == trial.sizes).all():
            rank = next(ranks, None)
    return best


def _raised(trial: _TrainTrial, most: np.ndarray) -> Int[np.ndarray, " n"]:
    sizes = trial.sizes
    tol = _UNRESOLVED * trial.error * (2 * len(sizes)) ** 0.5
    needed = np.array(Cores(train_of_sum([trial.cores], tol)).sizes)
    # An even or odd function has no use for every second degree, and the prior fades the highest.
    return np.where(needed >= sizes - 1 - sizes // 8, (3 * sizes // 2).clip(max=most), sizes)


def _work(design: Design, rank: int, sizes: np.ndarray) -> float:
    """The multiplications for the Gram matrices, which are symmetric in three ways, and solves."""
    unknowns = rank**2 * float(sizes.max())
    return _USUAL_SWEEPS * len(sizes) * unknowns**2 * (len(design.targets) / 8 + unknowns)


def _fitted(
    design: Design,
    fold: np.ndarray,
    rank: int,
    sizes: np.ndarray,
    deviations: np.ndarray,
    start: _TrainTrial | None,
    *,
    is_refit: bool,
) -> _TrainTrial:
    """Without the rows of `fold`. They judge the sweeps, unless `start` has seen them."""
    is_used = np.arange(sizes.max()) < sizes[:, None]
    dtype = np.result_type(design.targets, design.tables)
    scales = deviations[:, : sizes.max()] * is_used
    tables = np.multiply(design.tables[:, : sizes.max()], scales[..., None], dtype=dtype)
    # The solver takes the rows' weights apart from their functions.
    weights = np.real(design.tables[0, 0])
    tables[0] /= weights
    is_held = np.isin(np.arange(len(weights)), fold)
    settings: dict[str, Any] = {"checks": np.where(is_held, weights, 0), "patience": _PATIENCE}
    if start and is_refit:
        settings = {"least_noise": start.fit.misfit, "patience": _REFIT_PATIENCE}
    fit = run(
        _alternating,
        _Tabulated(tables, is_used),
        np.divide(design.targets, weights[:, None], dtype=dtype),
        np.where(is_held, 0, weights),
        settings | {"start": start.fit if start else None},
        compiled=_work(design, rank, sizes) > _COMPILED_WORK,
        rank=rank,
        seed=design.seed,
    )
    return _TrainTrial(fit, sizes, deviations)


def _alternating(
    bases: _Tabulated, values: AnyArray, weights: AnyArray, settings: dict, rank: int, seed: int
) -> TrainFit:
    rows = np.broadcast_to(np.arange(len(values)), (len(bases.tables), len(values)))
    return alternating_fit(
        bases, rows, values, weights, rank=rank, seed=seed, is_scaled=True, **settings
    )

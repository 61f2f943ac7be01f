"""On rows: the best blend of expansions for each output, or for each principal component."""

from collections.abc import Sequence

import numpy as np

from ..._data.samples.rows import Rows
from ..._kernels.arrays import rms
from ..._solvers.bases import Basis
from ..._solvers.regression import Design, Validation
from ..goal import Goal, Proposals
from ..parts.blends import Fitted, best_blend, sparse_fit
from ..parts.cuts import as_trains
from ..parts.table import Table, compressed, make_table
from ..parts.terms import make_bases, make_design

# Up to so many outputs, or leading components, get a fit each. More share a prior and their terms.
_MOST_APART = 3
# An error that is this share of another adds nothing to it.
_NEGLIGIBLE = 1 / 4
# Components of which a fit leaves this share are noise, as are those after them.
_UNEXPLAINED = 0.95


def expansion(rows: Rows, goal: Goal, in_logarithms: bool = True) -> Proposals[None]:
    """`in_logarithms` applies to the variables whose rows crowd to one end."""
    table = make_table(rows, goal)
    table = table._replace(margin=table.margin._replace(has_logarithms=in_logarithms))
    table = compressed(table, goal)
    spans = table.spans if in_logarithms else [span._replace(shift=np.inf) for span in table.spans]
    spans = [span.widened(rows.margin) for span in spans]
    bases = make_bases(table, spans, goal.options)
    design = make_design(table, bases, goal.options.seed)
    if table.basis is not None:
        fit = yield from _of_components(design, table, bases)
        used = slice(fit.validation.residuals.shape[1])
        table = table.outputs(used)._replace(basis=table.basis[used])
        yield from as_trains(rows, goal, table, bases, fit.summands, fit.validation)
        return
    groups = np.split(np.arange(rows.outputs), rows.outputs if rows.outputs <= _MOST_APART else 1)
    parts = [table.outputs(group) for group in groups]
    fits = []
    for part in parts:
        fits.append((yield from sparse_fit(_for_outputs(design, part), part, bases)))
    # The sparse expansion is the cheapest, and may be enough.
    if goal.options.tol and max(fit.score for fit in fits) < goal.target / 8:
        fit = _joined(fits, parts)
        goal = yield from as_trains(rows, goal, table, bases, fit.summands, fit.validation)
    if not goal.is_met:
        for at, part in enumerate(parts):
            fits[at] = yield from best_blend(_for_outputs(design, part), part, bases, fits[at])
        fit = _joined(fits, parts)
        yield from as_trains(rows, goal, table, bases, fit.summands, fit.validation)


def _of_components(design: Design, table: Table, bases: Sequence[Basis]) -> Proposals[Fitted]:
    """As many of them as matter, each only as accurately as the errors of those before allow."""
    fits = []
    parts = []
    error = 0.0
    for group in _doubling_groups(table.values.shape[1]):
        part = table.outputs(group)
        total = len(group) ** 0.5
        own = _for_outputs(design, part)
        own = own._replace(floor=max(own.floor, _NEGLIGIBLE * error / total))
        if fits and rms(own.targets) <= own.floor:
            break
        sparse = yield from sparse_fit(own, part, bases)
        fit = yield from best_blend(own, part, bases, sparse)
        if fits and fit.score > _UNEXPLAINED * rms(own.targets[: table.checked]):
            break
        fits.append(fit)
        parts.append(part)
        error = np.hypot(error, total * fit.score)
    return _joined(fits, parts)


def _doubling_groups(count: int) -> list[np.ndarray]:
    starts = [*range(1, _MOST_APART), *(_MOST_APART * 2 ** np.arange(count.bit_length()))]
    return np.split(np.arange(count), [start for start in starts if start < count])


def _for_outputs(design: Design, part: Table) -> Design:
    """The same functions, with the values and weights of some outputs."""
    part = part.part(slice(len(design.targets)))
    tables = design.tables
    if not np.allclose(tables[0, 0], part.row_weights, rtol=1e-12, atol=0):
        tables = tables.copy()
        tables[0] *= part.row_weights / tables[0, 0]
    return design._replace(tables=tables, targets=part.values * part.row_weights[:, None])


def _joined(fits: Sequence[Fitted], parts: Sequence[Table]) -> Fitted:
    """The fits of all outputs as one, with residuals that are no longer weighted."""
    deviation = np.hstack([fit.validation.deviation for fit in fits])
    counts = [part.values.shape[1] for part in parts]
    placements = np.split(np.eye(sum(counts)), np.cumsum(counts)[:-1])
    residuals = []
    summands = []
    for fit, part, placement in zip(fits, parts, placements, strict=True):
        held = part.part(slice(part.checked))
        residuals.append(fit.validation.residuals / held.row_weights[:, None])
        summands += [summand.times(placement) for summand in fit.summands]
    return Fitted(summands, Validation(np.hstack(residuals), deviation))

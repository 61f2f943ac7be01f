"""For a noisy, rough or short axis: the rule that best predicts samples left out."""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import middle
from .._kernels.basis import polynomial_weights
from .._kernels.placement import CHUNK_NUMBERS
from .._kernels.triangular import LEAST_FREEDOM, pseudoinverse, thin_qr
from .._samples.axes import EDGE_POINTS, Axis, Indices, spread
from .._weights.greedy import greedy_rules
from .._weights.nodes import fekete_nodes
from .._weights.pole_free import blended_rule, can_be_cut
from .._weights.rule import Rule
from .errors import PESSIMISM, UNBOUNDED, Errors, measured
from .greedy_steps import Rated, Spanned, is_spurious, rounding_gains

# Each fold leaves out every fifth sample, far enough apart to act like one at a time.
_FOLDS = 5
# Another pole-free rule replaces the spline only if it cuts the error to this share.
_CLEARLY = 0.8
# Of Floater and Hormann's rules. Once one is this much worse than a higher one, so are the rest.
_ORDERS, _HOPELESS = (8, 6, 4, 3, 2, 1, 0), 4


class _Fold(NamedTuple):
    """What a fold keeps, as an axis and as places; and what it holds out.

    `points` are where its rules are tried: those held out, those beside the ends, and midpoints.
    """

    axis: Axis
    kept: Indices
    held: Indices
    points: np.ndarray


def best_pole_free_rule(fibres: Spanned, noise: float) -> Rated | None:
    """Interpolants of several orders, one that follows the cubic spline, and smoothers."""
    axis, folds, most = fibres.axis, _folds(fibres), fibres.most
    if not folds:
        rule = blended_rule(axis, spread(axis.size, most), 1).smoothing(axis)
        return Rated(rule, Errors(), True) if rule.size <= most else None
    rated = list(_smoothers(fibres, noise))
    # Where fewer nodes already reach the noise or rounding, all of them would only cost time.
    if rated and (best := min(rated, key=_rms)).rule.size < axis.size / 8 - 8:
        return best

    def blends(shapes: Iterable[tuple[int, int]]) -> Iterator[Rated]:
        for order, pieces in shapes:
            if (rule := blended_rule(axis, np.arange(axis.size), order, pieces)).size <= most:
                rules = [blended_rule(f.axis, np.arange(f.axis.size), order, pieces) for f in folds]
                yield _folded(fibres, rule, rules, folds, noise)

    def follower(pieces: int) -> Iterator[Rated]:
        """Of the highest order that rounding does not spoil."""
        for entry in blends((order, pieces) for order in (3, 2, 1, 0)):
            if _rounding(fibres, entry.rule).rms < max(_rms(entry), 100 * fibres.epsilon):
                yield entry
                return

    interpolants: list[Rated] = []
    for entry in blends((order, 1) for order in _ORDERS if order < max(2, axis.size - 1)):
        interpolants.insert(0, entry)
        if _rms(entry) > _HOPELESS * min(map(_rms, interpolants)):
            break
    rated += interpolants
    splines = (s for pieces in (4, 2) if can_be_cut(axis, pieces) for s in follower(pieces))
    best, spline = min(rated, key=_rms, default=None), next(splines, None)
    if not spline or (best and _rms(best) < _CLEARLY * _rms(spline)):
        return best
    rated += [*splines, spline]
    if _rms(best := min(rated, key=_rms)) < _CLEARLY * _rms(spline):
        return best
    # A close call among few samples is luck. Take the smallest rule that is as good as the spline.
    own = _between(fibres, spline.rule)
    rated.sort(key=lambda entry: entry.rule.size)
    # Half as good on the folds cannot be that near.
    rated = [r for r in rated if r.errors.rms < 2 * spline.errors.rms]
    for entry in rated:
        gap = measured(np.abs(_between(fibres, entry.rule) - own))
        if gap.rms <= spline.errors.rms / 4:
            # Its like may stray on a fold, but it is itself no worse than what it stays close to.
            bound = Errors(*np.hypot(spline.errors, gap))
            return entry._replace(errors=min(entry.errors, bound, key=lambda errors: errors.score))
    return spline


def best_greedy_rule(fibres: Spanned, rival: Rated, noise: float) -> Rated | None:
    """The AAA rule of the size that does best on the folds, if it beats `rival`."""
    axis, folds = fibres.axis, _folds(fibres)
    # A short axis cannot show its noise.
    may_smooth = noise or axis.size < 32
    most = min(fibres.most, axis.size // 2 + 2 if may_smooth else axis.size)

    def by_size(fold: _Fold) -> dict[int, Rule]:
        rules = (rule for rule, _ in greedy_rules(fold.axis, fibres.mixtures[fold.kept], most))
        return {rule.size: rule.smoothing(fold.axis) if may_smooth else rule for rule in rules}

    on_folds, queue = list(map(by_size, folds)), []
    for rule, residual in itertools.takewhile(lambda step: step[0].size <= most, fibres.greedy):
        # An interpolant's rating is no better than its worst residual alone would make it.
        bound = 0 if may_smooth else Errors(residual, residual / axis.size**0.5).score
        if all(rule.size in rules for rules in on_folds):
            queue.append(
                (bound, rule.size, Rated(rule.smoothing(axis) if may_smooth else rule, UNBOUNDED))
            )
    heapq.heapify(queue)
    while queue and queue[0][0] < rival.errors.score:
        _, size, entry = heapq.heappop(queue)
        if not entry.is_final:
            entry = _folded(fibres, entry.rule, [rules[size] for rules in on_folds], folds, noise)
            heapq.heappush(queue, (np.fmin(entry.errors.score, np.inf), size, entry))
        elif not is_spurious(fibres, entry.rule, entry.errors.largest):
            return entry
    return None


def _folded(
    fibres: Spanned, rule: Rule, rules: Sequence[Rule], folds: Sequence[_Fold], noise: float
) -> Rated:
    """`rule`, rated by its like on each fold."""
    axis, misses, opinions = fibres.axis, [], []
    for other, (on, kept, held, at) in zip(rules, folds, strict=True):
        values = other.predict(on, fibres.fibres[kept], at)
        misses.append(np.abs(values[: len(held)] - fibres.fibres[held]) * axis.emphasis[held, None])
        opinions.append(values[len(held) :])
    points = folds[0].points[len(folds[0].held) :]
    gaps = fibres.apart(rule.predict(axis, fibres.fibres, points), np.array(opinions), points)
    # Made anew from all the samples, it may stray where most folds agree. And no sample is held out
    # in an outer cell, where a fraction is at its most free.
    stray = measured(middle(gaps[:, EDGE_POINTS:])[0])
    doubt = stray.worse(Errors(float(gaps[:, :EDGE_POINTS].max())).eased())
    doubt = doubt.worse(_rounding(fibres, rule))
    misses = np.concatenate(misses)
    if rule.size < len(rule.places):
        # Its weights were fitted to the samples too, so its residuals flatter it.
        doubt = doubt.worse(Errors(rms=measured(misses).rms / (1 if noise else 2)))
    residuals = np.zeros(1)
    if rule.size < axis.size:
        places = spread(axis.size, 1 + CHUNK_NUMBERS // 4 // rule.size)
        fitted = rule.predict(axis, fibres.fibres, axis.points[places])
        residuals = np.abs(fitted - fibres.fibres[places]) * axis.emphasis[places, None]
    return Rated(rule, _rated(rule, misses, residuals, noise).errors.worse(doubt), True)


def _midpoints(fibres: Spanned) -> np.ndarray:
    points = fibres.axis.between((0.5,))
    return points[spread(len(points), 16 + CHUNK_NUMBERS // 16 // fibres.axis.size)]


def _between(fibres: Spanned, rule: Rule) -> np.ndarray:
    points = _midpoints(fibres)
    return fibres.axis.weighed(rule.predict(fibres.axis, fibres.fibres, points), points)


def _rms(entry: Rated) -> float:
    return entry.errors.rms


def _is_twinned(fibres: Spanned) -> bool:
    """Whether the fibres are even or odd, so that a sample's mirror image would give it away.

    A slope does not change that. But on under 6 points a parabola has too few others to show it.
    """
    points, count = fibres.axis.points, fibres.axis.size
    if not fibres.axis.is_mirrored():
        return False
    slope = (points - points[0]) / np.abs(points - points[0]).max()
    plain = np.column_stack([np.ones(count), fibres.mixtures])
    return any(
        _rank(span) == _rank(np.hstack([span, span[::-1]])) <= count // 2 + 1
        for span in [plain, np.column_stack([plain, slope])][: 1 + (count >= 6)]
    )


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix, rtol=1e-5))


def _folds(fibres: Spanned) -> list[_Fold]:
    """The inner points in groups. The ends stay: a model is never asked to extrapolate."""
    axis = fibres.axis
    inner = axis.others(axis.ends())
    group = np.minimum(inner, axis.size - 1 - inner if _is_twinned(fibres) else axis.partner[inner])
    group = group if len(np.unique(group)) < 3 * _FOLDS - 2 else group % _FOLDS
    folds, midpoints = [], _midpoints(fibres)
    for places in (inner[group == label] for label in np.unique(group)):
        kept, held = axis.others(places), places[spread(len(places), len(midpoints))]
        points = np.concatenate([axis.points[held], axis.beside_ends(), midpoints])
        folds.append(_Fold(axis.without(places), kept, held, points))
    return folds


def _rated(rule: Rule, misses: np.ndarray, residuals: np.ndarray, noise: float) -> Rated:
    """With all its samples, a rule sheds the error that came of lacking one, but not its residual.

    Nor does it shed noise.
    """
    held_out, own, freedom = measured(misses), measured(residuals), 1 - rule.size / len(rule.places)
    kept = own.rms / freedom if freedom > 0 else 2**0.5 * noise
    rms = min(held_out.rms, np.hypot(held_out.rms / PESSIMISM, kept))
    return Rated(rule, Errors(max(held_out.largest / 2, own.largest), max(rms, own.rms)), True)


def _smoothers(fibres: Spanned, noise: float) -> Iterator[Rated]:
    """Least-squares polynomials of rising degree. Their leverages give each error left out."""
    axis, counts = fibres.axis, fibres.axis.emphasis[:, None]
    inner, given = axis.others(axis.ends()), fibres.fibres * counts
    # On even points, least squares is well conditioned up to a few times the root of their number.
    limit = min(
        fibres.most, max(8, 4 * axis.size**0.5), (0.5 if _is_twinned(fibres) else 0.8) * axis.size
    )
    limit = min(limit, (128 * CHUNK_NUMBERS / axis.size) ** 0.5)
    points, count, best, best_count = np.append(axis.points, fibres.lonely), 1, np.inf, 1
    while count <= limit:
        places, count = fekete_nodes(axis, count), count + 1 + count // 8
        if best < 0.01 and count > 1.5 * best_count + 6:
            return
        rule = Rule(axis.points[places], polynomial_weights(axis.points[places]), places)
        cardinal = np.nan_to_num(rule.cardinal(points).T)
        basis, factor = thin_qr(cardinal[: axis.size] * counts)
        residuals = np.abs(signed := given - basis @ (basis.conj().T @ given))
        free = 1 - (np.abs(basis[inner]) ** 2).sum(axis=1, keepdims=True)
        if free.min(initial=1) < LEAST_FREEDOM:
            return
        misses = (residuals[inner] / free).ravel()
        if (rms := measured(misses).rms) < 0.9 * best:
            best, best_count = rms, count
        rated = _rated(rule.smoothing(axis), misses, residuals, noise)
        # No sample is left out in a wide cell, where a polynomial magnifies its residuals.
        onwards = cardinal[axis.size :] @ pseudoinverse(factor)
        stray = _magnified(fibres, np.linalg.norm(onwards, axis=1)).times(measured(residuals).rms)
        term = cardinal[:, 0] * (points - rule.nodes[0])
        stray = stray.worse(_next_term(fibres, term, basis, onwards, signed))
        yield rated._replace(errors=rated.errors.worse(stray))


def _next_term(
    fibres: Spanned, term: np.ndarray, basis: np.ndarray, onwards: np.ndarray, residuals: np.ndarray
) -> Errors:
    """What one more degree would change in the wide cells. The samples may barely show it.

    `term` has that degree, at the samples and then at the lonely points. `basis` spans the lower
    ones at the first, and `onwards` continues it to the second.
    """
    known, lonely = term[: len(basis)] * fibres.axis.emphasis, term[len(basis) :]
    shares = basis.conj().T @ known
    known, lonely = known - basis @ shares, lonely - onwards @ shares
    sizes = measured(np.abs(known.conj() @ residuals) / np.vdot(known, known).real)
    gains = _magnified(fibres, np.abs(lonely))
    return Errors(gains.largest * sizes.largest, gains.rms * sizes.rms)


def _rounding(fibres: Spanned, rule: Rule) -> Errors:
    """On uneven points, the large weights of the crowded ones cancel in the wide cells."""
    return _magnified(fibres, rounding_gains(rule.cardinal(fibres.lonely))).times(fibres.epsilon)


def _magnified(fibres: Spanned, gains: np.ndarray) -> Errors:
    """What errors of size 1 at the samples become, given the `gains` at the lonely points."""
    gains = fibres.axis.weighed(gains[:, None], fibres.lonely)
    return Errors(float(gains.max()), float(np.linalg.norm(gains)) / fibres.axis.size**0.5)

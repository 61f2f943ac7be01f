"""A tensor train from scattered rows, by alternating least squares.

For many rows of many variables. With the other cores orthonormal, one core is a small linear
problem (Holtz, Rohwedder and Schneider 2012). Its prior gives each direction of a rank, and each
degree, the variance that it has now, much as in Grasedyck and Krämer 2019. So what the rows do not
support fades away, and a surplus rank or degree does no harm. Few rows cannot show so many
variances. A caller who knows those of the degrees scales the functions by them, and gets a ridge.

For each row and variable, a sweep costs about `rank^4 k^2 / 4` operations and keeps `rank` numbers.
The sweeps are differentiated as they were taken.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._kernels.arrays import (
    AnyArray,
    ceil_divide,
    checkpoint,
    chosen,
    epsilon_of,
    for_each,
    if_any,
    mixed,
    namespace,
    or_one,
    put,
    scan,
    squares,
)
from .._kernels.contraction import pointwise_kronecker
from .._kernels.linalg import cholesky, solve_cholesky, solve_lower

# The products of so many rows stay in a CPU's cache.
_CHUNK_ROWS = 512
# NumPy pays for each call.
_NUMPY_CHUNK_ROWS = 2048
# The sweeps end after this many, or this many in a row that lower the misfit by less than a share.
_MOST_SWEEPS = 100
_MOST_SLOW_SWEEPS = 4
_LEAST_GAIN = 0.05
# In roundings: a residual that is no larger ends the sweeps too.
_EXACT = 4
# The start's random part, and how it falls with each degree. Larger ones lose zero-mean sums.
_START_SIZE = 0.1
_START_DECAY = 0.3
# The noise that the first sweep assumes, over the mean square. Much more flattens the start.
_START_NOISE = 1e-3
# After a smaller fit, it assumes this share of that one's misfit, so that what is new can grow.
_RESTART_NOISE = 0.01
# The prior outweighs the rows by at most this, so that what has faded can grow again.
_MOST_PRIOR = 10
# On few rows the sweeps creep, and longer steps speed them up (Oseledets, Rakhuba and Uschmajew
# 2023). A prior that is learnt from the cores gains nothing by them.
_OVERRELAXATION = 1.4
# In roundings for each of its rows: the shift that gives a Gram matrix a Cholesky factor.
_SHIFT = 2
# This many mixtures of the outputs stand for all in the variances.
_MIXTURES = 4


class Functions(Protocol):
    """Each variable's functions, the first being constant: a pytree, stacked along a first axis."""

    @property
    def is_used(self) -> Bool[AnyArray, "*n k"]: ...

    def at(self, points: AnyArray, /) -> Inexact[AnyArray, "k m"]: ...


class PaddedTrain(NamedTuple):
    """Coefficients of each variable's functions. Of the first rank, only entry 0 counts."""

    cores: Inexact[AnyArray, "leading rank k rank"]
    last: Inexact[AnyArray, "rank k outputs"]


class TrainFit(NamedTuple):
    """A train, and the mean square of its weighted residuals: at its rows, and at the checks."""

    train: PaddedTrain
    misfit: Float[AnyArray, ""]
    checked: Float[AnyArray, ""]


class _Chunks(NamedTuple):
    """The rows, in chunks of one length. The weights are squared."""

    points: Inexact[AnyArray, "n chunks rows"]
    values: Inexact[AnyArray, "chunks outputs rows"]
    weights: Float[AnyArray, "chunks rows"]
    checks: Float[AnyArray, "chunks rows"]


class _CoreRows(NamedTuple):
    """The rows as one core sees them, with the other cores contracted to `left` and `right`.

    The last core has coefficients for each of its `own` outputs. Any other is `shared` by all.
    """

    points: Inexact[AnyArray, "*chunks rows"]
    values: Inexact[AnyArray, "*chunks own shared rows"]
    weights: Float[AnyArray, "*chunks rows"]
    left: Inexact[AnyArray, "*chunks rank rows"]
    right: Inexact[AnyArray, "*chunks next_rank shared rows"]


class _SweepState(NamedTuple):
    """The fit so far, the noise that the next sweep assumes, and how many were slow in a row."""

    fit: TrainFit
    noise: Float[AnyArray, ""]
    slow: Int[AnyArray, ""]


_Pair = tuple[AnyArray, AnyArray]
_Block = Inexact[AnyArray, "rank k next_rank own"]
_Visit = Callable[[_Block, Functions, _CoreRows], tuple[_Block, Any]]


def alternating_fit(
    bases: Functions,
    points: Inexact[AnyArray, "n m"],
    values: Inexact[AnyArray, "m outputs"],
    weights: Float[AnyArray, " m"],
    *,
    rank: int,
    seed: int,
    start: TrainFit | None = None,
    checks: Float[AnyArray, " m"] | None = None,
    least_noise: Any = 0,
    patience: int = _MOST_SLOW_SWEEPS,
    is_scaled: bool = False,
) -> TrainFit:
    """A local minimum of the weighted residual. A weight of zero leaves a finite row out.

    The values should be at most about 1, and the bases nearly orthonormal on the rows.

    Args:
        start: a fit of no higher rank or degree.
        checks: the weights of the rows that judge each sweep; by default, the fitted ones.
        least_noise: a variance that keeps the prior from fading.
        patience: how many slow sweeps in a row end the fit.
        is_scaled: whether each function is multiplied by its coefficients' prior deviation.
    """
    xp = namespace(values)
    rows = _chunked(points, values, weights, weights if checks is None else checks)
    mean_square = or_one(_misfit(rows.values, rows.weights))
    floor = (_EXACT * epsilon_of(weights)) ** 2 * mean_square
    solved = _solved_by_ridge if is_scaled else _solved

    def swept(state: _SweepState) -> _SweepState:
        fit, _ = _sweep(bases, rows, state.fit.train, functools.partial(solved, noise=state.noise))
        is_slow = fit.checked > (1 - _LEAST_GAIN) * state.fit.checked
        noise = xp.maximum(fit.misfit, least_noise) + floor
        return _SweepState(fit, noise, slow=xp.where(is_slow, state.slow + 1, 0))

    # Reverse mode needs a loop of fixed length. It keeps only the cores of each sweep.
    @checkpoint
    def sweep_if_due(state: _SweepState) -> _SweepState:
        is_due = (state.slow < patience) & (state.fit.misfit > floor)
        return if_any(is_due, lambda: chosen(is_due, swept(state), state), lambda: state)

    train = _start(bases, values, rank, seed)
    noise = _START_NOISE * mean_square
    if start:
        # A new rank is entered and left by two such factors, and so starts at the residual's size.
        train = _enlarged(start.train, train, share=(start.misfit / mean_square) ** 0.25)
        noise = xp.minimum(noise, xp.maximum(_RESTART_NOISE * start.misfit, least_noise))
    unknown = xp.full_like(floor, xp.inf)
    state = _SweepState(
        TrainFit(train, unknown, unknown), noise=noise + floor, slow=xp.zeros((), int)
    )
    state, _ = scan(
        lambda state, _: (sweep_if_due(state), None), state, np.zeros(_MOST_SWEEPS, bool)
    )
    return state.fit


def train_variances(
    bases: Functions,
    points: Inexact[AnyArray, "n m"],
    weights: Float[AnyArray, " m"],
    fit: TrainFit,
    probes: Inexact[AnyArray, "n probes"],
) -> tuple[Float[AnyArray, ""], Float[AnyArray, " probes"]]:
    """The fit's effective number of unknowns, and its variance at `probes` under unit noise.

    Both are sums over the cores. Every degree counts, also one that has faded.
    """
    xp = namespace(points, weights)
    count = probes.shape[1]
    values = xp.zeros((len(weights) + count, fit.train.last.shape[2]), fit.train.last.dtype)
    weights = xp.pad(weights, (count, 0))
    rows = _chunked(xp.hstack([probes, points]), values, weights, weights)
    probe_chunks = ceil_divide(count, rows.weights.shape[1])

    def measured(core: _Block, basis: Functions, own: _CoreRows) -> tuple[_Block, Any]:
        gram, _ = _normal_equations(core, basis, own)
        prior = _prior(core, fit.misfit, own.weights.sum(), by_degree=False)
        identity = xp.eye(len(gram), dtype=gram.dtype)
        white = solve_lower(_factor(gram + prior), identity)

        def at_chunk(chunk: _CoreRows) -> Float[AnyArray, " rows"]:
            terms = pointwise_kronecker([chunk.left, basis.at(chunk.points)])
            right = mixed(chunk.right.mT, _MIXTURES)
            slopes = (terms[:, None, :, None] * right).reshape(len(gram), *right.shape[1:])
            return squares(xp.tensordot(white.conj(), slopes, 1)).sum(axis=0).max(axis=1)

        variances = for_each(at_chunk, jax.tree.map(lambda each: each[:probe_chunks], own))
        return core, (xp.vdot(white, white @ gram).real, variances.ravel()[:count])

    _, (unknowns, variances) = _sweep(bases, rows, fit.train, measured)
    # Of a core's matrices, one only changes the basis between it and the next.
    repeated = (unknowns / bases.is_used.sum(axis=1))[:-1]
    return unknowns.sum() - repeated.sum(), variances.sum(axis=0)


def _chunked(
    points: Inexact[AnyArray, "n m"],
    values: Inexact[AnyArray, "m outputs"],
    weights: Float[AnyArray, " m"],
    checks: Float[AnyArray, " m"],
) -> _Chunks:
    xp = namespace(values)
    count = ceil_divide(len(weights), _CHUNK_ROWS if xp is not np else _NUMPY_CHUNK_ROWS)
    length = ceil_divide(len(weights), count)

    def split(array: AnyArray, mode: str) -> AnyArray:
        widths = [(0, 0)] * (array.ndim - 1) + [(0, count * length - len(weights))]
        return xp.pad(array, widths, mode).reshape(*array.shape[:-1], count, length)

    return _Chunks(
        points=split(points, "edge"),
        values=split(values.T, "constant").swapaxes(0, 1),
        weights=split(weights**2, "constant"),
        checks=split(checks**2, "constant"),
    )


def _misfit(
    residuals: Inexact[AnyArray, "chunks outputs rows"], weights: Float[AnyArray, "chunks rows"]
) -> Float[AnyArray, ""]:
    total = (squares(residuals).mean(axis=1) * weights).sum()
    return total / or_one((weights > 0).sum())


def _start(bases: Functions, values: AnyArray, rank: int, seed: int) -> PaddedTrain:
    """Identities and a little noise: each rank then holds the constant, and sums of variables."""
    xp = namespace(values)
    count, size = bases.is_used.shape
    sizes = _START_SIZE * _START_DECAY ** np.arange(size)[:, None]
    cores = sizes * np.random.default_rng(seed).standard_normal((count - 1, rank, size, rank))
    cores[:, :, 0] += np.eye(rank)
    cores[:1, 1:] = 0
    cores = xp.asarray(cores, values.dtype) * bases.is_used[:-1, None, :, None]
    last = xp.ones((rank, size, values.shape[1]), values.dtype) * bases.is_used[-1, :, None]
    return PaddedTrain(cores, last)


def _enlarged(old: PaddedTrain, new: PaddedTrain, share: AnyArray) -> PaddedTrain:
    """`old`, with the further ranks and degrees of `new`. They couple to it by this share."""
    xp = namespace(*old)
    rank, size, _ = old.last.shape
    is_old = np.arange(len(new.last)) < rank
    degrees = np.arange(new.last.shape[1])[:, None]
    # A new degree between old ranks acts alone, and takes the share twice.
    couplings = (is_old[:, None, None] | is_old).astype(int)
    couplings = couplings + (is_old[:, None, None] & is_old & (degrees >= size))
    cores = new.cores * share**couplings
    last = new.last * abs(old.last).max() * _START_DECAY**degrees
    last = last * share ** xp.where(is_old[:, None, None], 2, 1)
    return PaddedTrain(
        cores=put(cores, np.s_[:, :rank, :size, :rank], old.cores),
        last=put(last, np.s_[:rank, :size], old.last),
    )


def _sweep(
    bases: Functions, rows: _Chunks, train: PaddedTrain, visit: _Visit
) -> tuple[TrainFit, Any]:
    """Replace each core, from the last to the first. What else `visit` returns is stacked."""
    xp = namespace(rows.values)
    leading = jax.tree.map(lambda each: each[:-1], bases)
    final = jax.tree.map(lambda each: each[-1], bases)
    train, lefts, left = _left_orthonormal(train, leading, rows.points[:-1])

    ones = xp.ones_like(left[:, :1, None])
    own = _CoreRows(rows.points[-1], rows.values[:, :, None], rows.weights, left, ones)
    last, last_result = visit(train.last[:, :, None], final, own)
    rest, last = _right_orthonormal(last[:, :, 0])
    right = for_each(checkpoint(lambda x: last.mT @ final.at(x)), rows.points[-1])

    def step(state: _Pair, variable: tuple) -> tuple[_Pair, tuple]:
        rest, right = state
        core, basis, points, left = variable
        own = _CoreRows(points, rows.values[:, None], rows.weights, left, right)
        core, result = visit((core @ rest)[..., None], basis, own)
        rest, core = _right_orthonormal(core[..., 0])

        @checkpoint
        def carried(chunk: _CoreRows) -> AnyArray:
            return xp.tensordot(core, basis.at(chunk.points)[:, None, None] * chunk.right, 2)

        return (rest, for_each(carried, own)), (core, result)

    variables = (train.cores, leading, rows.points[:-1], lefts)
    (rest, right), (cores, results) = scan(step, (rest, right), variables, reverse=True)
    # What is left is the function's norm.
    norm = rest[0, 0]
    residuals = rows.values - right[:, 0] * norm
    misfits = _misfit(residuals, rows.weights), _misfit(residuals, rows.checks)
    fit = TrainFit(PaddedTrain(cores, last * norm), *misfits)
    return fit, jax.tree.map(lambda a, b: xp.concatenate([a, b[None]]), results, last_result)


def _left_orthonormal(
    train: PaddedTrain, bases: Functions, points: Inexact[AnyArray, "leading chunks rows"]
) -> tuple[PaddedTrain, AnyArray, AnyArray]:
    """The same function; and the rows' `left` for each leading core, and for the last."""
    xp = namespace(train.last)
    rank = len(train.last)

    def step(state: _Pair, variable: tuple) -> tuple[_Pair, tuple]:
        rest, left = state
        core, basis, own_points = variable
        rest, transposed = _right_orthonormal(xp.tensordot(rest, core, 1).reshape(-1, rank).T)

        @checkpoint
        def carried(chunk: _Pair) -> AnyArray:
            return transposed @ pointwise_kronecker([chunk[0], basis.at(chunk[1])])

        following = for_each(carried, (left, own_points))
        return (rest.T, following), (transposed.T.reshape(core.shape), left)

    identity = xp.eye(rank, dtype=train.last.dtype)
    first = xp.broadcast_to(identity[:, :1], (points.shape[1], rank, points.shape[2]))
    variables = (train.cores, bases, points)
    (rest, left), (cores, lefts) = scan(step, (identity, first), variables)
    return PaddedTrain(cores, xp.tensordot(rest, train.last, 1)), lefts, left


def _right_orthonormal(core: Inexact[AnyArray, "rank ..."]) -> _Pair:
    """A triangle and orthonormal rows whose product is the core, by Cholesky QR."""
    matrix = core.reshape(len(core), -1)
    triangle = _factor(matrix @ matrix.conj().T)
    orthonormal = solve_lower(triangle, matrix)
    return triangle, orthonormal.reshape(core.shape)


def _factor(gram: Inexact[AnyArray, "*batch size size"]) -> Inexact[AnyArray, "*batch size size"]:
    """Cholesky's, also if singular. Each row has its own shift, so that small ones stay exact."""
    xp = namespace(gram)
    size = gram.shape[-1]
    diagonal = or_one(xp.diagonal(gram, axis1=-2, axis2=-1).real)
    shifts = _SHIFT * size * epsilon_of(gram) * diagonal
    return cholesky(gram + shifts[..., None] * xp.eye(size, dtype=gram.dtype))


def _solved(
    core: _Block, basis: Functions, rows: _CoreRows, noise: AnyArray
) -> tuple[_Block, None]:
    """The most probable core, under the variances that its ranks and degrees have now."""
    prior = _prior(core, noise, rows.weights.sum(), by_degree=True)
    return core + _correction(core, basis, rows, prior), None


def _solved_by_ridge(
    core: _Block, basis: Functions, rows: _CoreRows, noise: AnyArray
) -> tuple[_Block, None]:
    """Past the most probable core, were its coefficients alike and independent."""
    identity = namespace(core).eye(core[..., 0].size, dtype=core.dtype)
    prior = identity * noise / or_one(squares(core).mean())
    return core + _OVERRELAXATION * _correction(core, basis, rows, prior), None


def _correction(core: _Block, basis: Functions, rows: _CoreRows, prior: AnyArray) -> _Block:
    """Solving for the change, and not for the core, loses no digits to the normal equations."""
    gram, pull = _normal_equations(core, basis, rows)
    pull = pull - prior @ core.reshape(pull.shape)
    return solve_cholesky(_factor(gram + prior), pull).reshape(core.shape)


def _prior(core: _Block, noise: AnyArray, total_weight: AnyArray, *, by_degree: bool) -> AnyArray:
    """The penalty's matrix: along each axis, the noise over the covariance of the core's slices."""
    xp = namespace(core)
    identities = [xp.eye(side, dtype=core.dtype) for side in core.shape[:3]]
    least = noise / or_one(_MOST_PRIOR * total_weight)

    def along(axis: int) -> AnyArray:
        identity = identities[axis]
        slices = core.swapaxes(axis, 0).reshape(len(identity), -1)
        covariance = slices @ slices.conj().T / slices.shape[1]
        return noise * solve_cholesky(_factor(covariance + least * identity), identity)

    def product(left: AnyArray, middle: AnyArray) -> AnyArray:
        """Kronecker's. NumPy's own takes as long as a small core's solve."""
        side = len(left) * len(middle)
        return (left[:, None, :, None] * middle[None, :, None, :]).reshape(side, side)

    first, middle, last = identities
    leading = product(along(0), middle)
    if by_degree:
        # The degrees count as independent.
        variances = squares(core).mean(axis=(0, 2, 3))
        leading = leading + product(first, middle * noise / (variances + least))
    return product(leading, last) + product(xp.eye(len(leading), dtype=core.dtype), along(2))


def _normal_equations(core: _Block, basis: Functions, rows: _CoreRows) -> _Pair:
    """The Gram matrix of the core's terms, and their products with the residuals."""
    xp = namespace(core)
    rank, size, next_rank, own = core.shape
    is_complex = np.iscomplexobj(core)
    left_pairs, middle_pairs, right_pairs = (_Pairs.of(side, is_complex) for side in core.shape[:3])

    @checkpoint
    def sums_of(chunk: _CoreRows) -> _Pair:
        functions = basis.at(chunk.points)
        terms = pointwise_kronecker([chunk.left, functions])
        partial = xp.tensordot(core.reshape(len(terms), next_rank, own), terms, (0, 0))
        residuals = chunk.values - (partial[:, :, None] * chunk.right[:, None]).sum(axis=0)
        pulls = (chunk.right[:, None].conj() * residuals).sum(axis=2) * chunk.weights
        # An entry is a sum over rows of three factors, each the product of a pair.
        outer = [left_pairs.products(chunk.left), right_pairs.products(chunk.right).sum(axis=1)]
        gram = pointwise_kronecker(outer) @ (middle_pairs.products(functions) * chunk.weights).T
        return gram, xp.tensordot(terms.conj(), pulls, (1, 2))

    def add(sums: _Pair, chunk: _CoreRows) -> tuple[_Pair, None]:
        return jax.tree.map(xp.add, sums, sums_of(chunk)), None

    counts = (len(left_pairs.first), len(right_pairs.first), len(middle_pairs.first))
    gram = xp.zeros((counts[0] * counts[1], counts[2]), core.dtype)
    pull = xp.zeros((rank * size, next_rank, own), core.dtype)
    (gram, pull), _ = scan(add, (gram, pull), rows)
    gram = gram.reshape(counts)[..., middle_pairs.places][:, right_pairs.places][left_pairs.places]
    unknowns = rank * size * next_rank
    return gram.transpose(0, 4, 2, 1, 5, 3).reshape(unknowns, -1), pull.reshape(unknowns, own)


class _Pairs(NamedTuple):
    """The distinct entries of an outer product, and the place of each entry among them.

    Real ones are symmetric, which saves about four fifths of a Gram matrix of three factors.
    """

    first: Int[np.ndarray, " pairs"]
    second: Int[np.ndarray, " pairs"]
    places: Int[np.ndarray, "size size"]

    @classmethod
    @functools.cache
    def of(cls, size: int, is_complex: bool) -> "_Pairs":
        entries = np.arange(size**2, dtype=np.int32).reshape(size, size)
        if not is_complex:
            entries = np.minimum(entries, entries.T)
        distinct, places = np.unique(entries, return_inverse=True)
        return cls(distinct // size, distinct % size, places.reshape(size, size).astype(np.int32))

    def products(self, factors: Inexact[AnyArray, "size ..."]) -> Inexact[AnyArray, "pairs ..."]:
        return factors[self.first].conj() * factors[self.second]

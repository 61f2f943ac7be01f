"""A tensor train from scattered rows, by alternating least squares.

For many rows of many variables. With the other cores orthonormal, one core is a small linear
problem (Holtz, Rohwedder and Schneider 2012). Its prior gives each direction of a rank, and each
degree, the variance that it has now, much as in Grasedyck and Krämer 2019. So what the rows do not
support fades away, and a surplus rank or degree does no harm.

For each row and variable, a sweep costs about `rank^4 k^2 / 4` operations and keeps `rank` numbers.
The sweeps are differentiated as they were taken.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._kernels.arrays import (
    ceil_divide,
    chosen,
    epsilon_of,
    if_any,
    mixed,
    or_one,
    squares,
)
from .._kernels.contraction import pointwise_kronecker
from .polynomials import Polynomials

# The products of so many rows stay in a CPU's cache.
_CHUNK_ROWS = 512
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
# The prior outweighs the rows by at most this, so that what has faded can grow again.
_MOST_PRIOR = 10
# In roundings for each of its rows: the shift that gives a Gram matrix a Cholesky factor.
_SHIFT = 2
# This many mixtures of the outputs stand for all in the variances.
_MIXTURES = 4


class PaddedTrain(NamedTuple):
    """Coefficients of each variable's polynomials. Of the first rank, only entry 0 counts."""

    cores: Inexact[Array, "leading rank k rank"]
    last: Inexact[Array, "rank k outputs"]


class TrainFit(NamedTuple):
    """A train, and the mean square of its weighted residuals."""

    train: PaddedTrain
    misfit: Float[Array, ""]


class _Chunks(NamedTuple):
    """The rows, in chunks of one length. The weights are squared."""

    points: Inexact[Array, "n chunks rows"]
    values: Inexact[Array, "chunks outputs rows"]
    weights: Float[Array, "chunks rows"]


class _CoreRows(NamedTuple):
    """The rows as one core sees them, with the other cores contracted to `left` and `right`.

    The last core has coefficients for each of its `own` outputs. Any other is `shared` by all.
    """

    points: Inexact[Array, "*chunks rows"]
    values: Inexact[Array, "*chunks own shared rows"]
    weights: Float[Array, "*chunks rows"]
    left: Inexact[Array, "*chunks rank rows"]
    right: Inexact[Array, "*chunks next_rank shared rows"]


class _SweepState(NamedTuple):
    """The fit so far, the noise that the next sweep assumes, and how many were slow in a row."""

    fit: TrainFit
    noise: Float[Array, ""]
    slow: Int[Array, ""]


_Block = Inexact[Array, "rank k next_rank own"]
_Visit = Callable[[_Block, Polynomials, _CoreRows], tuple[_Block, Any]]


def alternating_fit(
    bases: Polynomials,
    points: Inexact[Array, "n m"],
    values: Inexact[Array, "m outputs"],
    weights: Float[Array, " m"],
    *,
    rank: int,
    seed: int,
) -> TrainFit:
    """A local minimum of the weighted residual. A weight of zero leaves a finite row out.

    The values should be at most about 1, and the bases nearly orthonormal on the rows.
    """
    rows = _chunked(points, values, weights)
    mean_square = or_one(_misfit(rows, 0))
    floor = (_EXACT * epsilon_of(weights)) ** 2 * mean_square

    def swept(state: _SweepState) -> _SweepState:
        fit, _ = _sweep(bases, rows, state.fit.train, functools.partial(_solved, noise=state.noise))
        is_slow = fit.misfit > (1 - _LEAST_GAIN) * state.fit.misfit
        return _SweepState(
            fit, noise=fit.misfit + floor, slow=jnp.where(is_slow, state.slow + 1, 0)
        )

    # Reverse mode needs a loop of fixed length. It keeps only the cores of each sweep.
    @jax.checkpoint
    def sweep_if_due(state: _SweepState, _: None) -> tuple[_SweepState, None]:
        is_due = (state.slow < _MOST_SLOW_SWEEPS) & (state.fit.misfit > floor)
        return if_any(is_due, lambda: chosen(is_due, swept(state), state), lambda: state), None

    start = TrainFit(_start(bases, values, rank, seed), jnp.full_like(floor, jnp.inf))
    state = _SweepState(start, noise=_START_NOISE * mean_square, slow=jnp.zeros((), int))
    return jax.lax.scan(sweep_if_due, state, length=_MOST_SWEEPS)[0].fit


def train_variances(
    bases: Polynomials,
    points: Inexact[Array, "n m"],
    weights: Float[Array, " m"],
    fit: TrainFit,
    probes: Inexact[Array, "n probes"],
) -> tuple[Float[Array, ""], Float[Array, " probes"]]:
    """The fit's effective number of unknowns, and its variance at `probes` under unit noise.

    Both are sums over the cores. Every degree counts, also one that has faded.
    """
    count = probes.shape[1]
    values = jnp.zeros((len(weights) + count, fit.train.last.shape[2]), fit.train.last.dtype)
    rows = _chunked(jnp.hstack([probes, points]), values, jnp.pad(weights, (count, 0)))
    probe_chunks = ceil_divide(count, rows.weights.shape[1])

    def measured(core: _Block, basis: Polynomials, own: _CoreRows) -> tuple[_Block, Any]:
        gram, _ = _normal_equations(core, basis, own)
        prior = _prior(core, fit.misfit, own.weights.sum(), by_degree=False)
        identity = jnp.eye(len(gram), dtype=gram.dtype)
        white = jax.scipy.linalg.solve_triangular(_factor(gram + prior), identity, lower=True)

        def at_chunk(chunk: _CoreRows) -> Float[Array, " rows"]:
            terms = pointwise_kronecker([chunk.left, basis.at(chunk.points)])
            right = mixed(chunk.right.mT, _MIXTURES)
            slopes = (terms[:, None, :, None] * right).reshape(len(gram), *right.shape[1:])
            return squares(jnp.tensordot(white.conj(), slopes, 1)).sum(axis=0).max(axis=1)

        variances = jax.lax.map(at_chunk, jax.tree.map(lambda each: each[:probe_chunks], own))
        return core, (jnp.vdot(white, white @ gram).real, variances.ravel()[:count])

    _, (unknowns, variances) = _sweep(bases, rows, fit.train, measured)
    # Of a core's matrices, one only changes the basis between it and the next.
    repeated = (unknowns / bases.is_used.sum(axis=1))[:-1]
    return unknowns.sum() - repeated.sum(), variances.sum(axis=0)


def _chunked(
    points: Inexact[Array, "n m"], values: Inexact[Array, "m outputs"], weights: Float[Array, " m"]
) -> _Chunks:
    count = ceil_divide(len(weights), _CHUNK_ROWS)
    length = ceil_divide(len(weights), count)

    def split(array: Array, mode: str) -> Array:
        widths = [(0, 0)] * (array.ndim - 1) + [(0, count * length - len(weights))]
        return jnp.pad(array, widths, mode).reshape(*array.shape[:-1], count, length)

    return _Chunks(
        points=split(points, "edge"),
        values=split(values.T, "constant").swapaxes(0, 1),
        weights=split(weights**2, "constant"),
    )


def _misfit(rows: _Chunks, fitted: Any) -> Float[Array, ""]:
    total = (squares(rows.values - fitted).mean(axis=1) * rows.weights).sum()
    return total / or_one((rows.weights > 0).sum())


def _start(bases: Polynomials, values: Array, rank: int, seed: int) -> PaddedTrain:
    """Identities and a little noise: each rank then holds the constant, and sums of variables."""
    count, size = bases.nodes.shape
    sizes = _START_SIZE * _START_DECAY ** np.arange(size)[:, None]
    cores = sizes * np.random.default_rng(seed).standard_normal((count - 1, rank, size, rank))
    cores[:, :, 0] += np.eye(rank)
    cores[:1, 1:] = 0
    cores = jnp.asarray(cores, values.dtype) * bases.is_used[:-1, None, :, None]
    last = jnp.ones((rank, size, values.shape[1]), values.dtype) * bases.is_used[-1, :, None]
    return PaddedTrain(cores, last)


def _sweep(
    bases: Polynomials, rows: _Chunks, train: PaddedTrain, visit: _Visit
) -> tuple[TrainFit, Any]:
    """Replace each core, from the last to the first. What else `visit` returns is stacked."""
    leading = jax.tree.map(lambda each: each[:-1], bases)
    final = jax.tree.map(lambda each: each[-1], bases)
    train, lefts, left = _left_orthonormal(train, leading, rows.points[:-1])

    ones = jnp.ones_like(left[:, :1, None])
    own = _CoreRows(rows.points[-1], rows.values[:, :, None], rows.weights, left, ones)
    last, last_result = visit(train.last[:, :, None], final, own)
    rest, last = _right_orthonormal(last[:, :, 0])
    right = jax.lax.map(jax.checkpoint(lambda x: last.mT @ final.at(x)), rows.points[-1])

    def step(state: tuple[Array, Array], variable: tuple) -> tuple[tuple[Array, Array], tuple]:
        rest, right = state
        core, basis, points, left = variable
        own = _CoreRows(points, rows.values[:, None], rows.weights, left, right)
        core, result = visit((core @ rest)[..., None], basis, own)
        rest, core = _right_orthonormal(core[..., 0])

        @jax.checkpoint
        def carried(chunk: _CoreRows) -> Array:
            return jnp.tensordot(core, basis.at(chunk.points)[:, None, None] * chunk.right, 2)

        return (rest, jax.lax.map(carried, own)), (core, result)

    variables = (train.cores, leading, rows.points[:-1], lefts)
    (rest, right), (cores, results) = jax.lax.scan(step, (rest, right), variables, reverse=True)
    # What is left is the function's norm.
    norm = rest[0, 0]
    fit = TrainFit(PaddedTrain(cores, last * norm), _misfit(rows, right[:, 0] * norm))
    return fit, jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), results, last_result)


def _left_orthonormal(
    train: PaddedTrain, bases: Polynomials, points: Inexact[Array, "leading chunks rows"]
) -> tuple[PaddedTrain, Array, Array]:
    """The same function; and the rows' `left` for each leading core, and for the last."""
    rank = len(train.last)

    def step(state: tuple[Array, Array], variable: tuple) -> tuple[tuple[Array, Array], tuple]:
        rest, left = state
        core, basis, own_points = variable
        rest, transposed = _right_orthonormal(jnp.tensordot(rest, core, 1).reshape(-1, rank).T)

        @jax.checkpoint
        def carried(chunk: tuple[Array, Array]) -> Array:
            return transposed @ pointwise_kronecker([chunk[0], basis.at(chunk[1])])

        following = jax.lax.map(carried, (left, own_points))
        return (rest.T, following), (transposed.T.reshape(core.shape), left)

    identity = jnp.eye(rank, dtype=train.last.dtype)
    first = jnp.broadcast_to(identity[:, :1], (points.shape[1], rank, points.shape[2]))
    variables = (train.cores, bases, points)
    (rest, left), (cores, lefts) = jax.lax.scan(step, (identity, first), variables)
    return PaddedTrain(cores, jnp.tensordot(rest, train.last, 1)), lefts, left


def _right_orthonormal(core: Inexact[Array, "rank ..."]) -> tuple[Array, Array]:
    """A triangle and orthonormal rows whose product is the core, by Cholesky QR."""
    matrix = core.reshape(len(core), -1)
    triangle = _factor(matrix @ matrix.conj().T)
    orthonormal = jax.scipy.linalg.solve_triangular(triangle, matrix, lower=True)
    return triangle, orthonormal.reshape(core.shape)


def _factor(gram: Inexact[Array, "*batch size size"]) -> Inexact[Array, "*batch size size"]:
    """Cholesky's, also if singular. Each row has its own shift, so that small ones stay exact."""
    size = gram.shape[-1]
    diagonal = or_one(jnp.diagonal(gram, axis1=-2, axis2=-1).real)
    shifts = _SHIFT * size * epsilon_of(gram) * diagonal
    return jnp.linalg.cholesky(gram + shifts[..., None] * jnp.eye(size, dtype=gram.dtype))


def _solved(core: _Block, basis: Polynomials, rows: _CoreRows, noise: Array) -> tuple[_Block, None]:
    """The most probable core. As a correction, it loses no digits to the normal equations."""
    gram, pull = _normal_equations(core, basis, rows)
    prior = _prior(core, noise, rows.weights.sum(), by_degree=True)
    pull = pull - prior @ core.reshape(pull.shape)
    change = jax.scipy.linalg.cho_solve((_factor(gram + prior), True), pull)
    return core + change.reshape(core.shape), None


def _prior(core: _Block, noise: Array, total_weight: Array, *, by_degree: bool) -> Array:
    """The penalty's matrix: along each axis, the noise over the covariance of the core's slices."""
    identities = [jnp.eye(side, dtype=core.dtype) for side in core.shape[:3]]
    least = noise / or_one(_MOST_PRIOR * total_weight)

    def along(axis: int, kept: Array | int) -> Array:
        identity = identities[axis]
        slices = jnp.moveaxis(core, axis, 0).reshape(len(identity), -1)
        covariance = slices @ slices.conj().T / slices.shape[1] * kept
        matrices = list(identities)
        factor = _factor(covariance + least * identity)
        matrices[axis] = noise * jax.scipy.linalg.cho_solve((factor, True), identity)
        return functools.reduce(jnp.kron, matrices)

    by_ranks = along(0, kept=1) + along(2, kept=1)
    # The degrees count as independent.
    return by_ranks + along(1, kept=identities[1]) if by_degree else by_ranks


def _normal_equations(core: _Block, basis: Polynomials, rows: _CoreRows) -> tuple[Array, Array]:
    """The Gram matrix of the core's terms, and their products with the residuals."""
    rank, size, next_rank, own = core.shape
    left_pairs, middle_pairs, right_pairs = (_Pairs.of(side, core) for side in core.shape[:3])

    @jax.checkpoint
    def sums_of(chunk: _CoreRows) -> tuple[Array, Array]:
        functions = basis.at(chunk.points)
        terms = pointwise_kronecker([chunk.left, functions])
        partial = jnp.tensordot(core.reshape(len(terms), next_rank, own), terms, (0, 0))
        residuals = chunk.values - (partial[:, :, None] * chunk.right[:, None]).sum(axis=0)
        pulls = (chunk.right[:, None].conj() * residuals).sum(axis=2) * chunk.weights
        # An entry is a sum over rows of three factors, each the product of a pair.
        outer = [left_pairs.products(chunk.left), right_pairs.products(chunk.right).sum(axis=1)]
        gram = pointwise_kronecker(outer) @ (middle_pairs.products(functions) * chunk.weights).T
        return gram, jnp.tensordot(terms.conj(), pulls, (1, 2))

    def add(sums: tuple[Array, Array], chunk: _CoreRows) -> tuple[tuple[Array, Array], None]:
        return jax.tree.map(jnp.add, sums, sums_of(chunk)), None

    counts = (len(left_pairs.first), len(right_pairs.first), len(middle_pairs.first))
    gram = jnp.zeros((counts[0] * counts[1], counts[2]), core.dtype)
    pull = jnp.zeros((rank * size, next_rank, own), core.dtype)
    (gram, pull), _ = jax.lax.scan(add, (gram, pull), rows)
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
    def of(cls, size: int, like: Array) -> "_Pairs":
        entries = np.arange(size**2).reshape(size, size)
        if not jnp.iscomplexobj(like):
            entries = np.minimum(entries, entries.T)
        distinct, places = np.unique(entries, return_inverse=True)
        return cls(distinct // size, distinct % size, places.reshape(size, size))

    def products(self, factors: Inexact[Array, "size ..."]) -> Inexact[Array, "pairs ..."]:
        return factors[self.first].conj() * factors[self.second]

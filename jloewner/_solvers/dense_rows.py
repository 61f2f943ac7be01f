"""A dense model from scattered rows at a fixed size: a polynomial, or a ratio without poles.

For few variables. Each costs the rows times the square of the weights, the ratio several times.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._kernels.arrays import constant, epsilon_of, mixed, or_one, squares
from .._kernels.contraction import contract_grid, outer_product, pointwise_kronecker
from .._kernels.linalg import solve_upper, thin_qr, triangular_factor
from .polynomials import Polynomials
from .rational import rational_fit

# In roundings: a score that is no larger cannot be improved.
_EXACT = 16
# In roundings: the rows say nothing of a combination of terms that they shrink below this.
_DAMPING = 4
# A denominator whose phase turns so nearly by half between neighbours has a zero between them.
_HALF_TURN = -0.999


class DenseFit(NamedTuple):
    """A model's parts, and how well the rows determine them.

    Attributes:
        score: the weighted RMS error at rows that are left out, one at a time; never below
            rounding.
        unknowns: their effective number, for one output.
        variances: the fit's at the probes, under noise of unit weighted variance.
    """

    weights: Inexact[Array, "*nodes"]
    values: Inexact[Array, "..."]
    score: Float[Array, ""]
    unknowns: Float[Array, ""]
    variances: Float[Array, " probes"]


def polynomial_fit(
    bases: Sequence[Polynomials],
    points: Inexact[Array, "n m"],
    values: Inexact[Array, "m outputs"],
    weights: Float[Array, " m"],
    probes: Inexact[Array, "n probes"],
) -> DenseFit:
    """By least squares. What the rows leave open is made smooth. A zero weight leaves a row out."""
    counts = [len(basis.nodes) for basis in bases]
    roughness = outer_product([(1.0 + np.arange(count)) ** 2 for count in counts]).ravel()
    rounding = epsilon_of(weights) * or_one(jnp.linalg.norm(constant(weights)))
    damping = rounding * roughness.astype(weights.dtype)
    design = (_terms(bases, points) * weights).T
    orthonormal, triangle = thin_qr(jnp.vstack([design, jnp.diag(damping)]))
    orthonormal = orthonormal[: len(design)]
    targets = values * weights[:, None]
    projected = orthonormal.conj().T @ targets

    # One solve gives the coefficients, and the inverse for the variances.
    identity = jnp.eye(len(triangle), dtype=triangle.dtype)
    solved = solve_upper(triangle, jnp.hstack([identity, projected]))
    inverse, coefficients = jnp.split(solved, [len(triangle)], axis=1)
    leverages = squares(orthonormal).sum(axis=1, keepdims=True)
    held_out = (targets - design @ coefficients) / (1 - leverages).clip(epsilon_of(weights))
    return DenseFit(
        weights=outer_product([basis.weights for basis in bases]),
        values=contract_grid(coefficients.reshape(*counts, -1), [basis.table for basis in bases]),
        score=jnp.maximum(jnp.sqrt(squares(constant(held_out)).mean()), _exact(values, weights)),
        unknowns=constant(leverages.sum()),
        variances=constant(squares(inverse.T @ _terms(bases, probes)).sum(axis=0)),
    )


def ratio_fit(
    bases: Sequence[Polynomials],
    points: Inexact[Array, "n m"],
    values: Inexact[Array, "m outputs"],
    weights: Float[Array, " m"],
    probes: Inexact[Array, "n probes"],
    *,
    grid: Sequence[Inexact[Array, " _side"]],
    is_line: Bool[Array, " n"],
) -> DenseFit:
    """From the denominator of the bases. The score is infinite if every step has a pole.

    Poles are looked for on the `grid`, along each variable whose points lie in order on a line.
    """
    # The coefficients of these terms are the sums' values at the nodes.
    bases = [basis.cardinal() for basis in bases]
    counts = [len(basis.nodes) for basis in bases]
    is_used = outer_product([basis.is_used for basis in bases]).ravel()
    terms = _terms(bases, points)
    on_axes = [basis.at(axis) for basis, axis in zip(bases, grid, strict=True)]

    def price(denominator: Inexact[Array, " k"]) -> Float[Array, ""]:
        on_grid = contract_grid(denominator.reshape(*counts, 1), on_axes)[..., 0]
        return jnp.where((_turns_by_half(on_grid) & is_line).any(), jnp.inf, 1)

    start = jnp.ones_like(terms[0])
    ratio = rational_fit(terms, is_used, values, weights, start, price=price)

    def slopes(terms: Array) -> Array:
        """Of one mixture of the outputs, in the numerator's coefficients and the denominator's."""
        terms = terms / or_one(constant(ratio.denominator) @ terms)
        return jnp.vstack([terms, terms * (mixed(constant(ratio.numerator), 1).T @ terms)])

    design = (slopes(terms) * constant(weights)).T
    damping = _DAMPING * epsilon_of(weights) * or_one(jnp.linalg.norm(design, axis=0))
    triangle = triangular_factor(jnp.vstack([design, jnp.diag(damping)]))
    whitened = solve_upper(triangle, slopes(_terms(bases, probes)).conj(), adjoint=True)
    denominator = ratio.denominator.reshape(counts)
    return DenseFit(
        weights=outer_product([basis.weights for basis in bases]) * denominator,
        values=ratio.numerator.reshape(*counts, -1) / or_one(denominator)[..., None],
        score=jnp.maximum(ratio.score, _exact(values, weights)),
        unknowns=(1 - ratio.freedom).sum(),
        variances=squares(whitened).sum(axis=0),
    )


def _exact(values: Inexact[Array, "m outputs"], weights: Float[Array, " m"]) -> Float[Array, ""]:
    return _EXACT * epsilon_of(weights) * jnp.sqrt(squares(constant(values.T * weights)).mean())


def _terms(bases: Sequence[Polynomials], points: Inexact[Array, "n m"]) -> Inexact[Array, "k m"]:
    return pointwise_kronecker([basis.at(x) for basis, x in zip(bases, points, strict=True)])


def _turns_by_half(values: Inexact[Array, "*grid"]) -> Bool[Array, " n"]:
    """For each axis, whether any two neighbours along it have opposite signs."""
    found = []
    for axis in range(values.ndim):
        signs = jnp.moveaxis(jnp.sign(values), axis, 0)
        found.append(((signs[1:] * signs[:-1].conj()).real < _HALF_TURN).any())
    return jnp.stack(found)

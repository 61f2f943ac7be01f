"""What every solver of scattered samples takes and gives."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from ..._kernels import placement
from ..._kernels.arrays import AnyArray, matmul, namespace
from ..._kernels.triangular import lapack
from .bases import Basis, tables_at
from .ranges import Columns, Range


@dataclasses.dataclass(frozen=True)
class Design:
    """Distinct rows in random order, so that any leading share of them is a fair sample.

    Attributes:
        ranges: the box. It leaves out rows that are only the conjugates of others.
        weights: what each row's error is multiplied by.
        probes: points all over the box, at which a fit says how far it may be off.
        checked: how many leading rows every fit predicts without having seen them.
        floor: the weighted error under which a fit is exact.
        compiled: whether the solvers' steps run on the device.
    """

    ranges: tuple[Range, ...]
    columns: Columns
    values: Inexact[np.ndarray, "m outputs"]
    weights: Float[np.ndarray, " m"]
    probes: Columns
    checked: int
    floor: float
    compiled: bool
    seed: int

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def targets(self) -> Inexact[np.ndarray, "m outputs"]:
        return self.values * self.weights[:, None]

    def but(self, **changes: Any) -> "Design":
        return dataclasses.replace(self, **changes)

    def part(self, rows: slice | np.ndarray) -> "Design":
        columns = tuple(column[rows] for column in self.columns)
        values, weights = self.values[rows], self.weights[rows]
        checked = min(self.checked, len(values))
        return self.but(columns=columns, values=values, weights=weights, checked=checked)

    def tables(self, bases: Sequence[Basis]) -> Inexact[np.ndarray, "n size m"]:
        return tables_at(bases, self.columns, self.weights)

    def probe_tables(self, bases: Sequence[Basis]) -> Inexact[np.ndarray, "n size probes"]:
        return tables_at(bases, self.probes, np.ones(len(self.probes[0])))

    def run(self, step: Callable[..., Any], *arrays: np.ndarray) -> Any:
        """A pure array function's results, as NumPy arrays in double precision."""
        dtype = np.result_type(*(array.dtype for array in arrays if array.dtype.kind == "c"), float)
        arrays = tuple(a.astype(dtype, copy=False) if a.dtype.kind == "f" else a for a in arrays)
        if not self.compiled:
            return step(*arrays)
        results = placement.run(step, *arrays, work=placement.WORK)
        return [
            a.astype(np.promote_types(a.dtype, float)) if a.dtype.kind in "fc" else a
            for a in results
        ]

    def padded(self, count: int) -> int:
        """The size at which `count` unknowns are solved for: few sizes, where each compiles."""
        if not self.compiled:
            return count
        return next(size for size in (48, 128, 320, 640, 1024, count) if size >= count)


class Validation(NamedTuple):
    """A fit's errors: measured at rows that it did not see, and estimated elsewhere.

    Attributes:
        residuals: weighted as the rows are.
        doubt: at each probe, how far the fit moves when rows are left out.
    """

    residuals: Inexact[np.ndarray, "checked outputs"]
    doubt: Float[np.ndarray, "probes outputs"]

    @property
    def score(self) -> float:
        return root_mean_square(self.residuals)


def root_mean_square(array: np.ndarray) -> float:
    """Infinite for a fit that failed, so that it loses every comparison."""
    return float(np.nan_to_num(np.sqrt(np.mean(np.abs(array) ** 2)), nan=np.inf, posinf=np.inf))


def adjoint(matrix: AnyArray) -> AnyArray:
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def squares(array: AnyArray) -> AnyArray:
    return array.real**2 + array.imag**2 if array.dtype.kind == "c" else array**2


def rounding(array: AnyArray) -> float:
    return float(np.finfo(array.dtype).eps)


def whitener(gram: Inexact[AnyArray, "k k"], ridge: AnyArray) -> Inexact[AnyArray, "k k"]:
    """The inverse of the Cholesky factor of `gram + diag(ridge)`; NaN if there is none."""
    xp = namespace(gram)
    gram = gram + xp.diag((ridge + xp.zeros_like(xp.diag(gram).real)).astype(gram.dtype))
    if xp is not np:
        identity = xp.eye(len(gram), dtype=gram.dtype)
        return jax.scipy.linalg.solve_triangular(xp.linalg.cholesky(gram), identity, lower=True)
    factorise, invert = lapack("potrf", gram.dtype), lapack("trtri", gram.dtype)
    factor, failed = factorise(gram, lower=True)
    return np.full_like(gram, np.nan) if failed else invert(factor, lower=True, overwrite_c=True)[0]


def solved(white: AnyArray, right: AnyArray) -> AnyArray:
    """The solution of the system whose `whitener` is `white`."""
    return matmul(adjoint(white), matmul(white, right))


def left_out(
    whitened: Inexact[AnyArray, "k m"],
    at_probes: Inexact[AnyArray, "k probes"],
    residuals: Inexact[AnyArray, "m outputs"],
) -> tuple[Inexact[AnyArray, "m outputs"], Float[AnyArray, "probes outputs"]]:
    """Leave-one-out residuals of a linear fit, and the jackknife's deviation at the probes.

    The first two arguments are the fit's functions, orthonormal over the rows and the prior.
    """
    xp = namespace(whitened)
    slack = 1 - squares(whitened).sum(axis=0)[:, None]
    # A row that the fit meets whatever its value has no residual to go by: the others may miss it
    # by the samples' whole size.
    residuals = xp.where(
        slack > rounding(whitened) ** 0.4, residuals / slack.astype(residuals.dtype), 1
    )
    influence = squares(matmul(adjoint(at_probes), whitened))
    return residuals, xp.sqrt(matmul(influence, squares(residuals)))

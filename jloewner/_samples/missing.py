"""Samples that cannot be used: those on a pole, and too many that are absent."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

# More missing samples than this, and what is left says too little about the function.
MOST_MISSING = 0.06


class TooManyMissingError(ValueError):
    """Too much of a grid is missing to fill it."""


def rounding_error(dtype: np.dtype) -> float:
    return max(float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.inexact) else 0, 2.0**-52)


def pole_gap(epsilon: float) -> float:
    """How far a sample on a pole stands clear of the others: by most of the precision's digits."""
    return min(1e10, 1e-3 / epsilon)


def pole_ceiling(magnitudes: Float[np.ndarray, "m outputs"], epsilon: float) -> np.ndarray:
    """A bound under the few samples, if any, that only rounding has kept from being infinite.

    The top of a narrow peak may stand as clear, but then the others span many decades too.
    """
    gap = pole_gap(epsilon)
    ordered = np.sort(np.where(np.isfinite(magnitudes), magnitudes, 0), axis=0)
    middle, top = ordered[len(ordered) // 2], ordered[-(len(ordered) // 5) - 1 :]
    is_gap = (top[1:] / gap > top[:-1]) & (top[:-1] < gap**0.5 * middle)
    below = np.where(is_gap, top[:-1] * gap**0.5, np.inf).min(axis=0, initial=np.inf)
    return np.minimum(below, np.finfo(float).max)


def too_many_missing(missing: int, total: int, label: str) -> ValueError:
    return TooManyMissingError(
        f"{label} is NaN or infinite at {missing:,} of {total:,} samples ({missing / total:.0%}); "
        f"at most {MOST_MISSING:.0%} can be left out. Restrict the domain to where it is finite, "
        "or fill the gaps."
    )

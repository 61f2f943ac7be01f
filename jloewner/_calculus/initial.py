"""A random model, to train."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._data.inputs.problem import make_problem
from .._fit.options import PerVariable, check_resolution, checked_count, checked_degrees
from .._kernels.contraction import outer_product
from .._kernels.cost import require_memory
from .._kernels.placement import at_full_precision
from .._models.base import Model
from .._models.forms import DenseModel, TensorTrainModel
from .._solvers.separable import chebyshev_weights


@at_full_precision()
def init(
    key: PRNGKeyArray,
    bounds: PerVariable,
    degrees: Sequence[int] | int,
    rank: int | None = None,
    output_shape: Sequence[int] | int = (),
) -> Model:
    """A random polynomial on Chebyshev's nodes, with values of about 1: a layer to train.

    Training its `trainable` part makes no pole. Since the layers before it may give any value,
    it clips its arguments to the box; see `with_outside`.

    Args:
        bounds: a real `(low, high)` per variable; a dict also names them.
        degrees: one number, or one per variable.
        rank: that of a tensor train. Without it the model is dense.

    Example:
        >>> import jax
        >>> import jloewner as jl
        >>> layer = jl.init(jax.random.key(0), [(-1, 1)] * 10, degrees=4, rank=3, output_shape=2)
        >>> layer(*[0.5] * 10).shape
        (2,)
    """
    problem = make_problem(lambda *_: 0, None, bounds, None, None)
    ends = problem.axes
    if any(np.iscomplexobj(pair) for pair in ends):
        raise ValueError("`bounds` must be real.")
    check_resolution(problem, problem.precision)
    degrees = checked_degrees(np.asarray(degrees), "degrees", problem.names) or ()
    shape = tuple(checked_count(m, "`output_shape`", 1) for m in np.ravel(output_shape).tolist())
    counts = [degree + 1 for degree in degrees]
    outputs = math.prod(shape)
    dtype = jnp.zeros(()).dtype
    nodes = [
        _chebyshev_nodes(low, high, count).astype(dtype)
        for (low, high), count in zip(ends, counts, strict=True)
    ]
    weights = [chebyshev_weights(count).astype(dtype) for count in counts]
    if rank is None:
        size = math.prod(counts) * (outputs + 1) * dtype.itemsize
        require_memory(size, "A dense model of these `degrees`", "Pass a `rank`.")
        model = DenseModel(nodes, outer_product(weights), jax.random.normal(key, (*counts, *shape)))
    else:
        above = _random_cores(key, weights, rank=rank, outputs=outputs)
        below = [own[None, :, None] for own in weights]
        model = TensorTrainModel(nodes, below, above, output_shape=shape)
    return model._replaced(names=problem.names)._described(covered=ends).with_outside("clip")


def _chebyshev_nodes(low: float, high: float, count: int) -> Float[np.ndarray, " count"]:
    shares = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    return low + (high - low) * shares


def _random_cores(
    key: PRNGKeyArray, weights: Sequence[Float[np.ndarray, " _k"]], rank: int, outputs: int
) -> list[Float[Array, "_rank _k _next"]]:
    """The numerator of a train whose denominator has these weights, one vector per variable."""
    length = len(weights)
    rank = checked_count(rank, "`rank`", 1)
    ranks = [1, *[rank] * (length - 1), outputs]
    cores = []
    for at, own_key in enumerate(jax.random.split(key, length)):
        shape = (ranks[at], len(weights[at]), ranks[at + 1])
        core = jax.random.normal(own_key, shape) / ranks[at] ** 0.5
        # Near the identity, a long train neither vanishes nor explodes.
        if 0 < at < length - 1:
            core = jnp.eye(rank)[:, None] + core / length**0.5
        cores.append(core * weights[at][:, None])
    return cores

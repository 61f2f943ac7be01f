"""A random model, to train."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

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
    if any(map(np.iscomplexobj, ends := problem.axes)):
        raise ValueError("`bounds` must be real.")
    check_resolution(problem, problem.precision)
    degrees = checked_degrees(np.asarray(degrees), "degrees", problem.names) or ()
    shape = tuple(checked_count(m, "`output_shape`", 1) for m in np.ravel(output_shape).tolist())
    counts, outputs, dtype = [d + 1 for d in degrees], math.prod(shape), jnp.zeros(()).dtype
    shares = [np.sin(np.linspace(0, np.pi / 2, count)) ** 2 for count in counts]
    nodes = [(a + (b - a) * x).astype(dtype) for (a, b), x in zip(ends, shares, strict=True)]
    weights = [chebyshev_weights(count).astype(dtype) for count in counts]
    if rank is None:
        size = math.prod(counts) * (outputs + 1) * dtype.itemsize
        require_memory(size, "A dense model of these `degrees`", "Pass a `rank`.")
        model = DenseModel(nodes, outer_product(weights), jax.random.normal(key, (*counts, *shape)))
    else:
        ranks = [1, *[checked_count(rank, "`rank`", 1)] * (len(counts) - 1), outputs]
        cores = []
        for at, own in enumerate(jax.random.split(key, len(counts))):
            core = jax.random.normal(own, (ranks[at], counts[at], ranks[at + 1])) / ranks[at] ** 0.5
            # Near the identity, a long train neither vanishes nor explodes.
            if 0 < at < len(counts) - 1:
                core = jnp.eye(rank)[:, None] + core / len(counts) ** 0.5
            cores.append(core * weights[at][:, None])
        below = [own[None, :, None] for own in weights]
        model = TensorTrainModel(nodes, below, cores, output_shape=shape)
    return model._replaced(names=problem.names)._described(covered=ends).with_outside("clip")

"""Each traceable public function under `jit`, `vmap` and `grad`, nested both ways.

Every case maps a number `k` to a number that is known in closed form.
"""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jloewner as jl

S, K, X = 1j * np.geomspace(0.3, 10, 14), np.linspace(1, 2, 7), np.linspace(0, 1, 9)
RIGHT, LEFT = [np.array([0.0, 1.0])], [np.array([0.3, 0.7])]


def response(s, k):
    return (s + 2 * k) / ((s + k) * (s + 5))


def product(x, k):
    return x * k / (1 + k)


@functools.cache
def fitted(name, has_x64):
    with jax.enable_x64(has_x64):
        if name == "product":
            return jl.fit(product(X[:, None], K), {"x": X, "k": K}, weights="separable").model
        model = jl.fit(response(S[:, None], K), {"s": S, "k": K}, conjugate=True).model
        return model.to_tensor_train() if name == "train" else model


def scaled(model, k):
    """`k` times the model. Its weights are not traced, as in training."""
    is_train = isinstance(model, jl.TensorTrainModel)
    part = (lambda model: model.numerator[0]) if is_train else (lambda model: model.values)
    return eqx.tree_at(part, model, part(model) * k.astype(model.dtype))


def through_states(model, k, standard):
    e, a, b, c, d = jl.state_space(model, k, standard=standard)
    return (c @ jnp.linalg.solve(e - a, b) + d)[0, 0]


def at_origin(powers):
    return powers.numerator[0] / powers.denominator[0]


def at_one(k):
    return response(1, k)


def on_line(k):
    return 1 / (jnp.asarray(X, k.dtype) + k)


def at_half(k):
    return 1 / (0.5 + k)


def trained(k):
    model = jl.init(jax.random.key(0), [(0, 1)], degrees=2)
    return eqx.tree_at(lambda model: model.values, model, 0 * model.values + k * k)(0.5)


CASES = {
    "call": ("dense", lambda m, k: m(1.0, k), at_one),
    "call of a train": ("train", lambda m, k: m(1.0, k), at_one),
    "on_grid": ("dense", lambda m, k: m.on_grid([jnp.ones(1), k[None]])[0, 0], at_one),
    "to_dense": ("train", lambda m, k: m.fix(k=k).to_dense()(1.0), at_one),
    "contains": ("product", lambda m, k: jnp.where(m.contains(0.5, k), k, 0), lambda k: k),
    "with_outside": ("product", lambda m, k: m.with_outside("clip")(2.0, k), lambda k: k / (1 + k)),
    "fix": ("dense", lambda m, k: m.fix(k=k)(1.0), at_one),
    "poles": ("dense", lambda m, k: jl.poles(m, k)[1], lambda k: -k),
    "poles of a train": ("train", lambda m, k: jl.poles(m, k)[1], lambda k: -k),
    "zeros": ("dense", lambda m, k: jl.zeros(m, k)[0], lambda k: -2 * k),
    "residues": ("dense", lambda m, k: jl.residues(m, k)[1], lambda k: k / (5 - k)),
    "residues of a traced model": (
        "dense",
        lambda m, k: jl.residues(scaled(m, k), 1.0)[1],
        lambda k: k / 4,
    ),
    "descriptor form": ("dense", functools.partial(through_states, standard=False), at_one),
    "standard form": ("dense", functools.partial(through_states, standard=True), at_one),
    "realize": ("dense", lambda m, k: jl.realize(m)(1.0, k), at_one),
    "realize a traced model": (
        "dense",
        lambda m, k: jl.realize(scaled(m, k))(1.0, 1.5),
        lambda k: k * at_one(1.5),
    ),
    "poles of a traced model": (
        "train",
        lambda m, k: k * jl.poles(scaled(m, k), 1.0)[1].real,
        lambda k: -k,
    ),
    "states of a traced model": (
        "dense",
        lambda m, k: through_states(scaled(m, k), 1.5, standard=True),
        lambda k: k * at_one(1.5),
    ),
    "monomials": (
        "dense",
        lambda m, k: at_origin(jl.monomials(scaled(m, k).fix(k=1.0))),
        lambda k: 0.4 * k,
    ),
    "decouple a traced model": (
        "dense",
        lambda m, k: jl.decouple(scaled(m, k))(1.0, 1.5),
        lambda k: k * at_one(1.5),
    ),
    "decouple": ("dense", lambda m, k: jl.decouple(m)(1.0, k), at_one),
    "integrate": ("product", lambda m, k: jl.integrate(m.fix(k=k)), lambda k: product(0.5, k)),
    "integrate over": (
        "product",
        lambda m, k: jl.integrate(scaled(m, k), over=["x"])(1.0),
        lambda k: k / 4,
    ),
    "moments": (
        "product",
        lambda m, k: jl.moments(m.fix(k=k)).variance,
        lambda k: product(1, k) ** 2 / 12,
    ),
    "sobol": ("product", lambda m, k: k * jl.sobol(m.fix(k=k)).first[0], lambda k: k),
    "init": (None, lambda _, k: trained(k), lambda k: k * k),
    "loewner_matrix": (
        None,
        lambda _, k: jl.loewner_matrix(lambda x: k * x * x, RIGHT, LEFT)[0, 0],
        lambda k: 0.3 * k,
    ),
    "interpolate": (
        None,
        lambda _, k: jl.interpolate(lambda x: 1 / (x + k), RIGHT, LEFT).model(0.5),
        at_half,
    ),
    "approximate": (
        None,
        lambda _, k: jl.approximate(on_line(k), [X], degrees=1).model(0.5),
        at_half,
    ),
}
NESTINGS = list(itertools.permutations(["jit", "vmap", "grad"], 2))


def transformed(function, outer, inner):
    if (outer, inner) == ("grad", "vmap"):
        return jax.grad(lambda k: jax.vmap(function)(k).sum())
    return getattr(jax, outer)(getattr(jax, inner)(function))


@pytest.mark.filterwarnings("error:Explicitly requested dtype")
@pytest.mark.parametrize("has_x64", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_each_nesting_gives_the_closed_form(name, has_x64):
    kind, call, truth = CASES[name]
    model = kind and fitted(kind, has_x64)

    def function(k):
        return call(model, k).real

    for nesting in NESTINGS:
        k = np.array([1.3, 1.7]) if "vmap" in nesting else np.array(1.3)
        expected = truth(k)
        if "grad" in nesting:
            expected = (truth(k + 1e-6) - truth(k - 1e-6)) / 2e-6
        with jax.enable_x64(has_x64):
            found = transformed(function, *nesting)(jnp.asarray(k))
        assert found.dtype == (np.float64 if has_x64 else np.float32)
        assert_allclose(found, expected, rtol=1e-7 if has_x64 else 2e-3, err_msg=str(nesting))

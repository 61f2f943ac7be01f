"""What can be checked of GPU and TPU programs without the devices: how they lower."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_array_equal
from truth import exact_model

import jloewner as jl
from bench.functions import TWENTY_DEGREES, interlaced_points, twenty
from jloewner._kernels.linalg import by_elimination

RIGHT, LEFT = interlaced_points((5, 2, 1))


@pytest.fixture(autouse=True)
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    with jax.enable_x64(False):
        yield
    jax.clear_caches()


def lowered(function, platform, *arguments):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


def assert_fit_for_a_device(text):
    assert "f64" not in text
    assert not re.search("callback|outfeed|infeed|stablehlo.send", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("weights", ["decoupled", "separable", "full"])
def test_interpolation_and_its_gradient(platform, weights):
    def loss(samples):
        model, report = jl.interpolate(samples, RIGHT, LEFT, weights)
        return model(1.1, 1.2, 1.3), report.error

    text = lowered(jax.value_and_grad(loss, has_aux=True), platform, np.ones((12, 6, 4), "f4"))
    assert_fit_for_a_device(text)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_evaluation_and_its_gradient(platform):
    dense = exact_model(lambda x, y, z: x + y, lambda x, y, z: 1 + x * z, RIGHT)
    for model in (dense, dense.to_tensor_train()):
        leaves, structure = jax.tree.flatten(model)

        def loss(leaves, x, structure=structure):
            model = jax.tree.unflatten(structure, leaves)
            return jnp.sum(model(x, x, x)) + jnp.sum(model.on_grid([x] * 3))

        assert_fit_for_a_device(lowered(jax.grad(loss, (0, 1)), platform, leaves, np.ones(7, "f4")))


def test_streamed_program_for_cuda():
    right, left = interlaced_points(TWENTY_DEGREES)
    text = lowered(lambda: jl.interpolate(twenty, right, left).model.weights, "cuda")
    assert_fit_for_a_device(text)
    # One loop on the device covers all chunks, each of a size that fills it.
    assert "stablehlo.while" in text
    assert "2x2x1081344xf32" in text
    sides = re.findall(r"@cusolver_gesvd\w*\(.*: \(tensor<(?:\d+x)*(\d+)x(\d+)xf32>", text)
    assert sides
    assert max(int(side) for pair in sides for side in pair) <= 32


def unbatched_calls(text):
    """The calls in a program for CUDA that cuSOLVER would make once for each matrix of a batch."""
    rules = {
        "cusolver_geqrf": lambda rows, columns: True,
        "cusolver_potrf": lambda rows, columns: True,
        "cusolver_syevd": lambda rows, columns: True,
        "cusolver_getrf": lambda rows, columns: rows == columns,
        "cusolver_gesvdj": lambda rows, columns: max(rows, columns) <= 32,
        "cu_lu_pivots_to_permutation": lambda *_: True,
    }
    calls = re.findall(r"custom_call @(\w+?)(?:_ffi)?\(.* : \(tensor<((?:\d+x)*)", text)
    assert len(calls) == text.count("custom_call @")
    faults = []
    for name, shape in calls:
        sides = [int(side) for side in re.findall(r"\d+", shape)[-2:]]
        if name not in rules or not rules[name](*sides):
            faults.append(f"{name} of {sides}")
    return faults


def assert_batched_on_cuda(function, *batches):
    """`vmap(function)` is fit for a device, and no factorisation in it loops over the batch."""
    text = lowered(jax.vmap(function), "cuda", *batches)
    assert_fit_for_a_device(text)
    assert unbatched_calls(text) == []


@pytest.mark.parametrize(
    ("factorise", "shape", "is_batched"),
    [
        (jax.lax.linalg.lu, (8, 8), True),
        (jax.lax.linalg.lu, (8, 3), False),
        (jnp.linalg.svd, (32, 32), True),
        (jnp.linalg.svd, (33, 4), False),
        (lambda matrix: jnp.linalg.qr(matrix, "r"), (200, 4), True),
        (jnp.linalg.qr, (200, 4), False),
    ],
)
def test_the_check_tells_what_cuda_batches(factorise, shape, is_batched):
    text = lowered(jax.vmap(factorise), "cuda", np.ones((3, *shape), "f4"))
    assert (unbatched_calls(text) == []) == is_batched


LINE = np.linspace(1, 2, 40, dtype="f4")
ROWS = np.stack([LINE, LINE[::-1] ** 3], axis=1)
# A fit's samples, by shape and dtype, and the fit.
FITS = {
    "dense": ((40, 40), "f4", lambda y: jl.approximate(y, [LINE] * 2, degrees=5)),
    "full": ((40, 40), "f4", lambda y: jl.approximate(y, [LINE] * 2, degrees=5, weights="full")),
    "train": ((40,) * 3, "f4", lambda y: jl.approximate(y, [LINE] * 3, degrees=5, rank=3)),
    "wide train": ((40,) * 3, "f4", lambda y: jl.approximate(y, [LINE] * 3, degrees=35, rank=34)),
    "conjugate": ((40,), "c8", lambda y: jl.approximate(y, [1j * LINE], degrees=6, conjugate=True)),
    "dense from rows": ((40,), "f4", lambda y: jl.approximate(y, points=ROWS[:, 0], degrees=3)),
    "train from rows": ((40,), "f4", lambda y: jl.approximate(y, points=ROWS, degrees=3, rank=2)),
    "interpolate": (
        (40, 40),
        "f4",
        lambda y: jl.interpolate(y, [LINE[:6]] * 2, [LINE[6:]] * 2, "full"),
    ),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_batch_of_fits_uses_only_what_cuda_batches(kind):
    shape, dtype, fit = FITS[kind]

    def loss(values):
        model, report = fit(values)
        return model(*[1.1] * len(model.names)).real, report.error

    batch = jax.ShapeDtypeStruct((3, *shape), dtype)
    assert_batched_on_cuda(jax.value_and_grad(loss, has_aux=True), batch)


@pytest.mark.parametrize("rank", [None, 3])
def test_a_batch_of_analyses_uses_only_what_cuda_batches(rank, monkeypatch):
    # Roots are found in double precision wherever there is any.
    monkeypatch.setattr("jloewner._systems.roots.has_float64", lambda: False)
    model = jl.init(jax.random.key(0), [(1, 2)] * 3, degrees=3, rank=rank)

    def loss(k):
        rest = model.fix({2: k})
        return jl.poles(rest, 1.5)[0].real + jl.moments(rest).variance

    assert_batched_on_cuda(jax.value_and_grad(loss), np.ones(3, "f4"))


@pytest.mark.parametrize("shape", [(30, 7), (5, 5), (4, 6)])
@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_elimination_finds_the_pivots_of_lapack(shape, dtype):
    real, imaginary = np.random.default_rng(0).standard_normal((2, 20, *shape))
    matrices = (real + 1j * imaginary if dtype == "c8" else real).astype(dtype)
    # A cross masks its unused ranks, so all candidates for a pivot tie.
    matrices[::2, :, 2] = 0
    matrices[1] = 0
    expected = [np.argsort(scipy.linalg.lu(x, p_indices=True)[0])[: shape[1]] for x in matrices]
    assert_array_equal(jax.vmap(by_elimination)(matrices), expected)


@pytest.mark.parametrize(
    "use",
    [
        lambda model, x: model(*x),
        lambda model, x: model.on_grid(list(x[:, None])).sum(),
        lambda model, x: model.fix(dict(enumerate(x[:-1]))).values.sum(),
    ],
    ids=["value", "on_grid", "fix"],
)
def test_the_bases_of_a_lone_point_are_not_fused(use):
    """Fused, those of 8 variables keep a GPU's compiler busy for minutes."""
    model = jl.init(jax.random.key(0), [(0, 1)] * 8, degrees=1)
    assert "optimization_barrier" in lowered(use, "cuda", model, np.full(8, 0.3, "f4"))

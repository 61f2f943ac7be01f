"""What can be checked of GPU and TPU programs without the devices: how they lower."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import exact_model

import jloewner as jl
from bench.functions import TWENTY_DEGREES, interlaced_points, twenty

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


@pytest.mark.parametrize("kind", ["approximate", "full", "interpolate"])
def test_a_batch_of_fits_uses_only_what_cuda_batches(kind):
    grid = [np.linspace(1, 2, 40, dtype="f4")] * 2

    def loss(values):
        if kind == "interpolate":
            model, _ = jl.interpolate(values, [x[:6] for x in grid], [x[6:] for x in grid], "full")
        else:
            model, _ = jl.approximate(
                values, grid, degrees=5, weights=kind.replace("approximate", "separable")
            )
        return model(1.1, 1.2)

    text = lowered(jax.vmap(jax.value_and_grad(loss)), "cuda", np.ones((3, 40, 40), "f4"))
    assert_fit_for_a_device(text)
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(
        re.match("cusolver_(geqrf|getrf|potrf|syevd|gesvdj)|cu_lu_pivots", x) for x in calls
    ), calls
    sides = re.findall(r"@cusolver_gesvd\w*\(.*: \(tensor<(?:\d+x)*(\d+)x(\d+)xf32>", text)
    assert all(int(side) <= 32 for pair in sides for side in pair)

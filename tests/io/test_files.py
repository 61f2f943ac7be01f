import io
import os
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import exact_model, random_rational

import jloewner as jl

SAVED = Path(__file__).parents[1] / "saved"


def example(dtype=complex):
    return exact_model(
        *random_rational((2, 1), 0, dtype, (2, 1)), [[0, 1, 2], [0, 1]], names=["ω", "a b"]
    )


@pytest.fixture
def path(tmp_path):
    jl.save(tmp_path / "model", example())
    return tmp_path / "model"


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("dtype", [float, complex])
def test_round_trip_is_exact(tmp_path, x64, dtype):
    with jax.enable_x64(x64):
        for model in (example(dtype), example(dtype).to_tensor_train()):
            jl.save(tmp_path / "model.npz", model)
            assert eqx.tree_equal(jl.load(tmp_path / "model.npz"), model, typematch=True)


@pytest.mark.parametrize("kind", ["dense", "tensor-train"])
def test_files_of_format_1_open(kind):
    """These files stand for users' own: never write them again."""
    model = jl.load(SAVED / f"{kind}-1.npz")
    assert (model.names, model.conjugate, model.degrees) == (("s", "k"), True, (2, 1))
    assert isinstance(model, jl.DenseModel if kind == "dense" else jl.TensorTrainModel)
    s, k = 0.7j, 1.5
    assert_allclose(model(s, k), np.array([1, s]) / (s * s + s + k), rtol=1e-12)
    assert model.bounds is None


@pytest.mark.parametrize("kind", ["dense", "tensor-train", "dense-basis", "tensor-train-basis"])
def test_files_of_format_2_open(kind):
    """These files stand for users' own: never write them again."""
    model = jl.load(SAVED / f"{kind}-2.npz")
    assert (model.names, model.conjugate, model.degrees) == (("s", "k"), True, (2, 1))
    assert (model.bounds, model._accuracy) == (((0.1j, 2j), (1, 3)), 1e-9)
    s, k = 0.7j, 1.5
    result, below = model(s, k), s * s + s + k
    assert list(result) == ["position", "rates"]
    assert_allclose(result["position"], 1 / below, rtol=1e-12)
    assert_allclose(result["rates"]["speed"], np.array([s, 2 * s]) / below, rtol=1e-12)
    assert_allclose(model(s, 7.0)["position"], 1 / (s * s + s + 7), rtol=1e-12)


@pytest.mark.parametrize("kind", ["dense", "dense-offset", "tensor-train-basis-offset"])
def test_files_of_format_3_open(kind):
    """These files stand for users' own: never write them again."""
    model, offset = jl.load(SAVED / f"{kind}-3.npz"), np.array([100, -7]) * ("offset" in kind)
    assert (model.bounds, model._accuracy) == (((0, 1), (0, 2), (1, 3)), 1e-9)
    # x gives NaN beyond a margin of 0.1, y is clipped and z is wrapped.
    expected = offset + np.array([1, 2]) * (1.09 + 2) / (4 + 1.5)
    assert_allclose(model(np.array([1.09, 1.11]), 5, 3.5), [expected, [np.nan] * 2], rtol=1e-12)


def test_the_rules_outside_are_saved(tmp_path):
    points = np.random.default_rng(0).random((30, 2))
    model = jl.fit(points.sum(axis=1), points=points).model.with_outside({1: "wrap"})
    jl.save(tmp_path / "model.npz", model)
    assert eqx.tree_equal(jl.load(tmp_path / "model.npz"), model, typematch=True)


@pytest.mark.parametrize("as_train", [False, True])
@pytest.mark.parametrize(("start", "size"), [(1.7e9, 1), (1e8, 1), (0, 1e50), (0, 1e-50)], ids=str)
def test_a_model_that_float32_cannot_hold_is_refused(tmp_path, start, size, as_train):
    t = np.linspace(0, 60, 40)
    model = jl.fit(size * np.sin(t / 10), [start + t]).model
    jl.save(tmp_path / "model.npz", model.to_tensor_train() if as_train else model)
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"wrong in float32.*x64"):
        jl.load(tmp_path / "model.npz")
    assert_allclose(jl.load(tmp_path / "model.npz")(start + 25), size * np.sin(2.5), rtol=1e-5)


@pytest.mark.parametrize("file", sorted(SAVED.glob("*.npz")), ids=lambda file: file.name)
def test_ordinary_files_open_in_float32(file):
    expected = np.asarray(jl.load(file).values)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="x64 is off") as caught:
        model = jl.load(file)
        assert_allclose(model.values, expected, rtol=1e-5, atol=1e-5)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_the_draft_is_as_private_as_the_old_file_and_the_folder_is_synced(path, monkeypatch, mode):
    events, write, sync = [], np.savez, os.fsync

    def watched_write(file, **arrays):
        events.append(os.fstat(file.fileno()).st_mode & 0o777)
        write(file, **arrays)

    def watched_sync(descriptor):
        is_folder = os.path.samestat(os.fstat(descriptor), path.parent.stat())
        events.append(os.listdir(path.parent) if is_folder else "file")
        sync(descriptor)

    path.chmod(mode)
    monkeypatch.setattr(np, "savez", watched_write)
    monkeypatch.setattr(os, "fsync", watched_sync)
    jl.save(path, example(float))
    assert events == [mode, "file", [path.name]]
    assert path.stat().st_mode & 0o777 == mode


def test_numpy_alone_can_evaluate_a_file(path):
    with np.load(path, allow_pickle=False) as file:
        terms = file["weights"] / np.outer(0.3 - file["nodes_0"], 0.4 - file["nodes_1"])
        assert_allclose(np.tensordot(terms, file["values"]) / terms.sum(), example()(0.3, 0.4))


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        jl.save(path, example(float))
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_loading_with_x64_off_warns(path):
    with jax.enable_x64(False), pytest.warns(UserWarning, match="x64 is off"):
        assert jl.load(path).dtype == np.complex64


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 5}, "version 5.*upgrade"),
        ({"bounds": np.ones((1, 2, 2))}, "bounds must be real and of shape"),
        ({"basis": np.ones((3, 2))}, "`basis` has shape"),
        ({"offset": np.ones(3)}, "offset must be of shape"),
        ({"bounds": np.ones((2, 2, 2)), "outside": ["nan", "clamp"]}, "outside must hold one of"),
        ({"outputs": "[1]"}, "does not describe a dict"),
        ({"outputs": '[{"path": ["a"], "shape": [], "is_real": true}]'}, "do not make the shape"),
        ({"format": None}, "not a jloewner model"),
        ({"kind": "sparse"}, "unknown kind"),
        ({"weights": None}, "lacks the array 'weights'"),
        ({"weights": np.ones(3)}, "`weights` has shape"),
        ({"weights": np.array([{}])}, "Object arrays"),
    ],
)
def test_foreign_and_newer_files(path, changes, message):
    with np.load(path) as file:
        arrays = {key: item for key, item in (dict(file) | changes).items() if item is not None}
    np.savez(path.with_suffix(".npz"), **arrays)
    with pytest.raises(ValueError, match=message):
        jl.load(path.with_suffix(".npz"))


def test_truncated_and_damaged_files(path):
    whole = path.read_bytes()
    at = whole.index(b"values.npy") + 200
    for content in (
        b"",
        b"x,y\n1,2\n",
        whole[: len(whole) // 2],
        whole[:at] + b"oops" + whole[at + 4 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged or not"):
            jl.load(path)


def test_a_huge_declared_size_is_refused_unread(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("extra.npy", header.getvalue())
    with pytest.raises(ValueError, match=r"8 TB, above the limit.*`max_bytes`"):
        jl.load(path)
    with pytest.raises(ValueError, match="shorter than it declares"):
        jl.load(path, max_bytes=10**14)


def test_a_file_of_format_4_opens_with_its_reach():
    """Of `log(x)` on rows from 1e-4 to 1."""
    model = jl.load(SAVED / "dense-reach-4.npz")
    assert_allclose(model(np.array([1e-3, 1.05])), np.log([1e-3, 1.05]), atol=1e-6)
    assert model(-0.09) == model(-0.001) and abs(model(-0.09)) < 20
    assert np.isnan(model(-0.11))

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jloewner._data.sources.memo import Memo, crossed, listed
from jloewner._kernels.jacobi import jacobi_null_vectors
from jloewner._kernels.linalg import by_dilation
from jloewner._kernels.null_vector import null_vectors
from jloewner._kernels.rounding import sort_train
from jloewner._kernels.train import expand_train


def draw(shape, dtype, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return real + 1j * imaginary if np.dtype(dtype).kind == "c" else real


@pytest.mark.parametrize(
    ("count", "dtype"),
    [(2, "float32"), (2, "complex128"), (3, "complex64"), (3, "float64"), (4, "float64")],
)
def test_vectorised_kernel_matches_the_svd(count, dtype):
    left, _, right = np.linalg.svd(draw((500, count + 1, count), dtype), full_matrices=False)
    singular = np.geomspace(1, 1e-2, count) * np.ones((500, 1))
    singular[::2, -1] = 0
    singular[::3] *= 1e-7
    matrices = np.moveaxis(left * singular[:, None] @ right, 0, -1).astype(dtype)
    vectors, squared_gaps = map(np.asarray, jax.jit(jacobi_null_vectors)(matrices))
    vectors = vectors.T / np.linalg.norm(vectors, axis=0)[:, None]
    expected = right[:, -1].conj()
    phases = np.sum(vectors * expected.conj(), axis=1, keepdims=True)
    assert_allclose(vectors, phases * expected, atol=300 * np.finfo(dtype).eps)
    assert_allclose(squared_gaps, singular[:, -2] ** 2, rtol=1e-4)


def test_vectorised_kernel_survives_zero_matrices():
    vectors, gaps = jacobi_null_vectors(jnp.zeros((2, 2, 3)))
    assert np.isfinite(vectors).all()
    assert not np.any(gaps)


@pytest.mark.parametrize("singular", [[2, 2, 2, 0.0], [2, 2, 2, 0.5], [3, 1, 1]])
def test_null_vector_derivatives_where_singular_values_tie(singular):
    left, _, right = np.linalg.svd(draw((len(singular), 4), complex), full_matrices=False)
    matrix, direction = left * singular @ right, draw((len(singular), 4), complex, 1)

    @jax.jit
    def vector(step):
        found = null_vectors((matrix + step.astype(complex) * direction)[..., None])[0][:, 0]
        return found / found[0]

    slope = jax.jit(jax.jacfwd(vector))
    assert_allclose(slope(0.0), (vector(1e-6) - vector(-1e-6)) / 2e-6, atol=1e-6)
    assert_allclose(jax.jacfwd(slope)(0.0), (slope(1e-6) - slope(-1e-6)) / 2e-6, atol=1e-5)


def test_sorting_a_train_transposes_its_tensor():
    shapes = [(1, 3, 2), (2, 4, 3), (3, 2, 2), (2, 5, 2)]
    cores, order = [draw(shape, complex) for shape in shapes], [1, 3, 0, 2]
    expected = expand_train(cores).transpose(*np.argsort(order), 4)
    assert_allclose(expand_train(sort_train(cores, order, 1e-14)), expected, atol=1e-12)


def test_memo_computes_each_point_once():
    memo, seen, generator = Memo(), [], np.random.default_rng(0)

    def compute(points):
        seen.extend(map(tuple, points))
        return points @ [1, 10, 100]

    for _ in range(30):
        points = generator.integers(-4, 5, (50, 3)) * generator.choice([-1.0, 1.0])
        assert_allclose(memo.get(points, compute, 7), points @ [1, 10, 100])
    assert len(seen) == len(set(seen)) == len(memo)


def test_a_point_has_one_key_however_it_is_asked_for():
    x, y, z = np.array([0.0, 1, 2])[:, None], np.array([[-0.0, 1j]]), np.array([[1.0], [2], [0]])
    points = np.stack(np.broadcast_arrays(x, y, z), axis=-1).reshape(6, 3)
    request = crossed([x, y, z])
    assert request.keys.tolist() == listed(points).keys.tolist()
    assert len({*request.keys.tolist(), *listed(points[:, ::-1]).keys.tolist()}) == 12
    assert request.points(np.array([4, 1])).tolist() == points[[4, 1]].tolist()


@pytest.mark.parametrize("shape", [(40, 40), (20, 40)])
def test_singular_vectors_by_dilation(shape):
    random = np.random.default_rng(0)
    matrix = (random.standard_normal((*shape, 2)) @ [1, 1j]) * np.logspace(0, -12, shape[1])
    singular, right = map(np.asarray, by_dilation(jnp.asarray(matrix)))
    assert np.allclose(singular, np.linalg.svd(matrix, compute_uv=False), rtol=0, atol=1e-13)
    assert np.allclose(
        np.linalg.norm(matrix @ right.conj().T, axis=0), singular, rtol=0, atol=1e-13
    )

"""Systems that are given by their poles and residues, and checks that need no library code."""

import numpy as np
import scipy.linalg
from truth import exact_model

import jloewner as jl


def random_modes(count, shape, seed, rank=1, damping=(0.01, 0.1)):
    """Upper poles at frequencies from 1 to 10, and residues that give peaks of about 1."""
    generator = np.random.default_rng(seed)

    def draw(*shape):
        return generator.standard_normal(shape) + 1j * generator.standard_normal(shape)

    heights = np.linspace(1, 10, count) * generator.uniform(0.97, 1.03, count)
    poles = heights * (1j - generator.uniform(*damping, count))
    residues = draw(count, shape[0], rank) @ draw(count, rank, shape[1])
    return poles, residues * poles.real[:, None, None] / 4


def modal_response(poles, residues, s):
    s = np.asarray(s)[..., None]
    own, mirror = 1 / (s - poles), 1 / (s - poles.conj())
    return np.tensordot(own, residues, 1) + np.tensordot(mirror, residues.conj(), 1)


def model_with(poles, function):
    """The real model with these poles, all listed, that interpolates `function`."""
    upper = 1j * np.abs(poles[poles.imag > 0]) * 1.013
    nodes = np.concatenate([upper, upper.conj(), 0.37 + np.arange(np.sum(poles.imag == 0) + 1)])

    def below(s):
        return np.prod(s[:, None] - poles, axis=1)

    weights = exact_model(below, below, [nodes]).weights
    return jl.DenseModel([nodes], weights, function(nodes), conjugate=True)


def modal_model(poles, residues, constant=0):
    both = np.append(poles, poles.conj())
    return model_with(both, lambda s: modal_response(poles, residues, s) + constant)


def transfer(system, s):
    """In double precision, whatever the matrices'. The shape is `(points, outputs, inputs)`."""
    e, a, b, c, d = (np.asarray(matrix).astype(complex) for matrix in system)
    return np.array([c @ np.linalg.solve(x * e - a, b) + d for x in np.atleast_1d(s)])


def pencil_poles(nodes, weights):
    """The finite eigenvalues of the arrowhead pencil, in double precision."""
    nodes, weights = np.asarray(nodes).astype(complex), np.asarray(weights).astype(complex)
    pencil = np.diag(np.append(0, nodes))
    pencil[0, 1:], pencil[1:, 0] = weights, 1
    found = scipy.linalg.eigvals(pencil, np.diag(np.arange(len(pencil)) > 0).astype(float))
    return found[np.argsort(np.abs(found))][: len(nodes) - 1]


def largest_gain(values):
    return np.linalg.norm(np.asarray(values), 2, axis=(-2, -1)).max()

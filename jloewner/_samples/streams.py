"""The independent streams of random numbers that one seed gives a fit."""

import enum
import math

import numpy as np

_NOISE = np.random.default_rng(0).standard_normal(4096)


class Stream(enum.IntEnum):
    """One per purpose. They lie far apart, since some are numbered on by variable or by sweep."""

    CHECKS = 0
    ANCHORS = 1
    PROBES = 2**16
    EDGES = 2**17
    CLOSE = 2**17 + 1
    OUTPUTS = 2**17 + 2
    EXTREMES = 2**17 + 3
    NODES = 2**18
    POOL = 2**19
    CHECKS_OFF_GRID = 2**20
    TAILS = 2**22
    SCOUTS = 2**23


def random_stream(seed: int, stream: int) -> np.random.Generator:
    return np.random.default_rng([seed, stream])


def fixed_noise(*shape: int) -> np.ndarray:
    """Normal numbers that depend on no seed. Starting a generator takes longer than a few do."""
    if (count := math.prod(shape)) > len(_NOISE):
        return np.random.default_rng(0).standard_normal(shape)
    return _NOISE[:count].reshape(shape).copy()

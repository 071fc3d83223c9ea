"""Made-up families of small matrices, with the zeros and the scales that real ones have."""

from typing import Any

import numpy as np

COUNT = 10_000


def contacts() -> np.ndarray:
    """Most contacts are within an age group, and some a generation apart."""
    apart = abs(np.arange(16) - np.arange(16)[:, None])
    pattern = 0.1 + 4 * np.exp(-apart) + np.exp(-((apart - 6) ** 2) / 2)
    return np.random.default_rng(0).uniform(0.2, 1, (COUNT, 16, 1)) * pattern


def _some(share: float) -> np.ndarray:
    return np.random.default_rng(1).permutation(COUNT)[: round(share * COUNT)]


def vaccinated(share: float = 0.01) -> np.ndarray:
    """In this share of the members, nobody in the oldest group can be infected."""
    matrices = contacts()
    matrices[_some(share), -1] = 0
    return matrices


def next_generation() -> np.ndarray:
    """Eight age groups, each with an exposed stage, into which all new infections go."""
    return np.kron(contacts()[:, :8, :8], [[1, 1], [0, 0]]) / 0.11


def extreme(share: float = 0.005) -> np.ndarray:
    """Five diagonals. This share of the members has a vector from 2^-700 to 2^700."""
    states = np.arange(16)
    matrices = contacts() * (abs(states - states[:, None]) <= 2)
    powers, members = np.linspace(-700, 700, 16).astype(int), _some(share)
    matrices[members] = np.ldexp(matrices[members], powers - powers[:, None])
    return matrices


def life_cycle(rng: np.random.Generator) -> np.ndarray:
    """A population matrix with 2 to 12 stages, padded with zeros."""
    n = min(2 + rng.poisson(4), 12)
    survival = rng.beta(4, 1.5, n)
    # A model by age has no stasis, and so may be periodic. One by size also shrinks.
    stays = rng.beta(2, 2, n) if rng.random() < 0.7 else np.zeros(n)
    shrinks = rng.uniform(0, 0.3, n) * (rng.random(n) < 0.3) * (stays > 0)
    moves = survival * (1 - stays)
    a = np.diag(survival * stays) + np.diag((moves * (1 - shrinks))[:-1], -1)
    a += np.diag((moves * shrinks)[1:], 1)
    # Seeds are many, and few of them survive.
    seeds = 10 ** rng.uniform(0, 3) if rng.random() < 0.4 else 1
    a[:, 0] /= seeds
    a[0, rng.integers(1, n) :] += seeds * rng.lognormal(0, 1)
    if rng.random() < 0.15:
        # The last stage no longer reproduces.
        a[:-1, -1] = 0
    if rng.random() < 0.15:
        # Nobody was seen to reach this stage.
        k = rng.integers(1, n)
        a[k, k - 1] = 0
    return np.pad(a, (0, 12 - n))


def populations() -> np.ndarray:
    """Draws from 258 life cycles, with each entry uncertain by a tenth."""
    rng = np.random.default_rng(0)
    cycles = np.array([life_cycle(rng) for _ in range(258)])
    return cycles[rng.integers(len(cycles), size=COUNT)] * rng.uniform(0.9, 1.1, (COUNT, 12, 12))


def kernels() -> np.ndarray:
    """Integral projection models on 100 sizes: survival and growth, and a spread of recruits."""
    sizes, step = np.linspace(0, 10, 100, retstep=True)
    slopes = np.random.default_rng(0).uniform(0.7, 0.9, (300, 1, 1))

    def normal(mean: Any, deviation: float) -> np.ndarray:
        return np.exp(-(((sizes[:, None] - mean) / deviation) ** 2) / 2) / (2.5066 * deviation)

    survival = 1 / (1 + np.exp(1 - sizes / 2))
    return step * (survival * normal(1 + slopes * sizes, 0.5) + 0.3 * sizes * normal(1, 0.5))

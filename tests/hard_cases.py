"""Matrices that defeat other solvers. The roots are from bisection in 640-bit arithmetic."""

import numpy as np
from reference import M_ROOT, M, tri
from scipy.linalg import block_diag

import jaxmaxeig as jme
from jaxmaxeig import models


def ring(n):
    return np.roll(np.eye(n), 1, 1) + np.roll(np.eye(n), -1, 1)


def stiff_chain(n):
    rates = np.arange(1.0, n) ** 2
    return models.birth_death(rates, rates, n**2.0 * (np.arange(n) == n - 1))


def dense_drift():
    return 0.05 * np.eye(200, k=-1) + 0.1 * np.eye(200) + 0.8 * np.eye(200, k=1)


def dense_branching(n):
    q = models.branching(n, 1.0)
    return jme.Generator(q.rates.array, q.killing)


# Each is a function that builds the matrix, its root, and the most steps that it may take.
BANDS = {
    "drift": (lambda: tri(1000, 1, -3, 2), -0.17158680509713584, 12),
    "long drift": (lambda: tri(100_000, 1, -3, 2), -0.17157287664955484, 12),
    "banded drift": (
        lambda: jme.Banded(np.outer([1, 0, -9, 8], np.ones(2000)), 1, 2),
        -1.4404923281641682,
        60,
    ),
    "localised": (
        lambda: jme.Tridiagonal(1, -2 * (7919 * np.arange(4000) ** 2 % 100003) / 100003, 1),
        1.6494362839796142,
        20,
    ),
    "long and stiff": (lambda: stiff_chain(10**6), -0.27912060545510936, 12),
    "tiny rate": (lambda: models.birth_death(3, 1, np.eye(40)[0]), -1.0967017786626612e-19, 12),
}
FULL = {
    "dense drift": (dense_drift, 0.49995114277626124, 60),
    "dense drift, transposed": (lambda: dense_drift().T, 0.49995114277626124, 60),
    "branching, dense": (lambda: dense_branching(100), -3.011087201923085e-17, 12),
    "branching": (lambda: models.branching(400, 1.0), -1.8208442559263128e-69, 12),
    "cycle": (lambda: np.roll(np.diag(np.linspace(0.5, 1.5, 100)), 1, 1), 0.9548260577536348, 60),
}

SIMILARITY = 2.0 ** np.array([0, 200, -200, 100])
TRAP = jme.Tridiagonal([5, 4, 3, 1, 1], [2, 1, 0, 0, 1, 9], [3, 7, 1, 1, 2])
TRAP_ROOT = 9.246006867645352
SMALL = {
    "periodic": ([[0, 0, 0, 200], [0.1, 0, 0, 0], [0, 0.4, 0, 0], [0, 0, 0.25, 0]], 2**0.25),
    "double root": (block_diag(ring(3), ring(5)), 2),
    "defective": ([[1, 1], [0, 1]], 1),
    "triangular": ([[1, 0, 0], [2, 3, 0], [0, 4, 2]], 3),
    "nilpotent": ([[0, 0, 0], [0.7, 0, 0], [0, 0.2, 0]], 0),
    "Rayleigh trap": (TRAP.to_dense(), TRAP_ROOT),
    "huge": (M * 1e200, M_ROOT * 1e200),
    "minute": (M * 1e-200, M_ROOT * 1e-200),
    "badly balanced": (M * SIMILARITY[:, None] / SIMILARITY, M_ROOT),
    "constant sums": ([[0.25, 0.75], [0.5, 0.5]], 1),
    "zero": (np.zeros((3, 3)), 0),
    "one state": ([[-7]], -7),
}


def padded(a, n):
    """The matrix and the mask that make it one of size n, so that all share a compilation."""
    return np.pad(np.asarray(a) * 1.0, (0, n - len(a))), np.arange(n) < len(a)

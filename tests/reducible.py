"""Random reducible matrices in each form."""

import numpy as np

import jaxmaxeig as jme

QUICK, N = jme.Auto(rescue=False), 8
OFFSET = np.arange(N) - np.arange(N)[:, None]


def banded(a, lower, upper):
    diagonals = ((np.diagonal(a, k, -2, -1), k) for k in range(upper, -lower - 1, -1))
    rows = [np.pad(x, [(0, 0)] * (a.ndim - 2) + [(max(k, 0), max(-k, 0))]) for x, k in diagonals]
    return jme.Banded(np.stack(rows, -2), lower, upper)


FORMS = {
    "dense": (lambda a: a, OFFSET < N),
    "tridiagonal": (lambda a: banded(a, 1, 1), abs(OFFSET) <= 1),
    "banded": (lambda a: banded(a, 3, 2), (OFFSET >= -3) & (OFFSET <= 2)),
    "hessenberg": (jme.Hessenberg, OFFSET >= -1),
}


def random_case(seed, pattern, kind):
    """Small integers, so that classes often tie, side by side and one after another."""
    rng = np.random.default_rng(seed)
    a = rng.integers(1, 3, (N, N)) * (rng.random((N, N)) < rng.choice([0.15, 0.3, 0.5])) * 1.0
    np.fill_diagonal(a, rng.integers(0, 3, N) * rng.choice([0, 1, -1]))
    if rng.random() < 0.4:
        a[4:, 4:], a[4:, :4] = a[:4, :4], 0
    mask = (rng.random(N) < rng.choice([0.7, 1, 1])) | (np.arange(N) == 3)
    killing = rng.integers(0, 3, N) * (rng.random(N) < rng.choice([0, 0.4, 1])) * 1.0
    if kind == "births":
        killing -= 0.75 * (rng.random(N) < 0.4)
    return a * pattern, None if kind == "plain" else killing, mask, rng.integers(1, 4, N) * 1.0

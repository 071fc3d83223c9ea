"""The one contract of `max_eig`, against mpmath, with random matrices of each form and kind.

They have one shape, and a mask, so that each form compiles once.
"""

import os

import mpmath
import numpy as np
import pytest
from reference import exact, holds, row_errors
from scipy.sparse.csgraph import connected_components

import jaxmaxeig as jme

EXAMPLES, N = int(os.environ.get("JAXMAXEIG_EXAMPLES", 150)), 7
OFFSET = np.arange(N) - np.arange(N)[:, None]


def tridiagonal(a):
    return jme.Tridiagonal(np.diag(a, -1), np.diag(a), np.diag(a, 1))


def banded(a):
    return jme.Banded(
        [np.pad(np.diag(a, k), (max(k, 0), max(-k, 0))) for k in (1, 0, -1, -2)], 2, 1
    )


def bordered(a):
    far = np.arange(N) > 1
    return jme.Bordered(tridiagonal(a), a[0] * far, a[:, 0] * far)


FORMS = {
    "dense": (lambda a: a, OFFSET < N),
    "tridiagonal": (tridiagonal, abs(OFFSET) <= 1),
    "banded": (banded, (OFFSET >= -2) & (OFFSET <= 1)),
    "bordered": (bordered, (abs(OFFSET) <= 1) | (np.outer(range(N), range(N)) == 0)),
    "hessenberg": (jme.Hessenberg, OFFSET >= -1),
}


def forms(*quick):
    return [pytest.param(f, marks=[] if f in quick else pytest.mark.slow) for f in FORMS]


KINDS = "plain", "generator", "births"


def random_case(seed, pattern, kind):
    """Entries, killing rates and a mask. Small integers bring ties and defective roots."""
    rng, n = np.random.default_rng(seed), len(pattern)
    decades = rng.choice([0, 1, 8, 30, 100])

    def entries(*shape):
        size = 10 ** rng.uniform(-decades, decades, shape) if decades else rng.integers(1, 3, shape)
        return size * (rng.random(shape) < rng.choice([0.2, 0.4, 0.7, 1.0]))

    a = entries(n, n).astype(float)
    if rng.random() < 0.3:
        order = rng.permutation(n)
        a = np.triu(a, rng.integers(-1, 2))[np.ix_(order, order)]
    signs = [0, 1, -1, rng.choice([-1, 1], n)][rng.integers(4)]
    np.fill_diagonal(a, entries(n) * signs)
    if rng.random() < 0.5:
        similarity = 2.0 ** rng.integers(-150, 150, n)
        a *= similarity / similarity[:, None]
    scale = 10.0 ** rng.choice([0, 0, -100, 100])
    mask = (rng.random(n) < rng.choice([0.7, 1, 1])) | (np.arange(n) == 3)
    killing = entries(n) * scale * (rng.choice([-1, 1], n) if kind == "births" else 1)
    return a * pattern * scale, None if kind == "plain" else killing, mask


def matrix_of(build, a, killing):
    return build(a) if killing is None else jme.Generator(build(a), killing)


def cancelling(result, a, killing, mask):
    """What the root may cancel against: a diagonal that the caller gave, or births."""
    if killing is None:
        return -a.diagonal()[mask].min()
    with np.errstate(all="ignore"):
        weights, births = np.log(result.left_vector) + result.log_vector, np.maximum(-killing, 0)
        weights = np.exp(weights - weights.max())
        mean = 2 * weights @ births / weights.sum()
    # The weights may have underflowed, and vanish at a defective root.
    return mean if result.left_vector[mask].all() and np.isfinite(mean) else 2 * births[mask].max()


def check(result, a, killing, mask):
    block = np.ix_(mask, mask)
    with mpmath.workprec(9000):
        whole = exact(a, killing)
        true = [[whole[i][j] for j in np.flatnonzero(mask)] for i in np.flatnonzero(mask)]
        assert holds(true, float(result.lower), float(result.upper))
        if result.status == jme.Status.UNDERFLOW:
            assert holds(true, -2.3e-308, 2.3e-308)
            assert not holds(true, 0, 0) or result.lower < 0
            return
        if not result.ok and killing is not None and killing.min() < 0:
            # Births can cancel to a multiple root, or to one that underflows.
            assert holds(true, -2.3e-308, 2.3e-308)
            return
        assert result.ok, jme.Status(int(result.status))
        dense = np.array(true, float)
        value, v, u = float(result.value), result.vector[mask], result.left_vector[mask]
        scale = max(abs(value), cancelling(result, a, killing, mask), 1e-296)
        assert holds(true, value - 1e-11 * scale, value + 1e-11 * scale)
    assert result.upper - result.lower <= 1e-8 * scale
    if np.isnan(u).any():
        # A vector may be lost only where a second eigenvalue nearly ties with the root.
        with mpmath.workprec(3000):
            values = mpmath.eig(mpmath.matrix(true), right=False)
        assert sorted(abs(x - value) for x in values)[1] <= 1e-7 * scale
        return
    for x, matrix in (v, dense), (u, dense.T):
        assert x.min() >= 0 and abs(x @ x - 1) < 1e-13
        assert abs(matrix @ x - value * x).max() <= 1e-11 * abs(dense).max()
    assert not result.vector[~mask].any() and not result.left_vector[~mask].any()
    if mask.sum() > 1 and connected_components(a[block] != 0, connection="strong")[0] == 1:
        assert row_errors(dense, value, result.log_vector[mask]).max() <= 1e-8 or scale > abs(value)

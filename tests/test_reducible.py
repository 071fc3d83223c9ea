"""Reducible matrices in floats. `Auto(rescue=False)` must answer them, with the documented vector."""

import jax
import mpmath
import numpy as np
import pytest
from reference import assert_solved, exact, member
from scipy.sparse.csgraph import connected_components
from test_random import EXAMPLES

import jaxmaxeig as jme
from jaxmaxeig._plumbing.modes import broadcasting

QUICK, N = jme.Auto(rescue=False), 8
OFFSET = np.arange(N) - np.arange(N)[:, None]
pytestmark = pytest.mark.filterwarnings("ignore::jaxmaxeig.ConventionWarning")


def banded(a, lower, upper):
    diagonals = ((np.diagonal(a, k, -2, -1), k) for k in range(upper, -lower - 1, -1))
    rows = [np.pad(x, [(0, 0)] * (a.ndim - 2) + [(max(k, 0), max(-k, 0))]) for x, k in diagonals]
    return jme.Banded(np.stack(rows, -2), lower, upper)


FORMS = {
    "dense": (lambda a: a, OFFSET < N),
    "tridiagonal": (lambda a: banded(a, 1, 1), abs(OFFSET) <= 1),
    "banded": (lambda a: banded(a, 3, 2), (OFFSET >= -3) & (OFFSET <= 2)),
}


def unit(x):
    return np.array([float(y / mpmath.norm(x)) for y in x])


def limits(a, killing, mask, v0):
    """The root, and the directions of (z - A)^-1 v0 and of the same for 1 / v from the left."""
    kept = np.flatnonzero(mask)
    count, labels = connected_components(a[np.ix_(kept, kept)] != 0, connection="strong")
    with mpmath.workprec(1200):
        whole = exact(a, killing)
        A = mpmath.matrix([[whole[i][j] for j in kept] for i in kept])

        def root_of(states):
            block = mpmath.matrix([[A[i, j] for j in states] for i in states])
            return (
                max(x.real for x in mpmath.eig(block, right=False)) if len(states) > 1 else block[0]
            )

        root = max(root_of(np.flatnonzero(labels == k).tolist()) for k in range(count))
        inverse = ((root + mpmath.mpf(2) ** -130) * mpmath.eye(len(kept)) - A) ** -1
        v = unit(inverse * mpmath.matrix(v0[kept].tolist()))
        u = unit(inverse.T * mpmath.matrix([1 / x if x > 1e-25 else 0 for x in v]))
    return float(root), *(np.bincount(kept, np.where(x > 1e-25, x, 0), len(a)) for x in (v, u))


def random_case(seed, pattern, kind):
    """Small integers, so that classes often tie, side by side and one after another."""
    rng = np.random.default_rng(seed)
    a = rng.integers(1, 3, (N, N)) * (rng.random((N, N)) < rng.choice([0.15, 0.3, 0.5])) * 1.0
    np.fill_diagonal(a, rng.integers(0, 3, N) * rng.choice([0, 1, -1]))
    if rng.random() < 0.4:
        a[4:, 4:], a[4:, :4] = a[:4, :4], 0
    mask = (rng.random(N) < rng.choice([0.7, 1, 1])) | (np.arange(N) == 3)
    least = {"plain": 0, "generator": 0, "births": -2}[kind]
    killing = rng.integers(least, 3, N) * (rng.random(N) < rng.choice([0, 0.4, 1])) * 1.0
    return a * pattern, None if kind == "plain" else killing, mask, rng.integers(1, 4, N) * 1.0


@pytest.mark.parametrize(
    ("form", "kind"),
    [
        pytest.param(form, kind, marks=[] if (form, kind) in quick else pytest.mark.slow)
        for quick in [{("dense", "plain"), ("dense", "generator"), ("banded", "generator")}]
        for form in FORMS
        for kind in ("plain", "generator")
    ],
)
def test_random_patterns_give_the_limit_of_inverse_iteration(form, kind):
    build, pattern = FORMS[form]
    cases = [random_case(seed, pattern, kind) for seed in range(EXAMPLES // 2)]
    a, killing, mask, v0 = jax.tree.map(lambda *x: np.stack(x), *cases)
    matrix = build(a) if killing is None else jme.Generator(build(a), killing)
    results = jax.device_get(jme.max_eig(matrix, mask=mask, v0=v0, left=True, method=QUICK))
    for k, case in enumerate(cases):
        result, (root, v, u) = member(results, k), limits(*case)
        assert result.ok, k
        assert_solved(result, root, 1e-12, scale=4)
        np.testing.assert_allclose(result.vector, v, rtol=1e-9, err_msg=str(k))
        # Where the right vector is positive, the left one of a tie may start from all ones.
        if not v[case[2]].all():
            np.testing.assert_allclose(result.left_vector, u, rtol=1e-9, err_msg=str(k))
        np.testing.assert_array_equal(result.left_vector > 0, u > 0)
        dense, u = np.array(exact(*case[:2]), float), result.left_vector
        np.testing.assert_allclose(u @ dense * case[2], root * u, atol=1e-11)


@pytest.mark.parametrize(("lower", "upper"), [(1, 1), (3, 1), (0, 2), (2, 4), (39, 39)])
def test_classes_are_the_strong_components(lower, upper):
    rng, offset = np.random.default_rng(0), np.arange(40) - np.arange(40)[:, None]
    density = np.linspace(0.5, 4, 30)[:, None, None] / (lower + upper)
    a = (rng.random((30, 40, 40)) < density) * (-lower <= offset) * (offset <= upper) * 5e-324

    @jax.jit
    @jax.vmap
    @broadcasting()
    def classes(matrix):
        return matrix._problem(a.dtype).rates.classes()

    form = jme.as_matrix(a) if lower == 39 else banded(a, lower, upper)
    from jaxmaxeig._forms.convert import wrapped

    for labels, edges in zip(np.asarray(classes(wrapped(form))), a != 0, strict=True):
        _, true = connected_components(edges, connection="strong")
        np.testing.assert_array_equal(labels == labels[:, None], true == true[:, None])
        np.testing.assert_array_equal(labels[labels], labels)

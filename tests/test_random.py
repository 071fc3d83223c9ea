"""Auto against mpmath on random patterns and scales. JAXMAXEIG_EXAMPLES lengthens the campaign."""

import os

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import exact, holds, member, row_errors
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


def random_case(seed, pattern):
    """Entries, killing rates and a mask. Small integers bring ties and defective roots."""
    rng = np.random.default_rng(seed)
    decades = rng.choice([0, 1, 8, 30, 100])

    def entries(*shape):
        size = 10 ** rng.uniform(-decades, decades, shape) if decades else rng.integers(1, 3, shape)
        return size * (rng.random(shape) < rng.choice([0.2, 0.4, 0.7, 1.0]))

    a = entries(N, N).astype(float)
    if rng.random() < 0.3:
        order = rng.permutation(N)
        a = np.triu(a, rng.integers(-1, 2))[np.ix_(order, order)]
    signs = [0, 1, -1, rng.choice([-1, 1], N)][rng.integers(4)]
    np.fill_diagonal(a, entries(N) * signs)
    if rng.random() < 0.5:
        similarity = 2.0 ** rng.integers(-150, 150, N)
        a *= similarity / similarity[:, None]
    scale = 10.0 ** rng.choice([0, 0, -100, 100])
    mask = (rng.random(N) < rng.choice([0.7, 1, 1])) | (np.arange(N) == 3)
    return a * pattern * scale, entries(N) * scale, mask


def check(result, a, killing, mask):
    generator, block = killing is not None, np.ix_(mask, mask)
    with mpmath.workprec(9000):
        whole = exact(a, killing)
        true = [[whole[i][j] for j in np.flatnonzero(mask)] for i in np.flatnonzero(mask)]
        assert holds(true, float(result.lower), float(result.upper))
        if result.status == jme.Status.UNDERFLOW:
            assert holds(true, -2.3e-308, 2.3e-308)
            assert not holds(true, 0, 0) or result.lower < 0
            return
        assert result.ok, jme.Status(int(result.status))
        dense = np.array(true, float)
        value, v, u = float(result.value), result.vector[mask], result.left_vector[mask]
        # Only a negative diagonal that the caller gave can cancel.
        scale = max(abs(value), 0 if generator else -dense.diagonal().min(), 1e-296)
        assert holds(true, value - 1e-11 * scale, value + 1e-11 * scale)
    assert result.upper - result.lower <= 1e-8 * scale
    for x, matrix in (v, dense), (u, dense.T):
        assert x.min() >= 0 and abs(x @ x - 1) < 1e-13
        assert abs(matrix @ x - value * x).max() <= 1e-11 * abs(dense).max()
    assert not result.vector[~mask].any() and not result.left_vector[~mask].any()
    if mask.sum() > 1 and connected_components(a[block] != 0, connection="strong")[0] == 1:
        assert row_errors(dense, value, result.log_vector[mask]).max() <= 1e-8 or scale > abs(value)


@pytest.mark.parametrize("generator", [False, True], ids=["plain", "generator"])
@pytest.mark.parametrize("form", FORMS)
@settings(
    max_examples=EXAMPLES,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(seed=st.integers(0, 2**32))
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
def test_always_ok_and_never_wrong(form, generator, seed):
    build, pattern = FORMS[form]
    a, killing, mask = random_case(seed, pattern)
    matrix = jme.Generator(build(a), killing) if generator else build(a)
    result = jax.device_get(jme.max_eig(matrix, mask=mask, left=True))
    check(result, a, killing if generator else None, mask)


@pytest.mark.optimised
@pytest.mark.parametrize("generator", [False, True], ids=["plain", "generator"])
@pytest.mark.parametrize(
    "form", [pytest.param(f, marks=[] if f == "dense" else pytest.mark.slow) for f in FORMS]
)
def test_the_whole_program_on_a_batch(form, generator):
    build, pattern = FORMS[form]
    cases = [random_case(seed, pattern) for seed in range(EXAMPLES)]
    members = [(jme.Generator(build(a), k) if generator else build(a), m) for a, k, m in cases]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    results = jax.jit(jax.vmap(lambda a, mask: jme.max_eig(a, mask=mask, left=True)))(*batch)
    for k, (a, killing, mask) in enumerate(cases):
        check(member(results, k), a, killing if generator else None, mask)

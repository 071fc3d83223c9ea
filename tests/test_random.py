"""Auto against mpmath on random patterns and scales. JAXMAXEIG_EXAMPLES lengthens the campaign."""

import os

import jax
import mpmath
import numpy as np
import pytest
from graphs import eliminated
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import assert_solved, exact, holds, member, mpmath_root, row_errors
from scipy.sparse.csgraph import connected_components

import jaxmaxeig as jme

EXAMPLES, N = int(os.environ.get("JAXMAXEIG_EXAMPLES", 150)), 7
# The generators are given diagonals, which they must ignore.
pytestmark = pytest.mark.filterwarnings("ignore::jaxmaxeig.ConventionWarning")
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


def forms_in_ci(*kept):
    return [pytest.param(f, marks=pytest.mark.floor if f in kept else []) for f in FORMS]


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


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", forms_in_ci("tridiagonal"))
@settings(
    max_examples=EXAMPLES,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(seed=st.integers(0, 2**32))
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
def test_always_ok_and_never_wrong(form, kind, seed):
    build, pattern = FORMS[form]
    a, killing, mask = random_case(seed, pattern, kind)
    result = jax.device_get(jme.max_eig(matrix_of(build, a, killing), mask=mask, left=True))
    check(result, a, killing, mask)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", forms_in_ci("dense"))
def test_the_whole_program_on_a_batch(form, kind):
    build, pattern = FORMS[form]
    cases = [random_case(seed, pattern, kind) for seed in range(EXAMPLES)]
    members = [(matrix_of(build, a, killing), mask) for a, killing, mask in cases]
    results = jax.device_get(solve_all(*jax.tree.map(lambda *x: np.stack(x), *members)))
    for k, case in enumerate(cases):
        check(member(results, k), *case)


@pytest.mark.slow
@pytest.mark.floor
def test_a_fast_state_or_an_exact_tie_costs_neither_the_root_nor_a_vector():
    seeds = 79, 111, 905, 2229, 3112, 3600, 4486, 5005, 5571, 6394
    cases = [random_case(seed, OFFSET < N, "plain") for seed in seeds]
    a, _, mask = jax.tree.map(lambda *x: np.stack(x), *cases)
    results = jax.device_get(solve_all(a, mask))
    for k in range(len(seeds)):
        result, true = member(results, k), exact(a[k][np.ix_(mask[k], mask[k])])
        check(result, *cases[k])
        room = 1e-11 * abs(result.value) + 1e-300
        with mpmath.workprec(9000):
            assert holds(true, float(result.value - room), float(result.value + room))
        assert np.isfinite([result.vector, result.left_vector]).all()


@jax.jit
@jax.vmap
def solve_all(a, mask):
    return jme.max_eig(a, mask=mask, left=True)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["plain", "generator"])
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
def test_a_reducible_sparse_pattern_entry_by_entry(kind):
    """Four classes, of which two lie side by side between the others."""
    classes, everything = np.array([0, 0, 1, 2, 2, 3, 3]), np.ones(N, bool)
    order = np.array([[1, 1, 1, 0], [0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]], bool)
    places = np.nonzero(order[classes][:, classes])
    for seed in range(EXAMPLES):
        rng, a = np.random.default_rng(seed), np.zeros((N, N))
        decades, scale = rng.choice([0.5, 3, 20, 70]), 10.0 ** rng.choice([0, 0, -150, 150])
        a[places] = scale * 10 ** rng.uniform(-decades, decades, len(places[0]))
        killing = None if kind == "plain" else scale * 10 ** rng.uniform(-decades, decades, N)
        matrix = matrix_of(lambda a: eliminated(a[places], *places, N), a, killing)
        result = jax.device_get(jme.max_eig(matrix, left=True))
        check(result, a, killing, everything)
        if np.isnan(result.left_vector).any():
            continue
        with mpmath.workprec(6000):
            true = mpmath.matrix(exact(a, killing))
            root = max(x.real for x in mpmath.eig(true, right=False))
            inverse = ((root + abs(root) / mpmath.mpf(2) ** 4000) * mpmath.eye(N) - true) ** -1
            sides = (x * mpmath.ones(N, 1) for x in (inverse, inverse.T))
            v, u = (np.array(list(x / mpmath.norm(x)), float) for x in sides)
        np.testing.assert_allclose([result.vector, result.left_vector], [v, u], 1e-6, 1e-265)


@pytest.mark.parametrize("kind", ["plain", "generator"])
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
def test_what_the_float_pass_answers_is_right_entry_by_entry(kind):
    # In these, a state is far slower than the shift of the inverse.
    seeds = [*range(EXAMPLES // 3), 443, 9022, 9778, 12039, 13910, 14509]
    cases = [random_case(seed, OFFSET < N, kind) for seed in seeds]
    a, killing, mask = jax.tree.map(lambda *x: np.stack(x), *cases)
    quick = jme.Auto(rescue=False)
    results = jme.max_eig(matrix_of(np.asarray, a, killing), mask=mask, left=True, method=quick)
    results = jax.device_get(results)
    assert results.ok.mean() > 0.25
    for k in np.flatnonzero(results.ok):
        result, (a, killing, mask) = member(results, k), cases[k]
        check(result, a, killing, mask)
        with mpmath.workprec(3000):
            true = np.array(exact(a, killing))[np.ix_(mask, mask)]
            for x, matrix in (result.vector[mask], true), (result.left_vector[mask], true.T):
                errors = abs(matrix @ x - mpmath.mpf(float(result.value)) * x)
                sizes = abs(matrix) @ x + abs(float(result.value)) * x
                assert (errors <= 1e-11 * sizes).all(), k


def stray_case(seed, generator):
    rng = np.random.default_rng(seed)
    decades, n = rng.choice([0.3, 1, 8]), 4
    a = 10 ** rng.uniform(-decades, decades, (n, n)) * (rng.random((n, n)) < rng.choice([0.5, 0.8]))
    killing = 10 ** rng.uniform(-25, 0, n) * a.max() if generator else None
    strays = (a == 0) & (rng.random((n, n)) < 0.5)
    return np.where(strays, -a.max() * 10 ** rng.uniform(-20, -15.5, (n, n)), a), killing


@pytest.mark.parametrize("generator", [False, True], ids=["plain", "generator"])
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.slow
def test_a_stray_negative_entry_is_solved_or_refused(generator):
    cases = [stray_case(seed, generator) for seed in range(EXAMPLES)]
    a, killing = jax.tree.map(lambda *x: np.stack(x), *cases)
    results = jax.device_get(jme.max_eig(matrix_of(np.asarray, a, killing)))
    assert results.ok.mean() > 0.6
    for k in np.flatnonzero(results.ok):
        result, root = member(results, k), mpmath_root(*cases[k])
        scale = max(
            abs(root), 0 if generator else -a[k].diagonal().min(), 1e-40 * a[k].max(), 1e-296
        )
        assert_solved(result, root, 1e-9, scale)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [790, 979])
def test_a_root_that_is_found_by_classes_but_whose_vector_is_beyond_floats(seed):
    a, killing, mask = random_case(seed, FORMS["dense"][1], "plain")
    check(jax.device_get(jme.max_eig(a, mask=mask, left=True)), a, killing, mask)

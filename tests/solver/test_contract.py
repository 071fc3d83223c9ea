"""Auto against mpmath on random patterns and scales. JAXMAXEIG_EXAMPLES lengthens the campaign."""

import jax
import mpmath
import numpy as np
import pytest
from contract import (
    EXAMPLES,
    FORMS,
    KINDS,
    OFFSET,
    N,
    check,
    matrix_of,
    random_case,
)
from graphs import eliminated
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import assert_solved, exact, holds, member, mpmath_root

import jaxmaxeig as jme

# The generators are given diagonals, which they must ignore.
pytestmark = pytest.mark.filterwarnings("ignore::jaxmaxeig.ConventionWarning")


def forms_in_ci(*kept):
    return [pytest.param(f, marks=pytest.mark.floor if f in kept else []) for f in FORMS]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", forms_in_ci("tridiagonal"))
@pytest.mark.once
@settings(
    max_examples=EXAMPLES // 5,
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


@pytest.mark.medium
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

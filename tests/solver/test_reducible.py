"""Reducible matrices must give the documented vector. `Auto(rescue=False)` shows floats suffice."""

import functools

import jax
import mpmath
import numpy as np
import pytest
from contract import EXAMPLES
from reducible import FORMS, QUICK, banded, random_case
from reference import assert_solved, exact, member
from scipy.sparse.csgraph import connected_components

import jaxmaxeig as jme
from jaxmaxeig import Status, models
from jaxmaxeig._forms.convert import wrapped
from jaxmaxeig._jax.modes import broadcasting

pytestmark = [pytest.mark.medium, pytest.mark.filterwarnings("ignore::jaxmaxeig.ConventionWarning")]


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


@pytest.mark.parametrize(
    ("form", "kind"),
    [
        pytest.param(
            form, kind, marks=pytest.mark.floor if (form, kind) == ("dense", "plain") else []
        )
        for form in FORMS
        for kind in ("plain", "generator", "births")
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
def test_random_patterns_give_the_limit_of_inverse_iteration(form, kind):
    build, pattern = FORMS[form]
    cases = [random_case(seed, pattern, kind) for seed in range(EXAMPLES // 2)]
    a, killing, mask, v0 = jax.tree.map(lambda *x: np.stack(x), *cases)
    matrix = build(a) if killing is None else jme.Generator(build(a), killing)
    solve = functools.partial(
        jme.max_eig, matrix, mask=mask, v0=v0, method=QUICK if form == "dense" else jme.Auto()
    )
    results = jax.device_get(solve(left=True))
    if form == "dense":
        # The right vector alone takes shortcuts.
        np.testing.assert_allclose(solve().vector[results.ok], results.vector[results.ok], 1e-9)
    for k, case in enumerate(cases):
        result, (root, v, u) = member(results, k), limits(*case)
        exact_zero = kind == "births" and abs(root) < 1e-300
        if exact_zero and (form != "dense" or result.status == Status.NEEDS_RESCUE):
            # Rounding cannot show that births and deaths cancel exactly.
            continue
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

    form = a if lower == 39 else banded(a, lower, upper)
    for labels, edges in zip(np.asarray(classes(wrapped(form))), a != 0, strict=True):
        _, true = connected_components(edges, connection="strong")
        np.testing.assert_array_equal(labels == labels[:, None], true == true[:, None])
        np.testing.assert_array_equal(labels[labels], labels)


def test_the_start_chooses_among_closed_classes():
    a = [[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]
    for v0, true in (None, [1, 1, 1]), ([0, 0, 1], [0, 0.5, 1]), ([3, 9, 1], [3, 2, 1]):
        result = jme.max_eig(a, v0=v0, method=QUICK)
        assert_solved(result, 1)
        if v0 is not None:
            assert result.lower == result.value == result.upper == 1
        np.testing.assert_allclose(result.vector, true / np.linalg.norm(true), atol=1e-15)


def test_a_state_that_fades_between_two_tied_ones_has_a_zero():
    a = [[0, 1, 1], [0, -1, 1], [0, 0, 0]]
    result = jme.max_eig(a, left=True, method=QUICK)
    assert result.vector.tolist() == [1, 0, 0] and result.left_vector.tolist() == [0, 0, 1]


def test_a_nilpotent_matrix_has_the_root_zero_exactly():
    result = jme.max_eig(np.diag(np.linspace(0.1, 0.9, 15), 1), left=True, method=QUICK)
    assert result.lower == result.value == result.upper == 0
    np.testing.assert_array_equal(result.vector, np.eye(16)[0])
    np.testing.assert_array_equal(result.left_vector, np.eye(16)[-1])


@pytest.mark.medium
def test_what_only_looks_tied_or_reducible():
    up, faint, least = np.nextafter(1, 2), 1e-20, 5e-324
    cases = [
        (np.diag([1, up, 1]), up, [0, 1, 0]),
        ([[1, faint, 0], [faint, 1, 0], [0, 0, 1]], 1, [1, 1, 0]),
        ([[0, 1e300, 0], [least, 0, 0], [0, 0, 0]], (1e300 * least) ** 0.5, [1, 0, 0]),
    ]
    # The last state leads nowhere, and has a zero.
    results = jme.max_eig(np.stack([np.pad(a, (0, 1)) for a, _, _ in cases]))
    for k, (_, root, v) in enumerate(cases):
        assert_solved(member(results, k), root, 1e-15)
        np.testing.assert_allclose(results.vector[k, :3], v / np.linalg.norm(v), atol=1e-15)


@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.slow
def test_a_generator_keeps_the_rates_that_its_killing_would_swallow():
    rates, killing = np.zeros((3, 4, 4)), np.array([[1, 1, 9, 9], [-0.3, 9, 9, 9], [0, 9, 9, 9]])
    rates[0, 0, 1], rates[1, 0, 1:3], rates[2, 0, 1] = 1e-30, (0.1, 0.2), 5e-324
    results = jax.device_get(jme.max_eig(jme.Generator(rates, killing)))
    np.testing.assert_allclose(results.vector[0], [0.5**0.5, 0.5**0.5, 0, 0], rtol=1e-12)
    with mpmath.workprec(200):
        assert float(results.lower[1]) <= mpmath.mpf(0.3) - 0.1 - 0.2 <= float(results.upper[1])
    assert results.status[2] == Status.UNDERFLOW


@pytest.mark.medium
def test_long_chains_whose_rates_reach_zero():
    n, k = 300, np.arange(1.0, 300)
    # No births, with constant deaths, which all tie, or linear ones; and no deaths.
    up, down = np.stack([0 * k, 0 * k, 2 + 0 * k]), np.stack([1 + 0 * k, 1 + k, 0 * k])
    killing = np.stack([np.eye(n)[0], np.eye(n)[0], np.eye(n)[-1] * 1.999])
    results = jme.decay_rate(models.birth_death(up, down, killing), left=True)
    for j, true in enumerate([1, 1, 1.999]):
        assert_solved(member(results, j), true, 1e-15)
    np.testing.assert_array_equal(results.vector[0], np.eye(n)[-1])
    np.testing.assert_allclose(results.vector[1] / results.vector[1, 0], np.arange(1, n + 1))
    np.testing.assert_allclose(np.diff(results.log_vector[2]), np.log((2 - 1.999) / 2), rtol=1e-11)
    np.testing.assert_array_equal(results.left_vector, np.eye(n)[[0, 0, -1]])


@pytest.mark.parametrize("generator", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_large_arrays_with_a_sink_and_a_source(generator):
    rng, patch = np.random.default_rng(0), np.arange(90) // 30
    a = rng.random((90, 90)) * (patch[:, None] <= patch) * np.array([1, 2, 1])[patch, None]
    matrix = jme.Generator(a, np.array([80.0, 0, 90])[patch]) if generator else a
    dense = np.asarray(matrix.to_dense()) if generator else a
    result = jme.max_eig(matrix, left=True, method=QUICK)
    assert_solved(result, root := np.linalg.eigvals(dense[30:60, 30:60]).real.max(), 1e-12)
    np.testing.assert_allclose(dense @ result.vector, root * result.vector, rtol=1e-10)
    np.testing.assert_allclose(result.left_vector @ dense, root * result.left_vector, rtol=1e-10)
    np.testing.assert_array_equal(result.vector > 0, patch < 2)
    np.testing.assert_array_equal(result.left_vector > 0, patch > 0)


@pytest.mark.parametrize("form", [lambda a: banded(a, 1, 1), jme.Hessenberg], ids=["band", "dense"])
def test_a_simple_root_has_its_true_zeros_in_floats(form):
    """The middle pair has the root 3. The first state leads to it, and it leads to the last."""
    a = np.diag([1.0, 1, 1, 2]) + np.diag([4, 2, 1], 1) + np.diag([0, 2, 0], -1)
    result = jme.max_eig(form(a), left=True, method=QUICK)
    assert_solved(result, 3, 1e-14)
    np.testing.assert_allclose(result.vector, np.array([2, 1, 1, 0]) / 6**0.5, rtol=1e-13)
    np.testing.assert_allclose(result.left_vector, np.array([0, 1, 1, 1]) / 3**0.5, rtol=1e-13)


def test_power_steps_find_the_support_of_a_large_array():
    """The root is that of the second block, which is 2 w' 1 with the vectors 1 and w."""
    w, ones = np.linspace(1, 2, 100), np.ones(100)
    a = np.kron([[0.1, 1, 0], [0, 2, 1], [0, 0, 0]], np.outer(ones, w))
    result = jme.max_eig(a, left=True, method=QUICK)
    assert_solved(result, 300, 1e-13)
    v, u = np.kron([1 / 1.9, 1, 0], ones), np.kron([0, 1, 0.5], w)
    np.testing.assert_allclose(result.vector, v / np.linalg.norm(v), rtol=1e-12)
    np.testing.assert_allclose(result.left_vector, u / np.linalg.norm(u), rtol=1e-12)


def test_gradients_see_the_basic_class_and_average_over_ties():
    a = np.array([[[1.0, 1, 0], [0, 3, 2], [0, 0, 2]], np.diag([2, 2, 1])])
    slopes = jax.grad(lambda a: jme.max_eig(a, method=QUICK).value.sum())(a)
    np.testing.assert_allclose(slopes[0], np.outer([0, 1, 2], [0.5, 1, 0]), rtol=1e-14)
    np.testing.assert_allclose(slopes[1], np.diag([0.5, 0.5, 0]), rtol=1e-14)


@pytest.mark.medium
def test_r0_and_times_of_reducible_models():
    susceptible = np.array([[1, 1], [1, 0], [0, 0]])[..., None]
    F = np.stack([np.kron(s * [[2, 1], [1, 2]], [[0, 0.1], [0, 0]]) for s in susceptible])
    result = jme.reproduction_number(F, np.kron(np.eye(2), [[0.2, 0], [-0.2, 0.1]]), left=True)
    for k, true in enumerate([3, 2, 0]):
        assert_solved(member(result, k), true, 1e-14)
    np.testing.assert_allclose(result.left_vector[1], np.array([2, 2, 1, 1]) / 10**0.5)
    # The last two states are a trap, which only the second leads to.
    rates = [[0, 0, 0, 0, 0], [1, 0, 0, 1e-9, 0], [2, 0, 0, 0, 0], [0, 0, 0, 0, 1], [0, 0, 0, 1, 0]]
    times = jme.absorption_time(jme.Generator(rates, [4, 0, 0, 0, 0]))
    np.testing.assert_allclose(times, [0.25, np.inf, 0.75, np.inf, np.inf], rtol=1e-15)


def test_a_periodic_life_cycle_whose_seeds_seldom_survive():
    survival = np.array([0.001, 0.8, 0.5, 0.8, 0.9])
    a = np.diag(survival, -1) + 900 * np.eye(6, k=5)
    results = jme.max_eig(np.stack([np.pad(a, (0, 2)), np.pad(a.T, (0, 2))]), method=QUICK)
    for k in range(2):
        assert_solved(member(results, k), (900 * survival.prod()) ** (1 / 6), 1e-14)

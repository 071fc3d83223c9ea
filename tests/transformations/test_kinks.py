"""Where parts tie, or a rate leaves zero, a derivative is right or it is not finite."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reducible import FORMS, random_case
from reference import lapack_root, lapack_sensitivity
from scipy.linalg import block_diag

import jaxmaxeig as jme
from jaxmaxeig import Generator, absorption_time, hitting_probability, reproduction_number

pytestmark = pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
slow = pytest.mark.slow
# A seed bank that nothing feeds, two stages that breed, and one that no longer does.
PATCH = np.array([[0.1, 0, 0, 0], [1, 0, 3, 0], [0, 0.5, 0.5, 0], [0, 0, 0.25, 0.5]])
TWINS = block_diag(PATCH, PATCH)
MODES = jax.jacfwd, jax.jacrev


def root(A):
    return jme.max_eig(A).value


@pytest.mark.floor
@pytest.mark.parametrize("slopes", [jme.sensitivity, jax.grad(root)], ids=["sensitivity", "grad"])
def test_twins_share_the_gradient_and_their_links_have_none(slopes):
    half = lapack_sensitivity(PATCH) / 2
    assert_allclose(slopes(TWINS), block_diag(half, half), rtol=1e-12, atol=1e-15)
    assert_allclose(slopes(np.eye(2)), np.eye(2) / 2, rtol=1e-14)


def test_a_link_between_tied_chains_only_kills():
    rates = np.kron(np.eye(2), [[0, 1], [1, 0]])
    found = jme.sensitivity(Generator(rates, np.ones(4)))
    assert_allclose(found.rates, np.kron(np.eye(2) - 1, np.ones((2, 2))) / 4, atol=1e-15)
    assert_allclose(found.killing, -0.25, rtol=1e-14)


@slow
@pytest.mark.parametrize("mode", MODES)
def test_r0_of_twin_regions(mode):
    F, V = np.diag([1.0], 1), np.array([[0.5, 0], [-0.5, 0.25]])

    def r0(x):
        both = jnp.kron(jnp.array([[x[0], x[1]], [0, x[0]]]), F)
        return reproduction_number(both, block_diag(V, V)).value

    assert_allclose(mode(r0)(np.array([1.0, 0])), [4, 0], rtol=1e-12)


@slow
@pytest.mark.parametrize("mode", MODES)
def test_a_tie_has_no_second_derivative_and_its_vector_none(mode):
    def pair(x):
        return jme.max_eig(TWINS + x * np.diag(np.eye(8)[1]))

    assert not np.isfinite(mode(lambda x: pair(x).vector[1])(0.0))
    assert not np.isfinite(mode(mode(lambda x: pair(x).value))(0.0))


@slow
@pytest.mark.parametrize("kind", ["plain", "generator"])
@pytest.mark.parametrize("form", FORMS)
def test_random_ties_give_a_subgradient(form, kind):
    """No feasible direction rises by less than the gradient says."""
    build, pattern = FORMS[form]
    rng = np.random.default_rng(0)
    a = np.stack([random_case(seed, pattern, kind)[0] for seed in range(60)])
    some = rng.random(a.shape) < 0.1
    e = np.where(a != 0, rng.normal(size=a.shape), pattern * some * rng.choice([0, 1], (60, 1, 1)))

    def held(a):
        if kind == "plain":
            return build(a)
        return Generator(build(a * (1 - np.eye(8))), a.diagonal(0, 1, 2))

    def written(a):
        return a if kind == "plain" else a - np.diag(a.diagonal() + a.sum(1))

    slopes = np.asarray(jax.jvp(root, (jax.tree.map(jnp.asarray, held(a)),), (held(e),))[1])
    finite = np.flatnonzero(np.isfinite(slopes))
    assert len(finite) > 20
    for k in finite:
        rise = (lapack_root(written(a[k] + 1e-6 * e[k])) - lapack_root(written(a[k]))) / 1e-6
        assert slopes[k] <= rise + 1e-3, k


@slow
@pytest.mark.parametrize("form", ["tridiagonal", "sparse", "dense", "operator"])
def test_large_twins_have_no_derivative_by_a_link(form):
    n = 300
    link = np.eye(n - 1)[n // 2 - 1]

    def matrix(x):
        up, down = x[0] * (1 - link) + x[1] * link, x[0] * (1 - link)
        if form == "tridiagonal":
            return jme.Tridiagonal(down, np.zeros(n), up)
        if form == "sparse":
            k = np.arange(n - 1)
            return jme.Sparse(jnp.append(up, down), np.r_[k, k + 1], np.r_[k + 1, k], n)
        array = x[0] * np.kron(np.eye(2), np.ones((n // 2, n // 2))) + x[1] * np.diag(link, 1)
        return array if form == "dense" else jme.Operator(lambda v, a: a @ v, n, array)

    at = np.array([1.0, 0])
    together, by_link = jax.jacfwd(lambda x: root(matrix(x)))(at)
    assert np.isnan(by_link)
    assert_allclose(together, np.nan if form == "operator" else root(matrix(at)), rtol=1e-10)


def time_beside_a_trap(x):
    rates = jnp.array([[0, x[0], x[1]], [0, 0, 0], [0, 0, 0]])
    return absorption_time(Generator(rates), np.array([True, False, True]))[0]


def chance_beside_a_trap(x):
    rates = jnp.array([[0, 1, x[0]], [x[1], 0, 0], [0, 0, 0]])
    return hitting_probability(Generator(rates), np.arange(3) == 2)[0]


def reward_beside_a_trap(x):
    chain = Generator(jnp.array([[0, x[0]], [0, 0]]))
    return absorption_time(chain, reward=jnp.array([1, x[1]]))[0]


def r0_beside_an_immortal_stage(x):
    F, V = jnp.array([[x[0], x[1]], [0, 0]]), np.array([[0.5, 0], [-0.25, 0]])
    return reproduction_number(F, V).value


def r0_if_the_immortal_return(x):
    V = jnp.array([[0.5, -x[1]], [-0.25, x[1]]])
    return reproduction_number(jnp.array([[x[0], 0], [0, 0]]), V).value


@slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("f", "true"),
    [
        (time_beside_a_trap, -1),
        (chance_beside_a_trap, 0.25),
        (reward_beside_a_trap, -1),
        (r0_beside_an_immortal_stage, 2),
        (r0_if_the_immortal_return, 2),
    ],
)
def test_an_answer_that_jumps_has_no_derivative(f, true, mode):
    """The answer is smooth in the first parameter, and jumps when the second leaves 0."""
    found = mode(lambda x: jax.vmap(f)(x).sum())(np.array([[1.0, 0]] * 2))
    assert_allclose(found, [[true, np.nan]] * 2, rtol=1e-12)


@slow
@pytest.mark.parametrize("mode", MODES)
def test_an_infinite_time_has_no_derivative_by_what_would_end_it(mode):
    def times(killing):
        return absorption_time(Generator(np.zeros((2, 2)), killing))

    found = mode(times)(np.array([2.0, 0]))
    assert found[0, 0] == -0.25 and np.isnan(found[1, 1])


def chances_by_mpmath(rates, killing):
    """Of reaching the last state. A faint killing makes a trap regular."""
    n = len(killing) - 1
    out = [sum(rates[i, :]) + killing[i] + mpmath.mpf(10) ** -150 for i in range(n)]
    return mpmath.lu_solve(mpmath.diag(out) - rates[:n, :n], rates[:n, n])


@slow
def test_chances_in_stiff_chains_along_all_rates_at_once():
    rng = np.random.default_rng(0)
    shape, off = (100, 6, 6), 1 - np.eye(6)
    rates = 10 ** rng.uniform(-12, 3, shape) * (rng.random(shape) < 0.45) * off
    killing = 10 ** rng.uniform(-12, 3, shape[:2]) * (rng.random(shape[:2]) < 0.25)
    change = rng.random(shape) * off

    def chances(rates):
        return hitting_probability(Generator(rates, killing), np.arange(6) == 5)[:, :5]

    slopes = np.asarray(jax.jvp(chances, (rates,), (change,))[1])
    finite = np.flatnonzero(np.isfinite(slopes).all(1))
    assert len(finite) > 70
    for k in finite:
        with mpmath.workdps(200):
            h, a, e = mpmath.mpf(10) ** -70, mpmath.matrix(rates[k]), mpmath.matrix(change[k])
            true = (chances_by_mpmath(a + h * e, killing[k]) - chances_by_mpmath(a, killing[k])) / h
        assert_allclose(slopes[k], np.array(true.tolist(), float)[:, 0], rtol=1e-6, atol=1e-50)

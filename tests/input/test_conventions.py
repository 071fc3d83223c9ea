"""Input that is not what was meant is refused. Any warning that is not expected fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from contract import FORMS, N
from reference import assert_solved, compilations
from scipy.linalg import block_diag

import jaxmaxeig as jme
from jaxmaxeig import ConventionWarning, Generator

pytestmark = pytest.mark.medium

RNG = np.random.default_rng(0)
ORDER = RNG.permutation(N)
BUILDERS = {name: build for name, (build, _) in FORMS.items()} | {
    "sparse": lambda a: jme.Sparse(a[a != 0], *np.nonzero(a), N),
    "reordered": lambda a: jme.as_matrix(sp.csr_array(a[np.ix_(ORDER, ORDER)])),
}


def q_matrix(up, down, killing=0.0):
    rates = np.diag(up, 1) + np.diag(down, -1)
    return rates - np.diag(rates.sum(1) + killing)


Q = q_matrix(*RNG.random((2, N - 1)))
P = np.eye(N) + Q / 3
KILLING = np.array([0, 0.3, 0, 0, 1e-9, 0, 2])


@pytest.mark.parametrize("form", BUILDERS)
def test_a_generator_reads_every_form(form):
    build = BUILDERS[form]
    for a in Q.T, P.T:
        for make in Generator, Generator.from_matrix:
            with pytest.raises(ValueError, match=r"columns sum to.*transpose"):
                make(build(a))
    with pytest.raises(ValueError, match=r"Generator\.from_matrix"):
        Generator(build(Q - np.diag(KILLING)))
    killing = KILLING[ORDER] if form == "reordered" else KILLING
    with compilations() as seen:
        for a in Q, P, Q - np.diag(Q.diagonal()), P.T @ P * (Q != 0):
            Generator(build(a), killing)
        Generator(build(Q - np.diag(KILLING)), killing)
        on_host = Generator.from_matrix(build(Q - np.diag(KILLING)))
    assert not seen
    for chain in on_host, jax.jit(Generator.from_matrix)(build(Q - np.diag(KILLING))):
        np.testing.assert_allclose(chain.killing, killing, rtol=1e-6)


def test_from_matrix():
    assert_solved(jme.decay_rate(Generator.from_matrix([[-2, 1], [1, -2]])), 1)
    batch = np.stack([Q, Q + np.eye(N), Q - np.diag(np.full(N, np.inf))])
    for dtype in np.float32, np.float64:
        killing = Generator.from_matrix(batch.astype(dtype)).killing
        assert killing.dtype == dtype
        np.testing.assert_allclose(killing, np.outer([0, -1, np.inf], np.ones(N)), rtol=1e-6)
    # Sums that were set to 0 still have their derivatives.
    slopes = jax.grad(lambda q: jme.max_eig(Generator.from_matrix(q)).value)(Q)
    np.testing.assert_allclose(slopes, jme.sensitivity(Q), rtol=1e-10)


def test_a_transposed_matrix_has_another_law():
    for a in (
        [[-1, 3], [1, -3]],
        P.T,
        P.T.round(4),
        np.stack([Q.T, 2 * Q.T]),
        jme.Operator(lambda v: Q.T @ v, N),
    ):
        with pytest.raises(ValueError, match="transpose"):
            jme.quasi_stationary(a)


@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
def test_a_transposed_member_costs_no_other_its_law():
    a = np.array([[-1, 1], [3, -3]])
    for held in np.array, Generator, Generator.from_matrix:
        with pytest.warns(ConventionWarning, match="some members.*transpose") as seen:
            laws = jme.quasi_stationary(held(np.array([a, a.T])))
        assert seen[0].filename == __file__
        np.testing.assert_allclose(laws, [[0.75, 0.25], [np.nan] * 2])


def test_rates_with_a_killing_or_with_no_diagonal_may_be_meant():
    with pytest.warns(ConventionWarning, match="ignores the diagonal"):
        assert_solved(jme.decay_rate(Generator([[-2, 1], [1, -2]], killing=0.5)), 0.5)
    with pytest.warns(ConventionWarning, match="transpose"):
        chain = Generator([[0, 0.5, 1], [0.3, 0, 0], [0.7, 0.5, 0]])
    assert jme.decay_rate(chain).value == 0


def test_clean_input_never_warns():
    nearly_doubly = np.array([[0.5, 0.5 + 1e-6], [0.5, 0.5 - 1e-6]])
    for a in Q, P, Q + Q.T - np.diag((Q + Q.T).sum(1)), 0.9 * P, nearly_doubly, [[1.0]], [[0.0]]:
        assert jme.quasi_stationary(a).sum() == pytest.approx(1)
    Generator([[0, 1, 1], [1, 0, 0], [0, 0, 0]])
    Generator(RNG.random((1000, 2, 2)))
    Generator(Q.astype(np.float32))
    Generator(np.full((2, 2), np.inf))
    # The right vector of a master equation is its law, and a conservative chain's rate is 0.
    assert jme.max_eig(Q.T).ok
    absorbing = np.array([[0, 0, 0], [0.1, -0.3, 0.2], [0, 1, -2]])
    for a in Q, absorbing, Q - np.diag(KILLING):
        assert jme.decay_rate(a).ok


@pytest.mark.slow
def test_a_law_that_is_not_unique():
    ruin = np.array([[1, 0, 0], [0.3, 0.2, 0.5], [0, 0, 1]])
    two = block_diag([[0.1, 0.9], [0.3, 0.7]], [[0.6, 0.4], [0.15, 0.85]])
    killed = block_diag(*[[[-1, 1], [2, -3]]] * 2)
    for a in ruin, two, Generator(two), Generator(two, 1e-20), sp.csr_array(ruin), killed:
        with pytest.warns(ConventionWarning, match="not unique") as seen:
            jme.quasi_stationary(a)
        assert [w.filename for w in seen] == [__file__]
    with pytest.warns(ConventionWarning, match="not unique for 1 of 2 members"):
        jme.quasi_stationary([two, np.full((4, 4), 0.25)])
    np.testing.assert_allclose(jme.quasi_stationary(two, mask=np.arange(4) < 2), [0.25, 0.75, 0, 0])
    slower = Generator(two, [1e-20, 1e-20, 2e-20, 2e-20])
    np.testing.assert_allclose(jme.quasi_stationary(slower), [0.25, 0.75, 0, 0])
    erlang = np.eye(4, k=1) - np.eye(4)
    np.testing.assert_allclose(jme.quasi_stationary(erlang), [0, 0, 0, 1], atol=1e-12)


def test_a_trace_is_not_checked():
    assert jax.eval_shape(jme.quasi_stationary, jnp.asarray(Q.T)).shape == (N,)


RUIN = np.array([[1, 0, 0], [0.3, 0.2, 0.5], [0, 0, 1]])


def test_the_limit_from_a_start():
    laws = jme.quasi_stationary(RUIN, v0=[*np.eye(3), [2, 2, 0]])
    true = [[1, 0, 0], [3 / 8, 0, 5 / 8], [0, 0, 1], [11 / 16, 0, 5 / 16]]
    np.testing.assert_allclose(laws, true, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("n", [9, 140])
def test_limits_of_random_reducible_chains(n):
    """Three blocks. In some members they are killed, or lead to the next."""
    rng = np.random.default_rng(n)
    block = np.arange(n) * 3 // n
    P = rng.random((24, n, n)) * (block[:, None] == block)
    P += (block[:, None] == 0) * (block > 0) * rng.choice([0, 1], (24, 1, 3))[..., block]
    P *= rng.choice([1, 1, 0.9], (24, 3))[:, block, None] / P.sum(-1, keepdims=True)
    P[:, block == 0] *= 0.99
    starts = rng.random((24, n)) * (rng.random((24, 3)) < 0.6)[:, block]
    starts[:, 0] += ~starts.any(1)
    true = starts[:, None]
    for _ in range(6000):
        true = true @ P
        true /= true.sum(-1, keepdims=True)
    for solve in jme.quasi_stationary, jax.jit(jme.quasi_stationary):
        np.testing.assert_allclose(solve(P, v0=starts), true[:, 0], atol=1e-9)


@pytest.mark.slow
def test_a_start_has_no_derivative_where_it_may_matter():
    def first(x, P):
        return jme.quasi_stationary(P, v0=jnp.stack([x, 1 - x, 0 * x]))[0]

    assert np.isnan(jax.grad(first)(0.3, RUIN))
    assert jax.grad(first)(0.3, np.full((3, 3), 1 / 3)) == 0


@pytest.mark.slow
def test_a_long_ruin_from_a_start():
    inner = (np.arange(3001) % 3000 > 0) * 1.0
    law = jme.quasi_stationary(
        jme.models.birth_death(inner[:-1], inner[1:], 0 * inner), v0=np.eye(1, 3001, 600)[0]
    )
    np.testing.assert_allclose([law[0], law[-1]], [0.8, 0.2], rtol=1e-10)

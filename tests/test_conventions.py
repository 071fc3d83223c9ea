"""Input that is very likely not what was meant warns. Any other warning fails every test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import assert_solved, compilations
from scipy.linalg import block_diag
from test_random import FORMS, N

import jaxmaxeig as jme
from jaxmaxeig import ConventionWarning, Generator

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
    for a, total in (Q.T, 0), (P.T, 1):
        for make in Generator, Generator.from_matrix:
            with pytest.warns(
                ConventionWarning, match=f"columns sum to {total}.*transpose"
            ) as seen:
                make(build(a))
            assert [w.filename for w in seen] == [__file__]
    with pytest.warns(ConventionWarning, match="Generator.from_matrix"):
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
    with pytest.warns(ConventionWarning):
        assert jme.decay_rate(Generator([[-2, 1], [1, -2]])).value == 0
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
        np.stack([Q, Q.T]),
        jme.Operator(lambda v: Q.T @ v, N),
    ):
        with pytest.warns(ConventionWarning, match="transpose") as seen:
            jme.quasi_stationary(a)
        assert [w.filename for w in seen] == [__file__]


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
@pytest.mark.floor
@pytest.mark.parametrize("hold", [np.asarray, sp.csr_array])
def test_a_rate_with_no_certain_digit(hold):
    q = q_matrix(np.full(39, 2.1), np.full(39, 0.7), np.arange(40) == 0)
    with pytest.warns(ConventionWarning, match="no digit.*Generator") as seen:
        jme.decay_rate(hold(q))
    assert [w.filename for w in seen] == [__file__]
    assert 1e-20 < jme.decay_rate(Generator.from_matrix(hold(q))).value < 1e-18
    masks = np.arange(40) >= np.array([[0], [1], [30]])
    with pytest.warns(ConventionWarning, match="for 1 of 3 members"):
        jme.decay_rate(hold(q_matrix(np.full(39, 2.1), np.full(39, 0.7))), mask=masks)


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

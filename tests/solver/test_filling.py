"""Lifetimes, R0 and derivatives on graphs that elimination would fill in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import permutations, regular_pair
from numpy.testing import assert_allclose
from reference import assert_solved

import jaxmaxeig as jme

N = 600
GRAPH = sp.coo_array(permutations(N, 4))


@pytest.fixture
def as_if_it_filled_in(monkeypatch):
    monkeypatch.setenv("JAXMAXEIG_MAX_GIB", "0.001")


def chain(killing, rates=GRAPH):
    q = jme.Generator(rates, killing)
    assert q.rates._pattern.plan is None
    return q


@pytest.mark.floor
@pytest.mark.usefixtures("as_if_it_filled_in")
@pytest.mark.parametrize("fast", [0.1, 1e9])
def test_lifetimes(fast):
    killing = fast * (np.arange(N) % 50 == 0)
    minus_q = np.diag(GRAPH.sum(1) + killing) - GRAPH.toarray()
    scale = minus_q.diagonal()
    true = np.linalg.solve(minus_q / scale[:, None], 1 / scale)
    assert_allclose(jme.absorption_time(chain(killing)), true, rtol=1e-11)


@pytest.mark.usefixtures("as_if_it_filled_in")
def test_lifetimes_far_beyond_the_time_to_mix():
    """The law is uniform."""
    assert_allclose(jme.absorption_time(chain(1e-40 * np.eye(N)[7])), N * 1e40, rtol=1e-11)
    assert np.isposinf(jme.absorption_time(chain(np.zeros(N)))).all()


@pytest.mark.usefixtures("as_if_it_filled_in")
def test_lifetimes_that_products_cannot_vouch_for():
    with pytest.warns(jme.SolveWarning, match="NOT_M_MATRIX"):
        assert np.isnan(jme.absorption_time(chain(np.full(N, -0.1)))).all()
    with pytest.warns(jme.SolveWarning, match="STALLED"):
        times = jme.absorption_time(chain(np.eye(N)[0], regular_pair(N // 2, 1e-25)))
    assert np.isnan(times).all()


@pytest.mark.slow
@pytest.mark.usefixtures("as_if_it_filled_in")
def test_a_trap_and_the_gradient_of_a_lifetime():
    rates = sp.block_diag([GRAPH, GRAPH])

    def total(killing):
        times = jme.absorption_time(chain(jnp.pad(killing, (0, N)), rates))
        return times[:N].sum(), times

    slopes, times = jax.grad(total, has_aux=True)(np.full(N, 0.5))
    assert_allclose(times, np.repeat([2, np.inf], N), rtol=1e-12)
    assert_allclose(slopes, -4, rtol=1e-9)


def model(beta, gamma):
    """Contacts along the graph, and moves against it, after a change of each state's unit."""
    h = np.exp(np.cos(np.arange(N)))
    F, moves = (sp.coo_array(a * h[:, None] / h) for a in (GRAPH, GRAPH.T))
    V = sp.coo_array(4 * sp.eye_array(N) - moves)
    F = jme.Sparse(beta * F.data, *F.coords, N)
    V = jme.Sparse(V.data + gamma * (V.row == V.col).astype(float), *V.coords, N)
    return F, V, h


@pytest.mark.medium
@pytest.mark.usefixtures("as_if_it_filled_in")
def test_r0():
    F, V, h = model(0.3, 0.25)
    result = jme.reproduction_number(F, V)
    assert_solved(result, 4.8, rtol=1e-10)
    assert_allclose(result.vector, h / np.linalg.norm(h), rtol=1e-9)
    with pytest.warns(jme.SolveWarning, match="NOT_M_MATRIX"):
        jme.reproduction_number(*model(0.3, -0.25)[:2])


@pytest.mark.slow
@pytest.mark.usefixtures("as_if_it_filled_in")
def test_the_left_vector_and_the_slopes_of_r0():
    F, V, h = model(0.3, 0.25)
    left = jme.reproduction_number(F, V, left=True).left_vector
    assert_allclose(left, 1 / h / np.linalg.norm(1 / h), rtol=1e-9)

    def r0(x):
        return jme.reproduction_number(*model(*x)[:2]).value

    assert_allclose(jax.jit(jax.grad(r0))((0.3, 0.25)), [16, -19.2], rtol=1e-9)
    assert jax.jit(r0)((0.0, 0.25)) == 0


@pytest.mark.slow
@pytest.mark.optimised
def test_a_graph_that_truly_fills_in():
    rates = permutations(100_000, 4)
    assert_allclose(jme.absorption_time(chain(0.01, rates)), 100, rtol=1e-12)
    result = jme.reproduction_number(rates, chain(0.5, rates))
    assert_solved(result, 8, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("link", [1.0, 1e-14])
def test_the_slope_of_a_law_by_products_or_if_need_be_by_elimination(link):
    """The first graph holds 9 c / (1 + 9 c), for the factor c on the link to it."""
    a = sp.coo_array(regular_pair(1500, link))
    rates, back = jme.Sparse(a.data, *a.coords, 3000), (a.row == 1500) & (a.col == 0)
    assert rates._pattern.plan.fills

    def share(c):
        q = jme.Generator(rates.with_values(jnp.where(back, c, 1) * a.data))
        return jme.quasi_stationary(q)[:1500].sum()

    assert_allclose(jax.value_and_grad(share)(1.0), [0.9, 0.09], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("recovery", [0.5, 1e-30])
def test_r0_by_products_or_if_need_be_by_elimination(recovery):
    """Contacts are four at every state, and recovery is the same everywhere."""
    rates = permutations(3000, 4)
    V = jme.Generator(rates, recovery)
    assert V.rates._pattern.plan.fills

    def r0(beta):
        F = jme.as_matrix(rates)
        result = jme.reproduction_number(F.with_values(beta * F.values), V)
        return result.value, result

    slope, result = jax.grad(r0, has_aux=True)(0.25)
    assert_solved(result, 1 / recovery, rtol=1e-10)
    assert_allclose([slope, *result.vector], [4 / recovery] + [3000**-0.5] * 3000, rtol=1e-9)

"""Where products are all that there is, what they cannot vouch for says so."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import permutations, regular_pair
from reference import assert_solved, lapack_root

import jaxmaxeig as jme

pytestmark = pytest.mark.medium

N = 20_000


def operator(a):
    return jme.Operator(lambda v, a: a @ v, a.shape[0], a.toarray())


def q_matrix(rates):
    return rates - sp.diags_array(rates.sum(1))


@pytest.mark.optimised
@pytest.mark.parametrize("link", [1e-3, 1e-7, 1e-10, 1e-12, 1e-16])
@pytest.mark.slow
def test_a_weak_link_gives_the_right_law_or_none(link, recwarn):
    law = jme.quasi_stationary(operator(q_matrix(regular_pair(300, link))))
    if np.isnan(law).all():
        assert link < 1e-3 and "weakly joined" in str(recwarn.pop(jme.SolveWarning).message)
    else:
        np.testing.assert_allclose(law, np.repeat([0.9, 0.1], 300) / 300, rtol=1e-6)


@pytest.mark.medium
def test_the_value_stands_without_its_vector_and_has_no_slope():
    q = q_matrix(regular_pair(300, 1e-12)).toarray()

    def rate(killing):
        return jme.decay_rate(jme.Operator(lambda v, k: q @ v - k * v, 600, killing)).value

    with pytest.warns(jme.SolveWarning, match="weakly joined"):
        value, slopes = jax.value_and_grad(rate)(np.ones(600))
    assert abs(value - 1) < 1e-11 and np.isnan(slopes).all()


@pytest.mark.optimised
def test_parts_that_are_not_joined_at_all_have_a_vector():
    result = jme.max_eig(operator(regular_pair(300, 0.0)))
    assert_solved(result, 6)
    np.testing.assert_allclose(result.vector, 600**-0.5, rtol=1e-10)


@pytest.fixture(scope="module")
def mixing():
    rates = jme.as_matrix(permutations(N, 4))
    assert rates._pattern.plan is None
    return rates


@pytest.mark.parametrize("killing", [1e-200, 1e-20, 1e-12])
def test_a_tiny_rate_on_a_graph_that_fills_in(mixing, killing):
    result = jme.decay_rate(jme.Generator(mixing, killing * (np.arange(N) == 7)))
    assert_solved(result, killing / N)


@pytest.mark.slow
def test_its_derivatives(mixing):
    """To first order the law is uniform, and v = 1 - d for the d that solves Poisson's equation."""
    killing, walk, d = 1e-20 * (np.arange(N) == 7), permutations(N, 4) / 4, np.zeros(N)
    for _ in range(100):
        d = walk @ d + (killing - killing.mean()) / 4
    slopes = jme.sensitivity(jme.Generator(mixing, killing))
    np.testing.assert_allclose(slopes.killing, -1 / N, rtol=1e-10)
    true = (d[mixing.rows] - d[mixing.columns]) / N
    np.testing.assert_allclose(slopes.rates.values, true, atol=1e-12 * abs(true).max(), rtol=0)


def test_products_go_first_where_elimination_is_dear():
    rng = np.random.default_rng(0)
    a = permutations(2000, 5)
    a.data = rng.uniform(0.5, 1, a.nnz)
    matrix = jme.as_matrix(a)
    assert matrix._pattern.plan.fills
    v = np.ones(2000)
    for _ in range(200):
        v = a @ v / v.max()
    assert_solved(jme.max_eig(matrix, left=True), v.max(), rtol=1e-12)


@pytest.mark.slow
def test_elimination_takes_over_where_they_fail():
    rates = jme.as_matrix(regular_pair(1500, 1e-12))
    assert rates._pattern.plan.fills
    law = jme.quasi_stationary(jme.Generator(rates))
    np.testing.assert_allclose(law, np.repeat([0.9, 0.1], 1500) / 1500, rtol=1e-11)


@pytest.mark.slow
def test_second_derivatives_near_a_reducible_matrix():
    a = permutations(300, 4).toarray() * np.random.default_rng(0).uniform(0.5, 1, (300, 300))
    a[200:, :200] *= 1e-20
    direction = np.random.default_rng(1).random((300, 300)) / 300

    def root(t):
        return jme.max_eig(jme.Operator(lambda v, a: a @ v, 300, a + t * direction)).value

    low, at, high = (lapack_root(a + t * direction) for t in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(jax.hessian(root)(0.0), (high - 2 * at + low) / 1e-6, rtol=1e-4)

"""A vector has six digits or is NaN, whichever stage found it. The value stands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import eliminated
from numpy.testing import assert_allclose
from reference import assert_solved

import jaxmaxeig as jme
from jaxmaxeig import Generator, SolveWarning

pytestmark = pytest.mark.medium

LAW = np.array([0.30557281, 0.49442719, 0.1236068, 0.0763932])


def pairs(e):
    """Two equally killed parts, weakly joined."""
    rates = jnp.diag(jnp.array([1, e, 1]), 1) + jnp.diag(jnp.array([1, 4 * e, 1]), -1)
    return Generator(rates, np.array([1.0, 0, 0, 1]))


def test_the_law_of_weakly_joined_parts():
    assert_allclose(jme.quasi_stationary(pairs(1e-8)), LAW, rtol=1e-6)
    with pytest.warns(SolveWarning, match="value stands"):
        result = jme.decay_rate(pairs(1e-16), left=True)
    assert_solved(result, (3 - 5**0.5) / 2)
    assert np.isnan([result.vector, result.log_vector, result.left_vector]).all()
    for ask in (
        jme.quasi_stationary,
        lambda Q: jme.elasticity(Q).killing[::3],
        lambda Q: jme.sensitivity(Q).killing,
    ):
        with pytest.warns(SolveWarning, match="value stands"):
            assert np.isnan(ask(pairs(1e-16))).all()


def twin_graphs(n, e, block):
    """Two copies, with each state joined to its twin by e one way and 4e back. So the vector is 2
    times as large on the second."""
    eye = sp.eye_array(n)
    return sp.block_array([[block(n), e * eye], [4 * e * eye, block(n)]]).tocsr()


def ring(n):
    return sp.csr_array(np.roll(np.diag(np.linspace(1, 2, n)), 1, 1) + np.eye(n, k=-1))


def full(n):
    return sp.csr_array(np.random.default_rng(0).random((n, n)) / n)


def interleaved(a):
    order = np.arange(a.shape[0]).reshape(2, -1).T.ravel()
    return a[order][:, order]


STAGES = {
    "squaring": (3, full, lambda a: a.toarray()),
    "inverse": (3, lambda n: full(n) - sp.eye_array(n), lambda a: a.toarray()),
    "powers": (50, full, lambda a: a.toarray()),
    "dense elimination": (50, ring, lambda a: a.toarray()),
    "band": (20, ring, lambda a: a),
    "sparse": (150, ring, lambda a: jme.Sparse(a.tocoo().data, *a.tocoo().coords, a.shape[0])),
}


@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.parametrize(
    "stage", [x if x == "squaring" else pytest.param(x, marks=pytest.mark.slow) for x in STAGES]
)
def test_no_stage_lets_a_wrong_vector_through(stage):
    n, block, held = STAGES[stage]
    for e in 10.0 ** np.r_[-4:-20:-1, -100, -300]:
        result = jme.max_eig(held(twin_graphs(n, e, block)), left=True)
        assert result.ok
        if e > 1e-8 or np.isfinite(result.vector).any():
            assert_allclose(result.vector[n:], 2 * result.vector[:n], rtol=3e-6, err_msg=str(e))
            assert_allclose(2 * result.left_vector[n:], result.left_vector[:n], rtol=3e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jme.Auto(), jme.ShiftedInverse()], ids=repr)
def test_under_jit_the_nan_says_so(method):
    def rate(e):
        result = jme.decay_rate(pairs(e), method=method)
        return result.value, result

    slopes, result = jax.jit(jax.vmap(jax.grad(rate, has_aux=True)))(np.array([1e-6, 1e-16]))
    assert result.ok.all()
    assert np.isnan(slopes).tolist() == np.isnan(result.vector).all(1).tolist() == [False, True]


def test_the_float_pass_leaves_what_it_cannot_vouch_for():
    with pytest.warns(SolveWarning, match="NEEDS_RESCUE"):
        result = jme.decay_rate(pairs(1e-16), method=jme.Auto(rescue=False))
    assert result.lower <= (3 - 5**0.5) / 2 <= result.upper


@pytest.mark.slow
def test_a_tie_between_classes_is_no_fault():
    for a in np.eye(3), [[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]:
        assert_allclose(jme.max_eig(jme.Hessenberg(a)).vector, 3**-0.5)
    found = jme.max_eig(jme.Hessenberg(a), v0=[0, 0, 1]).vector
    assert_allclose(found, np.array([0, 1, 2]) / 5**0.5, atol=1e-14)


def eliminated_array(a):
    return eliminated(np.array(a)[np.nonzero(a)], *np.nonzero(a), len(a))


def test_a_class_that_nearly_ties_downstream_loses_the_left_vector():
    cycle = np.array([[0, 0.3], [0.7, 0.1]])
    a = np.block([[cycle, np.eye(2)], [np.zeros((2, 2)), cycle * (1 - 1e-13)]])
    with pytest.warns(SolveWarning, match="value stands"):
        assert np.isnan(jme.max_eig(a, left=True).left_vector).all()


@pytest.mark.slow
def test_r0_of_weakly_joined_patches():
    def r0(e):
        return jme.reproduction_number([[2, e], [4 * e, 2]], np.eye(2))

    assert_allclose(r0(1e-7).vector, np.array([1, 2]) / 5**0.5, rtol=1e-6)
    with pytest.warns(SolveWarning, match="value stands"):
        assert_solved(result := r0(1e-18), 2)
    assert np.isnan(result.vector).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.parametrize("form", [np.array, jme.Hessenberg, eliminated_array])
def test_a_weak_link_to_a_class_that_nearly_ties_gives_no_wrong_left_vector(form):
    d = 1e-14
    a = [[0.3, 0.7, d, 0], [0.6, 0.4, 0, 0], [0, 0, 0.9 - d, 0.1], [0, 0, 0.5, 0.5 - d]]
    result = jme.max_eig(form(a), left=True)
    assert_solved(result, 1.0, 1e-14)
    assert np.isnan(result.left_vector).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.parametrize("form", [np.array, jme.Hessenberg])
def test_a_tie_but_for_rounding_keeps_its_vector_only_behind_a_strong_link(form):
    """The second class leads by about 1e-16. That over the link is its share of the vector."""
    links = 1e-14, 1e-13, 1e-11, 1.0
    a = [[[0.3, 0.7, d, 0], [0.6, 0.4, 0, 0], [0, 0, 0.9, 0.1], [0, 0, 0.5, 0.5]] for d in links]
    result = jme.max_eig(form(a))
    assert result.ok.all() and np.isnan(result.vector[:3]).all()
    assert_allclose(result.vector[3], [0.5**0.5, 0.5**0.5, 0, 0], atol=1e-13)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.parametrize("form", [np.array, jme.Hessenberg])
def test_a_single_state_that_nearly_ties_downstream_loses_the_left_vector(form):
    root = (1 + 5**0.5) / 2
    near, far = ([[1, 1, 0], [1, 0, 1], [0, 0, root - gap]] for gap in (1e-12, 1e-6))
    assert np.isnan(jme.max_eig(form(near), left=True).left_vector).all()
    u = jme.max_eig(form(far), left=True).left_vector
    assert_allclose(u / u[1], [root, 1, 1e6], rtol=1e-7)


@pytest.mark.slow
def test_a_single_state_that_nearly_ties_upstream_loses_the_vector():
    a = np.array([[(1 + 5**0.5) / 2 * (1 - 1e-13), 1, 0], [0, 1, 1], [0, 1, 0]])
    with pytest.warns(SolveWarning, match="value stands"):
        assert np.isnan(jme.max_eig(a).vector).all()


@pytest.mark.slow
@pytest.mark.parametrize("link", [1e-20, 1e-170, 1e-200])
def test_a_near_tie_is_not_taken_for_an_exact_one_if_its_flow_underflows(link):
    a = [[(1 + 5**0.5) / 2 * (1 + 1e-13), link, 0], [link, 1, 1], [0, 1, 0]]
    with pytest.warns(SolveWarning, match="value stands"):
        assert np.isnan(jme.max_eig(a).vector).all()

"""Modes that turn or alternate: tori, bipartite graphs and periodic chains."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import ring
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from jaxmaxeig import Generator, SolveWarning, leading_eig, timescales

slow = pytest.mark.slow
INF = np.inf


def torus(m, first, second):
    """Two rings of m states, with their rates forward and back, and that array's eigenvalues."""
    rings = [a * ring(m, 1.0) + b * ring(m, 1.0).T for a, b in (first, second)]
    turns = np.exp(2j * np.pi * np.arange(m) / m)
    values = np.add.outer(*(a * turns + b / turns for a, b in (first, second)))
    return sp.csr_array(sp.kronsum(*rings)), values.ravel()


def in_steps(values, k):
    moduli = np.sort(abs(values))[::-1]
    rates = np.log(moduli[0] / moduli[1 : k + 1])
    return np.divide(1, rates, out=np.full(k, INF), where=rates > 1e-12)


def walk(pattern):
    weights = sp.csr_array(pattern)
    weights.eliminate_zeros()
    weights.data = np.random.default_rng(0).random(weights.nnz)
    return sp.csr_array(weights / weights.sum(1)[:, None])


def cycle(n):
    return ring(n, 1.0).toarray()


def ehrenfest(n):
    return np.diag(np.arange(1, n + 1) / n, -1) + np.diag(1 - np.arange(n) / n, 1)


@slow
@pytest.mark.parametrize("rates", [((2, 1), (1, 3)), ((1, 0), (1, 0))])
def test_a_torus_with_currents(rates):
    matrix, values = torus(36, *rates)
    decays = np.sort(values.real.max() - values.real)
    assert_allclose(timescales(Generator(matrix), 5), 1 / decays[1:6], rtol=1e-10)


@slow
@pytest.mark.parametrize(
    ("m", "rates", "stay"),
    [(36, ((0.495, 0), (0.495, 0)), 0.01), (50, ((0.3, 0.1), (0.2, 0.4)), 0)],
)
def test_a_torus_in_discrete_time(m, rates, stay):
    matrix, values = torus(m, *rates)
    times = timescales(matrix + stay * sp.eye_array(m * m), 5, lag=1)
    assert_allclose(times, in_steps(values + stay, 5), rtol=1e-9)


@slow
def test_a_bipartite_walk_with_random_weights():
    P = walk(torus(36, (1, 1), (1, 1))[0])
    true = np.linalg.eigvals(P.toarray())
    values = leading_eig(P, 4, which="modulus").values
    assert_allclose(values[:2], [1, -1], atol=1e-12)
    assert_allclose(abs(values), np.sort(abs(true))[:-5:-1], rtol=1e-11)


@slow
def test_a_large_chain_with_three_phases():
    P = walk(sp.kron(ring(3, 1.0), torus(20, (1, 1), (1, 1))[0] + sp.eye_array(400)))
    assert_allclose(timescales(P, 5, lag=1), in_steps(np.linalg.eigvals(P.toarray()), 5), 1e-9)


@slow
def test_a_long_cycle_never_forgets():
    assert np.isposinf(timescales(ring(3000, 1.0), 2, lag=1)).all()


FED = np.block([[cycle(2), np.zeros((2, 1))], [np.array([[0.5, 0, 0.5]])]])
PERIODIC = {
    "swap": (cycle(2), [INF]),
    "urn": (ehrenfest(11), [INF] + [-1 / np.log(9 / 11)] * 2),
    "cycles of 2 and 3": (block_diag(cycle(2), cycle(3)), [INF] * 4),
    "fed": (FED, [INF, 1 / np.log(2)]),
    "breeds once": (block_diag([[0, 0, 16], [1, 0, 0], [0, 0.5, 0]], 1), [INF, INF, 1 / np.log(2)]),
    "generator": (Generator.from_probabilities(ehrenfest(7)), [INF, -1 / np.log(5 / 7)]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[] if k == "swap" else slow) for k in PERIODIC]
)
def test_each_further_phase_has_an_infinite_time(name):
    P, true = PERIODIC[name]
    assert_allclose(timescales(P, len(true), lag=1), true, rtol=1e-11)


@slow
def test_a_faint_loop_or_shortcut_is_no_period():
    loop, shortcut = cycle(4), cycle(4)
    loop[0, 0] = shortcut[0, 2] = 1e-18
    times = jax.jit(lambda P: timescales(P, 1, lag=1))(np.array([loop, shortcut, cycle(4)]))
    assert_allclose(times[:, 0], [np.nan, np.nan, INF])


@slow
def test_a_time_is_zero_only_if_the_pattern_makes_it_so():
    def last(P):
        return timescales(P, len(P) - 1, lag=1)[-1]

    twins = np.array([[0.2, 0.3, 0.5], [0.2, 0.3, 0.5], [0.6, 0.3, 0.1]])
    for P in twins, twins.T, ehrenfest(4), np.tile([0.1, 0.2, 0.3, 0.4], (4, 1)):
        assert last(P) == 0
    faint = [[1, 0, 0], [0.5, 0.5, 0], [1 - 1e-15, 0, 1e-15]]
    assert_allclose(last(faint), -1 / np.log(1e-15))
    twins[0, :2] += [1e-16, -1e-16]
    with pytest.warns(SolveWarning, match="far below the lag"):
        assert_allclose(timescales(twins, 2, lag=1), [-1 / np.log(0.4), np.nan])

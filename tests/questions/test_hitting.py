"""Hitting probabilities and rewards, against closed forms and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from contract import FORMS, N
from graphs import bowl, grid, neighbours, shuffled, well
from numpy.testing import assert_allclose
from reference import exact, two_derivatives
from scipy.sparse.linalg import gmres

import jaxmaxeig as jme
from jaxmaxeig import Generator, absorption_time, hitting_probability, models
from jaxmaxeig._questions.absorption import api as absorption

slow = pytest.mark.slow
WALK = np.array([[0, 0, 0, 0], [3, -4, 1, 0], [0, 3, -4, 1], [0, 0, 0, 0.0]])
ENDS = np.eye(4, dtype=bool)[[0, 3]]
INNER, WINS = ~ENDS.any(0), np.array([0, 1, 4, 13]) / 13


def ruin(n):
    return np.array([float(mpmath.mpf(3**k - 1) / (3 ** (n - 1) - 1)) for k in range(n)])


def mpmath_rewards(rates, killing, reward):
    """A killing of 2^-4000 everywhere makes an infinite reward overflow."""
    with mpmath.workprec(14000):
        a = mpmath.eye(len(rates)) / mpmath.mpf(2) ** 4000 - mpmath.matrix(exact(rates, killing))
        return np.array([float(t) for t in mpmath.lu_solve(a, mpmath.matrix(reward))])


@pytest.mark.floor
def test_climbing_against_a_drift():
    k = np.arange(450)
    found = hitting_probability(models.birth_death(1.0, 3.0, np.zeros(450)), k == 449, k > 0)
    assert found[1] < 1e-200
    assert_allclose(found, ruin(450), rtol=1e-12)


def test_competing_fates_are_columns_of_one_solve(monkeypatch):
    asked, answer = [], absorption.answer
    monkeypatch.setattr(absorption, "answer", lambda q, x: asked.append(x) or answer(q, x))
    assert_allclose(hitting_probability(WALK, ENDS, INNER), [1 - WINS, WINS], rtol=1e-15)
    assert_allclose(absorption_time(WALK, INNER, np.eye(4)[1:3]) * 13, [[0, 4, 3, 0], [0, 1, 4, 0]])
    assert [given.matrix.shape for given in asked] == [(4, 4)] * 2


def test_what_cannot_be_reached_is_exactly_zero():
    assert_allclose(hitting_probability(WALK, ENDS[1]), WINS, rtol=1e-15)
    assert not hitting_probability(WALK, np.zeros(4, bool)).any()
    assert hitting_probability(WALK, ENDS[1], np.zeros(4, bool)).tolist() == [0, 0, 0, 1]


def test_bad_arguments_raise():
    with pytest.raises(TypeError, match="target must hold booleans"):
        hitting_probability(WALK, [0, 3])
    with pytest.raises(ValueError, match="reward must have shape"):
        absorption_time(WALK, reward=np.ones(3))
    with pytest.raises(ValueError, match="do not broadcast"):
        hitting_probability([WALK] * 3, ENDS)


@slow
def test_probabilities_in_the_place_of_rates_are_named():
    P = np.eye(4) + WALK / 4
    with pytest.warns(jme.SolveWarning, match="Generator.from_probabilities"):
        assert np.isnan(hitting_probability(P, ENDS[1], INNER)).all()
    assert_allclose(hitting_probability(Generator.from_probabilities(P), ENDS[1]), WINS)


@slow
def test_batches_broadcast_and_labels_align():
    chains = np.array([WALK, WALK[::-1, ::-1]])
    true = np.array([[1 - WINS, WINS[::-1]], [WINS, 1 - WINS[::-1]]])
    assert_allclose(hitting_probability(chains, ENDS[:, None], INNER), true)
    assert_allclose(hitting_probability(chains[:, None], ENDS, INNER), true.swapaxes(0, 1))
    assert_allclose(hitting_probability(chains, ENDS, INNER), true[[0, 1], [0, 1]])
    # Each of these passes through the other.
    passing = hitting_probability(WALK, np.eye(4, dtype=bool)[1:3], np.ones(4, bool))
    assert_allclose(passing, [[0, 1, 0.75, 0], [0, 0.25, 1, 0]])
    frame, order = pd.DataFrame(WALK, list("abcd"), list("abcd")), list("dcba")
    assert_allclose(hitting_probability(frame, pd.Series(ENDS[0], order)), WINS)
    paid = absorption_time(frame, INNER, pd.Series([0, 13, 0, 0], order))
    assert_allclose(paid, [0, 1, 4, 0])


@slow
def test_each_bad_reward_costs_only_its_column():
    rewards = [[9, 13, 0, np.nan], [0, -1, 0, 0], [0, np.nan, 0, 0], [0, 1e308, 1e308, 0]]
    with pytest.warns(jme.SolveWarning, match="(?s)OVERFLOW.*NOT_FINITE.*NEGATIVE_RATE"):
        found = absorption_time(WALK / 8, INNER, rewards)
    assert_allclose(found, [[0, 32, 24, 0], *[[np.nan] * 4] * 3])


@slow
@pytest.mark.filterwarnings("ignore::jaxmaxeig.ConventionWarning")
@pytest.mark.parametrize("form", FORMS)
def test_random_chains_against_mpmath(form):
    (build, pattern), rng = FORMS[form], np.random.default_rng(0)
    for spread in [1, 10, 20] * 10:
        rates = 10 ** rng.uniform(-spread, spread, (N, N)) * pattern * (rng.random((N, N)) < 0.6)
        killing = 10 ** rng.uniform(-spread, spread, N) * (rng.random(N) < 0.2)
        reward = 10 ** rng.uniform(-spread, spread, N) * (rng.random(N) < 0.4)
        chain, target = Generator(build(rates), killing), reward > 0
        true = mpmath_rewards(rates, killing, reward)
        assert_allclose(absorption_time(chain, reward=reward), true, rtol=1e-13)
        true = mpmath_rewards(rates * ~target[:, None], np.where(target, 1, killing), 1.0 * target)
        assert_allclose(hitting_probability(chain, target), true, rtol=1e-13)


@slow
def test_round_off_on_the_way_to_the_target():
    Q = WALK + np.outer([0, 1, 0, 0], [0, 0, 0, -1e-18])
    assert_allclose(hitting_probability(Q, ENDS[1], INNER), WINS, rtol=1e-14)


@slow
def test_a_committor_across_a_high_barrier():
    potential, x = well(80, 30), np.arange(80).repeat(40)
    steps = np.exp(potential[:-1] + np.diff(potential) / 2)
    true = np.append(0, np.cumsum(steps) / steps.sum())[x]
    rates, x, true = shuffled(grid(potential, bowl(40, 1)), x, true)
    assert_allclose(hitting_probability(Generator(rates), x == 79, x > 0), true, rtol=1e-12)


@slow
def test_fates_on_a_graph_that_fills_in():
    rates = neighbours(10_000, 10, 30)
    fates = np.arange(10_000) // 30 == np.arange(3)[:, None]
    mask, Q = ~fates.any(0), rates - sp.diags_array(rates.sum(1))
    true = [gmres(-Q[mask][:, mask], Q[mask] @ (1.0 * x), rtol=1e-13)[0] for x in fates]
    assert_allclose(hitting_probability(Generator(rates), fates, mask)[:, mask], true, rtol=1e-10)

    pattern, direction = jme.as_matrix(rates), np.random.default_rng(0).normal(size=rates.nnz)

    def chance(t):
        chain = Generator(pattern.with_values(jnp.exp(t * direction)))
        return hitting_probability(chain, fates, mask)[0, 5000]

    assert_allclose(jax.grad(chance)(0.0), (chance(1e-5) - chance(-1e-5)) / 2e-5, rtol=1e-7)


@slow
@pytest.mark.floor
def test_a_tiny_chance_on_a_graph_that_fills_in():
    n, part = 10_000, neighbours(10_000, 10, 30)
    rates = sp.lil_array(sp.block_diag([part, part]))
    rates[5, n] = 1e-200
    found = hitting_probability(Generator(rates, np.repeat([0.3, 0], n)), np.arange(2 * n) == n)
    visits = gmres(30.3 * sp.eye_array(n) - part, np.eye(1, n, 5)[0], rtol=1e-14)[0]
    assert_allclose(found[:n], 1e-200 * visits, rtol=1e-10)


@slow
@pytest.mark.floor
def test_traced_targets_and_gradients():
    def chances(down, targets):
        rates = np.triu(WALK, 1) + down / 3 * np.tril(WALK, -1)
        return hitting_probability(Generator(rates), targets, INNER)[:, 1]

    slopes = jax.jit(jax.vmap(jax.jacrev(chances), (0, None)))
    downs = np.array([1.0, 3])
    true = (1 + 2 * downs) / (1 + downs + downs**2) ** 2
    assert_allclose(slopes(downs, ENDS), np.transpose([true, -true]), rtol=1e-13)
    true = 1 / (1 + downs) ** 2
    assert_allclose(slopes(downs, np.eye(4, dtype=bool)[1:3]), np.transpose([0 * true, -true]))


@slow
def test_two_derivatives_of_a_tiny_chance_beside_a_trap():
    def ours(t):
        chain = models.birth_death(np.arange(99) > 0, 3 + t, np.zeros(100))
        return jnp.log(hitting_probability(chain, np.arange(100) == 99)[1:2])

    def true(t):
        return np.array([mpmath.log(mpmath.mpf(2 + t) / (mpmath.mpf(3 + t) ** 99 - 1))])

    assert_allclose(*two_derivatives(ours, true, 2.0**-60), rtol=1e-11)


@slow
@pytest.mark.parametrize("barrier", [2, 30])
def test_derivatives_on_a_grid(barrier):
    """Speeding up the chain divides the reward, and the visits are its gradient by the reward."""
    rates, x = shuffled(grid(well(70, barrier), bowl(70, 1)), np.arange(70).repeat(70))
    pattern, start = jme.as_matrix(rates), np.flatnonzero(x == 10)[0]

    def paid(speed, reward):
        chain = Generator(pattern.with_values(speed * pattern.values))
        return absorption_time(chain, x < 60, reward)[start]

    value, (slope, visits) = jax.value_and_grad(paid, (0, 1))(2.0, 1.0 * (x < 20))
    assert_allclose(slope, -value / 2, rtol=1e-9)
    assert_allclose(visits.sum(), absorption_time(Generator(2 * rates), x < 60)[start], rtol=1e-12)

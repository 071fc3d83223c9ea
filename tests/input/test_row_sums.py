"""One rule for row sums: rounding is exact, a real killing stays, and what is unclear is
refused."""

import math

import jax
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import queue
from numpy.testing import assert_allclose
from reference import compilations, exact
from scipy.linalg import expm

import jaxmaxeig as jme
from jaxmaxeig import ConventionWarning, Generator, SolveWarning, Status, absorption_time

slow = pytest.mark.slow
from_probabilities = Generator.from_probabilities


def walk(p):
    steps = p * np.eye(41, k=1) + 3 * p * np.eye(41, k=-1)
    return steps + np.diag(1 - steps.sum(1))


def time_to_the_top(p):
    return sum((3 ** (k + 1) - 1) // 2 for k in range(40)) / p


@pytest.mark.parametrize("p", [7e-4, 5e-4, 1e-9, 0.21])
def test_steps_are_counted_from_p_or_from_p_minus_i(p):
    a, below = walk(p), np.arange(41) < 40
    for Q in a - np.eye(41), sp.csr_array(a) - sp.eye_array(41), Generator.from_probabilities(a):
        assert_allclose(absorption_time(Q, below)[0], time_to_the_top(p), rtol=1e-12)
    assert not jax.jit(Generator.from_matrix)(a - np.eye(41)).killing.any()
    assert not jax.jit(Generator.from_probabilities)(a).killing.any()


def test_a_trap_stays_one():
    a = np.array([[0.9, 0.05, 0.05], [0, 0.9993, 0.0007], [0, 0.1, 0.9]])
    assert absorption_time(a - np.eye(3), np.arange(3) > 0).tolist() == [0, np.inf, np.inf]


def test_a_printed_table_needs_its_tolerance():
    printed = walk(1 / 14).round(8)
    with pytest.warns(ConventionWarning, match="row 1 .* tol=1.5e-08"):
        assert_allclose(Generator.from_probabilities(printed).killing[1:-1], 1e-8, rtol=1e-7)
    for make in Generator.from_probabilities, jax.jit(Generator.from_probabilities):
        assert not make(printed, tol=1e-7).killing.any()
    with pytest.raises(ValueError, match="tol"):
        Generator.from_probabilities(printed, tol=-1)
    with pytest.raises(TypeError, match="Generator already"):
        Generator.from_probabilities(Generator(printed))


def test_probabilities_keep_their_derivatives():
    root = jax.grad(lambda a: jme.max_eig(Generator.from_probabilities(a)).value)
    assert_allclose(root(np.array([[0.9, 0.1], [0.3, 0.7]])), [[0.75] * 2, [0.25] * 2], rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-300, 1e-20, 1e-16, 2.0**-53, 2.0**-50, 1e-9, 1e300])
def test_real_killing_stays_in_any_unit(unit):
    q = unit * np.array([[-2, 1], [1, -1.0]])
    for make in Generator.from_matrix, jax.jit(Generator.from_matrix):
        assert make(q).killing.tolist() == [unit, 0]


@pytest.mark.parametrize("unit", [1e10, 1e11, 1e20])
def test_fast_rates_that_sum_to_zero_are_clear(unit):
    q = unit * q_matrix(np.diag([1, 1e-9], 1) + np.diag([3, 1e-9], -1))
    assert_allclose(jme.quasi_stationary(q), [0.6, 0.2, 0.2], rtol=1e-12)


def test_a_row_is_summed_without_rounding():
    q = np.array([[-0.3 - 1e-9, 0.1, 0.2], [0, 0, 0], [0, 0, 0]])
    for make in Generator.from_matrix, jax.jit(Generator.from_matrix):
        assert_allclose(make(q).killing[0], -math.fsum(q[0]), rtol=1e-15)


def q_matrix(rates, killing=0):
    return rates - np.diag(rates.sum(1) + killing)


def test_a_matrix_exponential_sums_to_one():
    Q = q_matrix(queue(12, 1, 30).toarray())
    with mpmath.workdps(60):
        steps = mpmath.eye(12) - mpmath.expm(10 * mpmath.matrix(Q))
        true = float(mpmath.lu_solve(steps[:11, :11], mpmath.ones(11, 1))[0])
    for noise in 0, 2e-14, -2e-14:
        chain = from_probabilities(expm(10 * Q) * (1 + noise))
        assert_allclose(absorption_time(chain, np.arange(12) < 11)[0], true, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
def test_a_rescaled_p_minus_i_is_right_or_refused():
    p, step = (x.ravel() for x in np.meshgrid([7e-3, 7e-4, 3e-4, 9e-5, 7e-6, 3e-7], [0.01, 0.3, 7]))
    Q = np.array([(walk(a) - np.eye(41)) / dt for a, dt in zip(p, step, strict=True)])
    ratios = absorption_time(Q, np.arange(41) < 40)[:, 0] / (time_to_the_top(p) * step)
    assert_allclose(ratios[p > 1e-4], 1, rtol=1e-10)
    assert_allclose(np.nan_to_num(ratios, nan=1), 1, rtol=1e-10)


def test_float32_that_was_cast_keeps_its_rounding():
    energy = 8 * (np.linspace(-1.5, 1.5, 30, dtype="f4") ** 2 - 1) ** 2
    up, down = (np.minimum(1, np.exp(sign * np.diff(energy))) / 2 for sign in (-1, 1))
    P = np.diag(up, 1) + np.diag(down, -1)
    P += np.diag(1 - P.sum(1))
    assert P.dtype == np.float32
    assert_allclose(jme.hitting_probability(P - np.eye(30), np.arange(30) == 29), 1, rtol=1e-12)
    assert not jax.jit(Generator.from_matrix)(P - np.eye(30)).killing.any()
    assert not from_probabilities(P.astype(float)).killing.any()


def test_a_killing_that_is_a_power_of_two_is_no_float32_rounding():
    q = np.array([[-1 - 2.0**-23, 1], [1, -1 - 2.0**-23]])
    assert Generator.from_matrix(q).killing.tolist() == [2.0**-23] * 2


TOO_MUCH = np.array([[0.6, 0.3, 0], [0, 0.994, 0.007], [0, 0, 0.98]])
LAST = np.arange(3) == 2


def test_a_sum_above_one_is_refused():
    with pytest.raises(ValueError, match=r"row 1 .* 1\.001, .* tol=1\.5e-03"):
        from_probabilities(TOO_MUCH)
    with pytest.raises(ValueError, match="row 1"):
        from_probabilities(TOO_MUCH, tol=1e-4)
    chances = jme.hitting_probability(from_probabilities(TOO_MUCH, tol=1.5e-3), LAST)
    assert_allclose(chances, [0.75, 1, 1])
    with pytest.warns(SolveWarning) as seen:
        assert np.isnan(jme.hitting_probability(TOO_MUCH - np.eye(3), LAST)).all()
    assert "row 1 is off by 1.0e-03" in str(seen[0].message) and "tol" in str(seen[0].message)


def test_births_that_are_meant_count_descendants():
    Q = TOO_MUCH - np.eye(3)
    for chain in Generator.from_matrix(Q, tol=0), Generator(TOO_MUCH, -Q.sum(1)):
        assert_allclose(jme.hitting_probability(chain, LAST)[1], 7 / 6)


def test_a_sum_above_one_costs_no_other_member():
    batch = np.array([TOO_MUCH, np.triu(np.full((3, 3), 0.25))])
    with pytest.warns(SolveWarning) as seen:
        rate = jme.decay_rate(from_probabilities(batch))
    assert "row 1 of member 0" in str(seen[0].message)
    assert rate.status.tolist() == [Status.ROW_SUMS, 0]
    assert_allclose(rate.value, [np.nan, 0.75])


def leaking(killing, link):
    """Two pairs of states, of which the first is killed."""
    rates = np.diag([0.3, link, 0.3], 1) + np.diag([0.3, link, 0.3], -1)
    return np.eye(4) + q_matrix(rates, [killing, 0, 0, 0])


FIRST_THREE = np.arange(4) < 3
QUESTIONS = {
    "time": lambda Q: absorption_time(Q, FIRST_THREE),
    "reward": lambda Q: absorption_time(Q, FIRST_THREE, reward=np.arange(4.0)),
    "chance": lambda Q: jme.hitting_probability(Q, ~FIRST_THREE),
    "rate": lambda Q: jme.decay_rate(Q, mask=FIRST_THREE).value,
    "law": jme.quasi_stationary,
    "timescale": lambda Q: jme.timescales(Q, 1),
    "gap": lambda Q: jme.spectral_gap(Q).value,
    "modes": lambda Q: jme.leading_eig(Q, 2).values[1],
}


@pytest.mark.parametrize("held", [from_probabilities, lambda P: P - np.eye(4)], ids=["P", "P - I"])
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.once
@pytest.mark.medium
def test_an_unclear_sum_is_refused_just_where_it_matters(question, held):
    ask = QUESTIONS[question]
    assert_allclose(ask(held(leaking(2e-11, 0.1))), ask(Generator(leaking(0, 0.1))), rtol=1e-9)
    with pytest.warns(SolveWarning) as seen:
        assert np.isnan(ask(held(leaking(2e-11, 1e-9)))).all()
    assert "row 0 is off by 2.0e-11" in str(seen[0].message) and "ROW_SUMS" in str(seen[1].message)
    for killing, meant in (1e-14, 0), (1e-9, 1e-9):
        true = ask(Generator(leaking(0, 1e-9), [meant, 0, 0, 0]))
        assert_allclose(ask(Generator.from_matrix(held(leaking(killing, 1e-9)))), true, rtol=1e-6)


@slow
@pytest.mark.parametrize("question", QUESTIONS)
def test_under_jit_a_refusal_costs_one_member(question):
    batch = np.array([leaking(2e-11, 0.1), leaking(2e-11, 1e-9), 1.001 * leaking(0, 0.1)])
    found = jax.jit(jax.vmap(lambda P: QUESTIONS[question](from_probabilities(P))))(batch)
    assert_allclose(found[0], QUESTIONS[question](Generator(batch[0])), rtol=1e-12)
    assert np.isnan(found[1:]).all()


@slow
def test_a_refusal_is_a_status_and_has_no_derivative():
    def rate(P, **tol):
        return jme.decay_rate(from_probabilities(P, **tol))

    P = leaking(2e-11, 0.1)
    assert jax.jit(rate)(P).status == Status.ROW_SUMS
    assert np.isnan(jax.jit(jax.grad(lambda P: rate(P).value))(P)).any()
    assert rate(P, tol=1e-10).value == 0
    assert_allclose(rate(P, tol=0).value, 5e-12, rtol=1e-4)


def test_a_printed_table_is_taken_as_it_is_with_a_warning():
    P = np.array([[0.8910, 0.0963, 0.0126], [0.0086, 0.9010, 0.0904], [0, 0, 1]])
    with pytest.warns(ConventionWarning, match=r"row 0 sums to 0\.9999.*tol=1\.5e-04"):
        chances = jme.hitting_probability(from_probabilities(P), LAST)
    assert_allclose(chances[:2], np.linalg.solve(np.eye(2) - P[:2, :2], P[:2, 2]))
    with pytest.warns(ConventionWarning, match="tol"):
        Generator.from_matrix(P - np.eye(3))
    assert_allclose(jme.hitting_probability(from_probabilities(P, tol=1.5e-4), LAST), 1)
    for row in [0.9, 0.05, 0.0499], [0.33, 0.33, 0.33], [0.125, 0.375, 0.5 - 1e-9]:
        assert from_probabilities([row] * 3).killing[0] > 0


@pytest.mark.floor
@pytest.mark.parametrize(
    "solve",
    [
        jme.decay_rate,
        pytest.param(jax.jit(jme.decay_rate), marks=slow),
        pytest.param(lambda q: jme.decay_rate(sp.csr_array(q)), marks=slow),
    ],
)
def test_the_tiny_rate_of_an_array(solve):
    n = 40
    rates, killing = queue(n, 2.1, 0.7).toarray(), np.eye(n)[0]
    Q = q_matrix(rates, killing)

    def least(a):
        x = mpmath.ones(n, 1)
        for _ in range(3):
            before, x = x, mpmath.lu_solve(-mpmath.matrix(a), x)
        return before[n - 1] / x[n - 1]

    with mpmath.workdps(80):
        meant, stored = least(exact(rates, killing)), least(Q)
    rate = solve(Q)
    assert_allclose(rate.value, float(meant), rtol=1e-11)
    assert float(rate.lower) <= stored <= float(rate.upper)


@pytest.mark.once
def test_clean_input_compiles_nothing():
    with compilations() as seen:
        rate = jme.decay_rate(1e-20 * np.array([[-2, 1], [1, -2]]))
        jme.hitting_probability(leaking(0.1, 0.1) - np.eye(4), ~FIRST_THREE)
    assert not seen
    assert_allclose(rate.value, 1e-20, rtol=1e-12)


@slow
def test_births_that_dwarf_the_diagonal():
    true = (3 - 5**0.5) / 2
    a = np.array([[[-1, x], [1 / x, -2]] for x in (1e3, 1e16)])
    assert_allclose(jme.decay_rate(a).value, true, rtol=1e-12)
    assert_allclose(jax.jit(jme.decay_rate)(a).value, [true, np.nan], rtol=1e-11)


def test_a_generator_by_modulus_is_ranked_as_its_probabilities():
    P = np.array([[0.9, 0.1, 0], [0.1, 0.5, 0.4], [0, 0.6, 0.4]])
    found = jme.leading_eig(from_probabilities(P), 2, which="modulus", left=True)
    assert_allclose(found.values, np.sort(np.linalg.eigvals(P))[:0:-1] - 1, atol=1e-14)
    assert np.isfinite(found.vectors).all()
    tiny = jme.leading_eig(Generator(P, 1e-30), 1, which="modulus")
    assert_allclose(tiny.values, -1e-30, rtol=1e-12)

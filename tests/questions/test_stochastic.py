"""`stochastic_growth`, against closed forms and quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import lyapunov_exponent

import jaxmaxeig as jme
from jaxmaxeig import Status, stochastic_growth

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 256)
SHORT = dict(steps=256, paths=32)
POSITIVE = np.array([[[2.0, 1], [1, 1]], [[3, 1], [2, 1]]])
STICKY = np.array([[0.995, 0.005], [0.02, 0.98]])
EVEN = np.full((2, 2), 0.5)


def test_the_reference():
    assert_allclose(lyapunov_exponent(POSITIVE, EVEN), 1.1433110351, 1e-10)


SEED_BANK = np.array([[[0.98, 0.06], [0.01, 0.97]], [[0.97, 0.005], [0.01, 0.96]]])
BAD_YEARS = np.array([[[0.5, 3], [0.4, 0.5]], [[0.7, 0.1], [0.05, 0.1]]])
BIENNIAL = np.array([[[0, 6], [0.5, 0]], [[0, 1], [0.2, 0]]])
PATCHES = np.array([np.diag([3, 0.9]), np.diag([0.2, 1.1])])
CASES = {
    "positive": (POSITIVE, EVEN, None),
    "slowly mixing": (SEED_BANK, EVEN, None),
    "slowly mixing in long runs": (SEED_BANK, STICKY, None),
    "long runs of bad years": (BAD_YEARS, STICKY, None),
    "cohorts that never mix": (BIENNIAL, EVEN, np.log(6 * 0.5 * 0.2) / 4),
    "cohorts that swap": (np.array([np.diag([2, 0.5]), 1 - np.eye(2)]), EVEN, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_the_standard_error_is_honest(name):
    As, chain, true = CASES[name]
    found = stochastic_growth(As, chain, key=KEYS, steps=512, paths=64)
    scores = (found.value - (lyapunov_exponent(As, chain) if true is None else true)) / (
        found.standard_error
    )
    assert 0.9 < np.mean(abs(scores) < 2) < 0.99
    assert abs(scores.mean()) < 0.25


def test_independent_years_with_unequal_chances():
    found = stochastic_growth(BAD_YEARS, [0.9, 0.1], key=KEY)
    true = lyapunov_exponent(BAD_YEARS, np.array([[0.9, 0.1]] * 2))
    assert abs(found.value - true) < 3 * found.standard_error < 2e-3
    assert found.value == stochastic_growth(BAD_YEARS, [0.9, 0.1], key=KEY).value


def short(As, chain=EVEN):
    return stochastic_growth(np.array(As, float), np.array(chain, float), key=KEY, **SHORT)


def test_closed_forms():
    # The first patch has the greater mean, and the second the greater growth.
    assert_allclose(short(PATCHES + np.eye(2, k=-1)).value, np.log(0.99) / 2, 1e-12)
    assert_allclose(short([[[0, 4], [1, 1e-7]]] * 2).value, np.log(2 + 5e-8), 1e-12)
    scaled = short([1e200 * POSITIVE[0], 1e-100 * POSITIVE[0]])
    assert_allclose(scaled.value, np.log(1e50 * (3 + 5**0.5) / 2), 1e-12)
    alternating = short(BAD_YEARS, [[0, 1], [1, 0]])
    true = np.log(np.linalg.eigvals(BAD_YEARS[0] @ BAD_YEARS[1]).max()) / 2
    assert abs(alternating.value - true) < 3 * alternating.standard_error < 1e-6


def test_a_member_does_not_depend_on_its_neighbours():
    found = stochastic_growth(np.array([POSITIVE, SEED_BANK] * 128), EVEN, key=KEYS, **SHORT)
    alone = stochastic_growth(POSITIVE, EVEN, key=KEYS[2], **SHORT)
    assert_allclose(found.value[2], alone.value, 1e-13)


def test_dying_out_depends_on_which_runs_can_occur():
    # Two years with no births leave nobody.
    As = [[[1, 2], [0.5, 0]], [[0, 0], [0.5, 0]]]
    found = short(As, [[1 - 1e-12, 1e-12], [1 - 1e-12, 1e-12]])
    assert found.ok and found.value == -np.inf and found.standard_error == 0
    assert np.isfinite(short(As, [[0.5, 0.5], [1, 0]]).value)
    assert_allclose(short(As, [[1, 0], [0.5, 0.5]]).value, np.log((1 + 5**0.5) / 2), 1e-12)
    # Either state can be wiped out, but never both.
    assert abs(short([[[1, 0], [1, 0]], [[0, 1], [0, 1]]]).value) < 1e-14


@pytest.mark.slow
def test_a_long_life_cycle_dies_out_in_a_run_that_is_never_drawn():
    barren = np.eye(30, k=-1) * 0.9
    fertile = barren + np.outer(np.arange(30) == 0, np.arange(30) > 3)
    assert short([fertile, barren], [[0.9, 0.1]] * 2).value == -np.inf
    assert short([fertile, barren], [[0.9, 0.1], [1, 0]]).value > 0


@pytest.mark.slow
def test_a_stage_that_underflows_and_is_all_that_survives():
    """The stages take turns to carry the population, through a share of 1e-400."""
    As = [np.diag([1, 1e-200]), np.diag([1, 1e-200]), [[0, 1], [0, 1]], [[1, 0], [1, 0]]]
    found = short(As, np.roll(np.eye(4), 1, 1))
    assert_allclose(found.value, np.log(1e-200) / 2, 1e-12)


def test_a_faulty_member_costs_no_other_its_answer():
    As, chains = np.array([POSITIVE] * 256), np.array([EVEN] * 256)
    As[1:3, 0, 0, 0] = np.nan, -1
    chains[3:7] = STICKY.T, [[1.5, -0.5], [0.5, 0.5]], np.eye(2), EVEN * np.nan
    with pytest.warns(jme.SolveWarning, match="6 of 256"):
        found = stochastic_growth(As, chains, key=KEYS, **SHORT)
    names = "NOT_FINITE NEGATIVE_RATE BAD_PROBABILITIES BAD_PROBABILITIES NOT_ERGODIC NOT_FINITE"
    assert [Status(k).name for k in found.status[1:7].tolist()] == names.split()
    assert_allclose(found.value[:8], [1.14331, *[np.nan] * 6, 1.14331], 1e-3)


def test_environments_are_matched_by_name():
    named = {"good": BAD_YEARS[0], "bad": BAD_YEARS[1]}
    chain = pd.DataFrame(STICKY, list(named), list(named)).iloc[::-1, ::-1]
    found = stochastic_growth(named, chain, key=KEY, **SHORT)
    assert found.value == short(BAD_YEARS, STICKY).value
    assert "standard error" in repr(found)
    with pytest.raises(ValueError, match="for the 2 matrices"):
        stochastic_growth(named, [0.2, 0.3, 0.5], key=KEY)
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        stochastic_growth(named, key=0)


@pytest.mark.medium
def test_the_gradient_is_tuljapurkars_sensitivity():
    def growth(As, chain):
        return stochastic_growth(As, chain, key=KEY).value

    chain = np.array([[0.7, 0.3], [0.4, 0.6]])
    gradient = jax.grad(growth, (0, 1))
    slopes, by_chances = gradient(POSITIVE, chain)
    nudges = 1e-5 * np.eye(8).reshape(8, 2, 2, 2)
    true = [
        lyapunov_exponent(POSITIVE + d, chain, 40) - lyapunov_exponent(POSITIVE - d, chain, 40)
        for d in nudges
    ]
    assert_allclose(slopes.ravel(), np.array(true) / 2e-5, 2e-3)
    assert np.isnan(by_chances).all()
    same_years = growth(POSITIVE + nudges[1], chain) - growth(POSITIVE - nudges[1], chain)
    assert_allclose(slopes[0, 0, 1], same_years / 2e-5, 1e-7)

    # A link back from a class that is only fed: u = (1, 0) and v = (1, 2).
    slopes, _ = gradient(np.array([[[1, 0], [1, 0.5]]] * 2), chain)
    assert_allclose(slopes.sum(0), [[1, 2], [0, 0]], 1e-9)


@pytest.mark.slow
def test_the_memory_does_not_grow_with_the_steps():
    def memory(steps):
        growth = jax.jit(lambda As: stochastic_growth(As, key=KEY, steps=steps).value)
        return growth.lower(POSITIVE).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**7) < 1.1 * memory(10**3)

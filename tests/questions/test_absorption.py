"""Mean absorption times, against closed forms and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from contract import FORMS, N, forms
from graphs import bowl, grid, well
from numpy.testing import assert_allclose
from reference import exact

import jaxmaxeig as jme
from jaxmaxeig import Generator, absorption_time, models


def first_passage(n, k, down=3.0):
    """From each state of a queue with rate 1 up, the time to reach k + 1."""
    return absorption_time(models.birth_death(1.0, down, np.zeros(n)), mask=np.arange(n) <= k)


def mpmath_times(rates, killing):
    """A killing of 2^-4000 everywhere makes an infinite time overflow."""
    with mpmath.workprec(9000):
        a = mpmath.eye(len(rates)) / mpmath.mpf(2) ** 4000 - mpmath.matrix(exact(rates, killing))
        return np.array([float(t) for t in mpmath.lu_solve(a, mpmath.ones(len(rates), 1))])


@pytest.mark.floor
@pytest.mark.parametrize("k", [0, 38, 600])
def test_first_passage_against_a_drift(k):
    steps = [(3 ** (j + 1) - 1) // 2 for j in range(k + 1)]
    true = [float(sum(steps[i:])) for i in range(620)]
    assert_allclose(first_passage(620, k), true, rtol=1e-13)


def test_a_plain_matrix_is_read_as_its_chain():
    q = np.asarray(models.birth_death(0.1, 0.3, np.zeros(40)).to_dense())
    assert_allclose(absorption_time(q, np.arange(40) < 39)[38], 5.0 * (3**39 - 1), rtol=1e-13)


@pytest.mark.filterwarnings("ignore::jaxmaxeig.ConventionWarning")
@pytest.mark.parametrize("form", forms("dense"))
def test_random_chains_against_mpmath(form):
    (build, pattern), rng = FORMS[form], np.random.default_rng(0)
    for spread in [1, 10, 40] * 15:
        rates = 10 ** rng.uniform(-spread, spread, (N, N)) * pattern * (rng.random((N, N)) < 0.6)
        killing = 10 ** rng.uniform(-spread, spread, N) * (rng.random(N) < 0.3)
        found = absorption_time(Generator(build(rates), killing))
        assert_allclose(found, mpmath_times(rates, killing), rtol=1e-13)


@pytest.mark.slow
def test_escape_from_a_well_on_a_grid():
    """The other axis does not matter, and along this one the time is a double sum."""
    potential, n = well(40, 40), 40
    rates = grid(potential, bowl(n, 7.5))
    law, up = np.exp(-potential), np.exp(-np.diff(potential) / 2)
    steps = (np.cumsum(law)[:-1] / (law[:-1] * up))[:33]
    true = np.pad(np.cumsum(steps[::-1])[::-1], (0, n - 33))
    found = absorption_time(Generator(rates), np.arange(n * n) < 33 * n)
    assert true[0] > 1e18
    assert_allclose(found, np.repeat(true, n), rtol=1e-12)


def test_each_fault_costs_only_its_member():
    good, trapped = [[-2.0, 1], [0, -4]], [[-2.0, 0], [0, 0]]
    faults = [[-1, np.nan], [0, -1]], [[-1, -0.5], [0, -1]], [[0.5, 0.5], [0.2, 0.8]]
    with pytest.warns(jme.SolveWarning, match="(?s)NOT_FINITE.*NEGATIVE_RATE.*NOT_M_MATRIX.*P - I"):
        found = absorption_time(np.array([good, trapped, *faults]))
    assert_allclose(found, [[0.625, 0.25], [0.5, np.inf], *[[np.nan] * 2] * 3], rtol=1e-15)
    assert not absorption_time(good, np.zeros(2, bool)).any()
    with pytest.warns(jme.SolveWarning, match="OVERFLOW"):
        assert np.isnan(first_passage(700, 698)).all()


def test_births_count_the_time_of_all_descendants_unless_they_nearly_cancel():
    assert_allclose(absorption_time([[-1, 2], [0, -4]]), [1.5, 0.25], rtol=1e-15)
    with pytest.warns(jme.SolveWarning, match="ILL_CONDITIONED"):
        assert np.isnan(absorption_time(Generator([[0, 1], [1, 0]], [1, 1e-12 - 0.5]))).all()


@pytest.mark.medium
def test_derivatives_of_a_time_of_1e18_keep_their_digits():
    def log_time(down):
        return jnp.log(first_passage(40, 38, down)[38])

    downs = np.array([0.5, 3.0])
    both = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(log_time))))(downs)
    for down, *found in zip(downs, *both, strict=True):
        true = mpmath.diffs(lambda d: mpmath.log((d**39 - 1) / (d - 1)), down, 2)
        assert_allclose(found, np.array(list(true), float)[1:], rtol=1e-11)


def test_a_finite_time_has_a_derivative_beside_an_infinite_or_failed_one():
    def total(rate):
        q = jnp.array([[[-2 * rate, 0], [0, 0]], [[-rate, -rate / 2], [0, -rate]]])
        return absorption_time(q)[0, 0]

    with pytest.warns(jme.SolveWarning, match="NEGATIVE_RATE"):
        assert_allclose(jax.grad(total)(2.0), -1 / 8, rtol=1e-15)


def test_labels_align_the_mask():
    q = pd.DataFrame([[-1, 1, 0], [3, -4, 1], [0, 3, -3]], list("abc"), list("abc"))[list("cab")]
    mask = pd.Series([False, True, True], list("cba"))
    assert_allclose(absorption_time(q, mask), [5, 4, 0], rtol=1e-15)


def test_a_large_operator_is_refused():
    assert absorption_time(jme.Operator(lambda v: -2 * v, 3)).tolist() == [0.5] * 3
    with pytest.raises(TypeError, match="Operator"):
        absorption_time(jme.Operator(lambda v: -v, 300))

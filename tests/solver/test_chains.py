"""Sparse chains with transient states, laws that span more than a float, and drift.

`IN_FLOATS` has no wide numbers, so an answer from it shows that they were not needed.
"""

import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import grid, shuffled
from numpy.testing import assert_allclose
from reference import assert_solved, compilations
from scipy.special import logsumexp

import jaxmaxeig as jme
from jaxmaxeig._derivatives import implicit
from jaxmaxeig._forms.sparse import plan

pytestmark = pytest.mark.medium

IN_FLOATS = jme.Auto(rescue=False)
SIDE = 24
N = SIDE**2
STEPS = np.arange(SIDE, dtype=float)


def sparse(a):
    a = sp.coo_array(a)
    return jme.Sparse(a.data, *a.coords, a.shape[0])


def boltzmann(*potentials):
    logs = -np.add.outer(*potentials).ravel()
    return np.exp(logs - logsumexp(logs))


def assert_digits(law, true):
    assert_allclose(law, true, rtol=1e-11, atol=1e-290)


def line(up, down, n=SIDE):
    return sp.diags_array([down, up], offsets=[-1, 1], shape=(n, n))


@pytest.mark.floor
@pytest.mark.parametrize("keywords", [{}, {"method": IN_FLOATS}], ids=["default", "in floats"])
def test_a_law_that_underflows_keeps_the_digits_of_the_rest(keywords):
    potentials = 22 * STEPS[::-1], 2 * (STEPS - 9) ** 2
    law = jme.quasi_stationary(jme.Generator(sparse(grid(*potentials))), **keywords)
    assert law.min() == 0
    assert_digits(law, boltzmann(*potentials))


@pytest.mark.parametrize(
    "barrier", [330] + [pytest.param(x, marks=pytest.mark.slow) for x in (200, 350)]
)
@pytest.mark.parametrize("form", [jme.as_matrix, pytest.param(sparse, marks=pytest.mark.slow)])
def test_wells_that_are_left_almost_as_seldom_as_the_chain_is_killed(barrier, form):
    """The faint killing is e^-354. The second well holds e^-50 of the law."""
    wells = np.interp(np.arange(150), [0, 75, 149], [0, barrier + 50, 50]), np.zeros(4)
    assert_digits(jme.quasi_stationary(jme.Generator(form(grid(*wells)))), boltzmann(*wells))


def with_transient_states():
    """A second grid, of which one state leads to the first."""
    link = sp.coo_array(([1.0], ([0], [0])), (N, N))
    closed = grid(STEPS, STEPS / 2)
    rates = sp.block_array([[closed, None], [link, grid(-STEPS, STEPS)]])
    return sparse(rates), np.append(boltzmann(STEPS, STEPS / 2), np.zeros(N))


def test_only_the_closed_class_is_eliminated():
    rates, true = with_transient_states()
    law = jme.quasi_stationary(jme.Generator(rates))
    assert_allclose(law, true, rtol=1e-12)
    assert "plan" not in vars(rates._pattern)
    (steps,) = rates._pattern.recurrent_plan.steps
    assert set(steps.pivots[steps.pivots < plan.NONE]) == set(range(N))


@pytest.mark.slow
def test_values_that_vanish_change_the_classes():
    rates, true = with_transient_states()
    link = (rates.rows >= N) & (rates.columns < N)
    with pytest.warns(jme.ConventionWarning, match="not unique"):
        law = jme.quasi_stationary(
            jme.Generator(rates.with_values(np.where(link, 0, rates.values)))
        )
    assert_allclose(law, np.append(true[:N], boltzmann(-STEPS, STEPS)) / 2, rtol=1e-11)

    # Nothing leads up along the first axis, so only the first row of the first grid is closed.
    up = rates.columns - rates.rows == SIDE
    values = np.where(up, 0, rates.values)
    true = np.pad(boltzmann(np.zeros(1), STEPS / 2), (0, 2 * N - SIDE))

    def law_of(values):
        return jme.quasi_stationary(jme.Generator(rates.with_values(values)))

    assert_allclose([law_of(values), jax.jit(law_of)(values)], [true] * 2, rtol=1e-11)


@pytest.mark.slow
def test_two_derivatives_of_a_law_that_underflows():
    """The slope of the potential along the second axis is 1 + t."""
    rates = sparse(grid(40 * STEPS, STEPS))
    rise = (rates.columns % SIDE - rates.rows % SIDE).astype(float)

    def mean(t):
        chain = jme.Generator(rates.with_values(rates.values * jnp.exp(-t * rise / 2)))
        return jme.quasi_stationary(chain) @ np.tile(STEPS, SIDE)

    law = boltzmann(np.zeros(1), STEPS)
    moments = [law @ (STEPS - law @ STEPS) ** k for k in (2, 3)]
    found = jax.jvp(jax.grad(mean), (0.0,), (1.0,))
    assert_allclose(found, [-moments[0], moments[1]], rtol=1e-10)


def test_a_rare_killing_gets_its_law_from_the_same_factors():
    """The rates are symmetric, so the two vectors are the same."""
    rates = sparse(grid(0 * STEPS, 0 * STEPS))
    killing = 1e-3 * (np.arange(N) < SIDE)
    result = jme.decay_rate(jme.Generator(rates, killing), left=True)
    q = line(1.0, 1.0).toarray()
    values, vectors = np.linalg.eigh(q - np.diag(q.sum(1) + killing[::SIDE]))
    assert_allclose(result.value, -values[-1], rtol=1e-9)
    assert_allclose(result.left_vector, np.repeat(abs(vectors[:, -1]), SIDE) / SIDE**0.5, 1e-12)


@pytest.mark.parametrize("down", [1e3, 1e6])
@pytest.mark.parametrize("form", [sparse, pytest.param(jme.as_matrix, marks=pytest.mark.slow)])
def test_a_drift_costs_a_few_factorisations_in_floats(down, form):
    """A step off the grid kills."""
    rates = sp.kronsum(line(1.0, 2.0, 8), line(1.0, down, 72))
    sines = (np.log(np.sin(np.arange(1, n + 1) * np.pi / (n + 1))) for n in (72, 8))
    slopes = np.arange(72) * np.log(down) / 2, np.arange(8) * np.log(2) / 2
    true = np.add.outer(*map(np.add, sines, slopes)).ravel()
    rates, killing, true = shuffled(rates, down + 4 - rates.sum(1), true)
    result = jme.decay_rate(jme.Generator(form(rates), killing), method=IN_FLOATS)
    gain = 2 * down**0.5 * np.cos(np.pi / 73) + 2 * 2**0.5 * np.cos(np.pi / 9)
    assert_solved(result, down + 4 - gain)
    assert result.steps <= 16
    assert np.ptp(result.log_vector - true) < 1e-6


@pytest.mark.slow
def test_a_drift_that_converges_far_above_its_root_stays_in_floats():
    """Only a step below the first row kills. That shift kills the chain long before it mixes."""
    n, down = 90, 1000.0
    rates = sp.kronsum(line(1.0, 1.0, n), line(1.0, down, n))
    chain = jme.Generator(sparse(rates), down * (np.arange(n * n) < n))
    q = np.diag(down + (np.arange(n) < n - 1)) - line(down**0.5, down**0.5, n).toarray()
    assert_solved(jme.decay_rate(chain, method=IN_FLOATS), np.linalg.eigvalsh(q)[0])


@pytest.mark.slow
def test_a_queue_near_its_capacity_in_a_long_band():
    n, up, down = 20_000, 0.875, 1.0
    rates = sp.kronsum(line(1.0, 1.0, 2), line(up, down, n))
    result = jme.decay_rate(jme.Generator(rates, up + down + 1 - rates.sum(1)), method=IN_FLOATS)
    gain = 4 * (up * down) ** 0.5 * np.sin(np.pi / (2 * n + 2)) ** 2
    assert_solved(result, (down**0.5 - up**0.5) ** 2 + gain)


@pytest.mark.slow
def test_a_pattern_with_a_class_downstream():
    rates = sp.kron([[1, 0], [0, 1]], grid(STEPS, STEPS)) + sp.eye_array(2 * N, k=N) / 4
    chain = jme.Generator(sparse(rates), np.repeat([0.0, 1.0], N))
    result = jme.decay_rate(chain, method=IN_FLOATS, left=True)
    assert_solved(result, 0.25)
    assert_allclose(result.vector, np.repeat([1 / SIDE, 0], N), rtol=1e-12)
    law = np.kron([0.75, 0.25], boltzmann(STEPS, STEPS))
    assert_allclose(result.left_vector / result.left_vector.sum(), law, rtol=1e-11)


def test_a_changed_pattern_compiles_nothing():
    def check(rows, columns):
        potentials = np.arange(rows) / 3, np.cos(np.arange(columns))
        rates, true = shuffled(grid(*potentials), boltzmann(*potentials))
        chain = jme.Generator(sparse(rates), np.zeros(len(true)))
        assert_allclose(jme.quasi_stationary(chain), true, rtol=1e-11)

    check(70, 70)
    with compilations() as seen:
        check(50, 98)
        check(49, 100)
    assert not seen


@pytest.mark.slow
def test_minimum_degree_where_levels_cut_badly(monkeypatch):
    """Each of ten incomes takes wealth towards a level of its own. With one weight for both ways,
    the law is uniform."""
    wealth, income = np.divmod(np.arange(4000), 10)
    following = 10 * (0.9 * wealth + 4.4 * income).astype(int)
    edges = np.repeat(np.arange(4000), 10), np.add.outer(following, np.arange(10)).ravel()
    rates = sp.csr_array((np.ones(40_000), edges), (4000, 4000))
    rates = sp.coo_array(rates + rates.T)
    assert_allclose(jme.quasi_stationary(jme.Generator(sparse(rates))), 1 / 4000, rtol=1e-11)
    work = plan._ordered(*rates.coords, 4000).operations
    monkeypatch.setattr(plan, "ORDERS", ())
    assert work < 0.7 * plan._ordered(*rates.coords, 4000).operations


def in_stages(killing, link=0.25):
    """Three grids, each of which leads to the next, with a killing rate for each."""
    rates = sp.kron(np.eye(3), grid(STEPS, STEPS)) + link * sp.eye_array(3 * N, k=N)
    return jme.Generator(sparse(rates), np.repeat(killing, N))


@pytest.mark.slow
def test_one_basic_class_is_joined_to_the_rest():
    """The stages are left at the rates 1.25, 0.75 and 2."""
    result = jme.decay_rate(in_stages([1.0, 0.5, 2.0]), left=True)
    assert_solved(result, 0.75)
    assert_allclose(result.vector / result.vector[N], np.repeat([0.5, 1, 0], N), rtol=1e-12)
    law = np.kron([0, 5 / 6, 1 / 6], boltzmann(STEPS, STEPS))
    assert_allclose(result.left_vector / result.left_vector.sum(), law, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True], ids=["eager", "jit"])
def test_classes_that_tie_or_whose_vector_leaves_the_float_range(traced):
    solve = jax.jit(jme.decay_rate) if traced else jme.decay_rate
    tied = solve(in_stages([0.5, 0.5, 2.0]))
    assert_solved(tied, 0.75)
    assert_allclose(tied.vector, np.repeat([1 / SIDE, 0, 0], N), rtol=1e-12)
    faint = solve(in_stages([1.5, 1.5, 0.5], 1e-200))
    assert_solved(faint, 0.5)
    logs = np.repeat([-400, -200, 0], N) * np.log(10) - np.log(SIDE)
    assert_allclose(faint.log_vector, logs, rtol=1e-12)


def two_derivatives(f, x):
    return jax.jvp(jax.grad(f), (x,), (jnp.ones_like(x),))


@pytest.mark.slow
@pytest.mark.parametrize("form", [sparse, jme.as_matrix])
@pytest.mark.parametrize("slope", [0.0, 6.0])
def test_two_derivatives_of_a_root_differentiate_no_elimination(form, slope, monkeypatch):
    """Only the first axis kills, at its top, so the decay rate is that of a birth-death chain."""
    potential, killing = slope * STEPS, 1.0 * (STEPS == SIDE - 1)
    rates, along = grid(potential, STEPS), sp.kron(grid(potential), sp.eye_array(SIDE))
    up, rest = sp.triu(along), rates - sp.triu(along)
    whole, part = (form(x) for x in (rates, rest + 2 * up))

    def rate(t):
        scaled = jax.tree.map(lambda a, b: a + t * (b - a), whole, part)
        return jme.decay_rate(jme.Generator(scaled, np.repeat(killing, SIDE))).value

    def true(t):
        births, deaths = (1 + t) * mpmath.exp(-slope / 2), mpmath.exp(slope / 2)
        q = mpmath.diag([births * (k < SIDE - 1) + deaths * (k > 0) for k in range(SIDE)])
        for k in range(SIDE - 1):
            q[k, k + 1] = q[k + 1, k] = -mpmath.sqrt(births * deaths)
        return min(mpmath.eigsy(q + mpmath.diag(killing), eigvals_only=True))

    monkeypatch.setattr(implicit, "differentiable", lambda *_, **__: pytest.fail("it was used"))
    with mpmath.workdps(150):
        expected = [float(mpmath.diff(true, 0, k, h=1e-20)) for k in (1, 2)]
    assert_allclose(two_derivatives(rate, 0.0), expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True], ids=["eager", "jit"])
def test_the_slope_of_a_law_between_wells_of_any_depth(traced):
    """The second well is raised by t. A member that fails costs the others nothing."""
    pattern, second = sparse(grid(STEPS, STEPS)), np.repeat(STEPS > 11, SIDE)
    rise = 1.0 * second[pattern.columns] - second[pattern.rows]

    def slopes(values):
        def share(t, values):
            chain = jme.Generator(pattern.with_values(values * jnp.exp(-t * rise / 2)))
            return jme.quasi_stationary(chain) @ second.astype(float)

        both = jax.vmap(jax.grad(share), (None, 0))
        return (jax.jit(both) if traced else both)(0.0, values)

    for barrier in 5, 13, 60:
        wells = np.interp(STEPS, [0, 11, 23], [0, barrier, 1]), STEPS
        values, p = sparse(grid(*wells)).values, boltzmann(*wells) @ second
        with warnings.catch_warnings(action="ignore", category=jme.SolveWarning):
            found = slopes(np.stack([values, np.nan * values]))
        assert_allclose(found, [-p * (1 - p), np.nan], rtol=1e-10)

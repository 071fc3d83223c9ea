"""`periodic_reproduction_number` and `target_reproduction_number`."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxmaxeig as jme
from jaxmaxeig import Status, periodic_reproduction_number, target_reproduction_number

# All models have three states and three parts, so that they share one program.
SEIR = np.array([[0.3, 0, 0], [-0.2, 0.15, 0], [0, -0.1, 0.05]])


def infections(rates):
    F = np.zeros((3, 3, 3))
    F[:, 0, 1] = rates
    return F


def grows(F, V, period, R):
    """Whether F / R - V does, by the signs of the pivots of I minus the period's propagator."""
    with mp.workdps(80):
        n, X = F.shape[-1], mp.eye(F.shape[-1])
        for f, v in zip(*np.broadcast_arrays(F, V), strict=True):
            M = mp.matrix(f.tolist()) / R - mp.matrix(v.tolist())
            X = mp.expm(M * period / len(F)) * X
        X = mp.eye(n) - X
        for k in range(n):
            if X[k, k] <= 0:
                return True
            X = X - X[:, k] * X[k, :] / X[k, k]
        return False


def check(F, V, period):
    found = periodic_reproduction_number(F, np.broadcast_to(V, F.shape), period)
    assert found.ok and found.upper - found.lower < 1e-10 * found.value
    assert grows(F, V, period, found.lower.item()) and not grows(F, V, period, found.upper.item())


@pytest.mark.parametrize("period", [1e-9, 1, 365, 1e5])
@pytest.mark.parametrize("fast", [1, 1e4, 1e9])
def test_nine_digits_with_stiff_rates_and_a_season_with_no_transmission(fast, period):
    F = infections([0.9, 0, 0.2])
    check(F, SEIR + fast * np.array([[1, 0, 0], [-1, 0, 0], [0, 0, 0]]), period)
    check(F, SEIR + fast * np.array([[0, 0, 0], [0, 1, -2], [0, -1, 2]]), period)


@pytest.mark.parametrize("seed", range(12))
def test_any_pattern_and_range(seed):
    rng = np.random.default_rng(seed)
    F, moves, losses = 10 ** (seed % 4 * rng.uniform(-1, 1, (3, 3, 3, 3)))
    F, moves = (x * (rng.random(x.shape) < 0.4) for x in (F, moves))
    F[0, 0, 0] = 1
    check(F, np.eye(3) * (moves.sum(1) + losses[:, 0])[:, None] - moves, 10 ** rng.uniform(-2, 2))


def solved(F, V, period=365):
    return periodic_reproduction_number(*np.broadcast_arrays(F, V, np.zeros((3, 3, 3)))[:2], period)


def test_constant_rates_give_the_usual_number():
    assert_allclose(solved(infections(0.9), SEIR).value, 0.9 * (0.2 / 0.3) / 0.15, 1e-13)
    # Hosts and vectors, in units that are far apart.
    F = np.array([[0, 1e-9, 0], [4e9, 0, 0], [0, 0, 0]])
    assert_allclose(solved(F, np.diag([0.1, 0.4, 1])).value, 10, 1e-13)


def test_one_state_has_the_ratio_of_the_means():
    F, V = [[[5000]], [[0]], [[1]]], [[[0]], [[2500]], [[0.5]]]
    assert_allclose(periodic_reproduction_number(F, V, 3).value, 2, 1e-13)


def test_those_who_never_leave_matter_only_if_they_infect():
    V, F = SEIR * [1, 1, 0], infections([0.9, 0, 0.2])
    assert_allclose(solved(F, V).value, solved(F, SEIR).value, 1e-13)
    F[2, 0, 2] = 1e-3
    with pytest.warns(jme.SolveWarning, match="INFINITE"):
        assert solved(F, V).value == np.inf


def test_infections_that_lead_to_no_more():
    for F in np.zeros((3, 3)), np.eye(3, k=-1):
        found = solved(F, SEIR)
        assert found.ok and found.value == found.upper == 0


def test_a_faulty_member_costs_no_other_its_answer():
    F, V = np.array([infections(0.9)] * 7), np.array([[SEIR] * 3] * 7)
    F[1:3, 0, 0, 0] = np.nan, -1
    V[3, 1, 0, 2], V[4, :, 1, 1], V[5, :, 2, 2] = 0.1, -0.1, -0.1
    with pytest.warns(jme.SolveWarning, match="6 of 7"):
        found = periodic_reproduction_number(F, V, np.array([365] * 6 + [0]))
    names = "OK NOT_FINITE NEGATIVE_RATE NOT_M_MATRIX NOT_M_MATRIX NOT_M_MATRIX NEGATIVE_RATE"
    assert [Status(k).name for k in found.status.tolist()] == names.split()
    assert_allclose(found.value, [4, *[np.nan] * 6], 1e-13)


@pytest.mark.floor
def test_the_gradient_of_constant_rates():
    def r0(F, V):
        return periodic_reproduction_number(F, V, 30).value

    F = infections(0.9)[0] + 0.1
    values, vectors = np.linalg.eig(np.linalg.solve(SEIR, F))
    k = values.real.argmax()
    v, u = vectors[:, k].real, np.linalg.solve(SEIR.T, np.linalg.inv(vectors)[k].real)
    by_F, by_V = jax.grad(r0, (0, 1))(F, SEIR)
    assert_allclose([by_F, by_V], [np.outer(u, v), -values[k].real * np.outer(u, v)], 1e-11)


@pytest.mark.slow
@pytest.mark.once
def test_two_derivatives():
    def r0(rates, recovery, period):
        F = jnp.zeros((3, 3, 3)).at[:, 0, 1].set(rates)
        return periodic_reproduction_number(F, jnp.array(SEIR).at[1, 1].add(recovery), period).value

    check_grads(r0, (np.array([0.9, 0.1, 0.2]), 0.1, 30.0), 2, ["rev"], eps=1e-5)


@pytest.mark.slow
def test_the_error_of_sampled_rates_falls_as_the_square():
    def F(t):
        return np.multiply.outer(1 + 0.8 * np.cos(2 * np.pi * t / 30), infections(0.9)[0])

    coarse, fine = (
        periodic_reproduction_number(F((np.arange(T) + 0.5) * 30 / T), SEIR, 30).value.item()
        for T in (100, 200)
    )

    def growth(R):
        def slope(t, x):
            return ((F(t) / R - SEIR) @ x.reshape(3, 3)).ravel()

        end = solve_ivp(slope, (0, 30), np.eye(3).ravel(), "DOP853", rtol=1e-12, atol=1e-14).y
        return abs(np.linalg.eigvals(end[:, -1].reshape(3, 3))).max() - 1

    assert_allclose(growth(coarse) / growth(fine), 4, 1e-2)
    assert abs(growth((4 * fine - coarse) / 3)) < 1e-7


@pytest.mark.parametrize(
    "F, V, period, message",
    [
        (np.ones((3, 2, 2)), np.ones((4, 2, 2)), 1, "3 parts of the period, but V has 4"),
        (np.eye(2), np.eye(3), 1, "2 states, but V has 3"),
        ([np.ones((2, 3)), np.ones((3, 2))], np.eye(3), 1, "square"),
        (np.eye(2), np.eye(2), -1, "period must be positive"),
    ],
)
def test_wrong_arguments(F, V, period, message):
    with pytest.raises(ValueError, match=message):
        periodic_reproduction_number(F, V, period)


K = np.array([[2.0, 1], [3, 0.5]])
FIRST = np.array([[True, True], [False, False]])


def test_a_type_reproduction_number():
    for target in FIRST, FIRST[:, :1], FIRST.T[:1]:
        found = target_reproduction_number(K, target)
        assert found.lower <= 8 <= found.upper
        assert_allclose(found.value, 8, 1e-14)
    assert target_reproduction_number(K / 4, FIRST & False).value == 0
    frame, target = (pd.DataFrame(x, ["a", "b"], ["a", "b"]) for x in (K, FIRST))
    found = target_reproduction_number(frame, target.iloc[::-1, ::-1])
    assert found.labels == ("a", "b") and abs(found.value - 8) < 1e-13


@pytest.mark.once
def test_the_rest_sustains_itself():
    Ks = np.array([K, [[2, 1], [3, 1]], [[2, 1], [0.62, 1.5]], [[2, 0], [0, 1]], -K, K * np.nan])
    with pytest.warns(jme.SolveWarning, match="3 INFINITE"):
        found = target_reproduction_number(Ks[:4], FIRST)
    assert_allclose(found.value, [8, np.inf, np.inf, np.inf])
    with pytest.warns(jme.SolveWarning, match="NOT_FINITE"):
        assert target_reproduction_number(Ks[5], FIRST).status == Status.NOT_FINITE


@pytest.mark.slow
@pytest.mark.once
def test_a_target_under_jit_and_grad():
    Ks = np.array([K, [[2, 1], [0.62, 1.5]], [[2, 1], [-1, 0.5]]])

    def first(Ks):
        found = target_reproduction_number(Ks, FIRST)
        return found.value[0], found.status

    slopes, status = jax.jit(jax.grad(first, has_aux=True))(Ks)
    assert status.tolist() == [Status.OK, Status.INFINITE, Status.NEGATIVE_RATE]
    assert_allclose(slopes, [[[1, 6], [2, 12]], 0 * K, 0 * K], 1e-12)


def test_a_target_marks_entries():
    with pytest.raises(ValueError, match="whole rows"):
        target_reproduction_number(K, [True, False])
    with pytest.raises(TypeError, match="booleans"):
        target_reproduction_number(K, K)

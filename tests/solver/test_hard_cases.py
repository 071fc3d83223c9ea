"""The default method on drift, tiny rates, periodic and reducible patterns, and wild scales."""

import math

import jax
import mpmath
import numpy as np
import pytest
from hard_cases import BANDS, FULL, SMALL, padded
from reference import M, assert_solved, exact, holds, lapack_root, row_errors

import jaxmaxeig as jme
from jaxmaxeig import Status, models


def solve_small(a, n=8):
    a, mask = padded(a, n)
    return jme.max_eig(a, mask=mask)


SLOW = "dense drift", "dense drift, transposed", "banded drift", "localised"


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow if x in SLOW else []) for x in BANDS | FULL]
)
@pytest.mark.optimised
@pytest.mark.medium
def test_large(name):
    build, root, steps = (BANDS | FULL)[name]
    matrix = build()
    result = jme.max_eig(matrix)
    assert_solved(result, root)
    assert result.steps <= steps
    if matrix.shape[0] <= 4000:
        dense = matrix if isinstance(matrix, np.ndarray) else matrix.to_dense()
        assert row_errors(dense, root, result.log_vector).max() < 1e-8


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.floor
def test_small(name):
    a, root = np.asarray(SMALL[name][0]), SMALL[name][1]
    result = solve_small(a)
    assert_solved(result, root, scale=abs(root) or 1e-12)
    v = np.asarray(result.vector[: len(a)])
    assert v.min() >= 0 and abs(v @ v - 1) < 1e-14
    assert abs(a @ v - root * v).max() <= 1e-13 * abs(a).max()


def test_of_several_vectors_it_takes_the_limit_from_ones():
    np.testing.assert_allclose(solve_small(SMALL["double root"][0]).vector, 8**-0.5, rtol=1e-13)
    np.testing.assert_allclose(solve_small(np.diag([2, 1, 2])).vector[:3] ** 2, [0.5, 0, 0.5])


def test_a_long_tail_is_accurate_to_its_end():
    a = np.eye(42, k=1) + np.eye(42, k=-1)
    a[:12, :12] = 1 - np.eye(12)
    result = solve_small(a, 42)
    assert 0 < result.vector.min() < 1e-30
    assert row_errors(a, lapack_root(a), result.log_vector).max() < 1e-12


def test_a_root_that_is_small_by_cancellation():
    a = np.array([[-0.3, 0.1, 0.2], [0.7, -1.3, 0.6], [0.1, 0.1, -0.2]])
    result = solve_small(a)
    assert result.ok and result.upper - result.lower < 1e-13
    with mpmath.workprec(4000):
        assert holds(exact(a), float(result.lower), float(result.upper))


@pytest.mark.parametrize(
    "a",
    [
        [[0.1, 0, 3], [0.5, 0.2, -1e-4], [0, 0.4, 0.7]],
        [[0.5, 0.2999, 0.2], [0.1, 0.8001, 0.1], [0.3, 0.3, 0.4]],
    ],
)
def test_nearly_tidy_matrices_are_solved_as_given(a):
    np.testing.assert_allclose(solve_small(a).check().value, lapack_root(a), rtol=1e-13)


@pytest.mark.parametrize(
    ("a", "status"),
    [
        ([[0, -1], [-1, 0]], Status.NO_PERRON),
        ([[0, -1], [1, 0]], Status.NO_PERRON),
        ([[1, np.inf], [1, 1]], Status.NOT_FINITE),
        ([[1, -np.inf], [1, 1]], Status.NOT_FINITE),
        (np.full((3, 3), 1e308), Status.OVERFLOW),
        (np.zeros((0, 0)), Status.EMPTY_MASK),
    ],
)
def test_what_has_no_answer_says_why(a, status):
    with pytest.warns(jme.SolveWarning, match=status.name):
        result = solve_small(a)
    assert result.status == status and np.isnan(result.value)


@pytest.mark.medium
def test_a_rate_below_the_float_range():
    with pytest.warns(jme.SolveWarning, match="UNDERFLOW"):
        result = jme.decay_rate(models.birth_death(1e10, 1, np.eye(40)[0]))
    assert np.isnan(result.value) and result.lower == 0 < result.upper < 1e-300


@pytest.mark.medium
def test_float32_stays_float32():
    batch = np.stack([M, 1e30 * M, 1e-30 * M, np.tril(M)]).astype(np.float32)
    result = jax.device_get(jme.max_eig(batch, left=True))
    assert result.value.dtype == result.vector.dtype == result.left_vector.dtype == np.float32
    true = np.array([lapack_root(a.astype(float)) for a in batch])
    np.testing.assert_allclose(result.value, true, rtol=1e-5)
    assert (result.lower <= true).all() and (true <= result.upper).all()


@pytest.mark.parametrize("births", [0.31, 0.3, 0.1 + 0.2])
def test_births_that_cancel_the_rates_into_masked_states(births):
    Q = jme.Generator([[0, 0.1, 0.2], [0, 0, 0], [0, 0, 0]], [-births, 0, 0])
    result = jme.max_eig(Q, mask=[True, False, False])
    assert_solved(result, math.fsum([births, -0.1, -0.2]), rtol=1e-15)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1e301), (np.float32, 1e30)])
def test_an_inverse_that_underflows(dtype, unit):
    rates, killing = np.array([[0, 1e5], [1e2, 0]], dtype), np.array([1, 1e4], dtype)
    result = jax.jit(jme.decay_rate)(jme.Generator(rates * dtype(unit), killing * dtype(unit)))
    trace, determinant = 110101, 100001 * 10100 - 1e7
    true = unit * (trace - (trace**2 - 4 * determinant) ** 0.5) / 2
    assert result.ok and result.lower <= result.upper
    np.testing.assert_allclose(result.value, true, rtol=200 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_law_whose_inverse_underflows():
    rates = np.diag([1e-10, 1e-10, 1e-10], 1) + np.diag([1.0, 1, 1], -1)
    law = np.array([1, 1e-10, 1e-20, 1e-30]) / (1 + 1e-10)
    found = jme.quasi_stationary(jme.Generator(1e300 * np.array([rates, rates[::-1, ::-1]])))
    np.testing.assert_allclose(found, [law, law[::-1]], rtol=1e-13)

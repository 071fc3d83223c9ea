"""On the way in, no entry loses more than one rounding: not by a sum, and not by underflow."""

from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse
from reference import assert_solved

import jaxmaxeig as jme


def by_scipy(values, rows, columns, n):
    return jme.max_eig(sp.coo_array((values, (rows, columns)), (n, n)))


def by_sparse(values, rows, columns, n):
    return jme.max_eig(jme.Sparse(values, rows, columns, n))


def under_jit(values, rows, columns, n):
    return jax.jit(jme.max_eig)(jme.Sparse(values, rows, columns, n))


def by_a_batch(values, rows, columns, n):
    batch = sparse.BCOO((values[None], np.stack([rows, columns], 1)[None]), shape=(1, n, n))
    return jax.tree.map(lambda x: x[0], jme.max_eig(batch))


def cycle(n, copies):
    """The first edge is there so many times."""
    rows = np.append(np.zeros(copies, int), np.arange(1, n))
    return rows, (rows + 1) % n, n


WAYS = [by_scipy, by_sparse, by_a_batch, pytest.param(under_jit, marks=pytest.mark.slow)]
SIZES = [2, pytest.param(300, marks=pytest.mark.slow)]


@pytest.mark.parametrize("terms", [[0.1] * 1000, [1e16, 100, -1e16, 0.5]], ids=["many", "cancel"])
@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("solve", WAYS)
def test_the_bracket_holds_for_the_exact_sum(solve, n, terms):
    rows, columns, _ = cycle(n, 1)
    result = solve(np.repeat(terms, n), np.tile(rows, len(terms)), np.tile(columns, len(terms)), n)
    true = sum(map(Fraction, terms))
    assert Fraction(float(result.lower)) <= true <= Fraction(float(result.upper))
    assert_solved(result, float(true), rtol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 3, 1000])
@pytest.mark.parametrize("n", [5, 300])
@pytest.mark.parametrize("solve", WAYS)
def test_a_cycle_with_one_subnormal_weight(solve, n, copies):
    result = solve(np.append([1e-310] * copies, np.ones(n - 1)), *cycle(n, copies))
    assert result.ok
    np.testing.assert_allclose(result.value, (copies * 1e-310) ** (1 / n), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["row", "column", "core's row", "core's column"])
def test_a_border_keeps_a_subnormal_weight(place):
    """States 0 and 1 form a cycle, whose other weight is 1."""
    faint, one, none = np.array([0, 1e-310, 0]), np.array([0, 1.0, 0]), np.zeros(3)
    down, up, row, column = {
        "row": (none, none, faint, one),
        "column": (none, none, one, faint),
        "core's row": (none, faint, none, one),
        "core's column": (faint, none, one, none),
    }[place]
    result = jme.max_eig(jme.Bordered(jme.Tridiagonal(down[1:], none, up[1:]), row, column))
    assert result.ok
    np.testing.assert_allclose(result.value, 1e-310**0.5, rtol=1e-11)


@pytest.mark.parametrize("held", [np.array, jme.Hessenberg, sp.csr_array])
@pytest.mark.medium
def test_an_entry_that_float32_would_lose_is_refused(held):
    with jax.enable_x64(False), pytest.warns(jme.SolveWarning) as caught:
        result = jme.max_eig(held(np.array([[0, 1e30], [1e-50, 0]])))
    assert result.status == jme.Status.NOT_FINITE and "range of float32" in str(caught[0].message)


def test_such_an_entry_costs_no_other_member_its_answer():
    batch = np.array([[[0, 4], [x, 0]] for x in (1e-50, 1)])
    with jax.enable_x64(False), pytest.warns(jme.SolveWarning, match="NOT_FINITE|range"):
        values = jme.max_eig(batch).value
    np.testing.assert_allclose(values, [np.nan, 2], rtol=1e-6)

"""The paper's tables, digit for digit."""

from decimal import Decimal

import numpy as np
import pytest
from printed import PRINTED

import jaxmaxeig as jme
from jaxmaxeig import _tables


def assert_printed(iterates, printed):
    for z, text in zip(np.asarray(iterates), printed.split(), strict=False):
        assert abs(z - float(text)) <= 0.5001 * 10.0 ** Decimal(text).as_tuple().exponent, text


def assert_table(rows, printed):
    for result, row in zip(rows.values(), printed, strict=True):
        assert result.ok
        assert_printed(result.history.estimate[1:], row)
        assert_printed([result.value], row.split()[-1])
        assert np.isnan(result.history.estimate[int(result.steps) + 1 :]).all()


@pytest.mark.parametrize("table", [1, 2, 3, 4, 5, 8, 10])
def test_table(table):
    assert_table(_tables.TABLES[table][1](), PRINTED[table])


def test_table_6():
    assert_table(_tables.TABLES[6][1](), PRINTED[6])


@pytest.mark.medium
def test_table_7_from_one_padded_batch():
    sizes, rates = (8, 16, 50, 100, 500), np.zeros((5, 500, 500))
    for k, n in enumerate(sizes):
        rates[k, :n, :n] = jme.models.branching(n, 1.75).rates.array
    q = jme.Generator(jme.Hessenberg(rates), 0.875 * np.eye(500)[0])
    mask = np.arange(500) < np.array(sizes)[:, None]
    result = jme.decay_rate(q, mask=mask, method=jme.Rayleigh(xi=0.69), history=True)
    assert result.ok.all()
    for iterates, printed in zip(result.history.estimate, PRINTED[7], strict=False):
        assert_printed(iterates[1:], printed)


@pytest.mark.slow
def test_table_7_whole():
    assert_table(_tables.TABLES[7][1](), PRINTED[7])


def test_table_9():
    (result,) = _tables.TABLES[9][1]().values()
    y1, y2, y3 = np.asarray(result.history.estimate[1:4])
    assert_printed([y1.real, y1.imag, y2.real, y2.imag], "3.03949 -0.0451599 3.00471 -0.0015769")
    # The example's entries are rounded to four decimals, so its 3 is too.
    assert abs(y3 - 3) < 1e-4
    assert abs(result.value - (2.99996765 - 0.0000294j)) < 1e-7


@pytest.mark.slow
def test_general_initials_match_chens_r_package():
    a = np.zeros((3, 4, 4))
    a[0, :3, :3] = [[1, 2, 3], [1, 2, 1], [3, 2, 1]]
    a[1] = np.arange(1, 17).reshape(4, 4)
    a[2] = [[1, 2, 0, 0], [3, 14, 11, 0], [9, 10, 11, 1], [5, 6, 7, 8]]
    mask = a.any(-1)
    with pytest.warns(jme.SolveWarning, match="NOT_MAXIMAL"):
        plain = jme.max_eig(a, mask=mask, method=jme.GeneralInitials(), history=True)
    assert_printed(plain.history.estimate[0], "5.11616 5.23883 5.23607")
    assert_printed(plain.history.estimate[1], "34.4924 36.1469 36.2095 36.2094")
    assert_printed([plain.history.estimate[2, plain.steps[2]]], "7.7225")
    assert plain.status.tolist() == [0, 0, jme.Status.NOT_MAXIMAL]
    assert np.isnan(plain.value[2])

    weighted = jme.max_eig(a, mask=mask, method=jme.GeneralInitials(True), history=True)
    assert_printed(weighted.history.estimate[0], "5.90218 5.23550 5.23607")
    assert_printed(weighted.history.estimate[1], "57.6110 35.4882 36.2081 36.2094")
    assert_printed(weighted.history.estimate[2], "30.6865 23.6432 24.0257 24.0293")


@pytest.mark.medium
def test_algorithm_17b_matches_chens_r_package():
    k = np.arange(1.0, 10_001)
    q = jme.models.birth_death(k[:-1] ** 2, k[:-1] ** 2, np.where(k == 10_000, k**2, 0))
    mask = k <= np.array([[8], [10_000]])
    result = jme.decay_rate(q, mask=mask, method=jme.TridiagonalInitials(), history=True)
    assert_printed(result.history.estimate[0], "0.485985 0.524150 0.525267")
    assert_printed(result.history.estimate[1], "0.275762 0.300821 0.302545")
    assert_printed(result.value, "0.525268 0.302561")

"""Each form's factorisation against mpmath, on systems whose condition number is 1e30."""

import numpy as np
import pytest
from systems import FORMS, assert_solves, uniform

import jaxmaxeig as jme

BANDS = ["tridiagonal", "banded", "lower band", "single birth", "bordered"]


def by_gth(rates, slack, b):
    """The same by the textbook elimination in long doubles, where mpmath would be too slow."""
    a, slack, x, y = (np.array(part, np.longdouble) for part in (rates, slack, b, b[:, 0]))
    for k in range(len(a)):
        a[k, k], later = slack[k] + a[k, k + 1 :].sum(), k + 1 + np.flatnonzero(a[k + 1 :, k])
        a[later, k] /= a[k, k]
        a[later, k + 1 :] += np.outer(a[later, k], a[k, k + 1 :])
        slack[later] += a[later, k] * slack[k]
        x[later] += np.outer(a[later, k], x[k])
        y[k] = (y[k] + y[:k] @ a[:k, k]) / a[k, k]
    for k in reversed(range(len(a))):
        x[k] = (x[k] + a[k, k + 1 :] @ x[k + 1 :]) / a[k, k]
        y[k] += y[k + 1 :] @ a[k + 1 :, k]
    return x.astype(float), y.astype(float), float(np.log(a.diagonal()).sum())


@pytest.mark.parametrize("wide", [False, True], ids=["floats", "wide"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.floor
@pytest.mark.medium
def test_one_factorisation_solves_with_the_matrix_and_its_transpose(form, wide):
    assert_solves(FORMS[form], wide)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jme.Generator(uniform(389, 389)),
        lambda: jme.Hessenberg(np.triu(uniform(1031, 1031), 1) / 1e3 + np.eye(1031, k=-1)),
    ],
    ids=["dense", "hessenberg"],
)
def test_so_does_an_elimination_in_parts(build):
    assert_solves(build(), reference=by_gth)


@pytest.mark.usefixtures("as_an_accelerator")
@pytest.mark.parametrize("form", BANDS)
def test_so_does_cyclic_reduction(form):
    assert_solves(FORMS[form])

"""Each form's factorisation against mpmath, on systems whose condition number is 1e30."""

import numpy as np
import pytest
from systems import FORMS, assert_solves, by_gth, uniform

import jaxmaxeig as jme

BANDS = ["tridiagonal", "banded", "lower band", "single birth", "bordered"]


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

"""R0, against closed forms and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from contract import FORMS, N, forms
from graphs import shuffled
from numpy.testing import assert_allclose
from reference import assert_solved, eigentriple, exact, holds, member, tri, two_derivatives

import jaxmaxeig as jme
from jaxmaxeig import Generator, Status, models, reproduction_number

SEIR = np.array([[0.21, 0], [-0.2, 0.11]])


def seir(b):
    return reproduction_number(b * np.array([[0, 1.0], [0, 0]]), SEIR)


def assert_holds(result, F, V):
    """R0 lies below z just if the root of F / z - V lies below 0."""
    with mpmath.workprec(3000):
        F, V = mpmath.matrix(exact(F)), mpmath.matrix(exact(V))
        assert holds((F / float(result.upper) - V).tolist(), -np.inf, 0)
        assert result.lower <= 0 or holds((F / float(result.lower) - V).tolist(), 0, np.inf)


def patches(n, move, seed=0):
    rng = np.random.default_rng(seed)
    out = move * (2 - (np.arange(n) % (n - 1) == 0))
    V = sp.diags_array(
        [[-move] * (n - 1), rng.uniform(1, 2, n) + out, [-move] * (n - 1)], offsets=[-1, 0, 1]
    )
    return sp.diags_array(rng.uniform(1, 3, n)).tocsr(), V.tocsr()


def symmetric_r0(F, V):
    from scipy.linalg import eigh

    return eigh(F.toarray(), V.toarray(), eigvals_only=True)[-1]


@pytest.mark.floor
def test_seir():
    result = seir(0.5)
    assert_solved(result, 0.2 * 0.5 / (0.21 * 0.11), rtol=1e-14)
    assert result.vector.tolist() == [1, 0]


def test_no_infection_or_no_cycle_gives_zero():
    for F in np.zeros((2, 2)), np.array([[0, 0], [1.0, 0]]):
        result = reproduction_number(F, SEIR)
        assert result.ok and result.value == 0
        assert (result.vector >= 0).all() and np.linalg.norm(result.vector) == pytest.approx(1)
        assert not (F @ np.linalg.solve(SEIR, result.vector)).any()


@pytest.mark.medium
def test_each_fault_costs_only_its_member():
    eye, singular = np.eye(2), [[1, -1], [-1, 1]]
    cases = {
        Status.OK: (eye, 2 * eye),
        Status.NOT_FINITE: (eye, [[1, np.nan], [0, 1]]),
        Status.NEGATIVE_RATE: (-eye, eye),
        Status.NOT_M_MATRIX: (eye, [[1, -2], [-2, 1]]),
        Status.ILL_CONDITIONED: (eye, singular + 1e-14 * eye),
        Status.INFINITE: (eye, singular),
    }
    pairs = *cases.values(), (eye, [[1, 0.1], [0, 1]]), (eye, -eye)
    with pytest.warns(jme.SolveWarning):
        result = reproduction_number(*np.swapaxes(pairs, 0, 1))
    assert result.status.tolist() == [*cases, *[Status.NOT_M_MATRIX] * 2]
    assert_solved(member(result, 0), 0.5)
    with pytest.raises(ValueError, match="F has 2 states, but V has 3"):
        reproduction_number(eye, np.eye(3))


@pytest.mark.parametrize("form", forms("dense"))
def test_random_models_against_mpmath(form):
    (build, pattern), rng = FORMS[form], np.random.default_rng(0)
    for spread in [0.5, 3, 30] * 15:
        F, moves = 10 ** rng.uniform(-1, 1, (2, N, N)) * pattern * (rng.random((2, N, N)) < 0.5)
        V = np.diag(moves.sum(0) + 10 ** rng.uniform(-2, 0, N)) - moves
        units, scale = 10 ** rng.uniform(-spread, spread, (2, N))
        F, V = (x * units * scale[:, None] for x in (F, V))
        result = reproduction_number(build(F), build(V))
        assert result.ok and result.upper - result.lower <= 1e-9 * result.value + 1e-300
        assert_holds(result, F, V)


@pytest.mark.parametrize("move", [1e-6, 10.0])
@pytest.mark.slow
def test_many_patches(move):
    """With slow movement the vector falls by thousands of orders of magnitude."""
    F, V = patches(600, move)
    result = reproduction_number(F, V)
    assert_solved(result, symmetric_r0(F, V), rtol=1e-13)
    assert np.isfinite(result.log_vector).all()
    assert result.steps < 16
    assert reproduction_number(F.toarray(), V.toarray()).value == result.value


@pytest.mark.slow
@pytest.mark.parametrize("move", [1e-6, 1.0])
def test_patches_on_a_grid_with_infection_along_another_pattern(move):
    _, line = patches(25, move)
    F, V = sp.kron(sp.eye_array(25), abs(patches(25, 0.2, 1)[1])), sp.kronsum(line, line)
    (F,), (V,) = shuffled(F + sp.eye_array(625, k=50) + sp.eye_array(625, k=-50)), shuffled(V)
    assert_solved(reproduction_number(F, V), symmetric_r0(F, V), rtol=1e-12)


def test_a_generator_keeps_the_digits_of_slow_recovery():
    Q = models.birth_death(1e9, 3e9, np.full(5, 1e-9))
    assert_solved(reproduction_number(7e-9 * np.eye(5), Q), 7, rtol=1e-14)


@pytest.mark.slow
def test_a_river_under_jit_and_grad():
    """Under drift, the two vectors underflow at opposite ends."""
    n = 2000

    def r0(down):
        V = jme.Tridiagonal(-down, np.full(n, 10.0), -1.0)
        return reproduction_number(jme.Banded(np.ones((1, n)), 0, 0), V).value

    cosine = np.cos(np.pi / (n + 1))
    true = 1 / (10 - 6 * cosine)
    assert_allclose(jax.jit(jax.value_and_grad(r0))(9.0), [true, true**2 * cosine / 3], rtol=1e-11)
    assert_solved(reproduction_number(tri(n, 0, 1, 0), tri(n, -9, 10, -1)), true)


@pytest.mark.slow
def test_vectors_and_two_derivatives_against_mpmath():
    rng = np.random.default_rng(1)
    F, moves, dF, dV = rng.random((4, 4, 4))
    V = np.diag(moves.sum(0) + 0.1) - moves

    def ours(t):
        result = reproduction_number(F + t * dF, V + t * dV, left=True)
        return jnp.hstack([result.value, result.vector, result.log_vector, result.left_vector])

    def true(t):
        f, df, v, dv = (mpmath.matrix(exact(x)) for x in (F, dF, V, dV))
        root, right, left = eigentriple(((f + t * df) * (v + t * dv) ** -1).tolist(), 1000)
        return np.array([root, *right, *map(mpmath.log, right), *left])

    assert_allclose(*two_derivatives(ours, true, 2.0**-50), rtol=1e-10)


@pytest.mark.medium
def test_a_sweep_of_gradients_survives_a_failed_member():
    def masked(scale, b):
        result = seir(scale * b)
        return jnp.where(result.ok, result.value, 0)

    slopes = jme.sweep(lambda b: jax.grad(masked)(1.0, b), np.array([0.5, -1.0, 2.0]))
    assert_allclose(slopes, np.array([0.5, 0, 2]) * 0.2 / (0.21 * 0.11), rtol=1e-13)


def test_labels_align_the_two_matrices():
    F = pd.DataFrame([[0, 0.5], [0, 0]], list("EI"), list("EI"))
    V = pd.DataFrame(SEIR, list("EI"), list("EI")).loc[list("IE"), list("IE")]
    result = reproduction_number(F, V)
    assert_solved(result, 0.1 / (0.21 * 0.11))
    assert result.to_pandas().vector.to_dict() == {"E": 1, "I": 0}


def test_dimensions_align_the_two_matrices():
    F, V = (xr.DataArray(x, dims=["i", "j"]) for x in ([[0, 0.5], [0, 0]], SEIR))
    assert_solved(reproduction_number(F, V.T), 0.1 / (0.21 * 0.11))
    with pytest.raises(ValueError, match="dimensions of F and V"):
        reproduction_number(F, jme.Generator(abs(V.T)))


FERTILITY = np.array([[0, 3.0, 0], [0, 0, 0], [0, 0, 0]])
SURVIVAL = np.array([[0, 0, 0], [0.5, 0.4, 0], [0, 0.3, 1]])


def test_a_stage_that_never_leaves_and_never_breeds():
    V = np.eye(3) - SURVIVAL
    assert_solved(result := reproduction_number(FERTILITY, V), 2.5)
    assert result.vector.tolist() == [1, 0, 0]
    assert_solved(reproduction_number(FERTILITY.T, V.T), 2.5)
    # Two such stages, whose survival sums to 1 only but for rounding.
    V = np.eye(4) - [[0, 0, 0, 0], [0.5, 0.4, 0, 0], [0, 0.3, 0.9993, 0.1], [0, 0, 0.0007, 0.9]]
    assert_solved(reproduction_number(np.pad(FERTILITY, (0, 1)), V), 2.5)
    with pytest.warns(jme.SolveWarning, match="INFINITE"):
        endless = reproduction_number(np.eye(4, k=1) + np.eye(4, k=3), V)
    assert endless.value == endless.upper == np.inf and not endless.ok


@pytest.mark.slow
def test_the_gradient_beside_an_immortal_stage():
    V = np.eye(3) - SURVIVAL
    for F, held in (FERTILITY, V), (FERTILITY.T, V.T), (FERTILITY.T, Generator.from_matrix(-V.T)):
        slope = jax.jacfwd(lambda b, F=F, V=held: reproduction_number(b * F, V).value)(1.0)
        assert_allclose(slope, 2.5, rtol=1e-12)


def test_round_off_in_either_matrix():
    F, V = np.array([[0, 1.0], [0, 0]]), np.array([[0.3, 0], [-0.3, 0.2]])
    for dF, dV in (0, 3e-17 * F), (-1e-17 * (F == 0), 0):
        assert_solved(result := reproduction_number(F + dF, V + dV), 5)
        assert result.vector.tolist() == [1, 0]
    with pytest.warns(jme.SolveWarning, match="NEGATIVE_RATE"):
        reproduction_number([[2, -1e-20], [2.1e19, 1]], np.eye(2))


@pytest.mark.parametrize("form", forms("dense"))
def test_reducible_models_with_a_generator(form):
    build, F = FORMS[form][0], np.zeros((N, N))
    moves = np.pad([[0, 0.8, 0], [0, 0, 0], [0, 0.5, 0]], (0, N - 3))
    Q = Generator(build(moves), np.r_[0.5, np.full(N - 1, 0.2)])
    assert_solved(reproduction_number(build(F + np.diag(np.eye(N)[0] * 1.8)), Q), 1.8 / 1.3)
    result = reproduction_number(build(np.eye(N, k=-1)), Generator(build(F), 1.0))
    assert result.ok and result.value == 0


@pytest.mark.slow
def test_a_stage_that_never_leaves_does_not_shorten_a_long_life():
    """The breeder leaves with the chance 2^-27 a step, for a stage that it never leaves."""
    V = np.array([[2.0**-27, 0], [-(2.0**-27), 0]])
    result = jme.reproduction_number(np.diag([1.0, 0.0]), V)
    assert result.ok
    assert_allclose(result.value, 2.0**27, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
def test_a_group_that_nearly_ties_and_only_infects_the_others_loses_the_left_vector():
    F = [[[1, 1, 0], [1, 0, 1], [0, 0, (1 + 5**0.5) / 2 - gap]] for gap in (1e-12, 1e-6)]
    near, far = reproduction_number(np.array(F), np.eye(3), left=True).left_vector
    assert np.isnan(near).all()
    assert_allclose(far / far[1], [(1 + 5**0.5) / 2, 1, 1e6], rtol=1e-7)

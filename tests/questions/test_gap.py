"""The spectral gap, against closed forms and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import bowl, grid, permutations, queue, ring, shuffled, well
from numpy.testing import assert_allclose
from reference import assert_solved, exact, member, tri, two_derivatives
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import eigsh

import jaxmaxeig as jme
from jaxmaxeig import Generator, Status, models, spectral_gap

pytestmark = pytest.mark.medium

WELL_GAP, N = 4.3268585433707677e-14, 6


def queue_gap(n, up, down):
    return up + down - 2 * np.sqrt(up * down) * np.cos(np.pi / n)


def second_pair(a):
    """The gap, and the second eigenvector as `spectral_gap` scales it."""
    values, vectors = mpmath.eig(mpmath.matrix(a))
    first, second = sorted(range(len(values)), key=lambda k: -mpmath.re(values[k]))[:2]
    v = vectors[:, second] / max(vectors[:, second], key=abs)
    return mpmath.re(values[first] - values[second]), [mpmath.re(x) / mpmath.norm(v) for x in v]


def chain(rates, killing):
    return models.birth_death(jnp.diag(rates, 1), jnp.diag(rates, -1), killing)


@mpmath.workprec(1200)
def assert_right(result, rates, killing):
    gap, vector = second_pair(exact(rates, killing))
    assert float(result.lower) - 1e-150 <= gap <= float(result.upper) + 1e-150
    if result.ok:
        assert abs(result.value - float(gap)) <= 1e-8 * float(gap) + 1e-150
        if not np.isnan(result.vector).any():
            vector = np.array(vector, float)
            assert_allclose(result.vector * np.sign(result.vector @ vector), vector, atol=1e-7)


@pytest.mark.floor
@pytest.mark.parametrize("n", [2, 1000])
def test_a_queue(n):
    result = spectral_gap(models.birth_death(1.0, 9.0, np.zeros(n)))
    assert_solved(result, queue_gap(n, 1, 9))


@pytest.mark.medium
def test_a_queue_that_is_killed_at_both_ends():
    n = 300
    angles = np.pi * np.array([1, 2]) / (n + 1)
    result = spectral_gap(tri(n, 1, -3, 2))
    gap = np.sqrt(8) * 2 * np.sin(angles.sum() / 2) * np.sin(angles[0] / 2)
    assert result.lower <= gap <= result.upper
    assert_allclose(result.value, gap, rtol=1e-11)
    vector = -(0.5 ** (np.arange(n) / 2)) * np.sin(angles[1] * np.arange(1, n + 1))
    assert_allclose(result.vector, -vector / np.linalg.norm(vector), atol=1e-11)


@pytest.mark.parametrize("killing", [0.0, 1.0])
def test_a_double_well(killing):
    rates = grid(well(100, 30))
    assert_solved(spectral_gap(Generator(rates, killing)), WELL_GAP, rtol=1e-13)
    plain = spectral_gap(rates - sp.diags_array(rates.sum(1) + killing))
    assert_allclose(plain.value, WELL_GAP, rtol=1e-13)
    assert plain.upper - plain.lower > 1e-16


@pytest.mark.slow
def test_a_double_well_as_a_dense_generator():
    rates = grid(well(100, 30))
    result, banded = spectral_gap(Generator(rates.toarray())), spectral_gap(Generator(rates))
    assert_solved(result, WELL_GAP, rtol=1e-13)
    assert_allclose(abs(result.vector), abs(banded.vector), rtol=1e-9)


@pytest.mark.slow
def test_a_double_well_on_a_grid():
    (rates,) = shuffled(grid(well(100, 30), bowl(100, 7.5)))
    matrix = jme.as_matrix(rates)
    assert_solved(spectral_gap(Generator(matrix)), WELL_GAP, rtol=1e-12)

    def log_gap(scale):
        return jnp.log(spectral_gap(Generator(matrix.with_values(scale * matrix.values))).value)

    assert_allclose(jax.grad(log_gap)(2.0), 0.5, rtol=1e-10)


@pytest.mark.slow
def test_a_long_band_whose_law_underflows():
    n = 1000
    bands = np.array([[0.0], [1], [0], [9], [0]]) * np.ones(n)
    assert_solved(spectral_gap(Generator(jme.Banded(bands, 2, 2))), queue_gap(n, 1, 9), rtol=1e-10)


@pytest.mark.slow
def test_a_long_band_that_is_not_reversible():
    """The reference is LAPACK's, after the H-transform that minimises the band's symbol."""
    n, rates = 1000, {2: 0.5, 1: 1.0, -1: 9.0}
    h = minimize_scalar(lambda h: sum(r * h**k for k, r in rates.items()), (1, 2, 3)).x
    chain = sum(r * np.eye(n, k=k) for k, r in rates.items())
    balanced = sum(r * h**k * np.eye(n, k=k) for k, r in rates.items()) - np.diag(chain.sum(1))
    gap = -np.sort(np.linalg.eigvals(balanced).real)[-2]
    result = spectral_gap(Generator(sp.csr_array(chain)))
    assert result.ok
    assert_allclose(result.value, gap, rtol=1e-11)


@pytest.mark.slow
def test_a_slow_mode_that_turns_quickly():
    """All the modes of the queue lie nearer to the root."""
    result = spectral_gap(Generator(sp.kronsum(ring(120, 140), queue(12, 1, 2))))
    assert_solved(result, 280 * np.sin(np.pi / 120) ** 2)


@pytest.mark.slow
def test_a_dense_queue_that_is_absorbed():
    rates = queue(100, 1, 2).toarray()
    rates[0, 1] = 0
    beside = np.full(98, np.sqrt(2))
    true = eigh_tridiagonal(rates.sum(1)[1:], beside, eigvals_only=True)[0]
    result = spectral_gap(Generator(rates))
    assert result.ok
    assert_allclose(result.value, true, rtol=1e-12)
    Q = rates - np.diag(rates.sum(1))
    assert_allclose(Q @ result.vector, -true * result.vector, atol=1e-13)


@pytest.mark.slow
def test_a_graph_that_would_fill_in():
    half = permutations(60_000, 3)
    rates = half + half.T
    second, first = eigsh(rates, 2, which="LA", tol=1e-12, return_eigenvectors=False)
    result = spectral_gap(Generator(rates))
    assert_solved(result, abs(first - second), rtol=1e-10)


@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning", "ignore::jaxmaxeig.ConventionWarning")
@pytest.mark.parametrize("kind", ["tridiagonal", "reversible", "general"])
@pytest.mark.slow
def test_random_chains_against_mpmath(kind):
    rng, solved = np.random.default_rng(0), []
    for spread, killed in [(1, 0), (1, 0.5), (8, 0), (8, 0.3)] * 8:
        rates = 10 ** rng.uniform(-spread, spread, (N, N))
        killing = 10 ** rng.uniform(-spread, spread, N) * (rng.random(N) < killed)
        linked = rng.random((N, N)) < (0.9 if kind == "tridiagonal" else 0.5)
        if kind == "tridiagonal":
            rates = np.triu(np.tril(rates * linked, 1), -1)
        elif kind == "reversible":
            both = np.triu(rates * (linked | np.eye(N, k=1, dtype=bool)), 1)
            rates = (both + both.T) * 2.0 ** rng.integers(-20, 20, (N, 1))
        else:
            rates *= linked
        result = spectral_gap((chain if kind == "tridiagonal" else Generator)(rates, killing))
        assert_right(result, rates, killing)
        solved.append(result.ok)
    assert np.mean(solved) > 0.9


@pytest.mark.medium
def test_the_five_state_model_and_its_gradient():
    def log_gap(b4):
        return jnp.log(spectral_gap(models.five_state(b4)).value)

    @mpmath.workprec(300)
    def true(b4):
        a = exact(models.five_state(0.0).to_dense())
        a[4][4] -= b4
        return mpmath.log(second_pair(a)[0])

    b4 = np.array([0.0, 1.0, 1e4])
    found = jme.sweep(jax.value_and_grad(log_gap), b4)
    with mpmath.workprec(300):
        expected = [list(mpmath.diffs(true, x, 1, h=2.0**-60)) for x in b4]
    assert_allclose(np.transpose(found), np.array(expected, float), rtol=1e-9, atol=1e-16)


@pytest.mark.medium
def test_complex_multiple_reducible_and_failed_members():
    cycle, ones = np.roll(np.eye(N), 1, 1), np.ones((N, N))
    apart = np.kron(np.eye(2), ones[:3, :3] - 3 * np.eye(3))
    stages = np.eye(N, k=1) - np.diag(np.arange(1.0, N + 1))
    defective = np.eye(N, k=1) - np.diag(np.arange(N) < N - 1)
    defective[:, 0] += 1
    with pytest.warns(jme.SolveWarning, match="(?s)NOT_FINITE.*ILL_CONDITIONED"):
        result = spectral_gap(np.array([cycle, ones, stages, apart, defective, np.nan * ones]))
    assert result.status.tolist() == [0, 0, 0, 0, Status.ILL_CONDITIONED, Status.NOT_FINITE]
    for k, gap in enumerate([0.5, N, 1]):
        assert_solved(member(result, k), gap)
    assert result.value[3] == 0
    assert np.isnan(result.vector[0]).all()
    assert_allclose(ones @ result.vector[1], 0, atol=1e-14)
    assert_allclose(stages @ result.vector[2], -2 * result.vector[2], atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("form", [chain, Generator])
@pytest.mark.parametrize("killed", [0, 1])
def test_two_derivatives_across_a_weak_link(form, killed):
    rng = np.random.default_rng(2)
    rates = np.triu(np.tril(rng.uniform(1, 2, (N, N)), 1), -1) * (1 - np.eye(N))
    rates[2, 3], rates[3, 2] = 1e-14, 3e-14
    killing, direction = 1e-14 * killed * rng.random(N), rates * rng.normal(size=(N, N))

    def ours(t):
        result = spectral_gap(form(rates + t * direction, killing))
        return jnp.append(jnp.log(result.value), result.vector)

    def true(t):
        a = mpmath.matrix(exact(rates, killing)) + t * mpmath.matrix(exact(direction, 0 * killing))
        gap, vector = second_pair(a)
        return np.array([mpmath.log(gap), *vector])

    assert_allclose(*two_derivatives(ours, true, 2.0**-60), atol=1e-10)


def test_one_unkilled_class_is_no_reason_for_a_gap_of_zero():
    rates, killing = np.zeros((N, N)), np.arange(N) / 4
    assert_solved(spectral_gap(Generator(rates, killing)), 0.25)


def test_a_weak_way_into_an_absorbing_state():
    """The other states form a cycle."""
    rates = np.pad(np.roll(np.eye(N - 1), 1, 1), (0, 1))
    rates[0, -1] = 1e-30
    assert_solved(spectral_gap(Generator(rates)), 1e-30 / (N - 1))


@pytest.mark.slow
def test_a_gap_below_the_float_range_does_not_pass_for_zero():
    up, down = [1e-200, 1e-200, 2, 2, 2], [2, 2, 2, 1e-200, 1e-200]
    for form in chain, Generator:
        with pytest.warns(jme.SolveWarning, match="UNDERFLOW|ILL_CONDITIONED"):
            assert not spectral_gap(form(np.diag(up, 1) + np.diag(down, -1), np.zeros(N))).ok


def test_a_graph_keeps_its_labels():
    result = spectral_gap(nx.path_graph(["b", "a", "c"]))
    assert_solved(result, np.sqrt(2))
    assert_allclose(abs(result.to_pandas().vector[["a", "b"]]), [0, 0.5**0.5], atol=1e-14)
    with pytest.raises(ValueError, match="one state"):
        spectral_gap([[1.0]])


@pytest.mark.slow
@pytest.mark.parametrize("dense", [False, True])
def test_the_gradient_at_a_zero_rate(dense):
    """The two greatest eigenvalues are -1 + a and -2 - a, to first order."""

    def gap(a):
        rates = jme.Tridiagonal(a * jnp.ones(2), jnp.zeros(3), jnp.ones(2))
        Q = jme.Generator(rates.to_dense() if dense else rates, np.array([0, 1.0, 3]))
        return jme.spectral_gap(Q).value

    slopes = jax.vmap(jax.grad(gap))(np.array([0, 1e-200, 1e-40, 1e-20, 1e-14]))
    np.testing.assert_allclose(slopes, 2, rtol=1e-10)

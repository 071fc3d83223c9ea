"""Input as other programs leave it: round-off below zero, births, and wild diagonals."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from contract import FORMS, N, forms
from graphs import bowl, grid, well
from hard_cases import SMALL, padded
from reference import assert_solved, eigentriple, exact, holds, lapack_root, member, mpmath_root

import jaxmaxeig as jme

pytestmark = pytest.mark.medium

FROM_A_SOLVE = np.array([[0, 0.72, 0.5], [0, 0, 0], [-1.1e-16, 0.33, 1]])
LESLIE = SMALL["periodic"][0] - 1e-17 * np.eye(4, k=1) * (np.arange(4) == 1)
MATTERS = np.array([[2, -1e-20], [2.1e19, 1]])
CHAIN = np.array([[0, 1, 0, 0], [2, 0, 3, 0], [0, 1, 0, 1], [0, 0, 1, 0.0]])


def next_generation(seed):
    """F V^-1 of a model with several stages, and the same without round-off."""
    rng = np.random.default_rng(seed)
    moves = rng.random((N, N)) * np.tril(rng.random((N, N)) < 0.4, -1)
    order = np.ix_(*[rng.permutation(N)] * 2)
    v = (np.diag(rng.uniform(0.05, 0.5, N)) - moves)[order]
    f = rng.random((N, N)) * (rng.random((N, N)) < 0.3) + np.diag(np.arange(N) == 0)
    with mpmath.workprec(400):
        product = mpmath.matrix(f.tolist()) * mpmath.matrix(v.tolist()) ** -1
        clean = np.array(product.apply(lambda x: mpmath.chop(x, 1e-100)).tolist(), float)
    return f @ np.linalg.inv(v), clean


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.medium
def test_round_off_below_zero(transform):
    noisy, clean = zip(*map(next_generation, range(40)), strict=True)
    assert sum(a.min() < 0 for a in noisy) >= 5
    cases = [padded(a, N) for a in (MATTERS, FROM_A_SOLVE, LESLIE, *noisy)]
    solve = transform(jax.vmap(lambda a, mask: jme.max_eig(a, mask=mask)))
    results = solve(*map(np.stack, zip(*cases, strict=True)))
    # Dropping the entry would give 2.
    assert not results.ok[0] or abs(results.value[0] - 1.7) < 1e-11
    for k, root in enumerate([1, 2**0.25, *map(mpmath_root, clean)], 1):
        assert results.ok[k] and abs(results.value[k] - root) <= 1e-11 * root


@pytest.mark.parametrize("form", forms("tridiagonal")[1:])
def test_round_off_in_every_form(form):
    build, pattern = FORMS[form]
    a = np.where(np.eye(N, k=-1) + np.diag(np.arange(N)) > 0, 1.0 + np.arange(N), -1e-17) * pattern
    assert_solved(jme.max_eig(build(a), left=True), mpmath_root(a))


@pytest.mark.optimised
@pytest.mark.parametrize("form", ["operator", pytest.param("sparse", marks=pytest.mark.slow)])
def test_round_off_in_large_input(form):
    rates = grid(np.zeros(20), np.zeros(20))
    a = rates - 1e-17 * sp.random_array((400, 400), density=2e-4, rng=0)
    sparse = jme.Sparse(a.data, *a.tocoo().coords, 400)
    matrix = sparse if form == "sparse" else jme.Operator(lambda v, a: a @ v, 400, a.toarray())
    assert_solved(jme.max_eig(matrix), 4 * np.cos(np.pi / 21), rtol=1e-10)


@pytest.mark.slow
def test_round_off_by_the_papers_methods_and_under_grad():
    transition = scipy.linalg.expm(0.01 * (CHAIN - np.diag(CHAIN.sum(1))))
    for a in LESLIE, np.where(transition < 1e-6, -1e-17, transition):
        assert_solved(jme.max_eig(a, method=jme.ShiftedInverse()), mpmath_root(a))
    values, left, right = scipy.linalg.eig(FROM_A_SOLVE, left=True)
    u, v = (x[:, values.real.argmax()].real for x in (left, right))
    np.testing.assert_allclose(jme.sensitivity(FROM_A_SOLVE), np.outer(u, v) / (u @ v), atol=1e-14)


def test_a_stray_negative_rate_beside_a_tiny_killing():
    rates, killing = CHAIN.copy(), np.array([0, 0, 0, 1e-20])
    rates[0, 2] = -1e-17
    assert_solved(jme.max_eig(jme.Generator(rates, killing)), mpmath_root(rates, killing))


def mixed_killing(seed, n=4):
    rng = np.random.default_rng(seed)
    rates, killing = 10 ** rng.uniform(-10, 10, (n, n)), 10 ** rng.uniform(-10, 10, n)
    return rates * (1 - np.eye(n)), killing * rng.choice([-1, 1], n)


def check_mixed_killing(result, rates, killing):
    assert result.ok
    with mpmath.workprec(4000):
        assert holds(exact(rates, killing), float(result.lower), float(result.upper))
    with mpmath.workprec(700):
        root, v, u = eigentriple(exact(rates, killing), float(result.upper))
    v, u = (np.array(x.tolist(), float)[:, 0] for x in (v, u))
    scale = abs(float(root)) + (u * v) @ abs(killing) / (u @ v)
    assert abs(result.value - float(root)) <= 1e-11 * scale
    assert result.upper - result.lower <= 1e-8 * scale
    np.testing.assert_allclose([result.vector, result.left_vector], [v, u], rtol=1e-8)


@pytest.mark.medium
def test_killing_of_either_sign():
    rates, killing = map(np.stack, zip(*map(mixed_killing, range(200)), strict=True))
    results = jme.max_eig(jme.Generator(rates, killing), left=True)
    for k in range(len(rates)):
        check_mixed_killing(member(results, k), rates[k], killing[k])


def test_a_huge_negative_diagonal_entry_costs_no_digits():
    a = np.random.default_rng(0).random((6, 6))
    for entry in -1e12, -1e30, -1e300:
        a[2, 2] = entry
        rest = np.delete(np.delete(a, 2, 0), 2, 1)
        assert_solved(jme.max_eig(a), mpmath_root(a) if entry > -1e100 else lapack_root(rest))


@pytest.mark.medium
def test_a_class_that_ties_by_cancellation():
    a = scipy.linalg.block_diag([[-2, 7e41], [0, 0]], [[-1, 2], [1, -2]], 0) * 1e100
    result = jme.max_eig(jme.as_matrix(sp.csr_array(a)))
    assert_solved(result, 0, scale=1e100)


def test_every_entry_of_a_metastable_law():
    potentials = well(24, 40), bowl(24, 40)
    law = jme.quasi_stationary(jme.Generator(grid(*potentials).toarray()))
    true = np.exp(-np.add.outer(*potentials)).ravel()
    np.testing.assert_allclose(law, true / true.sum(), rtol=1e-11)

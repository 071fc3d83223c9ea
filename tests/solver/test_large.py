"""What only large input meets: Arnoldi on one factorisation, and elimination in parts.

The root of a Kronecker sum is the sum of its terms' roots, which mpmath can find.
"""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from contract import EXAMPLES, KINDS, check, matrix_of, random_case
from reference import assert_solved, compilations, eigentriple, exact, member

import jaxmaxeig as jme

pytestmark = pytest.mark.medium


def clusters(n, link, seed=0):
    """Three weakly joined groups, with nearly the same killing, and speeds from 1 to 1000."""
    group, rng = 3 * np.arange(n) // n, np.random.default_rng(seed)
    rates = rng.uniform(0.1, 1, (n, n)) * np.where(group == group[:, None], 1, link)
    return rates * np.geomspace(1, 1e3, n)[:, None], link * (1 + 0.1 * group)


def queue(n, down):
    """It is killed at the top, against a drift."""
    return np.eye(n, k=1) + down * np.eye(n, k=-1), 1.0 * (np.arange(n) == n - 1)


def kronecker_sum(*terms):
    """The sparse rates, the killing, and the decay rate with its right and left vectors."""
    with mpmath.workprec(400):
        roots, *sides = zip(*(eigentriple(exact(*term), 0) for term in terms), strict=True)
    v, u = (functools.reduce(np.kron, [np.array(list(x), float) for x in side]) for side in sides)
    rates = [sp.csr_array(rates - np.diag(np.diag(rates))) for rates, _ in reversed(terms)]
    killing = functools.reduce(np.add.outer, [killing for _, killing in terms]).ravel()
    return functools.reduce(sp.kronsum, rates), killing, -float(sum(roots)), v, u


def assert_triple(result, rate, v, u):
    assert_solved(result, rate)
    np.testing.assert_allclose(result.vector, v, rtol=1e-9)
    np.testing.assert_allclose(result.left_vector, u, rtol=1e-9)


@pytest.mark.floor
def test_one_factorisation_serves_a_band_with_a_small_gap():
    rates, killing, *true = kronecker_sum(queue(24, 3.0), clusters(12, 1e-12))
    result = jme.decay_rate(q := jme.Generator(rates, killing), left=True)
    assert isinstance(q.rates, jme.Banded) and result.steps == 1
    assert_triple(result, *true)


@pytest.mark.parametrize("link", [1e-3, 1e-12, 1e-40])
def test_a_dense_generator_with_slow_modes(link):
    terms = clusters(9, link), clusters(6, link, 1), queue(10, link**-0.125)
    rates, killing, *true = kronecker_sum(*terms)
    assert_triple(jme.decay_rate(jme.Generator(rates.toarray(), killing), left=True), *true)


@pytest.mark.slow
def test_a_multiple_root_keeps_the_limit_from_ones():
    rates, killing, rate, v, _ = kronecker_sum(clusters(9, 1e-8), queue(10, 2.0))
    result = jme.decay_rate(jme.Generator(np.kron(np.eye(6), rates.toarray()), np.tile(killing, 6)))
    assert_solved(result, rate)
    np.testing.assert_allclose(result.vector, np.tile(v, 6) / 6**0.5, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("form", ["dense", "band"])
def test_members_with_masks_do_not_depend_on_each_other(form):
    # Cutting the queue short kills at its new top, at the same rate.
    lengths, links = [30, 7, 30, 19], [1e-2, 1e-9, 1e-14, 1e-5]
    whole = [kronecker_sum(queue(30, 2.0), clusters(9, link)) for link in links]
    matrices = [jme.Generator(r.toarray() if form == "dense" else r, k) for r, k, *_ in whole]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *matrices)
    masks = np.arange(270) < 9 * np.array(lengths)[:, None]
    results = jax.jit(jax.vmap(lambda q, mask: jme.decay_rate(q, mask=mask)))(batch, masks)
    for k, (length, link) in enumerate(zip(lengths, links, strict=True)):
        _, _, rate, v, _ = kronecker_sum(queue(length, 2.0), clusters(9, link))
        assert_solved(member(results, k), rate)
        np.testing.assert_allclose(results.vector[k], np.pad(v, (0, 270 - len(v))), rtol=1e-9)


@pytest.mark.slow
def test_the_slopes_by_the_killing_are_the_products_of_the_two_vectors():
    rates, killing, _, v, u = kronecker_sum(clusters(9, 1e-9), clusters(6, 1e-9, 1), queue(10, 9.0))
    slopes = jax.grad(lambda k: jme.decay_rate(jme.Generator(rates.toarray(), k)).value)(killing)
    np.testing.assert_allclose(slopes, u * v / (u @ v), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_plain_array_with_a_negative_diagonal(dtype):
    # The diagonal is chosen, with no rounding, to give this vector and the root 1.
    n = 530
    v = 1.0 + np.arange(n) % 2
    rates = np.random.default_rng(0).integers(2, size=(n, n)) * 2.0 * (1 - np.eye(n))
    result = jme.max_eig((rates + np.diag(1 - rates @ v / v)).astype(dtype))
    assert result.ok and result.lower <= 1 <= result.upper
    assert abs(result.value - 1) < 16 * n * np.finfo(dtype).eps
    np.testing.assert_allclose(result.vector, v / np.linalg.norm(v), rtol=1e3 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "width"), [(66, 66), (260, 2)], ids=["dense", "band"])
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning", "ignore::jaxmaxeig.ConventionWarning")
def test_random_values_against_mpmath(n, width, kind):
    def banded(a):
        bands = [np.pad(np.diag(a, k), (max(k, 0), max(-k, 0))) for k in range(2, -3, -1)]
        return jme.Banded(np.array(bands), 2, 2)

    pattern = abs(np.arange(n) - np.arange(n)[:, None]) <= width
    for seed in range(EXAMPLES // 15):
        a, killing, mask = random_case(seed, pattern, kind)
        matrix = matrix_of(np.asarray if width == n else banded, a, killing)
        check(jax.device_get(jme.max_eig(matrix, mask=mask, left=True)), a, killing, mask)


def test_a_fresh_closure_with_its_own_rules_is_neither_kept_nor_compiled_again():
    def root(f, level):
        weights = jnp.full(3, level)
        alive.append(weakref.ref(weights))
        return jme.max_eig(jme.Operator(lambda v: f(weights) * v.sum(), 3)).value

    alive = []
    root(jax.nn.softplus, 1.0)
    with compilations() as seen:
        assert root(jax.nn.softplus, 2.0) == pytest.approx(3 * np.log1p(np.exp(2)))
    gc.collect()
    assert not seen and not any(x() is not None for x in alive)


def test_closures_that_differ_only_in_their_rules_do_not_share_them():
    def slope(c):
        f = jax.custom_jvp(lambda x: 2 * x)
        f.defjvps(lambda dx, _, x: c * dx)
        return jax.grad(lambda x: jme.Operator(lambda v, x: f(x) * v, 1, x).to_dense()[0, 0])(1.0)

    assert [slope(3.0), slope(5.0)] == [3, 5]

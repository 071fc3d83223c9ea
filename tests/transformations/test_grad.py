"""Derivatives against finite differences, closed forms, LAPACK and mpmath."""

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from contract import EXAMPLES
from graphs import eliminated
from jax.test_util import check_grads
from reference import M, exact, expansion, is_above_root, lapack_sensitivity, member, tri

import jaxmaxeig as jme
from jaxmaxeig import models

N = 5
RANDOM = np.random.default_rng(0).uniform(0.5, 1.5, (N, N))
BUILDERS = {
    "dense": lambda a: a,
    "generator": lambda a: jme.Generator(a, a[0]),
    "tridiagonal": lambda a: jme.Tridiagonal(a[0, 1:], a[1], a[2, 1:]),
    "banded": lambda a: jme.Banded(a[:4], 1, 2),
    "leslie": lambda a: models.leslie(a[0], a[1, 1:]),
    "single_birth": lambda a: models.single_birth(N, a[0]),
    "birth_death": lambda a: models.birth_death(a[0, 1:], a[1, 1:], a[2]),
    "branching": lambda a: models.branching(N, a[0, 0]),
    "five_state": lambda a: models.five_state(a[0, 0]),
    "hessenberg": lambda a: jme.Hessenberg(jnp.triu(a, -1)),
    "complex": lambda a: jax.lax.complex(a, 1e-3 * a.T),
    "signed": lambda a: a - 1.5 * np.eye(N, k=3),
    "sparse": lambda a: jme.Sparse(a.ravel(), *np.indices((N, N)).reshape(2, -1), N),
    "operator": lambda a: jme.Operator(lambda v, a: a @ v, N, a),
}


def outputs(matrix, **keywords):
    result = jme.max_eig(matrix, left=True, **keywords)
    return result.value, result.vector, result.log_vector[:3], result.left_vector


def check_to_second_order(f, x):
    """`check_grads` of f, and of a pullback of it: that has the mixed modes at a third the cost."""
    f = jax.jit(f)
    cotangent = jax.tree.map(
        lambda y: jnp.cos(jnp.arange(y.size)).reshape(y.shape).astype(y.dtype), jax.eval_shape(f, x)
    )
    check_grads(
        jax.jit(lambda x: (f(x), jax.vjp(f, x)[1](cotangent))), (x,), 1, ["fwd"], 1e-6, 1e-6, 1e-5
    )
    (pulled,) = jax.vjp(f, x)[1](cotangent)
    step = 1e-5 * np.sin(np.arange(x.size)).reshape(x.shape)
    pairs = zip(f(x + step), f(x - step), cotangent, strict=True)
    change = sum(((up - down) * weight).real.sum() for up, down, weight in pairs) / 2
    np.testing.assert_allclose((pulled * step).sum(), change, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["complex", "generator", "leslie"])
def test_second_order_with_a_mask(name):
    check_to_second_order(lambda a: outputs(BUILDERS[name](a), mask=np.arange(N) < 4), RANDOM)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_check_grads_under_vmap(name):
    f = jax.jit(jax.vmap(lambda a: outputs(BUILDERS[name](a))))
    check_grads(f, (np.stack([RANDOM, RANDOM.T]),), 2, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jme.ShiftedInverse(),
        jme.Rayleigh(safe_steps=3),
        jme.Power(),
        jme.TridiagonalInitials(),
        jme.GeneralInitials(True),
    ],
    ids=repr,
)
def test_every_method_differentiates(method):
    check_to_second_order(lambda a: outputs(BUILDERS["tridiagonal"](a), method=method), RANDOM)


@pytest.mark.medium
def test_the_gradient_of_a_bands_vectors():
    def total(a):
        return sum(x.sum() for x in outputs(BUILDERS["tridiagonal"](a), method=jme.Auto(False)))

    f, step = jax.jit(jax.value_and_grad(total)), 1e-6 * RANDOM.T
    change = (f(RANDOM + step)[0] - f(RANDOM - step)[0]) / 2
    np.testing.assert_allclose((f(RANDOM)[1] * step).sum(), change, rtol=1e-7)


class TestGradient(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_is_the_product_of_lapacks_vectors(self):
        gradient = self.variant(jax.grad(lambda a: jme.max_eig(a).value))
        reducible = np.array([[1, 0, 0, 0], [2, 3, 0, 0], [0, 4, 2, 0], [1, 0, 0, 0.0]])
        for a in M, reducible, reducible.T:
            np.testing.assert_allclose(gradient(a), lapack_sensitivity(a), atol=1e-13)


def test_sensitivity_and_elasticity():
    np.testing.assert_allclose(jme.sensitivity(M), lapack_sensitivity(M), atol=1e-13)
    np.testing.assert_allclose(jme.elasticity(M).sum(), 1, rtol=1e-13)


def test_vector_derivative_where_other_eigenvalues_coincide():
    a = np.ones((4, 4)) + 2 * np.eye(4)
    _, tangent = jax.jvp(lambda a: jme.max_eig(a).vector, (a,), (M,))
    # The other eigenvalues are all 2, so the reduced resolvent is a projection over 6 - 2.
    image = M @ np.full(4, 0.5)
    np.testing.assert_allclose(tangent, (image - image.mean()) / 4, atol=1e-13)


def test_gradient_under_drift():
    n = 3000
    slopes = jme.sensitivity(tri(n, 1, -3, 2))
    angle = np.pi / (n + 1)
    np.testing.assert_allclose(
        slopes.diagonal, 2 * np.sin(angle * np.arange(1, n + 1)) ** 2 / (n + 1), rtol=1e-6
    )
    np.testing.assert_allclose(slopes.lower.sum(), np.sqrt(2) * np.cos(angle), rtol=1e-11)
    np.testing.assert_allclose(slopes.upper.sum(), np.cos(angle) / np.sqrt(2), rtol=1e-11)


@pytest.mark.parametrize(
    ("transform", "n", "width"),
    [(jax.jacfwd, 300, 16), (jax.jacrev, 2100, 2), (jax.hessian, 600, 8)],
)
@pytest.mark.slow
def test_jacobians_of_a_long_band(transform, n, width):
    """The band is symmetric, so perturbation theory on LAPACK's eigenvectors gives them."""
    slopes, offsets = np.cos(np.arange(n) * [[1], [2]] * np.pi / n), range(-width, width + 1)
    on_diagonal = np.equal(offsets, 0)[:, None]

    def solve(p):
        result = jme.max_eig(
            jme.Banded(1 + jnp.where(on_diagonal, (p @ slopes)[None], 0), width, width)
        )
        return result.value if transform is jax.hessian else result.vector[:3]

    p = np.array([0.3, 0.1])
    values, vectors = np.linalg.eigh(sum(np.eye(n, k=k) for k in offsets) + np.diag(p @ slopes))
    v, others = abs(vectors[:, -1]), vectors[:, :-1]
    dv = others @ (others.T @ (slopes * v).T / (values[-1] - values[:-1, None]))
    true = 2 * (slopes * v) @ dv if transform is jax.hessian else dv[:3]
    np.testing.assert_allclose(jax.jit(transform(solve))(p), true, rtol=1e-8)


def exact_log_rate(rates, killing):
    a, low, high = exact(rates, killing), mpmath.mpf(-700), mpmath.mpf(0)
    for _ in range(70):
        middle = (low + high) / 2
        low, high = (middle, high) if is_above_root(a, -mpmath.exp(middle)) else (low, middle)
    return low


@pytest.mark.medium
def test_derivatives_of_the_log_of_a_tiny_rate():
    """Two wells with a weak link, so that the vector is constant to 30 digits in each."""

    def rates(p):
        up, down = (
            jnp.array([1, 1, 1, 1e-30, 1]) * jnp.exp(p),
            jnp.array([1e-30, 1e-30, 1, 2e-30, 3]),
        )
        return jnp.diag(up, 1) + jnp.diag(down, -1)

    def log_rate(p):
        return jnp.log(jme.decay_rate(jme.Generator(rates(p), np.eye(6)[0])).value)

    p, h, direction = np.zeros(5), 1e-3, np.array([1, -2, 0.5, 1, 3])
    (value, gradient), (_, curvature) = jax.jit(
        lambda p: jax.jvp(jax.value_and_grad(log_rate), (p,), (direction,))
    )(p)
    with mpmath.workprec(600):
        down, at, up = (
            exact_log_rate(rates(p + k * h * direction), np.eye(6)[0]) for k in (-1, 0, 1)
        )
        slope, bend = float((up - down) / (2 * h)), float((up - 2 * at + down) / h**2)
    assert value < np.log(1e-60)
    np.testing.assert_allclose(gradient @ direction, slope, rtol=1e-5)
    np.testing.assert_allclose(curvature @ direction, bend, rtol=1e-4)


@pytest.mark.medium
def test_a_failed_member_spoils_only_its_own_gradient():
    batch = np.stack([M, M, M.T])
    batch[1, 2, 1] = np.nan

    def loss(a, scale, weights):
        return jnp.where(weights > 0, jme.max_eig(scale * a).value, 0).sum()

    gradient = jax.jit(jax.grad(loss))
    spoiled = gradient(batch, 1.0, np.ones(3))
    assert np.isnan(spoiled[1]).all()
    np.testing.assert_allclose(spoiled[0], lapack_sensitivity(M), atol=1e-13)
    np.testing.assert_array_equal(gradient(batch, 1.0, np.array([1.0, 0, 1]))[1], 0)


def two_pairs(inside):
    rates = jnp.zeros((4, 4)).at[(0, 1, 2, 3, 1, 2), (1, 0, 3, 2, 2, 1)]
    return jme.Generator(rates.set(jnp.array([inside, 0.5, 0.5, 0.5, 1e-17, 3e-17])), 0.0)


def test_stationary_law_and_its_derivative_across_a_weak_link():
    law, tangent = jax.jvp(lambda x: jme.quasi_stationary(two_pairs(x)), (0.5,), (1.0,))
    np.testing.assert_allclose(law, np.array([3, 3, 1, 1]) / 8, rtol=1e-14)
    # By detailed balance the law is proportional to (1.5 / x, 3, 1, 1).
    np.testing.assert_allclose(tangent, np.array([-30, 18, 6, 6]) / 64, rtol=1e-12)


def test_every_entry_of_a_steep_stationary_law():
    law = jme.quasi_stationary(models.birth_death(np.full(149, 0.01), 0.6))
    true = 60.0 ** -np.arange(150)
    np.testing.assert_allclose(law, true / true.sum(), rtol=1e-12)


@pytest.mark.medium
def test_gradient_descent_fits_a_decay_rate():
    def loss(log_b4):
        return jnp.log(jme.decay_rate(models.five_state(jnp.exp(log_b4))).value / 0.0245175) ** 2

    gradient, log_b4 = jax.jit(jax.grad(loss)), jnp.array(-3.0, float)
    for _ in range(40):
        log_b4 -= 0.4 * gradient(log_b4)
    # Table 1 has this rate at b4 = 1.
    assert abs(log_b4) < 1e-5


def stiff_case(kind, seed):
    """Rates, killing, and a direction for each: by whole units if it is nearly reducible."""
    rng = np.random.default_rng(seed)
    rates, killing = rng.uniform(0.5, 2, (N, N)), rng.uniform(0.5, 2, N)
    first, weak = np.arange(N) < rng.integers(1, N), 10.0 ** -rng.integers(8, 40)
    across = first != first[:, None]
    if kind == "nearly reducible":
        rates[across & (first if seed % 2 else ~first)] *= weak
        return rates, killing, rng.normal(size=(N, N)), rng.normal(size=N)
    if kind == "weak links":
        rates[across] *= weak
    if kind == "ten decades":
        rates, killing = 10 ** rng.uniform(-5, 5, (N, N)), 10 ** rng.uniform(-5, 5, N)
    else:
        killing *= weak * rng.choice([1e-5, 1, 1e3])
    return rates, killing, rates * rng.normal(size=(N, N)), killing * rng.normal(size=N)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("generator", "form"),
    [
        pytest.param(True, "dense", marks=pytest.mark.floor),
        (True, "sparse"),
        (False, "dense"),
        (False, "sparse"),
    ],
)
def test_two_derivatives_of_the_root_and_both_vectors_against_mpmath(generator, form):
    kinds = "nearly reducible", "weak links", "tiny killing", "ten decades"
    cases = [stiff_case(kind, seed) for kind in kinds for seed in range(EXAMPLES // 10)]
    # In these, one part has little weight.
    cases += [stiff_case("weak links", seed) for seed in (74, 82)]
    if not generator:
        tail = np.array([[0.5, 1, 0, 0, 0], [1, 0.5, 1, 0, 0], *np.eye(5, k=1)[2:]])
        loop = np.outer(np.arange(5) > 1, np.eye(5)[0])
        cases += [(tail + e * loop, *cases[0][1:]) for e in (1e-6, 1e-12, 1e-20, 1e-60)]

    def triple(rates, killing):
        if form == "sparse":
            rates = eliminated(rates.ravel(), *np.divmod(np.arange(N * N), N), N)
        result = jme.max_eig(jme.Generator(rates, killing) if generator else rates, left=True)
        return result.value, result.vector, result.left_vector

    def twice(*case):
        return jax.jvp(lambda *at: jax.jvp(triple, at, case[2:]), case[:2], case[2:])

    def in_turn(*stacked):
        """Each member then gets the rule that suits it."""
        return jax.lax.map(lambda case: twice(*case), stacked)

    each = in_turn if form == "sparse" else jax.vmap(twice)
    found = jax.jit(each)(*map(np.stack, zip(*cases, strict=True)))
    for k, (rates, killing, *direction) in enumerate(cases):
        (at, first), (_, second) = member(found, k)
        with mpmath.workprec(900):
            a = exact(rates, killing if generator else None)
            e = exact(*direction[: 1 + generator])
            true = expansion(a, e, at[0] + 1e-9 * abs(at[0]))
        for x, *derivatives, expected in zip(at, first, second, true, strict=True):
            scale = max(abs(x).max(), abs(expected).max())
            np.testing.assert_allclose(derivatives, expected, 0, 1e-10 * scale * 10**generator)

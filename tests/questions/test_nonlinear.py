"""f(v) = λv, against closed forms, brute force over policies, and mpmath."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import logsumexp
from numpy.testing import assert_allclose

import jaxmaxeig as jme
from jaxmaxeig import SolveWarning, Status, nonlinear_eig

RNG = np.random.default_rng(0)
A = RNG.random((4, 4))
ONES = np.ones(4)
slow = pytest.mark.slow


def root(a):
    return np.linalg.eigvals(a).real.max(-1)


def exact(a):
    """The root and the unit vector of an mpmath matrix."""
    values, vectors = mpmath.eig(a)
    k = max(range(len(values)), key=lambda k: mpmath.re(values[k]))
    return mpmath.re(values[k]), vectors[:, k].apply(abs) / mpmath.norm(vectors[:, k])


def power_mean(v, params):
    a, p = params
    return (a @ v**p) ** (1 / p)


def linear(v, a):
    return a @ v


def loose_path(m):
    edges = 2 * np.arange(m)[:, None] + np.arange(3)
    one, other = np.roll(edges, 1, 1), np.roll(edges, 2, 1)
    return lambda v: jnp.sqrt(jnp.zeros_like(v).at[edges].add(v[one] * v[other]))


def assert_solved(result, true, steps=25):
    assert np.all(result.ok) and np.all(result.steps <= steps)
    assert np.all((result.lower <= true) & (true <= result.upper))
    assert_allclose(result.value, true, rtol=1e-12)
    assert_allclose(result.lower, result.upper, rtol=1e-10)


@pytest.mark.floor
@pytest.mark.parametrize("p", [-30.0, -1.0, 0.02, 0.5, 1.0, 2.0, 30.0])
def test_a_power_mean(p):
    a = A / A.sum(1).mean()
    with mpmath.workdps(40):
        value, w = exact(mpmath.matrix(a))
        true, logs = float(value ** (1 / mpmath.mpf(p))), [float(mpmath.log(x) / p) for x in w]
    result = nonlinear_eig(power_mean, ONES, (a, p))
    assert_solved(result, true)
    assert_allclose(np.diff(result.log_vector), np.diff(logs), atol=1e-10)


@pytest.mark.parametrize("m", [3, *(pytest.param(m, marks=slow) for m in (1, 100, 1000))])
def test_the_spectral_radius_of_a_loose_path(m):
    result = nonlinear_eig(loose_path(m), np.ones(2 * m + 1))
    assert_solved(result, (2 * np.cos(np.pi / (m + 2))) ** (1 / 3))
    assert_allclose(result.vector, result.vector[::-1], rtol=1e-8)


@pytest.mark.parametrize(
    "choose", [np.max, pytest.param(np.min, marks=slow)], ids=["greatest", "least"]
)
def test_the_best_of_all_policies(choose):
    rng, cycle = np.random.default_rng(1), np.roll(np.eye(4), 1, 1)
    choices = rng.lognormal(0, 2, (60, 3, 4, 4)) * (cycle + (rng.random((60, 3, 4, 4)) < 0.3))
    policies = np.array(list(itertools.product(range(3), repeat=4)))
    true = choose(root(choices[:, policies, np.arange(4)]), 1)
    result = jax.vmap(lambda a: nonlinear_eig(lambda v: choose(a @ v, 0), ONES))(choices)
    assert_solved(result, true)


@slow
def test_the_value_of_a_game():
    choices = np.random.default_rng(2).lognormal(0, 2, (40, 2, 2, 3, 3))
    policies = np.array(list(itertools.product(range(2), repeat=3)))
    true = root(choices[:, policies[:, None], policies, np.arange(3)]).min(2).max(1)
    play = jax.vmap(lambda a: nonlinear_eig(lambda v: (a @ v).min(1).max(0), np.ones(3)))
    assert_solved(play(choices), true)


@slow
def test_the_best_cycle():
    weights = np.random.default_rng(3).lognormal(0, 2, (40, 5, 5))
    cycles = (c for k in range(1, 6) for c in itertools.permutations(range(5), k))
    means = [weights[:, c, np.roll(c, -1)].prod(1) ** (1 / len(c)) for c in cycles]
    solve = jax.vmap(lambda w: nonlinear_eig(lambda v: (w * v[None]).max(1), np.ones(5)))
    assert_solved(solve(weights), np.max(means, 0))


def chain(n, down, potential):
    return np.eye(n, k=1) + down * np.eye(n, k=-1) + np.diag(potential * np.ones(n))


LINEAR = {
    "dense": A,
    "periodic": np.roll(np.diag([1.0, 2, 3, 4]), 1, 1),
    "a transient state": np.tril(A) + np.diag([1.0, 0, 0, 0]),
    "two closed classes": np.array([[1, 0, 0, 0], [0.2, 0.3, 0.1, 0.4], A[2] / 4, [0, 0, 0, 1]]),
    "the identity": np.eye(4),
    "zero": np.zeros((4, 4)),
    "tiny": 1e-200 * A,
    "huge": 1e200 * A,
    "weak links": np.kron([[1, 1e-30], [1e-30, 0.9]], A[:2, :2]),
    "one state": np.array([[2.0]]),
    "a drift": chain(200, 100, 0),
    "disorder": chain(200, 1, RNG.random(200) * 3),
    "disorder, by products": chain(600, 1, RNG.random(600)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[slow] * (len(a) != 4)) for k, a in LINEAR.items()]
)
def test_a_linear_map_gives_what_max_eig_gives(name):
    a = LINEAR[name]
    result, expected = nonlinear_eig(linear, np.ones(len(a)), a), jme.max_eig(a)
    assert result.ok and result.steps <= 25
    assert_allclose(result.value, expected.value, rtol=1e-12)
    assert_allclose(a @ result.vector, result.value * result.vector, rtol=1e-12)
    if name != "two closed classes":
        assert_allclose(result.log_vector, expected.log_vector, atol=1e-8)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("choose", [jnp.max, jnp.min])
def test_a_hundred_thousand_states(choose):
    """The first choice has the eigenvector h, and the second is worse in every row."""
    rng, n = np.random.default_rng(4), 100_000
    h, to = rng.lognormal(size=n), rng.integers(n, size=(2, n, 4))
    shares = rng.dirichlet(np.ones(4), (2, n))
    shares[1] *= rng.uniform(0.8, 0.99, (n, 1)) ** (1 if choose is jnp.max else -1)
    weights = shares * h[:, None] / h[to]

    def solve(scale):
        return nonlinear_eig(lambda v: scale * choose((weights * v[to]).sum(2), 0), np.ones(n))

    assert_solved(result := solve(1.5), 1.5)
    assert_allclose(result.vector, h / np.linalg.norm(h), rtol=1e-10)
    assert_allclose(jax.grad(lambda scale: solve(scale).value)(1.5), 1, rtol=1e-10)


def test_the_bounds_only_improve_and_may_stop_early():
    true, given = root(A) ** 0.5, (power_mean, np.array([1, 1e-9, 1e9, 1]), (A, 2.0))
    result = nonlinear_eig(*given, history=True, rtol=0.0)
    lower, upper = (x[: result.steps + 1] for x in (result.history.lower, result.history.upper))
    assert np.all(np.diff(lower) >= 0) and np.all(np.diff(upper) <= 0)
    assert lower[-1] <= true <= upper[-1] and np.isnan(result.history.lower[result.steps + 1])
    rough = nonlinear_eig(*given, history=True, rtol=1e-3)
    assert rough.ok and rough.steps < result.steps
    assert rough.lower <= true <= rough.upper <= 1.001 * rough.lower


@slow
def test_too_few_steps_leave_the_bracket():
    with pytest.warns(SolveWarning, match="MAX_STEPS"):
        result = nonlinear_eig(loose_path(30), np.ones(61), max_steps=1)
    assert result.lower < (2 * np.cos(np.pi / 32)) ** (1 / 3) < result.upper < 2
    assert np.isnan(result.value) and np.all(result.vector > 0)


@slow
@pytest.mark.parametrize("hidden", ["a root of zero", "stop_gradient"])
def test_averaged_steps_need_no_jacobian(hidden):
    a = chain(30, 1, 0)

    def f(v, scale):
        if hidden == "stop_gradient":
            return scale * (a @ jax.lax.stop_gradient(v))
        return scale * jnp.sqrt(a * v[None] ** 2).sum(1)

    result, true = nonlinear_eig(f, np.ones(30), 1.0), np.sin(np.arange(1, 31) * np.pi / 31)
    assert_solved(result, 2 * np.cos(np.pi / 31))
    assert_allclose(result.vector, true / np.linalg.norm(true), rtol=1e-10)
    assert np.isnan(jax.grad(lambda scale: nonlinear_eig(f, np.ones(30), scale).value)(1.0))


JORDAN = np.eye(4) + np.eye(4, k=1)
BAD_MATRICES = {
    Status.NOT_FINITE: [np.where(A > 0.9, np.nan, A), np.where(A > 0.9, np.inf, A)],
    Status.NOT_MONOTONE: [
        -A,
        A - 0.02,
        A - np.eye(4),
        np.full((4, 4), 0.5) - 0.6 * np.eye(4)[::-1],
    ],
    Status.NO_POSITIVE_VECTOR: [
        JORDAN,
        np.eye(4) + 1e-6 * np.eye(4, k=1),
        np.eye(4) + np.diag([1.0, 0, 0], 1),
        np.diag([1.0, 2, 3, 4]),
        np.diag([1, 1, 1, 1 + 1e-6]),
        np.triu(A) + np.diag([1.0, 0, 0, 0]),
        A * np.array([[1], [1], [0], [1]]),
        np.eye(4, k=1),
    ],
}


@pytest.mark.parametrize("status", BAD_MATRICES, ids=lambda status: status.name)
def test_a_bad_linear_map_names_its_fault(status):
    for a in BAD_MATRICES[status]:
        with pytest.warns(SolveWarning, match=status.name):
            result = nonlinear_eig(linear, ONES, a)
        assert result.status == status and np.isnan(result.value)
        if status == Status.NO_POSITIVE_VECTOR:
            assert result.lower <= root(a) <= result.upper < np.inf
        else:
            assert (result.lower, result.upper) == (-np.inf, np.inf)


BAD_MAPS = {
    "a root": (lambda v: jnp.sqrt(v + v.sum()), Status.NOT_HOMOGENEOUS),
    "a small constant": (lambda v: A @ v + 1e-9, Status.NOT_HOMOGENEOUS),
    "a cap": (lambda v: jnp.minimum(A @ v, 100), Status.NOT_HOMOGENEOUS),
    "a square": (lambda v: v**2, Status.NOT_HOMOGENEOUS),
    "a quotient": (lambda v: v**2 / jnp.roll(v, 1), Status.NOT_MONOTONE),
    "competition": (lambda v: (A @ v) * v / v.sum(), Status.NOT_MONOTONE),
    "NaN at the start": (lambda v: jnp.log(-v), Status.NOT_FINITE),
    "NaN on the way": (lambda v: jnp.where(v[0] < 0.8 * v[1], jnp.nan, A @ v), Status.NOT_FINITE),
    "a worse choice": (
        lambda v: jnp.minimum(A @ v, jnp.arange(1.0, 5) * v / 9),
        Status.NO_POSITIVE_VECTOR,
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[slow] * (k != "a root")) for k in BAD_MAPS]
)
def test_a_bad_map_names_its_fault(name):
    f, status = BAD_MAPS[name]
    with pytest.warns(SolveWarning, match=status.name):
        assert nonlinear_eig(f, ONES).status == status


@slow
def test_a_bad_large_map_names_its_fault():
    weights = np.random.default_rng(5).random(1000) + 0.5

    def f(v, p):
        return weights * (p[0] * v + p[1] * jnp.roll(v, 1) + p[2] * v.mean()) + p[3]

    for p, status in [
        ([1, 1, 1, 0], Status.OK),
        ([1, -0.1, 1, 0], Status.NOT_MONOTONE),
        ([1, 1, 1, 1], Status.NOT_HOMOGENEOUS),
        ([1, 0, 0, 0], Status.NO_POSITIVE_VECTOR),
    ]:
        solve = jax.jit(lambda p: nonlinear_eig(f, np.ones(1000), p).status)
        assert solve(np.array(p, float)) == status


@slow
def test_a_loose_tolerance_finds_no_vector_where_there_is_none():
    with pytest.warns(SolveWarning, match="NO_POSITIVE_VECTOR"):
        nonlinear_eig(linear, ONES, JORDAN, rtol=1e-3)


@slow
@pytest.mark.parametrize("n", [4, 600])
def test_a_vector_that_rounding_would_decide_is_nan(n):
    a = np.kron([[1, 1e-20], [1e-20, 1]], np.ones((n // 2, n // 2)) / n)
    with pytest.warns(SolveWarning, match="a vector is NaN"):
        result = nonlinear_eig(linear, np.arange(1.0, n + 1), a)
    assert_solved(result, 0.5)
    assert np.isnan(result.vector).all()


def test_a_bad_start_and_wrong_shapes():
    for v0 in [1, 0, 1, 1], [1, -1, 1, 1], [1, np.nan, 1, 1], [1, np.inf, 1, 1]:
        with pytest.warns(SolveWarning, match="BAD_START"):
            nonlinear_eig(linear, v0, A)
    for v0 in 1.0, [], np.ones((4, 4)):
        with pytest.raises(ValueError, match="v0 must be one vector"):
            nonlinear_eig(linear, v0, A)
    for f in jnp.sum, lambda v: v[1:], lambda v: v[:, None], lambda v: (v, v):
        with pytest.raises(ValueError, match=r"f must return a vector of shape \(4,\)"):
            nonlinear_eig(f, ONES)
    with pytest.raises(TypeError, match="must be a function"):
        nonlinear_eig(A, ONES)
    with pytest.raises(TypeError, match="must be real"):
        nonlinear_eig(lambda v: v.astype(complex), ONES)
    with pytest.raises(ValueError, match="rtol"):
        nonlinear_eig(linear, ONES, A, rtol=-1)


def test_labels_come_from_the_start():
    frame = nonlinear_eig(linear, pd.Series(1, list("abcd")), A).to_pandas()
    assert list(frame.index) == list("abcd")


@slow
def test_float32():
    result = nonlinear_eig(power_mean, ONES.astype("f4"), (A.astype("f4"), np.float32(2)))
    assert result.value.dtype == np.float32
    assert float(result.lower) <= root(A.astype("f4").astype(float)) ** 0.5 <= float(result.upper)
    assert_allclose(result.lower, result.upper, rtol=2e-5)


@slow
@pytest.mark.floor
def test_a_sweep_and_its_failed_members():
    p = np.linspace(-3, 3, 301)
    with pytest.warns(SolveWarning, match="1 of 301 members failed"):
        result = jme.sweep(lambda p: nonlinear_eig(power_mean, ONES, (A, p)), p)
    assert_allclose(result.value[p != 0], root(A) ** (1 / p[p != 0]), rtol=1e-11)


def true_derivatives(order):
    """Of the value and the vector's first entry, by p."""

    def pair(p, k):
        value, w = exact(mpmath.matrix(A))
        v = w.apply(lambda x: x ** (1 / p))
        return (value ** (1 / p), v[0] / mpmath.norm(v))[k]

    with mpmath.workdps(60):
        return [float(mpmath.diff(lambda p, k=k: pair(p, k), 2, order, h=1e-12)) for k in (0, 1)]


def value_and_entry(p):
    result = nonlinear_eig(lambda v: power_mean(v, (A, p)), ONES)
    return jnp.stack([result.value, result.vector[0]])


@slow
@pytest.mark.floor
def test_derivatives_by_what_f_closes_over():
    assert_allclose(jax.jacrev(value_and_entry)(2.0), true_derivatives(1), rtol=1e-11)


@slow
def test_second_derivatives_under_jit():
    assert_allclose(jax.jit(jax.hessian(value_and_entry))(2.0), true_derivatives(2), rtol=1e-10)


@slow
@pytest.mark.parametrize("n", [6, 600])
def test_the_derivatives_of_a_linear_map_are_those_of_max_eig(n):
    rng = np.random.default_rng(6)
    a, weights = rng.random((n, n)), rng.normal(size=n)

    def slopes(solve):
        def loss(a):
            result = solve(a)
            return result.value + weights @ result.log_vector

        return jax.grad(loss)(a)

    found = slopes(lambda a: nonlinear_eig(linear, np.ones(n), a))
    assert_allclose(found, slopes(jme.max_eig), rtol=1e-8, atol=1e-13)


@slow
def test_the_gradient_of_the_best_rate_is_that_of_the_best_policy():
    choices = np.random.default_rng(7).random((3, 4, 4))
    policy = max(itertools.product(range(3), repeat=4), key=lambda c: root(choices[c, range(4)]))
    true = np.zeros_like(choices)
    true[policy, range(4)] = jme.sensitivity(choices[policy, range(4)])
    found = jax.grad(lambda a: nonlinear_eig(lambda v, a: (a @ v).max(0), ONES, a).value)(choices)
    assert_allclose(found, true, rtol=1e-11)


@slow
@pytest.mark.parametrize("traced", [False, True], ids=["eager", "jit"])
def test_a_constant_with_no_slope_spoils_no_derivative(traced):
    P, cost = chain(4, 1, 0), np.arange(4.0)

    def rate(theta):
        def f(v):
            return jnp.exp(theta * cost + logsumexp(jnp.log(P) + jnp.log(v)[None], 1))

        return nonlinear_eig(f, ONES).value

    true = jax.grad(lambda theta: jme.max_eig(jnp.exp(theta * cost)[:, None] * P).value)(0.3)
    slope = jax.jit(jax.jacfwd(rate)) if traced else jax.jacfwd(rate)
    assert_allclose(slope(0.3), true, rtol=1e-11)


@slow
def test_a_failed_member_spoils_only_its_own_derivative():
    def values(scale):
        def f(v, c):
            return scale * jnp.sqrt(c - 2) * (A @ v)

        return jax.vmap(lambda c: nonlinear_eig(f, ONES, c).value)(np.array([3.0, 1.0]))

    slopes = jax.jit(jax.jacrev(values))(2.0)
    assert_allclose(slopes, [root(A), np.nan], rtol=1e-11)

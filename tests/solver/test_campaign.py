"""Every question on random input as people hold it, against mpmath.

A member is right or says that it is not. Refusals are counted, and printed with `-rP`.
JAXMAXEIG_EXAMPLES lengthens the campaign.
"""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from chains import FORMS, NEIGHBOURS, N, drawn, random_rates
from contract import EXAMPLES
from numpy.testing import assert_allclose
from reference import eigentriple, exact, holds, is_above_root, member

import jaxmaxeig as jme
from jaxmaxeig import Generator, Status

pytestmark = [
    pytest.mark.slow,
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning"),
    pytest.mark.filterwarnings("ignore::jaxmaxeig.ConventionWarning"),
]
WRONG_SIGN = Status.NEGATIVE_RATE, Status.NOT_M_MATRIX


every_form = pytest.mark.parametrize("form", FORMS)


def refusals(refused, most):
    print(f"{len(refused)} members, {refused.sum()} refused")
    assert refused.mean() <= most


def floats(x):
    return np.array(x.tolist(), float).squeeze()


def twins(rng, pattern, generator):
    """Two parts with nearly or exactly the same root, and a weak link each way."""
    part = rng.uniform(0.1, 1, (3, 3)) * pattern[:3, :3]
    own = rng.uniform(0, 1, 3) * (1 if generator else rng.choice([0, 1, -3]))
    a = np.zeros((N, N))
    a[:3, :3], a[3:, 3:] = part, part[::-1, ::-1]
    link = 10 ** rng.uniform(-25, -3)
    a[2, 3], a[3, 2] = link * rng.uniform(0.2, 5, 2)
    own = np.hstack([own, own[::-1] + rng.choice([0, link * rng.uniform(0, 3)])])
    scale = 2.0 ** rng.choice([0, 0, -800, 800])
    return a * scale, own * scale, link


@every_form
@pytest.mark.parametrize("generator", [False, True], ids=["plain", "generator"])
def test_vectors_and_gradients_have_six_digits_or_are_nan(form, generator):
    build, pattern = FORMS[form]
    rates, own, links = drawn(twins, pattern, generator)

    def solved(rates, own):
        A = Generator(build(rates), own) if generator else build(rates + jnp.diag(own))
        result = jme.max_eig(A, left=True)
        return result.value, result

    slopes, found = jax.device_get(jax.jit(jax.vmap(jax.grad(solved, 1, True)))(rates, own))
    lost = np.isnan(found.vector).any(1)
    assert found.ok.all() and not lost[links > 1e-7].any()
    assert np.isnan(slopes[lost]).all() and np.isnan(found.left_vector[lost]).all()
    for k in np.flatnonzero(~lost):
        with mpmath.workprec(500):
            a = exact(rates[k], own[k]) if generator else exact(rates[k] + np.diag(own[k]))
            v, u = map(floats, eigentriple(a, found.upper[k])[1:])
        ours = found.vector[k], found.left_vector[k], abs(slopes[k])
        assert_allclose(ours, [v, u, u * v / (u @ v)], rtol=5e-6, err_msg=str(k))
    refusals(lost, 0.8)


def stored_chain(rng, pattern, held):
    """The rates that were meant, and the matrix whose diagonal was filled in by subtraction."""
    rates = random_rates(rng, pattern, rng.choice([1, 6, 14])) / N
    # Every state leads to the others.
    rates += (rates == 0) * NEIGHBOURS * 10 ** rng.uniform(-14, -1, (N, N))
    if held == "Q":
        rates *= 10.0 ** rng.choice([0, -280, -20, 20, 290])
        return rates, rates - np.diag(rates.sum(1))
    P = rates + np.diag(1 - rates.sum(1))
    return rates, P if held == "P" else P - np.eye(N)


def stationary(rates):
    a = mpmath.matrix(exact(rates, np.zeros(N))).T / float(rates.max())
    a[0, :] = mpmath.ones(1, N)
    return floats(mpmath.lu_solve(a, mpmath.eye(N)[:, 0]))


def passage_times(rates):
    a = -mpmath.matrix(exact(rates, np.zeros(N)))[1:, 1:] / float(rates.max())
    return floats(mpmath.lu_solve(a, mpmath.ones(N - 1, 1)) / float(rates.max()))


@every_form
@pytest.mark.parametrize("held", ["Q", "P", "P - I"])
@pytest.mark.parametrize("traced", [False, True], ids=["eager", "jit"])
def test_a_stored_chain_has_the_law_and_the_times_of_its_rates(form, held, traced):
    build, pattern = FORMS[form]
    rates, stored = drawn(stored_chain, pattern, held)

    def answers(a):
        chain = Generator.from_probabilities(build(a)) if held == "P" else build(a)
        return jme.quasi_stationary(build(a)), jme.absorption_time(chain, np.arange(N) > 0)

    laws, times = jax.device_get((jax.jit(answers) if traced else answers)(stored))
    for k in range(EXAMPLES):
        with mpmath.workprec(600):
            law, true = stationary(rates[k]), passage_times(rates[k])
        assert_allclose(laws[k], law, rtol=1e-12, err_msg=str(k))
        assert_allclose(times[k, 1:], true if true.max() < np.inf else np.nan, rtol=1e-12)
    refusals(np.isnan(times).any(1), 0.15)


def killed_chain(rng, pattern):
    rates = random_rates(rng, pattern, rng.choice([1, 1, 4]), zeros=0.3)
    tiny = rng.random((N, N)) < rng.choice([0, 0.2])
    rates = np.where(tiny, rates * 10 ** rng.uniform(-40, -8, (N, N)), rates)
    killing = rng.uniform(0, 3, N) * (rng.random(N) < rng.choice([0, 0.5, 1]))
    return rates, killing, rng.uniform(0, 1, (N, N)) * pattern, rng.uniform(0, 1, N)


@every_form
def test_the_gap_and_its_gradient_at_zero_and_tiny_rates(form):
    build, pattern = FORMS[form]
    rates, killing, d_rates, d_killing = drawn(killed_chain, pattern)

    def gap(rates, killing):
        return jme.spectral_gap(Generator(build(rates), killing)).value

    gaps, slopes = jax.device_get(
        jax.jit(jax.vmap(jax.value_and_grad(gap, (0, 1))))(rates, killing)
    )
    ours = (slopes[0] * d_rates).sum((1, 2)) + (slopes[1] * d_killing).sum(1)
    for k in np.flatnonzero(gaps > 0):
        with mpmath.workprec(700):
            a = mpmath.matrix(exact(rates[k], killing[k]))
            h = mpmath.mpf(2) ** -300 * mpmath.matrix(exact(d_rates[k], d_killing[k]))
            values, left, right = mpmath.eig(a, left=True)
            order = sorted(range(N), key=lambda j: -mpmath.re(values[j]))
            assert_allclose(gaps[k], float(mpmath.re(values[order[0]] - values[order[1]])), 2e-6)
            if abs(values[order[1]] - values[order[2]]) < 1e-60 or np.isnan(ours[k]):
                continue
            moved = [
                (left[j, :] * h * right[:, j])[0] / (left[j, :] * right[:, j])[0] for j in order[:2]
            ]
            moved = [float(mpmath.re(x) * 2**300) for x in moved]
        size = 1 + abs(moved[0]) + abs(moved[1])
        assert abs(ours[k] - (moved[0] - moved[1])) <= 1e-5 * size, k
    refusals(np.isnan(ours) & (gaps != 0), 0.25)


def model(rng, pattern, generator):
    """Rows lead to columns. Some states never leave, and there is round-off where 0 belongs."""
    F = random_rates(rng, pattern | np.eye(N, dtype=bool), 1) * (rng.random((N, N)) < 0.3)
    moves = random_rates(rng, pattern, rng.choice([1, 4])) * (rng.random((N, N)) < 0.5) / N
    death = rng.uniform(0.01, 0.2, N) * (rng.random(N) < rng.choice([0.6, 1]))
    F[death == 0] *= rng.random() < 0.2
    strays = -(10 ** rng.uniform(-19, -16, (2, N, N))) * pattern * (rng.random() < 0.2)
    strays *= (rng.random((2, N, N)) < 0.2) & (np.array([F, moves]) == 0) & (death > 0)[:, None]
    V = np.eye(N) - (moves + np.diag(1 - moves.sum(1) - death))
    return F, moves, death, F + strays[0], (moves + strays[1] if generator else V - strays[1])


@every_form
@pytest.mark.parametrize("held", ["rows", "columns", "generator"])
def test_r0_of_reducible_models_with_immortal_stages(form, held):
    build, pattern = FORMS[form]
    F, moves, death, given_F, V = drawn(model, pattern, held == "generator")
    if held == "columns":
        given_F, V = given_F.mT, V.mT
    V = Generator(build(V), death) if held == "generator" else build(V)
    found = jax.device_get(jax.jit(jme.reproduction_number)(build(given_F), V))
    for k in range(EXAMPLES):
        result = member(found, k)
        with mpmath.workprec(3000):
            f = mpmath.matrix(exact(F[k]))
            Q = mpmath.matrix(exact(moves[k], death[k])) - mpmath.eye(N) / mpmath.mpf(2) ** 500
            if result.ok:
                least, most = result.value * (1 - 1e-9), result.value * (1 + 1e-9) + 1e-20
                assert is_above_root((f / most + Q).tolist(), 0), k
                assert least < 1e-20 or not is_above_root((f / least + Q).tolist(), 0), k
            infinite = mpmath.mnorm(f * Q**-1 * f, 1) > 1e100
            assert (result.status == Status.INFINITE) == infinite or result.status in WRONG_SIGN, k
    refusals(~found.ok & (found.status != Status.INFINITE), 0.03)


def extreme(rng, pattern, dtype):
    """Near either end of the range, with births that may cancel the rates into masked states."""
    info, mask = np.finfo(dtype), (rng.random(N) < rng.choice([0.6, 1])) | (np.arange(N) == 2)
    rates = random_rates(rng, pattern, rng.choice([1, 6]))
    killing = 10 ** rng.uniform(-6, 0, N) * (rng.random(N) < 0.5)
    if rng.random() < 0.4:
        killing -= rates @ ~mask * rng.choice([1, 1.001], N) + killing * (rng.random() < 0.5)
    low, high = np.log10(info.tiny), np.log10(info.max)
    scale = 10 ** rng.choice([0, rng.uniform(low, low + 12), rng.uniform(high - 12, high - 1)])
    return (rates * scale).astype(dtype), (killing * scale).astype(dtype), mask


@every_form
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_brackets_hold_at_both_ends_of_the_range(form, dtype):
    build, pattern = FORMS[form]
    rates, killing, masks = drawn(extreme, pattern, dtype)
    solve = jax.jit(lambda r, k, mask: jme.max_eig(Generator(build(r), k), mask=mask))
    found = jax.device_get(solve(rates, killing, masks))
    for k in range(EXAMPLES):
        result, kept = member(found, k), np.flatnonzero(masks[k])
        with mpmath.workprec(5000):
            whole = exact(rates[k], killing[k])
            true = [[whole[i][j] for j in kept] for i in kept]
            assert holds(true, float(result.lower), float(result.upper)), k
        assert not result.ok or result.lower <= result.value <= result.upper
    refusals(~found.ok & (found.status != Status.UNDERFLOW), 0.1)

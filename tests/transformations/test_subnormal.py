"""A GPU keeps the subnormal numbers that a CPU flushes to zero. No promise may rest on either."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from chains import FORMS, N, drawn, random_rates
from reference import exact, holds, member

import jaxmaxeig as jme
from jaxmaxeig import Generator, Status

pytestmark = pytest.mark.slow


def unflushed(f, *arguments):
    """f, compiled so that a CPU keeps them too."""
    keeping = {"xla_cpu_ftz": False}
    if not np.asarray(jax.jit(jnp.multiply, compiler_options=keeping)(1e-300, 1e-10)):
        pytest.skip("this XLA always flushes")
    return jax.device_get(jax.jit(f, compiler_options=keeping)(*arguments))


def faint(rng, pattern, dtype):
    """The root is near the least normal number, and so is either all the matrix or its killing."""
    low = np.log10(np.finfo(dtype).tiny)
    scale = 10 ** rng.uniform(low - 3, low + 5)
    rates = random_rates(rng, pattern, rng.choice([1, 6])) * rng.choice([scale, scale, 1])
    killing = scale * 10 ** rng.uniform(-4, 0, N) * (rng.random(N) < 0.5)
    return rates.astype(dtype), killing.astype(dtype), (rng.random(N) < 0.9) | (np.arange(N) == 2)


def assert_right(result, true):
    assert holds(true, float(result.lower), float(result.upper))
    if result.ok:
        assert result.lower <= result.value <= result.upper
        assert result.value == 0 or abs(result.value) >= np.finfo(result.value.dtype).tiny


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("held", ["generator", "plain"])
@pytest.mark.parametrize("form", FORMS)
def test_a_root_at_the_end_of_the_range(form, held, dtype):
    build, pattern = FORMS[form]
    rates, own, masks = drawn(faint, pattern, dtype)
    plain = rates + own[:, None] * np.eye(N, dtype=dtype)
    matrix = Generator(build(rates), own) if held == "generator" else build(plain)
    found = unflushed(lambda A, mask: jme.max_eig(A, mask=mask), matrix, masks)
    for k, kept in enumerate(map(np.flatnonzero, masks)):
        with mpmath.workprec(5000):
            whole = exact(rates[k], own[k]) if held == "generator" else exact(plain[k])
            assert_right(member(found, k), [[whole[i][j] for j in kept] for i in kept])
    assert found.ok.any() and (found.status == Status.UNDERFLOW).any()


def cycle(weights):
    return jme.Sparse(weights, np.arange(300), np.roll(np.arange(300), 1), 300)


def pair(weights):
    return jnp.array([[0, 1.0], [0, 0]]) * weights[0] + jnp.array([[0, 0], [1.0, 0]]) * weights[1]


SOLVES = {
    "Operator": lambda w: jme.max_eig(jme.Operator(lambda v: w * jnp.roll(v, 1), 300)),
    "products": lambda w: jme.max_eig(cycle(w)._for_products()),
    "Algorithm 1": lambda w: jme.max_eig(pair(w), method=jme.Rayleigh()),
    "Algorithm 2": lambda w: jme.max_eig(pair(w), method=jme.ShiftedInverse()),
    "R0": lambda w: jme.reproduction_number(pair(w * 2.0**600), 2.0**600 * np.eye(2)),
}


@pytest.mark.parametrize("name", SOLVES)
def test_so_do_the_other_methods_and_questions(name):
    """The root is the geometric mean of two weights, which alternate."""
    two = np.geomspace(1e-322, 1e-303, 60)[:, None] * [1, 3]
    found = unflushed(jax.vmap(SOLVES[name]), np.tile(two, 150))
    for k, (a, b) in enumerate(two):
        with mpmath.workprec(5000):
            assert_right(member(found, k), exact([[0, a], [b, 0]]))


@pytest.mark.parametrize("form", FORMS)
def test_so_does_a_gap(form):
    """Three states with the rate r between neighbours have the gap r."""
    build, rates = FORMS[form][0], np.geomspace(1e-322, 1e-295, 60)
    path = (np.eye(3, k=1) + np.eye(3, k=-1)) * rates[:, None, None]
    found = unflushed(lambda a: jme.spectral_gap(Generator(build(a))), path)
    assert ((found.lower <= rates) & (rates <= found.upper))[found.ok].all()
    np.testing.assert_allclose(found.value[found.ok], rates[found.ok], rtol=1e-6)

"""What can be shown of a GPU or TPU without one: their algorithms, and what they are given."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_cases import BANDS
from reference import assert_solved

import jaxmaxeig as jme
from jaxmaxeig import models
from jaxmaxeig._arithmetic import bits

N = 300
A = np.ones((N, N), np.float32)
FORMS = {
    "small dense": lambda a: a[:20, :20],
    "dense": lambda a: a,
    "tridiagonal": lambda a: jme.Tridiagonal(a[0, 1:], a[1], a[2, 1:]),
    "banded": lambda a: jme.Banded(a[:6], 2, 3),
    "bordered generator": lambda a: models.single_birth(N, a[0]),
    "hessenberg": jme.Hessenberg,
    "sparse": lambda a: jme.Sparse(a[0], np.arange(N), np.arange(N)[::-1], N),
    "operator": lambda a: jme.Operator(lambda v, w: w * jnp.roll(v, 1), N, a[0]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.floor
@pytest.mark.slow
def test_value_and_gradient_lower_with_no_host_and_no_lapack(form):
    gradient = jax.jit(jax.value_and_grad(lambda a: jme.max_eig(FORMS[form](a)).value))
    traced = gradient.trace(A)
    for platform in "cuda", "tpu":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "custom_call" not in text and "callback" not in text
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
        assert "xla_cpu" not in text


@pytest.mark.floor
def test_a_tpu_is_never_asked_for_the_bits_of_a_float64():
    gradient = jax.jit(jax.grad(lambda a: jme.max_eig(a).value))
    text = gradient.trace(np.ones((4, 4))).lower(lowering_platforms=("tpu",)).as_text()
    assert "f64" in text and not re.search(r"bitcast_convert.*[fi]64", text)


def test_the_bits_by_arithmetic_are_the_true_ones():
    rng, powers = np.random.default_rng(0), np.ldexp(1.0, np.arange(-1021, 1024))
    x = np.concatenate([powers, np.nextafter(powers, 0), powers * rng.uniform(1, 2, len(powers))])
    x = np.concatenate([x, -x, [0, np.inf, -np.inf]])
    np.testing.assert_array_equal(jax.jit(bits._to_bits)(x), x.view(np.int64))
    np.testing.assert_array_equal(jax.jit(bits._from_bits)(x.view(np.int64)), x)


@pytest.mark.usefixtures("shallow_solves")
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * ("long" in x or "localised" in x)) for x in BANDS],
)
@pytest.mark.slow
def test_cyclic_reduction_on_the_hard_cases(name):
    build, root, steps = BANDS[name]
    result = jme.max_eig(build())
    assert_solved(result, root)
    assert result.steps <= steps


@pytest.mark.usefixtures("shallow_solves")
def test_cyclic_reduction_with_a_border_in_a_batch():
    result = jme.decay_rate(models.single_birth(100), mask=np.arange(100) < [[8], [100]], left=True)
    # Table 4.
    np.testing.assert_allclose(result.value, [0.452339, 0.349197], atol=5e-7)
    u, q = np.asarray(result.left_vector[1]), models.single_birth(100).to_dense()
    np.testing.assert_allclose(u @ q, -result.value[1] * u, rtol=1e-11)

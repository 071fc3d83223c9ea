"""Wide numbers round as floats do, far beyond their range."""

import contextlib
import operator

import jax
import mpmath
import numpy as np
import pytest

from jaxmaxeig._jax.modes import broadcasting
from jaxmaxeig._jax.namespace import using_numpy
from jaxmaxeig._numerics import Wide
from jaxmaxeig._numerics.products import matmul

RNG = np.random.default_rng(0)
pytestmark = pytest.mark.usefixtures("namespace")


@pytest.fixture(params=["jax", "numpy"])
def namespace(request):
    with broadcasting(), using_numpy() if request.param == "numpy" else contextlib.nullcontext():
        yield


def random(shape, span):
    exponents = RNG.integers(-span, span + 1, shape)
    return Wide.of(RNG.uniform(0.1, 10, shape)) * Wide.power_of_two(exponents, np.float64)


def exact(x):
    x = jax.device_get(x)
    return np.frompyfunc(lambda m, e: mpmath.ldexp(m, int(e)), 2, 1)(x.m, np.asarray(x.exponent))


@pytest.mark.parametrize("span", [0, 60, 10**6])
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_an_operation_rounds_once(operation, span):
    x, y = random(100, span), random(100, span)
    assert (exact(operation(x, y)) == operation(exact(x), exact(y))).all()


@pytest.mark.parametrize("span", [60, 10**6])
@pytest.mark.parametrize("n", [3, 20])
def test_each_entry_of_a_product_has_its_digits(n, span):
    x, y = random((n, n), span), random((n, n), span)
    assert abs(exact(matmul(x, y)) / (exact(x) @ exact(y)) - 1).max() < 2 * n * 2.0**-52


def test_the_ends_of_the_float_range():
    x = np.array([0, 5e-324, 1e-310, 2.3e-308, 1.7e308])
    assert (exact(Wide.exact(x)) == x).all()
    squares = Wide.exact(x) * Wide.exact(x)
    np.testing.assert_array_equal(squares.rounded(), [0, 0, 0, 0, np.inf])
    np.testing.assert_allclose(squares.log()[1:], 2 * np.log(x[1:]), 1e-15)

"""A linear system in each form, and the check of its factors against mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from example_form import Star
from graphs import eliminated
from reference import exact

import jaxmaxeig as jme
from jaxmaxeig._jax.modes import broadcasting
from jaxmaxeig._numerics import Wide
from jaxmaxeig._problem import PivotRule

RNG = np.random.default_rng(0)


def uniform(*shape):
    return RNG.uniform(0.1, 1, shape)


FORMS = {
    "dense": jme.Generator(uniform(7, 7)),
    "dense, in blocks": jme.Generator(uniform(67, 67)),
    "tridiagonal": jme.Tridiagonal(uniform(10), uniform(11), uniform(10)),
    "banded": jme.Banded(uniform(6, 14), 2, 3),
    "lower band": jme.Banded(uniform(3, 9), 2, 0),
    "single birth": jme.models.single_birth(9),
    "bordered": jme.Bordered(jme.Banded(uniform(4, 9), 2, 1), uniform(9), uniform(9)),
    "hessenberg": jme.Hessenberg(np.triu(uniform(37, 37), -1)),
    "sparse": eliminated(uniform(120), *RNG.integers(50, size=(2, 120)), 50),
    "star": Star(uniform(6), uniform(5), uniform(5)),
}


def by_mpmath(rates, slack, b):
    """The two solutions, and the logarithm of the determinant."""
    with mpmath.workprec(300):
        system = -mpmath.matrix(exact(rates, slack))
        inverse, log_det = np.array((system**-1).tolist(), float), mpmath.log(mpmath.det(system))
    return inverse @ b, b[:, 0] @ inverse, float(log_det)


def by_gth(rates, slack, b):
    """The same by the textbook elimination in long doubles, where mpmath would be too slow."""
    a, slack, x, y = (np.array(part, np.longdouble) for part in (rates, slack, b, b[:, 0]))
    for k in range(len(a)):
        a[k, k], later = slack[k] + a[k, k + 1 :].sum(), k + 1 + np.flatnonzero(a[k + 1 :, k])
        a[later, k] /= a[k, k]
        a[later, k + 1 :] += np.outer(a[later, k], a[k, k + 1 :])
        slack[later] += a[later, k] * slack[k]
        x[later] += np.outer(a[later, k], x[k])
        y[k] = (y[k] + y[:k] @ a[:k, k]) / a[k, k]
    for k in reversed(range(len(a))):
        x[k] = (x[k] + a[k, k + 1 :] @ x[k + 1 :]) / a[k, k]
        y[k] += y[k + 1 :] @ a[k + 1 :, k]
    return x.astype(float), y.astype(float), float(np.log(a.diagonal()).sum())


def assert_solves(matrix, wide=False, reference=by_mpmath):
    slack, b = 1e-30 * uniform(matrix.n), uniform(matrix.n, 2)

    @jax.jit
    @broadcasting()
    def solves(matrix):
        inward, outward = (Wide.of, Wide.rounded) if wide else (jnp.asarray, jnp.asarray)
        rates = matrix._problem(matrix.dtype).rates.apply(inward)
        factors = rates.factor(PivotRule.of_slack(inward(jnp.asarray(slack))))
        rhs = inward(jnp.asarray(b))
        found = factors.solve(rhs), factors.solve_transposed(rhs[:, 0]), factors.pivots
        return tuple(map(outward, found))

    (x, y, pivots), true = solves(matrix), reference(matrix.to_dense(), slack, b)
    np.testing.assert_allclose(x, true[0], rtol=1e-13)
    np.testing.assert_allclose(y, true[1], rtol=1e-13)
    np.testing.assert_allclose(np.log(pivots).sum(), true[2], atol=1e-11)

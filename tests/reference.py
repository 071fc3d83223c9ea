"""Expected values from high-precision arithmetic, and the checks that many tests share."""

import contextlib

import jax
import mpmath
import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev
from numpy.testing import assert_allclose

import jaxmaxeig as jme

M = np.array([[1, 2, 0, 0], [3, 14, 11, 0], [9, 10, 11, 1], [5, 6, 7, 8.0]])
M_ROOT = 24.029260569548505


def tri(n, a, b, c):
    return jme.Tridiagonal(np.full(n - 1, float(a)), np.full(n, float(b)), np.full(n - 1, float(c)))


def exact(rates, killing=None):
    """The matrix in mpmath; with `killing`, the generator, whose diagonal is then not rounded."""
    a = [[mpmath.mpf(float(x)) for x in row] for row in np.asarray(rates)]
    if killing is not None:
        for i, row in enumerate(a):
            row[i] = -mpmath.mpf(float(killing[i])) - sum(row[:i] + row[i + 1 :])
    return a


def is_above_root(a, z):
    """zI - A is a nonsingular M-matrix just if its pivots are positive."""
    rows = [[(z if i == j else 0) - x for j, x in enumerate(row)] for i, row in enumerate(a)]
    for k, top in enumerate(rows):
        if top[k] <= 0:
            return False
        for row in rows[k + 1 :]:
            if row[k]:
                factor = row[k] / top[k]
                row[k:] = [x - factor * y for x, y in zip(row[k:], top[k:], strict=True)]
    return True


def holds(a, lower, upper):
    """Whether the root is in [lower, upper], to far below the smallest float."""
    nudge = mpmath.mpf(2) ** -3000
    below = lower == -np.inf or not is_above_root(a, mpmath.mpf(lower) - nudge)
    return below and (upper == np.inf or is_above_root(a, mpmath.mpf(upper) + nudge))


def mpmath_root(a, killing=None):
    """The largest real part of an eigenvalue, whatever the signs of the entries."""
    with mpmath.workprec(800):
        values = mpmath.eig(mpmath.matrix(exact(a, killing)), right=False)
        return float(mpmath.chop(max(map(mpmath.re, values)), 1e-55))


def lapack_root(a):
    values = np.linalg.eigvals(np.asarray(a))
    root = values[np.argmax(values.real)]
    return root if np.iscomplexobj(a) else root.real


def assert_solved(result, true, rtol=1e-11, scale=None):
    scale = abs(true) if scale is None else scale
    assert result.ok, jme.Status(int(result.status))
    assert abs(result.value - true) <= rtol * scale
    assert result.lower <= true <= result.upper
    assert result.upper - result.lower <= 1e-8 * scale


def row_errors(a, value, log_vector):
    """How far each entry of the vector is from satisfying its own row, against the row's terms."""
    a, x = np.asarray(a), np.asarray(log_vector)
    with np.errstate(all="ignore"):
        terms = np.where(a != 0, np.sign(a) * np.exp(np.log(abs(a)) + x - x[:, None]), 0)
    return abs(terms.sum(1) - value) / (abs(terms).sum(1) + abs(value))


def member(batch, k):
    return jax.tree.map(lambda x: np.asarray(x)[k], batch)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def eigentriple(a, upper):
    """The root with its right and left vectors, of an irreducible matrix, by Noda's iteration."""
    n, a = len(a), mpmath.matrix(a)
    z, v, u = mpmath.mpf(upper), mpmath.ones(n, 1), mpmath.ones(n, 1)
    z += abs(z) / 2**60 + mpmath.mnorm(a, 1) / 2 ** (mpmath.mp.prec // 2)
    for _ in range(2000):
        inverse = _inverse((z * mpmath.eye(n) - a).tolist())
        w, y = inverse * v, inverse.T * u
        below = [old / new for old, new in zip([*v, *u], [*w, *y], strict=True)]
        v, u = w / mpmath.norm(w), y / mpmath.norm(y)
        if max(below) - min(below) < min(below) / 2**200:
            return z - min(below), v, u
        z -= min(below) * (1 - mpmath.mpf(2) ** -40)
    raise AssertionError("the reference did not converge")


def expansion(a, e, upper):
    """The first and second derivatives along e of the root, and of the unit vectors v and u."""
    (root, v, u), a, e = eigentriple(a, upper), mpmath.matrix(a), mpmath.matrix(e)
    projector = v * u.T / (u.T * v)[0]
    reduced = (root * mpmath.eye(len(v)) - a + projector) ** -1 - projector
    slope = (u.T * e * v)[0] / (u.T * v)[0]
    curvature = 2 * (u.T * e * reduced * e * v)[0] / (u.T * v)[0]

    def of_unit(x, reduced, e):
        first = reduced * e * x
        second = 2 * reduced * (e * first - slope * first)
        rise, bend = (x.T * first)[0], (x.T * second + first.T * first)[0]
        terms = first - rise * x, second - 2 * rise * first + (3 * rise**2 - bend) * x
        return np.array([list(term) for term in terms], float)

    sides = of_unit(v, reduced, e), of_unit(u, reduced.T, e.T)
    return np.array([slope, curvature], float), *sides


def two_derivatives(ours, true, h):
    """The value, slope and curvature at 0: of `ours` by JAX, and of `true` by differences."""
    with mpmath.workprec(600):
        h = mpmath.mpf(h)
        before, at, after = true(-h), true(0), true(h)
        expected = at, (after - before) / (2 * h), (after - 2 * at + before) / h**2
    (value, slope), (_, curvature) = jax.jvp(lambda t: jax.jvp(ours, (t,), (1.0,)), (0.0,), (1.0,))
    return [value, slope, curvature], np.array(expected, float)


def _inverse(rows):
    """Of an M-matrix, which needs no pivoting, and may be as nearly singular as it likes."""
    for k, top in enumerate(rows):
        pivot, top[k] = top[k], 1
        top[:] = [x / pivot for x in top]
        for row in rows[:k] + rows[k + 1 :]:
            factor, row[k] = row[k], 0
            row[:] = [x - factor * y for x, y in zip(row, top, strict=True)]
    return mpmath.matrix(rows)


def lyapunov_exponent(As, chain, nodes=400):
    """The exponent of two states, by collocation on the share of the first."""
    x = chebyshev.chebpts1(nodes)
    inverse = np.linalg.inv(chebyshev.chebvander(x, nodes - 1))
    images = np.asarray(As) @ np.array([1 + x, 1 - x]) / 2
    sizes = images.sum(1)
    after = chebyshev.chebvander(2 * images[:, 0] / sizes - 1, nodes - 1) @ inverse
    step = np.block([[p * after[j] for j, p in enumerate(row)] for row in chain])
    weights = np.linalg.solve((np.eye(len(step)) - step + 1).T, np.ones(len(step)))
    return weights @ (chain @ np.log(sizes)).ravel()


def lapack_sensitivity(a):
    values, left, right = scipy.linalg.eig(a, left=True)
    k = np.argmax(values.real)
    u, v = left[:, k].real, right[:, k].real
    return np.outer(u, v) / (u @ v)


def assert_eigenpairs(a, result):
    values, size = np.asarray(result.values)[None], abs(a).max()
    for matrix, vectors in (a, result.vectors), (a.T, result.left_vectors):
        vectors = np.asarray(vectors)
        assert_allclose(matrix @ vectors, vectors * values, atol=1e-9 * size)
        assert_allclose(np.linalg.norm(vectors, axis=0), 1)
        assert np.linalg.cond(vectors) < 1e6

"""Each question under `jit`, with XLA's optimisations, on a batch that is cut into chunks.

Each case returns a number and a residual for one matrix. NumPy finds the number again, and its
central differences check the gradient.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmaxeig as jme

N, MEMBERS, STEP = 5, 1000, 1e-6
EYE, WEIGHTS = np.eye(N), np.arange(1.0, N + 1)
KILLING, V = WEIGHTS / 10, 2 * EYE - np.eye(N, k=-1)


def q_matrix(a, killing=KILLING):
    return a - EYE * (a.sum(-1) + killing)[..., None]


def by_real_part(a):
    """Only the real parts, which a conjugate pair shares."""
    return -np.sort(-np.linalg.eigvals(a).real)


def root(a):
    found = jme.max_eig(a)
    return found.value, a @ found.vector - found.value * found.vector


def law(a):
    p = jme.quasi_stationary(jme.Generator(a, KILLING))
    return p @ WEIGHTS, p @ q_matrix(a) + (p @ KILLING) * p


def law_by_numpy(a):
    values, vectors = np.linalg.eig(q_matrix(a).mT)
    p = np.take_along_axis(vectors.real, values.real.argmax(-1)[:, None, None], -1)[..., 0]
    return p @ WEIGHTS / p.sum(-1)


def r0(a):
    found = jme.reproduction_number(a, V)
    return found.value, a @ np.linalg.inv(V) @ found.vector - found.value * found.vector


def times(a):
    t = jme.absorption_time(jme.Generator(a, KILLING))
    return t[0], q_matrix(a) @ t + 1


def chances(a):
    p = jme.hitting_probability(jme.Generator(a, KILLING), np.arange(N) == N - 1)
    return p[0], (q_matrix(a) @ p)[:-1]


def modes(a):
    found = jme.leading_eig(a, 3)
    images = a.astype(complex) @ found.vectors
    return found.values[1].real, abs(images - found.values * found.vectors)


def timescale(a):
    """It has no vector, so the residual is only that of its order."""
    t = jme.timescales(jme.Generator(a), 2)
    return t[0], jnp.maximum(t[1] - t[0], 0)


def nonlinear(a):
    def f(v, a):
        return jnp.sqrt(a @ v**2)

    found = jme.nonlinear_eig(f, np.ones(N), params=a)
    return found.value, f(found.vector, a) - found.value * found.vector


CASES = {
    root: lambda a: by_real_part(a)[:, 0],
    law: law_by_numpy,
    r0: lambda a: by_real_part(a @ np.linalg.inv(V))[:, 0],
    times: lambda a: np.linalg.solve(-q_matrix(a), np.ones(N))[:, 0],
    chances: lambda a: np.linalg.solve(-q_matrix(a)[:, :-1, :-1], a[:, :-1, -1:])[:, 0, 0],
    modes: lambda a: by_real_part(a)[:, 1],
    timescale: lambda a: -1 / by_real_part(q_matrix(a, 0))[:, 1],
    nonlinear: lambda a: by_real_part(a)[:, 0] ** 0.5,
}


@pytest.mark.medium
@pytest.mark.optimised
@pytest.mark.parametrize("ours", CASES, ids=lambda f: f.__name__)
def test_residuals_and_gradients(ours):
    rng = np.random.default_rng(0)
    a, change = rng.uniform(0.1, 1, (MEMBERS, N, N)), rng.normal(size=(MEMBERS, N, N))
    with jax.numpy_rank_promotion("allow"):
        (values, residuals), slopes = jax.jit(jax.vmap(jax.value_and_grad(ours, has_aux=True)))(a)
    before, true, after = (CASES[ours](a + k * STEP * change) for k in (-1, 0, 1))
    assert_allclose(values, true, rtol=1e-9, atol=1e-11)
    assert_allclose(residuals, 0, atol=1e-11)

    # Differences fail near a kink, where two eigenvalues meet or change places.
    smooth = abs(before - 2 * true + after) < 1e-4 * abs(after - before) + 1e-13
    assert smooth.mean() > 0.9
    along = (np.asarray(slopes) * change).sum((1, 2))
    assert_allclose(along[smooth], (after - before)[smooth] / (2 * STEP), rtol=1e-5, atol=1e-7)

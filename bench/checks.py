"""Answers that are known, for every form and transformation. Each check gives a relative error."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import float32
import jax
import jax.numpy as jnp
import numpy as np
from accuracy import CASES, QUESTIONS, question_errors
from common import relative_error

import jaxmaxeig as jme
from jaxmaxeig import models


class Check(NamedTuple):
    title: str
    error: Callable[[], float]
    tolerance: float = 1e-11
    float32: bool = False


def bracketed(result: jme.Eigenpair, root: Any) -> float:
    """The error of the value, or infinity if the bracket misses the root."""
    lower, upper = (np.asarray(x, float) for x in (result.check().lower, result.upper))
    return (
        relative_error(result.value, root) if np.all((lower <= root) & (root <= upper)) else np.inf
    )


def _root(name: str) -> float:
    matrix, root = CASES[name]()
    return bracketed(jme.max_eig(matrix), root)


def _question(name: str) -> float:
    return question_errors(name)[0]


def _five_state() -> float:
    rate = jax.jit(jax.vmap(lambda b4: jme.decay_rate(models.five_state(b4)).value))
    printed = [0.000278686, 0.0245175, 0.182819, 0.195015]
    return relative_error(rate(np.array([0.01, 1, 100, 10_000])), printed)


def _single_birth() -> float:
    def rate(size: jax.Array) -> jax.Array:
        chain, mask = models.single_birth(10_000), np.arange(10_000) < size
        return jme.decay_rate(chain, mask=mask, method=jme.ShiftedInverse()).value

    found = jax.jit(jax.vmap(rate))(np.array([8, 100, 10_000]))
    return relative_error(found, [0.452339, 0.349197, 0.332188])


def _life_cycle(fertility: Any) -> jax.Array:
    """Its root is the square root of half the fertility."""
    return jnp.array([[0, fertility], [0.5, 0]])


def _sweep() -> float:
    fertility = np.geomspace(1e-3, 1e3, 300_000)
    found = jme.sweep(lambda f: jme.max_eig(_life_cycle(f)), fertility, progress=False)
    return bracketed(found, np.sqrt(fertility / 2))


def _derivatives() -> float:
    def root(up: jax.Array) -> jax.Array:
        return jme.max_eig(jme.Tridiagonal(1.0, np.zeros(1000), up)).value

    up, cosine = np.array([0.5, 2.0, 8.0]), np.cos(np.pi / 1001)
    found = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(root))))(up)
    return relative_error(found, [cosine * up**-0.5, -cosine / 2 * up**-1.5])


def _law() -> float:
    law = jme.quasi_stationary(models.birth_death(1.0, 2.0, np.zeros(500)))
    return relative_error(law, 0.5 ** np.arange(1, 501))


def _operator() -> float:
    ring = jme.Operator(lambda v, weights: weights * jnp.roll(v, 1), 300, np.tile([1.0, 4.0], 150))
    return bracketed(jme.max_eig(ring), 2.0)


def _nonlinear() -> float:
    """The females and the males of a population whose births go with their harmonic mean."""
    result = jme.nonlinear_eig(lambda v: np.array([0.8, 0.6]) * v + 0.8 / (1 / v).sum(), np.ones(2))
    return bracketed(result, 1.1)


def _negative_entries() -> float:
    # Its eigenvalues are 2.75, 1.25 twice and -1.25, and the similarity is exact in binary.
    h, symmetric = 2.0 ** np.arange(4), 1 - 1.25 * np.eye(4)[::-1]
    return bracketed(jme.max_eig(symmetric * h / h[:, None]), 2.75)


def _below_the_range(dtype: Any) -> float:
    """A GPU keeps the subnormal numbers that a CPU flushes to zero. The root is tiny / 12."""
    tiny = np.finfo(dtype).tiny
    chain = models.birth_death(*(np.array(x, dtype) for x in ([1], [11], [0, tiny])))
    with warnings.catch_warnings(action="ignore", category=jme.SolveWarning):
        result = jax.device_get(jme.decay_rate(chain))
    holds = float(result.lower) <= float(tiny) / 13 and float(tiny) / 11 <= float(result.upper)
    return 0 if holds and result.status == jme.Status.UNDERFLOW else np.inf


def _form(name: str) -> float:
    """It checks the root. Float32 is too coarse for the vectors of the long bands."""
    with warnings.catch_warnings(action="ignore", category=jme.SolveWarning):
        result = jme.max_eig(float32.FORMS[name]())
    return bracketed(result, float32.ROOT) if result.value.dtype == np.float32 else np.inf


def _asked(name: str) -> float:
    found, true = float32.QUESTIONS[name]()
    return relative_error(found, true) if found.dtype == np.float32 else np.inf


def _bad_member() -> float:
    result = jax.jit(jax.vmap(lambda f: jme.max_eig(_life_cycle(f))))(np.array([8.0, np.nan, 18.0]))
    refused = result.status[1] == jme.Status.NOT_FINITE
    return relative_error(result.value[::2], [2, 3]) if refused else np.inf


CHECKS = [
    *(Check(name, functools.partial(_root, name)) for name in CASES),
    *(Check(name, functools.partial(_question, name)) for name in QUESTIONS),
    Check("the paper's Table 2, to its six digits", _five_state, 3e-6),
    Check("the paper's Table 4, to its six digits", _single_birth, 3e-6),
    Check("`sweep` on every device", _sweep),
    Check("first and second derivatives under drift", _derivatives, 1e-9),
    Check("a stationary distribution down to 1e-151", _law),
    Check("an `Operator`", _operator),
    Check("a nonlinear map", _nonlinear),
    Check("negative entries", _negative_entries),
    Check("a NaN in one member of a batch", _bad_member),
    Check("a rate below the range of float64", functools.partial(_below_the_range, np.float64)),
    Check(
        "a rate below the range of float32",
        functools.partial(_below_the_range, np.float32),
        0,
        True,
    ),
    *(Check(f"float32: {k}", functools.partial(_form, k), 2e-5, True) for k in float32.FORMS),
    *(Check(f"float32: {k}", functools.partial(_asked, k), 1e-4, True) for k in float32.QUESTIONS),
]

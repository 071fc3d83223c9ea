"""The paper's examples, and two common models. Every parameter but `n` may be traced."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._forms.band.banded import Banded
from ._forms.band.bordered import Bordered
from ._forms.band.tridiagonal import Tridiagonal
from ._forms.generator import Generator
from ._forms.hessenberg import Hessenberg
from ._forms.matrix import STATIC_CHECK
from ._input.checks import as_array, as_count, as_vector, check_allocation
from ._jax import is_concrete
from ._jax.devices import beside_its_arguments
from ._jax.host import is_staging, on_device, with_namespace
from ._jax.modes import broadcasting
from ._jax.programs import jit
from ._numerics import Wide

__all__ = ["birth_death", "branching", "five_state", "leslie", "single_birth"]


@beside_its_arguments
def five_state(b4: Any) -> Generator:
    """Example 6: five states, of which the last is killed at rate `b4`.

    Args:
        b4: A rate, or an array of them, of shape (...).

    Returns:
        A `Generator` of shape (..., 5, 5).

    See Also:
        `decay_rate`.
    """
    xp, b4 = with_namespace(as_array(b4, "b4"))
    rates = [[0, 2, 0, 1, 0], [4, 0, 3, 0, 0], [0, 5, 0, 0, 0], [10, 0, 0, 0, 6], [0, 0, 0, 11, 0]]
    return Generator(np.array(rates, b4.dtype), xp.where(np.arange(5) == 4, b4[..., None], 0))


@beside_its_arguments
def single_birth(n: int, a: Any = None) -> Generator:
    """Example 7: state k = 0..n-1 moves up at rate k + 1, and back to state 0 at rate a_k.

    The last state's move up is killing, so each size is a leading block of any larger one.

    Args:
        n: The number of states, as a Python integer.
        a: A scalar, a function of k, a vector a_1..a_(n-1), or one of length n whose a_0 is unused.
            By default a_k = 1 / (k + 1).

    Returns:
        A `Generator` of n states.

    See Also:
        `decay_rate`, whose `mask` selects a smaller size.
    """
    # A program leaves out what its constants rule out, but a long constant is slow to compile.
    short = 4 * as_count(n, "n", 1) <= STATIC_CHECK and not callable(a) and is_concrete(a)
    with jax.ensure_compile_time_eval() if short else contextlib.nullcontext():
        return _single_birth(n, a)


def _single_birth(n: int, a: Any) -> Generator:
    k = (jnp if is_staging() else np).arange(n, dtype=float)
    if callable(a):
        a = a(on_device(k))
    elif a is None:
        a = 1 / (k + 1)
    xp, a = with_namespace(as_array(a, "a"))
    if a.shape[-1:] == (n - 1,):
        a = xp.insert(a, 0, 0, axis=-1)
    column = xp.where(k > 0, as_vector(a, "a", n), 0)
    up = (k + 1).astype(a.dtype)
    core = Banded(xp.stack([up - 1, xp.zeros_like(up)]), 0, 1)
    return Generator(Bordered(core, column=column), xp.where(k == n - 1, up, 0))


def branching(n: int, alpha: Any) -> Generator:
    """Examples 8 and 9: a branching process on 1..n individuals, killed when the last one dies.

    Each has no offspring with probability alpha / 2, and k >= 2 with (2 - alpha) / 2^k. Jumps
    beyond n stop at n. It is subcritical for alpha in (4/3, 2).

    Args:
        n: The greatest number of individuals, as a Python integer.
        alpha: A number between 0 and 2, or an array of them, of shape (...).

    Returns:
        A `Generator` of shape (..., n, n).

    See Also:
        `decay_rate`, `Hessenberg`.
    """
    alpha = as_array(alpha, "alpha")
    check_allocation("the branching matrix", (*alpha.shape, as_count(n, "n", 1), n), alpha.dtype)
    rates, killing = _branching(n, alpha)
    return Generator(Hessenberg(rates), killing)


@functools.partial(jit, static=1)
@broadcasting()
def _branching(n: int, alpha: Array) -> tuple[Array, Array]:
    k = jnp.arange(n)
    alpha = alpha[..., None]
    return _branching_rate(n, alpha[..., None], k[:, None], k), jnp.where(k == 0, alpha / 2, 0)


def _branching_rate(n: Any, alpha: Array, i: Array, j: Array) -> Array:
    # The tail sum in the last column is twice its first term.
    halvings = jnp.maximum(j - i + (j < n - 1), 0)
    up = Wide.power_of_two(-halvings, alpha.dtype).times(2 - alpha)
    return (i + 1).astype(alpha.dtype) * jnp.where(j > i, up, jnp.where(j == i - 1, alpha / 2, 0))


@beside_its_arguments
def birth_death(birth: Any, death: Any, killing: Any = 0.0) -> Generator:
    """A chain on n states: `birth[k]` leads from k to k + 1, and `death[k]` from k + 1 to k.

    Any two of the arguments may be scalars.

    Args:
        birth: Rates of shape (..., n - 1).
        death: Rates of shape (..., n - 1).
        killing: Rates of shape (..., n).

    Returns:
        A `Generator` of shape (..., n, n).

    See Also:
        `decay_rate`, `quasi_stationary`, `spectral_gap`.
    """
    birth = as_array(birth, "birth")
    death = as_array(death, "death")
    killing = as_array(killing, "killing")
    given = birth, death, killing
    sizes = [x.shape[-1] + extra for x, extra in zip(given, (1, 1, 0), strict=True) if x.ndim]
    if not sizes:
        raise ValueError("one of birth, death and killing must be a vector, to give the size")
    n = sizes[-1]
    birth, death = as_vector(birth, "birth", n - 1), as_vector(death, "death", n - 1)
    return Generator(Tridiagonal(death, _zeros(n, jnp.result_type(*given)), birth), killing)


@beside_its_arguments
def leslie(fertility: Any, survival: Any) -> Bordered:
    """A Leslie matrix: n `fertility` rates in the first row, n - 1 `survival` rates below.

    Args:
        fertility: Of shape (..., n).
        survival: Of shape (..., n - 1).

    Returns:
        A `Bordered` matrix of shape (..., n, n).

    See Also:
        `max_eig`, `elasticity`.
    """
    fertility = as_array(fertility, "fertility")
    if fertility.ndim == 0 or fertility.shape[-1] == 0:
        raise ValueError(
            f"fertility must be a vector that is not empty, got shape {fertility.shape}"
        )
    n = fertility.shape[-1]
    survival = as_vector(survival, "survival", n - 1)
    zeros = _zeros(n, fertility.dtype), _zeros(n - 1, fertility.dtype)
    return Bordered(Tridiagonal(survival, *zeros), row=fertility)


def _zeros(n: int, dtype: Any) -> Any:
    return (jnp if is_staging() else np).zeros(n, dtype)

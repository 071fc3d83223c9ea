"""The gap of a chain with the rates a_k down and b_k up, with a true bracket.

The H-transform by its Perron vector leaves it without killing. The differences g_k = f_(k+1) - f_k
of its eigenvectors are then the left eigenvectors of a dual chain on one state fewer. That moves up
at the rate a_(k+1) and down at b_k, and is killed at both ends. So the gap is the dual's decay
rate, with its relative accuracy and its bracket.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import Eigenpair, Options, Status, is_ok
from .._derivatives.tangents import ones_where_failed, with_tangent
from .._forms.band.tridiagonal import Tridiagonal
from .._forms.generator import Generator
from .._forms.matrix import Matrix
from .._jax import is_concrete
from .._jax.batching import over_leading_axes
from .._jax.control import varying
from .._jax.host import is_eager
from .._jax.modes import with_placeholders
from .._jax.programs import compiled, jit
from .._numerics import Wide
from .._numerics.arrays import pad, where
from .._perron.auto import Auto
from .._programs.answer import answer
from .._programs.question import Inputs, Question
from .chain import KilledChain, KilledChainForm
from .determinant import eigenvalue
from .questions import has_digits, log_moduli, unit_columns
from .verification import solves


@with_placeholders()
def gap_of(matrix: Matrix, form: KilledChainForm) -> Eigenpair:
    # Killing that is seen to be even needs no H-transform.
    seen = matrix.killing if isinstance(matrix, Generator) else form.chain.killing
    even = is_concrete(seen) and (np.ptp(np.asarray(seen), -1) == 0).all()
    perron = None if even else _solved(_each(_linked_chain, form))
    dual = _solved(_each(_dual, form, perron), left=True, decay=True)
    return _each(_gap, form, perron, dual)


def _solved(Q: Generator, **options: Any) -> Eigenpair:
    return answer(Question(Auto()._route()), Inputs(Q, None, Options(**options)))


def _each(f: Callable[..., Any], form: KilledChainForm, *others: Any) -> Any:
    """f(problem, form, *others) for each member, as one program. The `others` are batched."""
    eager = is_eager((form, others))
    run = compiled(_members, Inputs(form, None, Options()).size, 1) if eager else _jitted_members
    return run(f, form, *others)


def _members(f: Callable[..., Any], form: KilledChainForm, *others: Any) -> Any:
    def one(given: tuple[Any, ...]) -> Any:
        form, *others = varying(given)
        return f(form._problem(form.dtype), form, *others)

    batch = len(form.shape) - 2
    ranks = form._member_ranks(), *jax.tree.map(lambda x: x.ndim - batch, others)
    return over_leading_axes(one, (form, *others), ranks)


_jitted_members = jit(_members, static=1)


def _linked(A: KilledChain) -> tuple[Any, Array]:
    """Under killing, a zero rate would leave zeros in the Perron vector. A tiny one does not.

    These are the rates then, and how far that moves the gap.
    """
    share = A.rounding.tiny**0.6
    killing = -A.stored
    scale = lax.stop_gradient(where(killing.max() > 0, (A.rates.row_sums() + killing).max()))
    added = A.rates.apply(lambda r: where(r == 0, share * scale))
    moved = where(added.row_sums().max() > 0, 8 * share**0.5 * scale)
    return A.rates.apply(jnp.add, added), moved


def _chain(down: Array, up: Array, killing: Array) -> Generator:
    return Generator._of(Tridiagonal(down, jnp.zeros_like(killing), up), killing)


def _linked_chain(A: KilledChain, _: KilledChainForm) -> Generator:
    rates = _linked(A)[0]
    return _chain(rates.down[1:], rates.up[:-1], -A.stored)


def _is_solved(perron: Eigenpair) -> Array:
    """A root below the float range still has its vector."""
    return perron.ok | (perron.status == Status.UNDERFLOW)


def _log_vector(A: KilledChain, perron: Eigenpair | None) -> Array:
    if perron is None:
        return jnp.zeros_like(A.stored)
    return ones_where_failed(perron.log_vector, jnp.isfinite(perron.log_vector).all())


def _dual(A: KilledChain, _: KilledChainForm, perron: Eigenpair | None) -> Generator:
    rates = _linked(A)[0]
    rates = rates if perron is None else ones_where_failed(rates, _is_solved(perron))
    chain = rates.scaled(Wide.exp(_log_vector(A, perron)))
    a = chain.down[1:]
    b = chain.up[:-1]
    inner = A.n - 2
    return _chain(b[1:], a[:-1], pad(b[:1], 0, inner) + pad(a[-1:], inner, 0))


def _error(A: KilledChain, perron: Eigenpair | None, gap: Array) -> Array:
    """What the killing's error and the H-transform do to the gap.

    The Perron vector is the exact one of a matrix whose diagonal differs by the width of its
    bracket, but for a relative error in its entries.
    """
    if perron is None:
        return A.largest_sum.error(gap)
    width = perron.upper - perron.lower
    rate = -perron.lower
    usable = _is_solved(perron) & jnp.isfinite(perron.log_vector).all()
    logs = abs(where(usable, perron.log_vector))
    entries = jnp.fmin(where(width > 0, width / rate), A.rounding.widest)
    entries += A.rounding.eps * (A.n + 2 * logs.max())
    error = A.largest_sum.error(2 * rate + gap) + 2 * (width + _linked(A)[1]) + 4 * entries * gap
    return jnp.where(usable, error, jnp.inf)


def _gap(
    A: KilledChain, form: KilledChainForm, perron: Eigenpair | None, dual: Eigenpair
) -> Eigenpair:
    fixed, root, known = lax.stop_gradient((A, perron, dual))
    error = _error(fixed, root, known.upper)
    status = _status(fixed, root, known, error)
    rates = _linked(A)[0]
    log_v = _log_vector(A, perron)
    gap = dual.value
    valid = is_ok(status) & jnp.isfinite(dual.vector[0])

    real = valid & (gap > 0)
    eps = A.rounding.eps
    v, size = _eigenvector(*ones_where_failed((rates, log_v, gap, dual.left_vector), real))
    tolerance = (error / known.upper + eps) / A.rounding.vector_tolerance
    real &= abs(v).max() > size.max() * tolerance + A.rounding.tiny**0.9
    second = fixed.largest_sum.top + (0 if root is None else root.upper) - known.value
    real &= solves(fixed, second[None], lax.stop_gradient(v)[:, None])[0]
    vector = unit_columns(v[:, None], real)[:, 0]
    # The derivative of the H-transform cancels as many digits as v falls by in one step.
    smooth = abs(jnp.diff(log_v)).max() < -0.6 * np.log(eps)
    vector = form._outward(with_tangent(vector, vector, smooth))

    if root is not None:
        valid &= gap > 0
        gap = _difference(rates, -A.stored, root, known.value, valid)
    lower, upper = (
        known.lower - (error + A.largest_sum.moved),
        known.upper + (error + A.largest_sum.moved),
    )
    lower, upper = jnp.where(lower >= 0, lower, 0), jnp.where(upper >= 0, upper, jnp.inf)
    value = jnp.where(is_ok(status), known.value, jnp.nan)
    value, lower, upper = (
        with_tangent(x, gap, valid) for x in lax.stop_gradient((value, lower, upper))
    )
    return Eigenpair(
        value, vector, log_moduli(vector), None, lower, upper, known.steps, status, None
    )


def _status(A: KilledChain, perron: Eigenpair | None, dual: Eigenpair, error: Array) -> Array:
    """A failure's true cause may be a negative rate."""
    narrow = has_digits((dual.upper - dual.lower) / 2 + error, dual.value, A.n)
    status = jnp.where(dual.ok & ~narrow, Status.ILL_CONDITIONED, dual.status)
    if perron is not None:
        status = jnp.where(_is_solved(perron), status, perron.status)
    blamed = (A.rates.negativity() < 0).any() & ~is_ok(status) & (status != Status.NOT_FINITE)
    return jnp.where(blamed, Status.NEGATIVE_RATE, status).astype(jnp.int32)


def _difference(rates: Any, killing: Array, perron: Eigenpair, gap: Array, valid: Array) -> Array:
    """The gap as a function of the killed chain: its second decay rate less its first."""
    first = jnp.where(perron.ok, -perron.value, 0)
    # Any other member gets a chain that has no eigenvalue near these.
    decays = jnp.where(valid, jnp.stack([first, first + gap]), -4)
    chain, unit = ones_where_failed(((rates.down, rates.up, killing), gap), valid)
    slow, fast = jax.vmap(eigenvalue, (None, 0, None))(chain, decays, unit)
    return fast - slow


def _eigenvector(rates: Any, log_v: Array, gap: Array, g: Array) -> tuple[Array, Array]:
    """v f, and the size of the terms in it.

    At each end, f follows from that row with no subtraction. It is summed from the safer end.
    """
    chain = rates.scaled(Wide.exp(log_v))
    first, last = chain.up[0] * g[0] / gap, chain.down[-1] * g[-1] / gap
    risen = pad(jnp.cumsum(g), 1, 0)
    to_rise = pad(lax.cumsum(g, reverse=True), 0, 1)
    early = risen + first
    late = to_rise + last
    v = jnp.exp(log_v)
    return v * jnp.where(early < late, risen - first, last - to_rise), v * jnp.minimum(early, late)

"""The leading eigenvalues, the timescales and the gap: three reports of the same modes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array

from .._core import Eigenpair, Options, Result, Status, is_ok
from .._derivatives.tangents import with_tangent
from .._jax import control, pytree, stop_gradient, xp
from .._jax.batching import any_in_vmap
from .._numerics.arrays import where
from .._numerics.products import safe_divide
from .._numerics.tolerances import Tolerances
from .._perron.route import prepared
from .._programs.question import Question
from . import route
from .chain import KilledChain
from .derivatives import Known, Moved, differentiable, only_if
from .modes import Modes, Order, in_floats
from .real_form import to_complex
from .result import Spectrum
from .verification import are_zero, solves, verified


@pytree
class Timescales(Result):
    """In the matrix's unit of time, or in steps."""

    values: Array
    status: Array

    _differentiable = ("values",)


def _spectrum(A: KilledChain, modes: Modes, moved: Moved) -> Spectrum:
    values, shifted = A.values(modes.origin, moved.z), modes.origin + moved.z
    errors = modes.triples.errors[: A.k]
    sizes = abs(stop_gradient(values))
    if A.given is not None:
        # A plain matrix has no digits in an eigenvalue that is far smaller than its root.
        others = where(xp.arange(A.slots) < 2, abs(modes.origin + modes.triples.z))
        sizes = xp.maximum(sizes, others.max())
    status = _status(A, modes, has_digits(errors, sizes, A.n).all())
    ok = is_ok(status)
    row_sum_error = _row_sum_error(A, modes)
    errors = errors + row_sum_error[: A.k] + A.rounding.eps * abs(stop_gradient(values))
    accurate = ok & verified(A, modes, row_sum_error)
    right = unit_columns(moved.right, accurate[0] & solves(A, shifted, moved.right))
    left = unit_columns(moved.left, accurate[1] & solves(A, shifted, moved.left, transposed=True))
    values, errors = xp.where(ok, values, xp.nan), xp.where(ok, errors, xp.inf)
    return Spectrum(values, right, left, errors, status)


def _timescales(A: KilledChain, modes: Modes, moved: Moved) -> Timescales:
    z = moved.z
    errors = modes.triples.errors[: A.k]
    root = modes.origin + z[0].real
    # By modulus, this is the root less each modulus.
    margins = Order.of(A, root).keys(z[1:] - z[0])
    known = stop_gradient(margins)
    periodic = xp.arange(1, A.k) < modes.peripheral
    accurate = (has_digits(errors[1:] + errors[0], known, A.n) | periodic).all()
    finite = (known > 0) & ~periodic
    margins = xp.where(finite, margins, 1)
    if A.wanted.modulus:
        origin, diagonal = A.as_given()
        signed = A.signed | (A.min(origin + diagonal) < -A.rounding.widest)
        status = _status(replace(A, signed=signed), modes, accurate & (root > 0) & (z[0].imag == 0))
        times = _in_steps(A, modes, xp.where(root > 0, root, 1), margins, modes.origin + z[1:])
    else:
        status = _status(A, modes, accurate)
        times = safe_divide(xp.ones_like(margins), margins)
    status = xp.where(is_ok(status) & _is_laplacian(A), Status.NEGATIVE_RATE.value, status)
    times = xp.where(finite, times, xp.inf)
    return Timescales(xp.where(is_ok(status), times, xp.nan), status)


def _is_laplacian(A: KilledChain) -> Array:
    """Whether every sign is the opposite of a chain's."""
    origin, diagonal = A.as_given()
    gains = A.rates.apply(lambda r: where(r > 0, r)).row_sums()
    return ~A.is_chain & A.all((gains == 0) & (origin + diagonal >= 0))


def _in_steps(A: KilledChain, modes: Modes, root: Array, margins: Array, values: Array) -> Array:
    """1 / log(root / |values|). That needs digits of an eigenvalue that is nearly 0, too."""
    errors = modes.triples.errors + A.rounding.eps * abs(modes.origin)
    errors = errors + where(modes.inverted, _row_sum_error(A, modes))
    sizes, top = stop_gradient((abs(values), root))
    own = errors[1 : A.k]
    near = 2 * margins < root
    accurate = near | (sizes > 4 * own) & has_digits(own, sizes * xp.log(top / sizes), A.n)
    small = -xp.log1p(-xp.where(near, margins, root / 2) / root)
    large = xp.log(root / abs(xp.where(near | ~accurate, root / 2, values)))
    times = safe_divide(xp.ones_like(small), xp.where(near, small, large))

    def vanishing() -> Array:
        return (sizes <= own) & are_zero(A, modes, errors / top)[1 : A.k]

    gone = control.cond(any_in_vmap(~accurate), vanishing, lambda: ~accurate)
    return xp.where(accurate, times, xp.where(gone, 0, xp.full_like(times, xp.nan)))


def _gap(A: KilledChain, modes: Modes, moved: Moved) -> Eigenpair:
    gap = (moved.z[0] - moved.z[1]).real
    error = modes.triples.errors[:2].sum()
    accurate = has_digits(error, stop_gradient(gap), A.n)
    status = _status(A, modes, accurate & modes.perron)
    ok = is_ok(status)
    row_sum_error = _row_sum_error(A, modes)
    error += row_sum_error[:2].sum()
    lower = xp.where(ok, xp.maximum(gap - error, stop_gradient(-gap) + gap), 0)
    upper = xp.where(ok, gap + error, xp.inf)
    real = ok & (gap > 0) & (moved.z[1].imag == 0) & verified(A, modes, row_sum_error)[0, 1]
    real &= solves(A, modes.origin + moved.z, moved.right)[1]
    vector = unit_columns(moved.right[:, 1:].real, real)[:, 0]
    value = xp.where(ok, gap, xp.nan)
    return Eigenpair(
        value, vector, log_moduli(vector), None, lower, upper, modes.steps, status, None
    )


def has_digits(error: Array, size: Array, n: int) -> Array:
    """Whether about six are certain."""
    limits = Tolerances(error.dtype)
    return 2 * error <= min(max(limits.six_digits, 64 * n * limits.eps), 0.05) * size


def unit_columns(vectors: Array, known: Array) -> Array:
    """Of length 1, with the largest entry positive; of near ties, the last. Else they are NaN."""
    vectors = xp.where(known, vectors, 1)
    sizes = abs(stop_gradient(vectors))
    tilted = sizes * xp.linspace(1, 1.001, len(vectors), dtype=sizes.dtype)[:, None]
    vectors = safe_divide(vectors, xp.take_along_axis(vectors, tilted.argmax(0)[None], 0))
    vectors /= xp.sqrt((vectors * vectors.conj()).real.sum(0))
    return with_tangent(xp.where(known, stop_gradient(vectors), xp.nan), vectors, known)


def log_moduli(vector: Array) -> Array:
    usable = abs(stop_gradient(vector)) > 0
    logs = xp.log(abs(xp.where(usable, vector, 1)))
    return with_tangent(xp.log(abs(stop_gradient(vector))), logs, usable | (vector == 0))


def _row_sum_error(A: KilledChain, modes: Modes) -> Array:
    """How far the eigenvalues of the stored matrix lie from those of the chain that it meant."""
    return A.largest_sum.moved * xp.fmin(xp.fmax(modes.triples.condition, 1), 1 / A.rounding.eps)


def _status(A: KilledChain, modes: Modes, accurate: Array) -> Array:
    """An array may have any signs, but a `Generator` with no Perron pair is a mistake."""
    if A.given is None:
        accurate = accurate & modes.perron
    cause = xp.where(modes.stalled, Status.UNRESOLVED, Status.ILL_CONDITIONED)
    status = xp.where(accurate, Status.OK, xp.where(A.signed, Status.NEGATIVE_RATE, cause))
    return xp.where(modes.status > 0, modes.status, status).astype(xp.int32)


def _as_found(A: KilledChain, modes: Modes) -> Moved:
    triples = modes.triples
    z = triples.merged()
    right, left = (to_complex(in_floats(x, z), z)[:, : A.k] for x in (triples.right, triples.left))
    # A simple root's vectors have one sign, but for rounding.
    simple = (z.real[0] - z.real[1:2] > 16 * triples.errors[:2].sum()).all()
    positive = (xp.arange(A.k) == 0) & simple & ~A.signed & (z.real[0] >= z.real.max())
    right, left = (xp.where(positive, abs(x), x) for x in (right, left))
    return Moved(z[: A.k], right, left)


def _question(report: Callable[..., Any]) -> Question:
    def result(A: KilledChain, modes: Modes, options: Options) -> Any:
        return route.for_each_member(
            lambda A, modes: report(A, modes, _as_found(A, modes)), A, modes
        )

    def models(A: KilledChain, known: Known, result: Any) -> Any:
        moved = report(prepared(stop_gradient(A)), known.modes, differentiable(A, known))
        fields = (
            (name, x) for name in moved._differentiable if (x := getattr(moved, name)) is not None
        )
        return replace(moved, **{name: only_if(xp.isfinite(x), x, A) for name, x in fields})

    steps = route.ROUTE, result, Known.of, models, route.start, route.chunk_size
    return Question(*steps, one_at_a_time=True)


SPECTRUM, TIMESCALES, GAP = map(_question, (_spectrum, _timescales, _gap))

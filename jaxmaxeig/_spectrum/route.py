"""The stages that find the leading eigenvalues. Each keeps what it finds if that is better."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from jax import Array

from .._core import PENDING, Options, Status
from .._jax import control, xp
from .._numerics import Wide
from .._numerics.arrays import full_like, where
from .._perron import route as pipeline
from .._perron.route import Stage, factorises
from .chain import KilledChain
from .modes import Modes, Order, Triples, in_floats, loss_of
from .operators import Product
from .periods import may_be_periodic, peripheral
from .polish import corrected, is_rough, polished
from .products import by_products
from .ritz import of_whole
from .search import searched

# Up to so many states, the whole spectrum is the last resort.
LAST_RESORT = 1024


def start(A: KilledChain, options: Options) -> Modes:
    status = pipeline.first_status(A)
    status = xp.where(status == Status.NO_PERRON, PENDING, status)
    status = xp.where(A.size < A.k, Status.EMPTY_MASK.value, status)
    no = A.finite & False
    zero = xp.zeros_like(A.stored[0])
    scale = full_like(Wide.of(A.stored), 1)
    triples = Triples.unknown(A).unscaled(scale)
    flags = dict.fromkeys(["inverted", "unfit", "stalled", "skewed"], no)
    counts = dict.fromkeys(["peripheral", "steps"], 0 * status)
    origin = zero + A.largest_sum.top
    return Modes(
        status, triples, origin, zero + xp.inf, scale, perron=A.is_chain, **flags, **counts
    )


def chunk_size(A: KilledChain) -> int:
    """Whatever the form, a member may be written out. A chunk's `eig` runs on all the cores."""
    entries = A.n * (A.n if A.n <= LAST_RESORT or A.is_taken_whole else 64)
    wanted = max(pipeline.chunk_size(A), 16 * (A.is_taken_whole and A.rates.full))
    return max(min(wanted, 2**20 // entries), 1)


def _directly(A: KilledChain, modes: Modes, options: Options) -> Modes:
    """All the eigenvalues of the matrix itself, whatever its signs."""
    origin, diagonal = A.as_given()
    order = Order.of(A, origin)

    def sort(z: Array, reach: Array, usable: Array) -> Array:
        return order.sort(z, xp.where(usable, order.keys(z) - reach, xp.inf))

    scale = modes.fit_scale
    T = Product.of(A, diagonal, scale)
    found = of_whole(A, T, None, sort).with_forward_errors(T, scale)
    triples = found.triples
    # Rows with one sum have that as their root.
    root = A.largest_sum.top - origin
    suspects = (abs(triples.z - root) <= triples.errors) & ~found.masked
    exact = suspects & (suspects.sum() == 1) & A.is_never_killed
    triples = triples.with_zeros(exact).unscaled(scale)
    triples = replace(triples, z=xp.where(exact, root, triples.z))
    no = modes.unfit & False
    new = replace(modes, triples=triples, origin=origin, scale=scale, inverted=no, unfit=no)
    perron = A.is_chain | _has_perron_pair(A, triples)
    new = replace(new, skewed=no | found.skewed & options.left, perron=perron)
    return _better(A, modes, new, 4 * A.rounding.twelve_digits)


def _has_perron_pair(A: KilledChain, triples: Triples) -> Array:
    vectors = xp.stack([in_floats(x, triples.z)[:, 0] for x in (triples.right, triples.left)])
    tolerance = A.rounding.eight_digits * abs(vectors).max(1)
    one_sign = (vectors.min(1) >= -tolerance) | (vectors.max(1) <= tolerance)
    return one_sign.all() & (triples.z[0].imag == 0)


def _by_products(A: KilledChain, modes: Modes, options: Options) -> Modes:
    """For a graph that elimination would fill in, or eigenvalues that crowd along a circle."""
    scale = modes.fit_scale
    found = by_products(A, scale, options.left, modes.pending & A.is_chain)
    new = _of_chain(A, modes, found.triples.unscaled(scale), found.settled, found.restarts)
    no = modes.unfit & False
    new = replace(new, scale=scale, inverted=no, unfit=no)
    return _better(A, modes, new, A.rounding.ten_digits)


def _by_inverses(A: KilledChain, modes: Modes, options: Options) -> Modes:
    """The eigenvalues are those of the classes. Polish carries the vectors from one to the next."""
    labels = A.classes()
    parts, links = (A, None) if labels is None else A.apart(labels)
    end = searched(parts, labels, options.left, _is_open_chain(A, modes))
    h = end.balance.h
    triples, unfit = end.known.unscaled(h), modes.unfit
    if links is not None:
        linked = (links.edges().row_sums() > 0).any()
        triples = replace(triples, forward_errors=xp.where(linked, xp.inf, triples.forward_errors))
        unfit = ~A.all(links.scaled(h).row_sums() <= A.max(abs(A.diagonal)) / A.rounding.safe_min)
    new = _of_chain(A, modes, triples, end.complete, end.restarts)
    new = replace(new, scale=h, inverted=unfit | True, unfit=unfit)
    # What the caller's own rounding has lost, no later stage can find.
    thorough = end.complete & (end.tolerance < A.rounding.eight_digits)
    found = _better(A, modes, new, A.rounding.ten_digits).answer(thorough)
    # A better scale may still serve the last resort.
    return found.update(modes.pending & ~(found.loss < xp.inf), scale=h, unfit=unfit)


def _of_chain(
    A: KilledChain, modes: Modes, triples: Triples, complete: Array, steps: Array
) -> Modes:
    """With the errors that the largest row sum, round-off below zero and underflow add."""
    negative = 0 if A.negative is None else A.negative * A.rounding.terms
    underflow = A.rounding.tiny * A.n * xp.maximum(A.max(abs(A.diagonal)), 1)
    more = A.largest_sum.error(abs(triples.z)) + negative + underflow
    errors = triples.errors + where(triples.errors > 0, triples.condition * more)
    triples = replace(triples, errors=xp.where(complete, errors, xp.inf))
    stalled = ~complete & (A.n > LAST_RESORT)
    new = replace(modes, triples=triples, origin=A.largest_sum.top, stalled=stalled)
    return replace(new, steps=modes.steps + steps)


def _better(A: KilledChain, old: Modes, new: Modes, enough: float) -> Modes:
    new = replace(new, loss=loss_of(A, new.triples, new.origin))
    better = old.pending & (new.loss < old.loss)
    old = old.update(old.pending, steps=new.steps, stalled=new.stalled)
    return where(better, new.answer(new.loss <= enough), old)


def _with_period(A: KilledChain, modes: Modes, options: Options) -> Modes:
    """If the period is long, it gives all the timescales."""
    count = peripheral(A, modes)
    return replace(modes, peripheral=count).answer(count >= A.k)


def _polished(A: KilledChain, modes: Modes, options: Options) -> Modes:
    return polished(A, modes, _has_rough_vectors(A, modes)) if options.left else modes


def _unbalanced(A: KilledChain, modes: Modes, options: Options) -> Modes:
    """Balancing can cost the vectors of a directed graph more than polishing restores."""
    if not options.left:
        return modes
    new = _by_products(A, start(A, options), options)
    better = new.ok & (_lost(A, new).sum() < _lost(A, modes).sum())
    new = replace(new, steps=modes.steps + new.steps, peripheral=modes.peripheral)
    return where(better, new, modes)


def _corrected(A: KilledChain, modes: Modes, options: Options) -> Modes:
    if not options.left:
        return modes
    return modes.update(_is_skewed(A, modes), triples=corrected(A, modes))


def _is_skewed(A: KilledChain, modes: Modes) -> Array:
    return modes.skewed & ~modes.inverted


def _is_open_chain(A: KilledChain, modes: Modes) -> Array:
    return modes.pending & A.is_chain


def _has_rough_vectors(A: KilledChain, modes: Modes) -> Array:
    rough = is_rough(A, modes.triples.forward_errors).any((0, 1))
    return rough & A.is_chain & (modes.loss < xp.inf)


def _lost(A: KilledChain, modes: Modes) -> Array:
    return ~(modes.triples.forward_errors[:, : A.k] < A.rounding.widest)


def _has_lost_vectors(A: KilledChain, modes: Modes) -> Array:
    return _lost(A, modes).any((0, 1)) & A.is_chain & (modes.loss < xp.inf)


def _each(stage: Callable[..., Modes], A: KilledChain, modes: Modes, options: Options) -> Modes:
    """Vectors that are not wanted need no polish."""
    modes = for_each_member(partial(stage, options=options), A, modes)
    forward_errors = (
        modes.triples.forward_errors
        if options.left
        else xp.zeros_like(modes.triples.forward_errors)
    )
    return replace(modes, triples=replace(modes.triples, forward_errors=forward_errors))


def for_each_member(f: Callable[..., Any], A: KilledChain, *others: Any) -> Any:
    """A chunk has its batch axis last."""
    return control.along(f, -1, A, *others) if A.stored.ndim > 1 else f(A, *others)


def _is_whole(A: KilledChain) -> bool:
    return A.is_taken_whole


def _multiplies(A: KilledChain) -> bool:
    return not A.is_taken_whole and A.prefers_products


def _inverts_in_part(A: KilledChain) -> bool:
    return not (A.is_taken_whole or A.prefers_products)


def _last_resort(A: KilledChain) -> bool:
    return A.n <= LAST_RESORT and not A.is_taken_whole


def _needs_period(A: KilledChain) -> bool:
    return A.wanted.period and A.rates.explicit


def _may_crowd(A: KilledChain) -> bool:
    return A.wanted.modulus and A.n > LAST_RESORT and _inverts_in_part(A)


def _can_be_corrected(A: KilledChain) -> bool:
    """That takes an elimination for each vector."""
    return A.n <= LAST_RESORT and A.k * A.n**3 <= 32 * LAST_RESORT**3


def _stage(run: Callable[..., Modes], *given: Any, **flags: Any) -> Stage:
    return Stage(partial(_each, run), *given, **flags)._replace(in_numpy=True)


ROUTE = (
    _stage(_directly, _is_whole, always=True),
    _stage(_by_products, _multiplies, _is_open_chain),
    _stage(_by_inverses, factorises, _is_open_chain),
    _stage(_directly, _last_resort),
    _stage(_with_period, _needs_period, may_be_periodic),
    _stage(_by_products, _may_crowd, _is_open_chain),
    _stage(_corrected, _can_be_corrected, _is_skewed),
    _stage(_polished, factorises, _has_rough_vectors),
    _stage(_unbalanced, _inverts_in_part, _has_lost_vectors),
)

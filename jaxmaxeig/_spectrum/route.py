"""The stages that find the leading eigenvalues. Each keeps what it finds if that is better."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import full_like, where
from .._core import PENDING, Options, Status
from .._methods import pipeline
from .._methods.method import Stage, factorises
from .._plumbing import control, xp
from .._problem.paths import closed_classes
from .coverage import takes_whole
from .levelled import Levelled
from .modes import Modes, Order, Triples, in_floats, loss_of, picked
from .operators import Deflation, Product, wide_balancing
from .polish import corrected, is_rough, polished
from .ritz import Goal, of_krylov_space, of_whole
from .search import searched

# Up to so many states, the whole spectrum is the last resort.
LAST_RESORT = 1024
# The digits that a restart of products must gain, if elimination can take over, and otherwise.
PACE, LAST_PACE = 0.2, 0.015


def start(A: Levelled, options: Options) -> Modes:
    status = pipeline.first_status(A)
    status = xp.where(status == Status.NO_PERRON, PENDING, status)
    status = xp.where(A.size < A.k, Status.EMPTY_MASK.value, status)
    no = A.finite & False
    zero = xp.zeros_like(A.stored[0])
    triples = Triples.unknown(A)
    scale = full_like(Wide.of(A.stored), 1)
    flags = dict.fromkeys(["inverted", "clipped", "cut", "stalled", "skewed"], no)
    return Modes(status, triples, zero, zero + xp.inf, scale, steps=0 * status, **flags)


def chunk_size(A: Levelled) -> int:
    """Whatever the form, a member may be written out."""
    entries = A.n * (A.n if A.n <= LAST_RESORT or takes_whole(A) else 64)
    return max(min(pipeline.chunk_size(A), 2**20 // entries), 1)


def _directly(A: Levelled, modes: Modes, options: Options) -> Modes:
    """All the eigenvalues of the matrix itself, whatever its signs."""
    origin, diagonal = A.as_given()
    order = Order.of(A, origin)

    def sort(z: Array, reach: Array, usable: Array) -> Array:
        return order.sort(z, xp.where(usable, order.keys(z) - reach, xp.inf))

    scale = where(modes.cut, full_like(modes.scale, 1), modes.scale)
    found = of_whole(A, Product.of(A, diagonal, scale), None, sort)
    triples = found.triples
    # Rows with one sum have that as their root.
    root = A.level.top - origin
    suspects = abs(triples.z - root) <= triples.errors
    exact = suspects & (suspects.sum() == 1) & A.is_never_killed
    triples = triples.with_zeros(exact)
    triples = replace(triples, z=xp.where(exact, root, triples.z))
    new = replace(modes, triples=triples, origin=origin, scale=scale)
    no = modes.cut & False
    new = replace(new, inverted=no, cut=no, skewed=no | found.skewed & options.left)
    return _better(A, modes, new, A.rounding.eps**0.7)


def _by_products(A: Levelled, modes: Modes, options: Options) -> Modes:
    """For a graph that elimination would fill in. It usually mixes quickly."""
    chain, unit = A.in_unit()
    order = Order.of(A, A.level.top / unit)
    no = modes.cut & False
    goal = Goal(
        keys=lambda z: order.of_chain(z, 0, A.n),
        locked=xp.zeros(0, unit.dtype),
        zeros=xp.int32(0),
        norm=2 * xp.ones_like(unit),
        ignores=lambda z, error: xp.zeros(z.shape, bool),
        wary=no,
        could_move=lambda z: no,
        pace=PACE if A.rates.factorises else LAST_PACE,
    )
    T = Product.of(chain, chain.diagonal, modes.scale)
    found = of_krylov_space(chain, T, Deflation.none(chain), goal, options.left)
    triples = found.triples

    suspects = (abs(triples.z) <= 4 * triples.errors) & (triples.errors < A.rounding.widest)
    zeros = A.is_never_killed.astype(xp.int32)
    likely = where(suspects, abs(in_floats(triples.left, triples.z))).sum(1)
    guesses = where(suspects.sum() > zeros, xp.int32(4 * A.slots))
    zeros = xp.maximum(zeros, closed_classes(A, None, likely, guesses))
    triples = triples.with_zeros(suspects & (suspects.sum() <= zeros))

    triples = picked(triples, order.sort(triples.z, order.keys(triples.z) - triples.reach))
    new = _of_chain(A, modes, triples.times(unit), found.settled)
    return _better(A, modes, replace(new, steps=modes.steps + found.restarts), A.rounding.eps**0.6)


def _in_floats(A: Levelled, modes: Modes, options: Options) -> Modes:
    return _by_inverses(A, None, modes, options)


def _in_wide(A: Levelled, modes: Modes, options: Options) -> Modes:
    """With a scale beyond the float range. The eigenvalues are those of the classes, each of which
    has a scale of its own."""
    labels = A.rates.classes() if A.rates.finds_classes else xp.zeros(A.n, xp.int32)
    between = A.rates.map(lambda i, j, r: where(i != j, r), labels, labels)
    cut = (between.edges().row_sums() > 0).any()
    parts = A.within(labels)
    new = _by_inverses(parts, wide_balancing(parts, labels == xp.arange(A.n)), modes, options)
    cut &= new.loss < modes.loss
    triples = replace(new.triples, doubts=xp.where(cut, xp.inf, new.triples.doubts))
    return replace(new, triples=triples, cut=cut)


def _by_inverses(A: Levelled, scale: Wide | None, modes: Modes, options: Options) -> Modes:
    triples, end = searched(A, scale, options.left, _is_open_chain(A, modes))
    h = Wide.of(end.weights) if scale is None else Wide.of(end.weights) * scale
    modes = replace(modes, clipped=end.clipped, steps=modes.steps + end.restarts)
    new = replace(_of_chain(A, modes, triples, end.complete), scale=h, inverted=modes.cut | True)
    # What the caller's own rounding has lost, no later stage can find.
    thorough = end.complete & (end.tolerance < A.rounding.eps**0.5)
    found = _better(A, modes, new, A.rounding.eps**0.6).answer(thorough)
    # A better scale may still serve the last resort.
    return found.update(modes.pending & ~(found.loss < xp.inf), scale=h)


def _of_chain(A: Levelled, modes: Modes, triples: Triples, complete: Array) -> Modes:
    """With the errors that levelling, round-off below zero and underflow add."""
    negative = 0 if A.negative is None else A.negative * A.rounding.terms
    underflow = A.rounding.tiny * A.n * xp.maximum(A.max(abs(A.diagonal)), 1)
    more = A.level.error(abs(triples.z)) + negative + underflow
    errors = triples.errors + where(triples.errors > 0, triples.condition * more)
    triples = replace(triples, errors=xp.where(complete, errors, xp.inf))
    stalled = ~complete & (A.n > LAST_RESORT)
    return replace(modes, triples=triples, origin=A.level.top, stalled=stalled)


def _better(A: Levelled, old: Modes, new: Modes, enough: float) -> Modes:
    new = replace(new, loss=loss_of(A, new.triples, new.origin))
    better = old.pending & (new.loss < old.loss)
    old = old.update(old.pending, steps=new.steps, stalled=new.stalled)
    return where(better, new.answer(new.loss <= enough), old)


def _polished(A: Levelled, modes: Modes, options: Options) -> Modes:
    return polished(A, modes, _has_rough_vectors(A, modes)) if options.left else modes


def _unbalanced(A: Levelled, modes: Modes, options: Options) -> Modes:
    """Balancing can cost the vectors of a directed graph more than polishing restores."""
    if not options.left:
        return modes
    new = _by_products(A, start(A, options), options)
    better = new.ok & (_lost(A, new).sum() < _lost(A, modes).sum())
    return where(better, replace(new, steps=modes.steps + new.steps), modes)


def _corrected(A: Levelled, modes: Modes, options: Options) -> Modes:
    if not options.left:
        return modes
    return modes.update(_is_skewed(A, modes), triples=corrected(A, modes))


def _is_skewed(A: Levelled, modes: Modes) -> Array:
    return modes.skewed & ~modes.inverted


def _is_open_chain(A: Levelled, modes: Modes) -> Array:
    return modes.pending & A.is_chain


def _was_clipped(A: Levelled, modes: Modes) -> Array:
    return _is_open_chain(A, modes) & modes.clipped


def _has_rough_vectors(A: Levelled, modes: Modes) -> Array:
    rough = is_rough(A, modes.triples.doubts).any((0, 1))
    return rough & A.is_chain & (modes.loss < xp.inf)


def _lost(A: Levelled, modes: Modes) -> Array:
    return ~(modes.triples.doubts[:, : A.k] < A.rounding.widest)


def _has_lost_vectors(A: Levelled, modes: Modes) -> Array:
    return _lost(A, modes).any((0, 1)) & A.is_chain & (modes.loss < xp.inf)


def _each(stage: Callable[..., Modes], A: Levelled, modes: Modes, options: Options) -> Modes:
    """Vectors that are not wanted need no polish."""
    modes = for_each_member(partial(stage, options=options), A, modes)
    doubts = modes.triples.doubts if options.left else xp.zeros_like(modes.triples.doubts)
    return replace(modes, triples=replace(modes.triples, doubts=doubts))


def for_each_member(f: Callable[..., Any], A: Levelled, *others: Any) -> Any:
    """A chunk has its batch axis last."""
    return control.along(f, -1, A, *others) if A.stored.ndim > 1 else f(A, *others)


def _multiplies(A: Levelled) -> bool:
    return not takes_whole(A) and (A.rates.fills or not A.rates.factorises)


def _inverts_in_part(A: Levelled) -> bool:
    return not (takes_whole(A) or _multiplies(A))


def _can_be_corrected(A: Levelled) -> bool:
    """That takes an elimination for each vector."""
    return A.n <= LAST_RESORT and A.k * A.n**3 <= 32 * LAST_RESORT**3


def _last_resort(A: Levelled) -> bool:
    return A.n <= LAST_RESORT and not takes_whole(A)


def _stage(run: Callable[..., Modes], *given: Any, **flags: Any) -> Stage:
    return Stage(partial(_each, run), *given, **flags)._replace(in_numpy=True)


ROUTE = (
    _stage(_directly, takes_whole, always=True),
    _stage(_by_products, _multiplies, _is_open_chain),
    _stage(_in_floats, factorises, _is_open_chain),
    _stage(_in_wide, factorises, _was_clipped),
    _stage(_directly, _last_resort),
    _stage(_corrected, _can_be_corrected, _is_skewed),
    _stage(_polished, factorises, _has_rough_vectors),
    _stage(_unbalanced, _inverts_in_part, _has_lost_vectors),
)

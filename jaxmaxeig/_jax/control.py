"""`lax` control flow that also passes the type check of a caller's `shard_map`.

There a value that starts as a constant must be declared to vary by device, as it later will.
With NumPy, these are Python's own loops and branches.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import get_abstract_mesh

from .modes import broadcasting
from .namespace import is_numpy


def varying(tree: Any, like: Any = None, keep: type | tuple[()] = ()) -> Any:
    """The same tree, where every leaf varies over each mesh axis that one of these does.

    Nodes of the type to `keep` stay as they are.
    """
    if is_numpy() or not (manual := get_abstract_mesh().manual_axes):
        return tree
    axes = set().union(*map(_axes, jax.tree.leaves((tree, like))))

    def cast(x: Any) -> Any:
        if isinstance(x, keep):
            return x
        missing = tuple(a for a in manual if a in axes - _axes(x))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(cast, tree, is_leaf=lambda x: isinstance(x, keep))


def varies_like(x: Any, other: Any) -> bool:
    """Whether x varies over every mesh axis that the other does."""
    return _axes(x) >= _axes(other)


def _axes(x: Any) -> frozenset[Any]:
    kind = x if isinstance(x, jax.core.ShapedArray) else jax.typeof(x)
    return kind.manual_axis_type.varying


def while_loop(going: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    if is_numpy():
        while going(start):
            start = step(start)
        return start
    return lax.while_loop(going, lambda x: varying(step(x), x), varying(start))


class _Members(NamedTuple):
    state: Any
    going: Array


def while_each(going: Callable[[Any], Array], step: Callable[[Any], Any], start: Any) -> Any:
    """The same where each member stops for itself. Every array has the batch axes last, and
    one has no other."""
    if not min(map(jnp.ndim, jax.tree.leaves(start))):
        return while_loop(going, step, start)

    def advance(old: _Members) -> _Members:
        new = jax.tree.map(lambda x, y: jnp.where(old.going, x, y), step(old.state), old.state)
        return _Members(new, going(new))

    return while_going(advance, _Members(start, going(start))).state


def while_going(step: Callable[[Any], Any], start: Any) -> Any:
    """Step until no member of the state is `going`."""
    return while_loop(lambda state: any_member(state.going), step, start)


def fixed_point(f: Callable[[Array], Array], start: Array, like: Any) -> Array:
    """Apply f until nothing changes. It closes over arrays `like` these."""

    def step(old: _Members) -> _Members:
        new = f(old.state)
        return _Members(new, (new != old.state).any())

    return while_going(step, varying(_Members(start, jnp.array(True)), like)).state


def fori_loop(first: Any, end: Any, step: Callable[[Any, Any], Any], start: Any) -> Any:
    if is_numpy():
        return functools.reduce(lambda x, k: step(k, x), range(first, end), start)
    return lax.fori_loop(first, end, lambda k, x: varying(step(k, x), x), varying(start))


def scan(step: Callable[[Any, Any], Any], start: Any, xs: Any, reverse: bool = False) -> Any:
    if is_numpy():
        return _scan_in_python(step, start, xs, reverse)

    def stepped(carry: Any, x: Any) -> Any:
        new, out = step(carry, x)
        return varying(new, carry), out

    return lax.scan(stepped, varying(start, xs), xs, reverse=reverse)


def _scan_in_python(step: Callable[[Any, Any], Any], carry: Any, xs: Any, reverse: bool) -> Any:
    leaves, structure = jax.tree.flatten(xs)
    order = slice(None, None, -1 if reverse else 1)
    found = []
    for x in zip(*(leaf[order] for leaf in leaves), strict=True):
        carry, out = step(carry, jax.tree.unflatten(structure, x))
        found.append(out)
    return carry, jax.tree.map(lambda *parts: np.array(parts[order]), *found)


def each(f: Callable[[Any], Any], xs: Any) -> Any:
    """f along the first axis, one at a time."""
    return scan(lambda _, x: (None, f(x)), None, xs)[1]


def along(f: Callable[..., Any], axis: int, *given: Any) -> Any:
    """f along this axis of every argument and result, all at once if JAX can."""
    if not is_numpy():
        return jax.vmap(f, axis, axis)(*given)
    found = each(lambda x: f(*x), jax.tree.map(lambda x: np.moveaxis(x, axis, 0), given))
    return jax.tree.map(lambda x: np.moveaxis(x, 0, axis), found)


def with_shortcut(f: Callable[..., Any], *given: Any) -> Any:
    """f(True, *given), with the derivatives of f(False, *given), which must be the same function.

    A loop whose length is not static can skip work, but reverse mode cannot go through it.
    """

    @broadcasting()
    def jvp(primals: Any, tangents: Any) -> Any:
        return sparse_jvp(functools.partial(f, False), primals, tangents)

    quick = jax.custom_jvp(lambda *given: f(True, *given))
    quick.defjvp(jvp, symbolic_zeros=True)
    return quick(*given)


def sparse_jvp(f: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp`, where a symbolic zero leaves its argument out. Zero times a slope may be NaN."""
    structure: Any
    leaves, structure = jax.tree.flatten(tuple(primals))
    pairs = enumerate(structure.flatten_up_to(tuple(tangents)))
    nonzero = {k: t for k, t in pairs if not isinstance(t, SymbolicZero)}

    def whole(moved: dict[int, Array]) -> Any:
        return f(*jax.tree.unflatten(structure, (moved.get(k, x) for k, x in enumerate(leaves))))

    return jax.jvp(whole, ({k: leaves[k] for k in nonzero},), (nonzero,))


def cond(test: Any, yes: Callable[..., Any], no: Callable[..., Any], *given: Any) -> Any:
    if is_numpy():
        return (yes if test else no)(*given)

    def branch(f: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given: varying(f(*given), (test, given))

    return lax.cond(test, branch(yes), branch(no), *given)


def in_place_if(test: Array, change: Callable[[Any], Any], carry: Any) -> Any:
    """As a loop of one turn or none. A branch would copy what it leaves unchanged."""
    return fori_loop(0, test.astype("i4"), lambda _, x: change(x), carry)


def any_member(members: Array) -> Array:
    # Slices of a sharded batch would move between devices.
    if is_numpy() or members.ndim != 1 or jax.typeof(members).sharding.mesh.auto_axes:
        return members.any()
    # XLA makes several kernels of a reduction along an axis of more than 32.
    return functools.reduce(jnp.logical_or, members.reshape(math.gcd(members.size, 8), -1)).any()


def if_any(needed: Array | bool, stage: Callable[[Any], Any], carry: Any) -> Any:
    """Run a stage only if a member needs it. This is a true branch, as no `vmap` gets here."""
    if isinstance(needed, bool):
        return stage(carry) if needed else carry
    return cond(any_member(needed), stage, lambda unchanged: unchanged, carry)

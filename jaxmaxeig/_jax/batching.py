"""Leading batch axes, which broadcast and may be sharded. A caller's `vmap` becomes one more."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh, reshard, use_abstract_mesh

from .host import is_eager
from .modes import broadcasting
from .namespace import is_numpy


def vmap_as_leading_axis(
    traced: Callable[[Any], Any], eager: Callable[[Any], Any], tree: Any, ranks: Any
) -> Any:
    """traced(tree), or eager(tree) if that can run. To both, a `vmap` is one more leading axis."""
    if is_eager(tree):
        return eager(tree)
    leaves, structure = jax.tree.flatten(tree)
    axes = len(batch_shape(tree, ranks))
    missing = [axes - len(s) for s in batch_shapes(tree, ranks)]
    rebuilt = functools.partial(jax.tree.unflatten, structure)

    def with_another_axis(flags: list[bool], leaves: list[Array]) -> Any:
        triples = zip(leaves, flags, missing, strict=True)
        leaves = [jnp.expand_dims(x, range(1, 1 + k)) if b and k else x for x, b, k in triples]
        return vmap_as_leading_axis(traced, eager, rebuilt(leaves), ranks)

    # `custom_vmap` traces its function even where the rule replaces it at once. So ask first,
    # with an empty function, whether that happens, and then only hand over what the rule found.
    # JAX has no call that asks. If it ever runs the rule later, the plain `custom_vmap` serves.
    found: list[Any] = []
    _with_rule(lambda _: None, lambda *given: found.append(with_another_axis(*given)), leaves)
    if not found:
        return _with_rule(lambda xs: traced(rebuilt(xs)), with_another_axis, leaves)
    blank = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape[1:]), found[0])
    out = _with_rule(lambda _: blank, lambda *_: found.pop(), leaves)
    assert not found
    return out


def _with_rule(f: Callable[[Any], Any], rule: Callable[..., Any], leaves: list[Array]) -> Any:
    """f(leaves) or, under `vmap`, rule(which are batched, leaves)."""

    def batched(size: int, flags: Any, leaves: list[Array]) -> Any:
        out = rule(flags[0], leaves)
        return out, jax.tree.map(lambda _: True, out)

    mapped = custom_vmap(f)
    mapped.def_vmap(batched)
    return mapped(leaves)


def any_in_vmap(members: Array) -> Array:
    """One answer for all members of every `vmap`, so that a branch on it stays a true branch."""
    return members.any() if is_numpy() else _any(members)


@custom_vmap
def _any(members: Array) -> Array:
    return members.any()


@_any.def_vmap
def _any_of_more(size: int, flags: Any, members: Array) -> tuple[Array, bool]:
    return any_in_vmap(members), False


def _by_device(
    f: Callable[[Any], Any], batched: Sequence[bool], leaves: list[Array], axes: int
) -> Any:
    """If the type of the batch says how it is sharded, each device solves its own members."""
    shardings = (jax.typeof(x).sharding for x, b in zip(leaves, batched, strict=True) if b)
    split = next((s for s in shardings if any(s.spec[:axes])), None)
    if split is None:
        return f(leaves)
    members = PartitionSpec(*split.spec[:axes])
    specs = [members if b else PartitionSpec() for b in batched]
    leaves = reshard(leaves, [NamedSharding(split.mesh, spec) for spec in specs])
    local = jax.shard_map(f, mesh=split.mesh, in_specs=(specs,), out_specs=members, check_vma=False)
    return local(leaves)


def batch_shapes(tree: Any, ranks: Any) -> list[tuple[int, ...]]:
    shapes = (x.shape if hasattr(x, "shape") else () for x in jax.tree.leaves(tree))
    pairs = zip(shapes, jax.tree.leaves(ranks), strict=True)
    return [shape[: len(shape) - rank] for shape, rank in pairs]


def batch_shape(tree: Any, ranks: Any) -> tuple[int, ...]:
    """The leading axes of a tree, where `ranks` has each leaf's ndim in one member."""
    shapes = batch_shapes(tree, ranks)
    try:
        return jnp.broadcast_shapes(*shapes) if any(shapes) else ()
    except ValueError:
        raise ValueError(f"the batch shapes {sorted(set(shapes))} do not broadcast") from None


def over_leading_axes(f: Callable[[Any], Any], tree: Any, ranks: Any) -> Any:
    """Apply f to each member, as `numpy.linalg` does."""
    structure = jax.tree.structure(tree)
    shapes = batch_shapes(tree, ranks)

    def member(leaves: list[Array]) -> Any:
        return f(jax.tree.unflatten(structure, leaves))

    mapped: Callable[[Any], Any] = member
    for _ in batch_shape(tree, ranks):
        mapped = jax.vmap(mapped, ([0 if shape else None for shape in shapes],))
    return with_whole_batch(mapped, tree, ranks)


def with_whole_batch(f: Callable[[list[Array]], Any], tree: Any, ranks: Any) -> Any:
    """f(leaves), where a leaf has either no batch axes or all of them."""
    shapes, batch = batch_shapes(tree, ranks), batch_shape(tree, ranks)

    def spread(x: Array, axes: int) -> Array:
        # A batch may be split over devices, but a member is solved on one.
        split = jax.typeof(x).sharding
        if any(split.spec[axes:]):
            x = reshard(x, NamedSharding(split.mesh, PartitionSpec(*split.spec[:axes])))
        return jnp.broadcast_to(x, batch + x.shape[axes:]) if axes else x

    leaves = list(map(spread, jax.tree.leaves(tree), map(len, shapes)))
    # Under the caller's vmap, JAX needs even constants to be on the mesh of a sharded batch.
    meshes = (jax.typeof(x).sharding.mesh for x in leaves)
    mesh = next((m for m in meshes if m.explicit_axes), get_abstract_mesh())
    with use_abstract_mesh(mesh), broadcasting():
        return _by_device(f, list(map(bool, shapes)), leaves, len(batch))

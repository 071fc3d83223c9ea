"""Programs for test_sharding.py, which need a fresh process as they set up JAX's devices."""

import functools
import os
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from reference import lapack_root

import jaxmaxeig as jme
from jaxmaxeig._programs import on_host, stages
from jaxmaxeig._programs import sweep as sweeps

B4 = np.geomspace(0.01, 1e4, 1003)


def rate(b4, **keywords):
    return jme.decay_rate(jme.models.five_state(b4), **keywords).value


def assert_rates(rates, b4):
    true = [-lapack_root(q) for q in np.asarray(jme.models.five_state(b4).to_dense())]
    np.testing.assert_allclose(rates, true, rtol=1e-10)


def sweep():
    jax.config.update("jax_num_cpu_devices", 4)
    rates = jme.sweep(rate, B4, chunk_size=101)
    assert_rates(rates, B4)
    one = jax.make_mesh((1,), ("x",), devices=jax.devices()[2:3])
    np.testing.assert_allclose(rates, jme.sweep(rate, B4, mesh=one), rtol=1e-14)
    places = jme.sweep(lambda x: x, B4[:3], mesh=jax.make_mesh((2, 2), ("x", "y")))
    np.testing.assert_array_equal(places, B4[:3])


def environments(kind):
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((2,), ("x",))
    A, scales = np.array([[1.0, 2], [3, 2]]), np.arange(1.0, 5)
    questions = [
        lambda As: jme.periodic_eig(As).value,
        lambda As: jme.periodic_reproduction_number(As, np.eye(2), 1).value,
        lambda As: jnp.exp(jme.stochastic_growth(As, key=jax.random.key(0), steps=1).value),
        lambda As: jme.target_reproduction_number(As[:, 0], A > 0).value,
    ]
    spec = PartitionSpec("x")
    batch = jax.device_put(
        scales[:, None, None, None] * np.array([A, A]), NamedSharding(mesh, spec)
    )
    for ask in questions:

        def with_slopes(As, ask=ask):
            values, pull_back = jax.vjp(ask, As)
            return values, pull_back(values)[0]

        if kind == "Manual":
            with_slopes = jax.shard_map(with_slopes, mesh=mesh, in_specs=spec, out_specs=spec)
        values, slopes = jax.jit(with_slopes)(batch)
        np.testing.assert_allclose(values, 4 * scales, rtol=1e-11)
        np.testing.assert_allclose(np.sum(slopes * batch, (1, 2, 3)), values**2, rtol=1e-10)


def placed():
    jax.config.update("jax_num_cpu_devices", 2)
    device, Q = jax.devices()[1], np.array([[-3.0, 1, 1], [2, -4, 2], [1, 1, -2]])
    P, ring, first = np.eye(3) + Q / 5, (np.arange(3), np.array([1, 2, 0]), 3), np.arange(3) == 0
    questions = [
        lambda put: jme.max_eig(put(P)),
        lambda put: jme.max_eig(put(np.array([P] * 20))),
        lambda put: jme.max_eig(P, mask=put(~first)),
        lambda put: jme.max_eig(jme.Sparse(put(np.ones(3)), *ring)),
        lambda put: jme.max_eig(jme.Operator(lambda v, a: a @ v, 3, put(P))),
        lambda put: jax.vmap(jme.max_eig)(put(np.array([P] * 2))),
        lambda put: jax.grad(lambda a: jme.max_eig(a).value)(put(P)),
        lambda put: jme.decay_rate(jme.models.five_state(put(1.0))),
        lambda put: jme.decay_rate(jme.Generator.from_probabilities(put(P))),
        lambda put: jme.sensitivity(put(P)),
        lambda put: jme.elasticity(put(P)),
        lambda put: jme.quasi_stationary(put(Q)),
        lambda put: jme.absorption_time(put(Q)),
        lambda put: jme.hitting_probability(put(Q), first),
        lambda put: jme.reproduction_number(put(P), -Q),
        lambda put: jme.timescales(put(P), 1, lag=2.0),
        lambda put: jme.spectral_gap(put(Q)),
        lambda put: jme.is_eventually_positive(put(P)),
        lambda put: jme.h_transform(P, put(np.ones(3))),
    ]
    solved_on, advanced = set(), stages._advanced

    def watched(*given):
        found = advanced(*given)
        solved_on.update(found.solution.status.devices())
        return found

    stages._advanced = watched
    for work in on_host.WORK, 0:
        on_host.WORK = work
        for k, ask in enumerate(questions):
            result = ask(lambda x: jax.device_put(x, device))
            assert solved_on <= {device}, k
            assert all(x.devices() == {device} and x.committed for x in jax.tree.leaves(result)), k
    assert solved_on == {device}
    np.testing.assert_allclose(questions[0](jnp.asarray).value, lapack_root(P), rtol=1e-12)
    # A result from the host is free to join arrays on any device.
    assert (jme.max_eig(P).value - jax.device_put(1.0, device)).devices() == {device}


def default_device():
    jax.config.update("jax_num_cpu_devices", 2)
    run, used = sweeps._compiled, set()
    sweeps._compiled = lambda f, sharding: used.update(sharding.device_set) or run(f, sharding)
    with jax.default_device(device := jax.devices()[1]):
        np.testing.assert_array_equal(jme.sweep(lambda x: 2 * x, B4), 2 * B4)
        assert jme.sensitivity(np.ones((2, 2))).devices() == {device}
    assert used == {device}


def large_batch(where):
    """No more than a sample of it comes to the host, which still shows that it is transposed."""
    jax.config.update("jax_num_cpu_devices", 2)
    os.environ["JAXMAXEIG_PLATFORM"] = "gpu"
    place = jax.devices()[1]
    if where != "one":
        place = NamedSharding(jax.make_mesh((2,), ("x",), (AxisType[where],)), PartitionSpec("x"))
    Q = np.array([[-3.0, 1, 2], [2, -4, 2], [1, 1, -2]]) * np.arange(1, 10**5 + 1)[:, None, None]
    batch, transposed = jax.device_put((Q, Q.mT), place)
    copied, asarray = [], np.asarray

    def watched(x, *given, **keywords):
        copied.append(x.size if isinstance(x, jax.Array) else 0)
        return asarray(x, *given, **keywords)

    np.asarray = watched
    with pytest.raises(ValueError, match="transpose"):
        jme.Generator(transposed)
    assert jme.Generator(batch).rates.sharding == batch.sharding
    if where == "one":
        assert jme.decay_rate(jme.Generator.from_matrix(batch)).value.devices() == {place}
    assert max(copied) <= len(Q)


def sharded(kind):
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((4,), ("x",), (AxisType[kind],))
    batch = np.random.default_rng(0).random((1200, 3, 3))
    given = jax.device_put(batch, NamedSharding(mesh, PartitionSpec("x")))

    def total(a):
        value = jme.max_eig(a).value
        return value.sum(), value

    compiled = jax.jit(jax.grad(total, has_aux=True)).lower(given).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    slopes, values = compiled(given)
    assert slopes.sharding.shard_shape(batch.shape) == (300, 3, 3)
    np.testing.assert_allclose(values, [lapack_root(a) for a in batch], rtol=1e-12)
    # The root is homogeneous of degree 1.
    np.testing.assert_allclose((np.asarray(slopes) * batch).sum((1, 2)), values, rtol=1e-12)


def sharded_sparse():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, n = jax.make_mesh((4,), ("x",), (AxisType.Auto,)), 300
    ring, speeds = (np.arange(n), np.roll(np.arange(n), 1), n), np.arange(1.0, 9)

    def root(speed):
        return jme.max_eig(jme.Sparse(speed * np.tile([1.0, 4], n // 2), *ring)).value

    split = PartitionSpec("x")
    manual = jax.shard_map(jax.vmap(root), mesh=mesh, in_specs=split, out_specs=split)
    for f in jax.vmap(root), manual:
        roots = jax.jit(f)(jax.device_put(speeds, NamedSharding(mesh, split)))
        np.testing.assert_allclose(roots, 2 * speeds, rtol=1e-12)


def sharded_states():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
    diagonal = jax.device_put(np.full(1000, -3.0), NamedSharding(mesh, PartitionSpec("x")))
    value = jax.jit(lambda d: jme.max_eig(jme.Tridiagonal(1.0, d, 2.0)).value)(diagonal)
    np.testing.assert_allclose(value, -3 + np.sqrt(8) * np.cos(np.pi / 1001), rtol=1e-12)


def shardings_trace():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Explicit,))

    def root(a):
        return jme.max_eig(jme.Tridiagonal(a[..., 0, 1:], a[..., 1, :], a[..., 2, 1:])).value

    for f, shape, spec in [
        (jax.vmap(jax.grad(root)), (8, 3, 3), ("x", None, None)),
        (jax.vmap(root), (2, 8, 3, 3), (None, "x")),
    ]:
        given = jax.device_put(np.ones(shape), NamedSharding(mesh, PartitionSpec(*spec)))
        assert jax.jit(f).trace(given).out_info.sharding.spec == PartitionSpec(*spec)
    # Here only some of the form's arrays have the batch.
    given = jax.device_put(np.ones((8, 3)), NamedSharding(mesh, PartitionSpec("x")))
    slopes = jax.jit(lambda f: jme.sensitivity(jme.models.leslie(f, 0.5)).row).trace(given)
    assert slopes.out_info.sharding.spec == PartitionSpec("x", None)
    by_rows = jax.device_put(np.ones((8, 8)), NamedSharding(mesh, PartitionSpec("x")))
    assert jax.eval_shape(jme.max_eig, by_rows).vector.shape == (8,)


def within_shard_map():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, split = jax.make_mesh((4,), ("x",), (AxisType.Auto,)), PartitionSpec("x")
    batch, shared = np.random.default_rng(0).random((8, 3, 3)), np.arange(9.0).reshape(3, 3)

    def local(a):
        ring = jme.Operator(lambda v, w: w * jnp.roll(v, 1), 300, a[0, 0, 0])
        h = a[:, 0]
        return jme.sensitivity(a), jme.h_transform(shared, h), jme.max_eig(ring).value[None]

    def mapped(f):
        return jax.jit(jax.shard_map(f, mesh=mesh, in_specs=split, out_specs=split))

    slopes, transformed, rings = map(np.asarray, mapped(local)(batch))
    np.testing.assert_allclose((slopes * batch).sum((1, 2)), [*map(lapack_root, batch)], rtol=1e-12)
    np.testing.assert_allclose(transformed, shared * batch[:, :1] / batch[:, 0, :, None])
    np.testing.assert_allclose(rings, batch[::2, 0, 0], rtol=1e-12)
    assert_rates(mapped(jax.vmap(rate))(B4[::126]), B4[::126])


def other_questions(kind):
    jax.config.update("jax_num_cpu_devices", 4)
    speeds, split = np.arange(1.0, 9), PartitionSpec("x")

    def answers(speed):
        Q = speed * np.array([[-2.0, 1], [1, -2]])
        r0 = jme.reproduction_number(np.eye(2), -Q).value
        hit = jme.hitting_probability(Q - np.diag([1.0, 0]), np.array([False, True]))[0]
        return jme.spectral_gap(Q).value + r0 + jme.absorption_time(Q)[0] + hit

    slopes = jax.vmap(jax.grad(answers))
    mesh = jax.make_mesh((4,), ("x",), (AxisType[kind],))
    if kind == "Auto":
        slopes = jax.shard_map(slopes, mesh=mesh, in_specs=split, out_specs=split)
    found = jax.jit(slopes)(jax.device_put(speeds, NamedSharding(mesh, split)))
    np.testing.assert_allclose(found, 2 - 2 / speeds**2 + 1 / (2 * speeds + 1) ** 2, atol=1e-12)


def nonlinear(kind):
    """The root of a harmonic mean of two entries, plus a share of each, is 1 + that share."""
    jax.config.update("jax_num_cpu_devices", 4)
    shares, split = np.arange(1.0, 9), PartitionSpec("x")

    def f(v, share):
        return share * v + 2 / (1 / v).sum()

    def square(share):
        return jme.nonlinear_eig(f, [1.0, 3.0], share).value ** 2

    def square_of_closure(share):
        return jme.nonlinear_eig(lambda v: f(v, share), [1.0, 3.0]).value ** 2

    mesh = jax.make_mesh((4,), ("x",), (AxisType[kind],))
    for g, checked in (square, True), (square_of_closure, False):
        slopes = jax.vmap(jax.grad(g))
        if kind == "Auto":
            specs = dict(in_specs=split, out_specs=split)
            slopes = jax.shard_map(slopes, mesh=mesh, check_vma=checked, **specs)
        found = jax.jit(slopes)(jax.device_put(shares, NamedSharding(mesh, split)))
        np.testing.assert_allclose(found, 2 * (1 + shares), rtol=1e-11)


def closed_over(kind):
    """The function closes over the swept parameter. Either root is 1 + that share."""
    jax.config.update("jax_num_cpu_devices", 4)
    shares = np.arange(1.0, 9)

    def square(share):
        if kind == "map":
            result = jme.nonlinear_eig(lambda v: share * v + 2 / (1 / v).sum(), [1.0, 3.0])
        else:
            result = jme.max_eig(jme.Operator(lambda v: share * v + v.mean(), 300))
        return result.value**2

    values, slopes = jme.sweep(jax.value_and_grad(square), shares)
    np.testing.assert_allclose(values, (1 + shares) ** 2, rtol=1e-12)
    np.testing.assert_allclose(slopes, 2 * (1 + shares), rtol=1e-11)


def closed_over_within_shard_map(kind):
    """It closes over a value that is mapped and differentiated. The start varies along another
    axis."""
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, shares = jax.make_mesh((2, 2), ("x", "y"), (AxisType.Auto,) * 2), np.arange(1.0, 5)

    def local(shares, scale):
        def square(share):
            if kind == "map":
                result = jme.nonlinear_eig(
                    lambda v: share * v + 2 / (1 / v).sum(), scale * np.ones(2)
                )
            else:
                ring = jme.Operator(lambda v: share * v + v.mean(), 300)
                result = jme.max_eig(ring, v0=scale * np.ones(300))
            return result.value**2

        values, slopes = jax.vmap(jax.value_and_grad(square))(shares)
        return values[:, None], slopes

    specs = dict(in_specs=(jax.P("x"), jax.P("y")), out_specs=(jax.P("x", "y"), jax.P("x")))
    values, slopes = jax.jit(jax.shard_map(local, mesh=mesh, **specs))(shares, np.array([1.0, 2]))
    np.testing.assert_allclose(values.T, [(1 + shares) ** 2] * 2, rtol=1e-12)
    # Both devices along y add to the gradient.
    np.testing.assert_allclose(slopes, 4 * (1 + shares), rtol=1e-11)


def under_set_mesh():
    jax.config.update("jax_num_cpu_devices", 4)
    for kind in AxisType.Explicit, AxisType.Auto:
        with jax.set_mesh(jax.make_mesh((2, 2), ("x", "y"), (kind, kind))):
            rates = jme.sweep(functools.partial(rate, method=jme.Auto(rescue=False)), B4)
        assert_rates(rates, B4)


def workspace(devices):
    """Prints the bytes of scratch memory for a batch that lives on one device."""
    jax.config.update("jax_num_cpu_devices", int(devices))
    solve = jax.jit(lambda a: jme.max_eig(a, method=jme.Auto(rescue=False)).value)
    batch = jax.ShapeDtypeStruct((64, 100, 100), float)
    print(solve.lower(batch).compile().memory_analysis().temp_size_in_bytes)


def host(rank):
    address = "127.0.0.1:29517"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    assert jax.device_count() == 2 * jax.local_device_count()
    assert_rates(jme.sweep(rate, B4, chunk_size=300), B4)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])

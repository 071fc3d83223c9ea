"""Chunks that run on several threads."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmaxeig as jme
from jaxmaxeig._jax.cores import in_threads, threads_for


class Watched(jme.Grid):
    """It notes the threads that ask for members, and holds each back until `parties` have."""

    def watch(self, parties):
        self.threads, self.barrier = set(), threading.Barrier(parties)
        return self

    def _members(self, indices):
        if len(indices):
            self.threads.add(threading.get_ident())
            self.barrier.wait(60)
        return super()._members(indices)


def two_by_two(x):
    """The root is the square root of x."""
    return jnp.array([[0, 1], [x, 0]])


@pytest.mark.medium
def test_a_sweep_gives_the_same_bits_on_any_number_of_cores():
    def solve(p):
        return jme.max_eig(two_by_two(p["x"]), method=jme.Auto(rescue=False))

    x, results = np.geomspace(0.1, 10, 48), []
    for cores in 1, 3:
        grid = Watched(x=x).watch(cores)
        results.append(jme.sweep(solve, grid, chunk_size=8, cores=cores))
        assert len(grid.threads) == cores
    jax.tree.map(np.testing.assert_array_equal, *results)
    np.testing.assert_allclose(results[0].value, x**0.5, rtol=1e-14)


def test_so_does_a_long_batch(monkeypatch):
    x = np.geomspace(0.1, 10, 10_000)
    batch, results = np.array([[0 * x, 1 + 0 * x], [x, 0 * x]]).T, []
    for cores in "13":
        monkeypatch.setenv("JAXMAXEIG_CORES", cores)
        results.append(jme.max_eig(batch))
    jax.tree.map(np.testing.assert_array_equal, *results)
    np.testing.assert_allclose(results[0].value, x**0.5, rtol=1e-14)


def test_the_limits(monkeypatch):
    monkeypatch.setenv("JAXMAXEIG_CORES", "5")
    assert (threads_for(1), threads_for(1, 2), threads_for(2**30)) == (5, 2, 1)
    monkeypatch.setenv("JAXMAXEIG_CORES", "all")
    with pytest.raises(ValueError, match="JAXMAXEIG_CORES must be a positive integer"):
        jme.sweep(jnp.sin, np.ones(4), chunk_size=2)
    with pytest.raises(ValueError, match="cores"):
        jme.sweep(jnp.sin, np.ones(4), cores=0)


@pytest.mark.floor
def test_the_callers_settings_reach_the_threads():
    with jax.enable_x64(False):
        assert {x.dtype.name for x in in_threads(jnp.zeros, [1, 1, 1], 2)} == {"float32"}
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jme.sweep(jnp.sqrt, np.array([1.0, 1, 1, -1]), chunk_size=1, cores=2)


def test_printing_keeps_its_order(capsys):
    jme.sweep(lambda k: jax.debug.print("{}", k), np.arange(12), chunk_size=1, cores=3)
    jax.effects_barrier()
    assert capsys.readouterr().out.split() == list(map(str, range(12)))


def test_closing_starts_no_more_work():
    started = []
    results = in_threads(started.append, range(1000), 2)
    next(results)
    results.close()
    assert len(started) <= 5

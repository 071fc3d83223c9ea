"""Sweeps, grids and plots on one device."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from reference import M_ROOT, M, compilations, lapack_root

import jaxmaxeig as jme
from jaxmaxeig import models
from jaxmaxeig._jax import progress

GRID = jme.Grid(b4=[0.01, 1, np.nan, 100, 1e4], speed=[1.0, 2.0, 3.0])


def five_state(p):
    q = models.five_state(p["b4"])
    return jme.decay_rate(jme.Generator(p["speed"] * q.rates, p["speed"] * q.killing))


@pytest.fixture(scope="module")
def swept():
    with pytest.warns(jme.SolveWarning, match=r"3 of 15 members failed\s+3 NOT_FINITE") as caught:
        result = jme.sweep(five_state, GRID, chunk_size=4)
    assert len(caught) == 1
    return result


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_grid_gives_results_in_its_shape(swept):
    assert swept.vector.shape == (5, 3, 5)
    true = [-lapack_root(models.five_state(b4).to_dense()) for b4 in (0.01, 1, 100, 1e4)]
    np.testing.assert_allclose(swept.value[[0, 1, 3, 4]], np.outer(true, [1, 2, 3]), rtol=1e-10)


def test_labelled_results(swept):
    data, frame = GRID.to_xarray(swept), GRID.to_pandas(swept)
    assert data.vector.dims == ("b4", "speed", "state")
    assert data.value.sel(b4=100, speed=2) == frame.loc[(100, 2), "value"] == swept.value[3, 1]
    with pytest.raises(ValueError, match="grid's"):
        GRID.to_pandas(np.ones(3))


@pytest.mark.parametrize("count", [0, 1, 7, 1000])
@pytest.mark.floor
def test_it_equals_vmap_and_compiles_once(count):
    def fn(p):
        return {"sum": p[0].sum() + p[1]["k"].astype(float), "parts": (2 * p[0], p[1]["k"] > half)}

    # An integer is part of the program, so each count has its own.
    half = count - count // 2
    params = np.arange(count * 3.0).reshape(count, 3), {"k": np.arange(count)}
    with compilations() as seen:
        result = jme.sweep(fn, params, chunk_size=3)
    assert len(seen) == min(count, 1)
    jax.tree.map(np.testing.assert_array_equal, result, jax.vmap(fn)(params))


def test_a_longer_sweep_compiles_nothing_more():
    def fn(x):
        return x + 1

    jme.sweep(fn, np.arange(100_000.0))
    with compilations() as seen:
        assert jme.sweep(fn, np.arange(300_001.0))[-1] == 300_001
    assert not seen


def test_free_variables_have_their_present_values():
    weights, offset = np.ones(3), 0.0

    def fn(x):
        return jax.nn.relu(x * weights).sum() + offset

    x = np.arange(4.0)
    np.testing.assert_array_equal(jme.sweep(fn, x), 3 * x)
    with compilations() as seen:
        weights[0] = 5
        np.testing.assert_array_equal(jme.sweep(fn, x), 7 * x)
        weights = np.full(3, 3.0)
        np.testing.assert_array_equal(jme.sweep(lambda x: fn(x), x), 9 * x)
    assert not seen
    offset = 1.0
    np.testing.assert_array_equal(jme.sweep(fn, x), 9 * x + 1)
    assert jax.grad(lambda c: jme.sweep(lambda y: c * y, x).sum())(2.0) == 6


def test_a_new_function_that_solves_the_same_compiles_nothing(swept):
    with compilations() as seen:
        again = jme.sweep(lambda p: five_state(p), jme.Grid(b4=[1.0, 100], speed=[1.0, 2]))
    assert not seen
    np.testing.assert_allclose(again.value, swept.value[[1, 3], :2], rtol=1e-14)


def test_any_callable_that_vmap_takes():
    @dataclasses.dataclass
    class Unhashable:
        weights: jax.Array

        def __call__(self, x):
            return x * self.weights[self.weights > 0] if self.weights.sum() > 0 else -x

    fn, x = Unhashable(jnp.array([-1.0, 2, 3])), np.arange(4.0)
    np.testing.assert_array_equal(jme.sweep(fn, x), np.outer(x, [2, 3]))
    fn.weights = -fn.weights
    np.testing.assert_array_equal(jme.sweep(fn, x), -x)


def test_keys_and_traces():
    keys = jax.random.split(jax.random.key(0), 5)
    draws = jme.sweep(jax.random.normal, keys, chunk_size=2)
    np.testing.assert_array_equal(draws, jax.vmap(jax.random.normal)(keys))
    assert jax.grad(lambda x: jme.sweep(jnp.square, x).sum())(np.array([3.0])) == 6


def test_progress(capsys):
    jme.sweep(jnp.sin, np.ones(10), chunk_size=2, progress=True)
    assert "100%" in capsys.readouterr().err
    jme.sweep(jnp.sin, np.ones(10), chunk_size=2, progress=False)
    assert not capsys.readouterr().err


def test_an_interrupt_keeps_the_finished_chunks():
    class Impatient(jme.Grid):
        def _members(self, indices):
            if 12 in indices:
                raise KeyboardInterrupt
            return super()._members(indices)

    with pytest.raises(jme.SweepInterrupted) as caught:
        jme.sweep(lambda p: 2 * p["x"], Impatient(x=np.arange(20)), chunk_size=4)
    assert caught.value.completed >= 8
    np.testing.assert_array_equal(caught.value.results, 2 * np.arange(caught.value.completed))


def test_bad_parameters_and_bare_values():
    with pytest.raises(ValueError, match="leading axis"):
        jme.sweep(sum, (np.ones(2), np.ones(3)))
    with pytest.raises(ValueError, match="vector of numbers"):
        jme.Grid(x=["a"])
    with pytest.warns(jme.SolveWarning, match="1 of 2 members failed"):
        jme.sweep(jnp.sqrt, np.array([1.0, -1]))


def test_a_map_and_a_curve_mark_their_failures(swept):
    ax = jme.plot.sweep(GRID, swept)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b4", "speed")
    x = np.geomspace(1, 1e4, 5)
    ax = jme.plot.sweep(jme.Grid(**{"$x$": x, "y": [1, 2, 3]}), swept)
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), [[100, 1], [100, 2], [100, 3]])
    assert ax.get_xscale() == "log" and ax.get_xlabel() == r"\$x\$"
    _, given = plt.subplots()
    assert jme.plot.sweep(x, swept.value[:, 0], given) is given
    assert given.collections[0].get_offsets()[0, 0] == pytest.approx(100)


def test_each_cell_of_a_map_lies_around_its_point():
    grid = jme.Grid(a=[0.01, 0.1, 1, 10, 100], b=[3, 1, 2])
    mesh = jme.plot.sweep(grid, np.ones((5, 1)) * [3, 1, 2]).collections[0]
    corners = mesh.get_coordinates()
    np.testing.assert_allclose(corners[0, :, 0], 10 ** np.arange(-2.5, 3))
    np.testing.assert_allclose(corners[:, 0, 1], [0.5, 1.5, 2.5, 3.5])
    np.testing.assert_array_equal(mesh.get_array()[:, 0], [1, 2, 3])


def test_plots_of_one_result():
    labels = ["a", r"$\nonsense$", "c", "d"]
    result = jme.max_eig(pd.DataFrame(M, labels, labels), history=True)
    ax = jme.plot.convergence({"_$": result})
    widths = ax.lines[0].get_ydata()
    assert len(widths) == result.steps + 1 and widths[-1] < 1e-12 < widths[0]
    assert ax.get_legend().get_texts()[0].get_text() == r"_\$"
    ax = jme.plot.vector(result)
    ax.figure.canvas.draw()
    assert ax.get_yscale() == "linear"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.vector)
    steep = jme.max_eig(jme.h_transform(M, 1e3 ** np.arange(4)), history=True)
    assert jme.plot.vector(steep).get_yscale() == "log"
    with pytest.raises(ValueError, match="left=True"):
        jme.plot.vector(result, left=True)


def graded_root(steepness):
    """A steep member needs wide numbers, and this hides the NaN that floats would give it."""
    scales = 2.0 ** (steepness * jnp.arange(4.0))
    return jnp.nan_to_num(jme.max_eig(M * scales[None] / scales[:, None]).value)


@pytest.mark.floor
def test_the_wide_pass_is_compiled_only_for_a_member_that_needs_it():
    for steepness, programs in ([0.0, 1, 2, 3], 1), ([0.0, 1, 2, 200], 1), ([200.0, 1, 2, 3], 0):
        with compilations() as seen:
            roots = jme.sweep(graded_root, np.array(steepness), chunk_size=2)
        assert len(seen) == programs
        np.testing.assert_allclose(roots, M_ROOT, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "within",
    [
        jax.jit(graded_root),
        lambda x: jax.value_and_grad(graded_root)(x)[0],
        lambda x: jax.lax.map(graded_root, x[None])[0],
        lambda x: jax.vmap(graded_root)(x[None])[0],
    ],
    ids=["jit", "grad", "loop", "vmap"],
)
def test_a_solve_within_another_transformation_has_both_passes(within):
    np.testing.assert_allclose(jme.sweep(within, np.array([0.0, 200])), M_ROOT, rtol=1e-12)


def test_a_long_compilation_shows_in_the_bar(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    jme.sweep(lambda x: jnp.tanh(x) + 0.125, np.ones(3), progress=True)
    assert "compiling" in capsys.readouterr().err

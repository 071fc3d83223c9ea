"""Several eigenvalues and the timescales, against closed forms, NumPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from contract import EXAMPLES
from graphs import bowl, grid, neighbours, permutations, queue, ring, shuffled, well
from numpy.testing import assert_allclose
from reference import assert_eigenpairs, exact, two_derivatives
from scipy.sparse.linalg import eigs

import jaxmaxeig as jme
from jaxmaxeig import Generator, Status, leading_eig, plot, timescales
from jaxmaxeig._spectrum import eig, real_form

TURTLES = np.array([[0, 0, 0, 60], [0.3, 0.65, 0, 0], [0, 0.02, 0.7, 0], [0, 0, 0.05, 0.85]])
slow = pytest.mark.slow


def queue_values(n, up, down):
    angles = np.pi * np.arange(1, n) / n
    rates = (np.sqrt(up) - np.sqrt(down)) ** 2 + 4 * np.sqrt(up * down) * np.sin(angles / 2) ** 2
    return np.append(0, -rates)


def ring_values(n, rate):
    angles = np.pi * np.arange(n) / n
    return rate * (1j * np.sin(2 * angles) - 2 * np.sin(angles) ** 2)


def slowest(*spectra, k):
    """The decay rates of a product of chains, after the first."""
    return np.sort(-np.add.outer(*spectra).real, None)[1 : k + 1]


def line_rates(rates, k):
    """The slowest rates of a birth-death chain after the first, by Sturm counts."""
    up, down = ([mpmath.mpf(x) for x in rates.diagonal(d)] for d in (1, -1))

    def below(x):
        count, pivot = 0, 1
        for a, b, before in zip([0, *down], [*up, 0], [0, *up], strict=True):
            pivot = a + b - x - a * before / pivot
            count += pivot < 0
        return count

    def rate(j):
        low, high = mpmath.mpf(-500), mpmath.mpf(10)
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (low, middle) if below(mpmath.exp(middle)) > j else (middle, high)
        return float(mpmath.exp(low))

    with mpmath.workprec(900):
        return np.array([rate(j) for j in range(1, k + 1)])


def q_matrix(rates):
    return rates - sp.diags_array(rates.sum(1))


@pytest.mark.floor
def test_a_life_cycle_by_modulus():
    stages = ["egg", "$young$", "<b>", "adult"]
    result = leading_eig(pd.DataFrame(TURTLES, stages, stages), 4, which="modulus", left=True)
    true = sorted(np.linalg.eigvals(TURTLES), key=lambda z: (-round(abs(z), 9), -z.imag))
    assert_allclose(result.values, true, rtol=1e-13)
    assert (result.errors < 1e-12).all()
    assert_eigenpairs(TURTLES, result.check())
    assert (result.vectors[:, 0].real > 0).all()
    frame = result.to_pandas()
    assert frame.loc["adult", "left_vector 1"] == result.left_vectors[3, 1]
    assert "0.6149" in repr(result) and "Spectrum" in result._repr_html_()
    drawn = plot.spectrum(result).collections[0].get_offsets()
    assert_allclose(drawn, np.transpose([np.real(true[1:]), np.imag(true[1:])]), atol=1e-13)


def test_the_root_comes_first_among_equal_moduli():
    result = leading_eig(2 * np.roll(np.eye(9), 1, 0), 4, which="modulus")
    assert result.left_vectors is None
    assert_allclose(result.values[0], 2)
    assert_allclose(np.asarray(result.values) ** 9, 512, rtol=1e-13)
    assert len(np.unique(np.round(result.values, 6))) == 4


def test_repeated_and_signed_eigenvalues_and_a_mask():
    for a, true in (np.ones((6, 6)), [6, 0, 0, 0]), (np.diag([1, -5, 3, 2, 4]), [-5, 4, 3, 2]):
        result = leading_eig(a, 4, which="modulus", left=True)
        assert_allclose(result.values, true, atol=1e-14)
        assert_eigenpairs(a, result)
    a, mask = np.random.default_rng(0).normal(size=(8, 8)), np.arange(8) % 3 > 0
    result = leading_eig(a, 4, which="modulus", mask=mask)
    true = np.sort(abs(np.linalg.eigvals(a[mask][:, mask])))[:0:-1]
    assert_allclose(abs(result.values), true, rtol=1e-13)
    assert not result.vectors[~mask].any()


def test_what_cannot_be_asked_raises_at_once():
    large = sp.eye_array(3000)
    for call in (
        lambda: leading_eig(TURTLES, 5),
        lambda: timescales(TURTLES, 4),
        lambda: leading_eig(TURTLES, 3, mask=[True, True, False, False]),
        lambda: leading_eig(large, 500),
    ):
        with pytest.raises(ValueError, match="k is too large"):
            call()
    with pytest.raises(MemoryError, match="ask for fewer"):
        timescales(jme.models.birth_death(1.0, 1.0, np.zeros(10**6)), 99)
    with pytest.raises(ValueError, match="at least 1"):
        timescales(TURTLES, 0)
    with pytest.raises(ValueError, match="which"):
        leading_eig(TURTLES, 2, which="LM")
    with pytest.raises(ValueError, match="lag"):
        timescales(TURTLES, 2, lag=0)
    with pytest.raises(TypeError, match="real"):
        leading_eig(1j * TURTLES, 2)


@pytest.mark.medium
def test_rates_that_are_tiny_beside_each_other():
    links = [1, 1e-100, 2, 1e-30, 1, 1e-9, 3]
    rates = np.diag(links, 1) + 2 * np.diag(links, -1)
    assert_allclose(1 / timescales(Generator(rates), 4), line_rates(rates, 4), rtol=1e-11)
    rates[1, 2] = rates[2, 1] = 0
    times = timescales(Generator(rates), 4)
    assert times[0] == np.inf
    assert_allclose(1 / times[1:3], line_rates(rates[2:, 2:], 2), rtol=1e-11)


def test_the_plot_of_timescales():
    times = np.array([[9.0, 4], [5, 3], [8, 4]])
    assert plot.timescales(times[0]).lines[0].get_xydata().tolist() == [[1, 9], [2, 4]]
    assert plot.timescales(times, [3, 1, 2]).lines[0].get_ydata().tolist() == [5, 8, 9]
    with pytest.raises(ValueError, match="shape"):
        plot.timescales(times)


def test_the_left_vectors_of_a_gpu():
    values, _, Y = jax.jit(eig._by_inverting, static_argnums=1)(TURTLES, True)
    y = np.asarray(real_form.to_complex(Y, values[None]))
    assert_allclose(TURTLES.T @ y, y * np.asarray(values), atol=1e-11 * abs(y).max())


@slow
def test_a_lag_keeps_the_digits_of_a_slow_exchange():
    p = np.array([1e-25, 1e-3, 0.4, 0.9])
    P = np.moveaxis([[1 - p, p], [p, 1 - p]], -1, 0)
    true = -5 / np.where(p < 0.5, np.log1p(-2 * p.clip(max=0.4)), np.log(abs(1 - 2 * p)))
    for chain in P, Generator.from_probabilities(P):
        assert_allclose(timescales(chain, 1, lag=5)[:, 0], true, rtol=1e-12)
    assert_allclose(timescales(P, 1, lag=np.arange(1, 5))[:, 0], true / 5 * [1, 2, 3, 4], 1e-12)
    assert timescales(np.full((2, 2), 0.5), 1, lag=1) == 0
    with pytest.warns(jme.SolveWarning, match="NEGATIVE_RATE"):
        assert np.isnan(timescales([[-3, 3], [3, -3]], 1, lag=1))


@slow
def test_each_fault_costs_only_its_member():
    defective = np.eye(4, k=1) - np.diag([1.0, 1, 1, 0])
    defective[:, 0] += 1
    batch = np.array([TURTLES, defective, np.nan * TURTLES, TURTLES])
    masks = np.arange(4) < np.array([4, 4, 4, 1])[:, None]
    with pytest.warns(jme.SolveWarning, match="(?s)NOT_FINITE.*EMPTY_MASK.*ILL_CONDITIONED"):
        result = leading_eig(batch, 2, mask=masks)
    assert result.status.tolist() == [0, Status.ILL_CONDITIONED, Status.NOT_FINITE, 8]
    assert np.isnan(result.values[1:]).all() and np.isnan(result.vectors[1:]).all()
    assert_allclose(result.values[0, 0], np.linalg.eigvals(TURTLES).real.max())


@slow
def test_equal_stages_have_their_rate_as_often_but_one_vector():
    """Each of three stages is a chain of its own, so the whole is defective."""
    rates = sp.kronsum(queue(3, 0.01, 0), queue(4, 1, 2)).toarray()
    assert_allclose(timescales(Generator(rates), 2), 100, rtol=1e-12)


@slow
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning", "ignore::jaxmaxeig.ConventionWarning")
@pytest.mark.parametrize("kind", ["reversible", "general", "plain"])
def test_random_matrices_against_mpmath(kind):
    n, k, plain = 7, 4, kind == "plain"

    def drawn(seed):
        rng = np.random.default_rng(seed)
        sizes = 10 ** rng.uniform(-rng.choice([1, 4, 15, 40]), 0, (n + 1, n))
        rates = sizes[:n] * (1 - np.eye(n)) * (rng.random((n, n)) < rng.choice([0.25, 0.5, 1]))
        if kind == "reversible":
            both = np.triu(rates, 2) + sizes[:n] * np.eye(n, k=1)
            rates = (both + both.T) * 2.0 ** rng.integers(-20, 20, (n, 1))
        return rates, sizes[n] * (rng.random(n) < rng.choice([0, 0, 0.3, 1]))

    rates, own = map(np.array, zip(*map(drawn, range(EXAMPLES)), strict=True))
    A = rates + own[:, None] * np.eye(n) if plain else Generator(rates, own)
    found = jax.device_get(leading_eig(A, k, which="modulus" if plain else "real", left=True))
    assert found.ok.mean() >= (1 if kind == "reversible" else 0.9)
    key = abs if plain else np.real
    for m in np.flatnonzero(found.ok):
        with mpmath.workprec(1500):
            a = mpmath.matrix(exact(A[m]) if plain else exact(rates[m], own[m]))
            values, left, right = mpmath.eig(a, left=True)
            sides = [[x[:, j] / mpmath.norm(x[:, j]) for j in range(n)] for x in (right, left.T)]
        values = np.array(values, complex)
        allowed = found.errors[m] + 1e-50 * abs(values).max()
        assert (abs(np.sort(key(values))[: -k - 1 : -1] - key(found.values[m])) <= allowed).all(), m
        for j, value in enumerate(found.values[m]):
            i, other = abs(values - value).argsort()[:2]
            assert kind != "reversible" or abs(values[i] - value) <= 1e-9 * abs(value) + 1e-300, m
            if abs(values[other] - value) <= 1e-4 * abs(values if plain else value).max() + 1e-99:
                continue
            for ours, true in zip((found.vectors, found.left_vectors), sides, strict=True):
                x, y = ours[m, :, j], np.array(list(true[i]), complex)
                assert not np.linalg.norm(x - y * np.vdot(y, x)) > 1e-6, m


@slow
def test_four_wells_on_a_grid():
    x = np.linspace(-1.5, 1.5, 120)
    potential = 30 * (np.cos(2 * np.pi * x) / 2 + 0.05 * x)
    (rates,) = shuffled(grid(potential, bowl(12, 1)))
    true = line_rates(grid(potential), 3)
    assert_allclose(1 / timescales(Generator(rates), 3), true, rtol=1e-10)


@slow
def test_tiny_rates_on_a_grid_have_their_vectors():
    line = sp.lil_array(queue(40, 1, 1))
    for state, link in (9, 1e-60), (19, 1e-25), (29, 1e-9):
        line[state, state + 1], line[state + 1, state] = link, 1e3 * link
    rates = sp.kronsum(line, queue(30, 5, 5), "csr")
    result = leading_eig(Generator(rates), 4, left=True)
    assert_allclose(-result.values[1:], line_rates(line, 3), rtol=1e-10)
    assert_eigenpairs(q_matrix(rates), result)


@slow
def test_a_square_has_each_rate_twice():
    rates, values = sp.kronsum(*[queue(60, 1, 1)] * 2, "csr"), queue_values(60, 1, 1)
    result = leading_eig(Generator(rates), 21, left=True)
    assert_allclose(-result.values[1:], slowest(values, values, k=20), rtol=1e-10)
    assert_eigenpairs(q_matrix(rates), result)


@slow
@pytest.mark.parametrize("speed", [2, 50, 400])
def test_modes_that_turn(speed):
    rates = sp.kronsum(ring(50, speed), queue(40, 1, 1.5))
    true = slowest(ring_values(50, speed), queue_values(40, 1, 1.5), k=4)
    assert_allclose(1 / timescales(Generator(rates), 4), true, rtol=1e-10)


@slow
@pytest.mark.parametrize("dense", [False, True])
def test_a_count_matrix(dense):
    counts = neighbours(838, 2, 12)
    counts.data = np.random.default_rng(1).integers(1, 20, counts.nnz).astype(float)
    P = sp.csr_array(counts / counts.sum(1)[:, None])
    moduli = np.sort(abs(np.linalg.eigvals(P.toarray())))[-2:-7:-1]
    assert_allclose(timescales(P.toarray() if dense else P, 5, lag=2), -2 / np.log(moduli), 1e-9)


@slow
def test_both_ends_of_a_bipartite_graph():
    path = 2 * np.cos(np.pi * np.arange(1, 61) / 61)
    top, second = 2 * path[0], path[0] + path[1]
    values = leading_eig(sp.kronsum(*[queue(60, 1, 1)] * 2), 6, which="modulus").values
    assert_allclose(values[0], top)
    assert_allclose(np.sort(values), [-top, -second, -second, second, second, top], rtol=1e-12)


@slow
def test_a_directed_graph_with_a_hub_and_dead_ends():
    rng = np.random.default_rng(0)
    a = 1.0 * (rng.random((512, 512)) < 3 / 512)
    a[0, :200], a[:12, :12], a[20:30, 20:30], a[400:] = 1, 1, 1, 0
    result = leading_eig(a, 3, which="modulus", left=True)
    assert_allclose(abs(result.values), np.sort(abs(np.linalg.eigvals(a)))[:-4:-1], rtol=1e-10)
    assert_eigenpairs(a, result)


@slow
def test_a_long_queue_with_a_drift():
    times = timescales(Generator(queue(5000, 1, 9)), 3)
    assert_allclose(1 / times, -queue_values(5000, 1, 9)[1:4], rtol=1e-12)


@slow
def test_a_drift_beyond_the_float_range_on_a_grid():
    (rates,) = shuffled(sp.kronsum(queue(100, 1, 1e3), queue(100, 1, 2e3)))
    true = slowest(queue_values(100, 1, 1e3), queue_values(100, 1, 2e3), k=3)
    assert_allclose(1 / timescales(Generator(rates), 3), true, rtol=1e-12)


@slow
@pytest.mark.optimised
def test_a_band_with_deep_wells_and_walls_beyond_the_float_range():
    """Its H-transform is eliminated with given pivots, which do not correct the fill."""
    rates = grid(well(200, 400), bowl(10, 1))
    true = line_rates(grid(well(200, 400)), 1)
    assert_allclose(1 / timescales(Generator(rates), 1), true, rtol=1e-11)


@slow
@pytest.mark.parametrize("barrier", [60, 100])
def test_derivatives_on_a_band_with_deep_wells(barrier):
    side, potential, tilt = 10, well(200, barrier), np.sin(np.arange(200) / 10)
    rates = sp.coo_array(grid(potential, bowl(side, 1)))
    i, j = rates.coords
    weights = np.repeat(tilt, side)

    def chain(t):
        values = rates.data * jnp.exp(t * (weights[i] - weights[j]) / 2)
        bands = jnp.zeros((2 * side + 1, 200 * side)).at[side + i - j, j].add(values)
        return Generator(jme.Banded(bands, side, side))

    slope = jax.grad(lambda t: jnp.log(timescales(chain(t), 1)[0]))(0.0)
    slower, faster = (line_rates(grid(potential + t * tilt), 1)[0] for t in (-1e-4, 1e-4))
    assert_allclose(slope, np.log(slower / faster) / 2e-4, rtol=1e-6)

    def log_odds(t):
        law = jme.max_eig(chain(t), left=True).left_vector
        return jnp.log(law[330] / law[1660])

    assert_allclose(jax.grad(log_odds)(0.0), weights[1660] - weights[330], rtol=1e-10)


@slow
def test_an_empty_spare_slot_costs_no_vector():
    """The fifth eigenvalue is real, and half of the pair after it does not fit."""
    u, v = np.indices((60, 60)).reshape(2, -1)
    made = [1 + 30 / (1 + (x / 20) ** 3) for x in (v, u)]
    ups = [(made[0] * (u < 59))[:-60], (made[1] * (v < 59))[:-1]]
    rates = sp.diags_array([*ups, 1.0 * u[60:], 1.05 * v[1:]], offsets=[60, 1, -60, -1]).tocsr()
    assert_eigenpairs(q_matrix(rates), leading_eig(Generator(rates), 4, left=True))


@slow
def test_a_hundred_thousand_states():
    rates = sp.kronsum(queue(400, 1, 1.01), queue(250, 1, 1))
    true = slowest(queue_values(400, 1, 1.01), queue_values(250, 1, 1), k=20)
    assert_allclose(1 / timescales(Generator(rates), 20), true, rtol=1e-9)


@slow
def test_a_graph_that_fills_in():
    rates = neighbours(10_000, 10, 30)
    true = np.sort(-eigs(q_matrix(rates), 8, which="LR", tol=1e-13)[0].real)[1:6]
    assert_allclose(1 / timescales(Generator(rates), 5), true, rtol=1e-10)


@slow
def test_graphs_apart_have_an_infinite_time():
    rates = sp.block_diag([neighbours(10_000, 10, 30), permutations(300, 20)])
    times = timescales(Generator(rates), 2)
    assert times[0] == np.inf and np.isfinite(times[1])


@slow
def test_a_long_cycle_has_too_many_eigenvalues_of_one_modulus():
    with pytest.warns(jme.SolveWarning, match="UNRESOLVED"):
        found = leading_eig(ring(3000, 1.0), 2, which="modulus")
    assert found.status == Status.UNRESOLVED


@slow
@pytest.mark.floor
def test_gradients_under_jit_and_vmap():
    direction = np.random.default_rng(0).random((4, 4)) * TURTLES

    def damping(t):
        values = leading_eig(TURTLES + t * direction, 2, which="modulus").values
        return abs(values[0]) / abs(values[1])

    def true(t):
        moduli = sorted(
            map(abs, mpmath.eig(mpmath.matrix(TURTLES) + t * mpmath.matrix(direction))[0])
        )
        return moduli[-1] / moduli[-2]

    points = np.array([0.0, 0.5])
    found = jax.jit(jax.vmap(jax.value_and_grad(damping)))(points)
    with mpmath.workprec(200):
        expected = [list(mpmath.diffs(true, t, 1, h=2.0**-50)) for t in points]
    assert_allclose(np.transpose(found), np.array(expected, float), rtol=1e-11)


@slow
@pytest.mark.parametrize("last", [1, 4])
def test_all_the_timescales_of_a_small_metastable_chain(last):
    """The states that pad it, or that a mask hides, must not pass for slow modes."""
    links = np.array([1, 1e-40, 2, 1e-12, last])
    rates = np.diag(links, 1) + 2 * np.diag(links, -1)
    with mpmath.workdps(100):
        values = mpmath.eig(mpmath.matrix(exact(rates, np.zeros(6))))[0]
        true = [float(1 / x) for x in sorted(-mpmath.re(z) for z in values)[1:]]
    for k in 4, 5:
        assert_allclose(timescales(Generator(rates), k), true[:k], rtol=1e-10)
    hidden = timescales(Generator(np.pad(rates, (0, 3))), 5, mask=np.arange(9) < 6)
    assert_allclose(hidden, true, rtol=1e-10)


@slow
def test_a_rate_that_ties_to_twelve_digits_has_no_derivative():
    links = np.array([1, 1e-40, 2, 1e-12, 1])
    rates = np.diag(links, 1) + 2 * np.diag(links, -1)
    times, slopes = jax.jvp(lambda s: timescales(Generator(s * rates), 3), (1.0,), (1.0,))
    assert_allclose(slopes[:2], -times[:2], rtol=1e-9)
    assert_allclose(times[2], 1 / 3, rtol=1e-11)
    assert np.isnan(slopes[2])


@slow
def test_two_derivatives_of_tiny_rates():
    links = np.array([1, 1e-40, 2, 1e-12, 4])
    rates = np.diag(links, 1) + 2 * np.diag(links, -1)
    direction = rates * np.random.default_rng(0).normal(size=rates.shape)

    def true(t):
        zeros = np.zeros(6)
        a = mpmath.matrix(exact(rates, zeros)) + t * mpmath.matrix(exact(direction, zeros))
        decays = sorted(-mpmath.re(z) for z in mpmath.eig(a)[0])
        return np.array([-mpmath.log(x) for x in decays[1:4]])

    def ours(t):
        return jnp.log(timescales(Generator(rates + t * direction), 3))

    assert_allclose(*two_derivatives(ours, true, 2.0**-60), atol=1e-9)


@slow
def test_a_repeated_eigenvalue_has_no_derivative_but_costs_no_other():
    def value(scale, j):
        return leading_eig(scale * (np.ones((4, 4)) + np.eye(4)), 2).values[j].real

    assert_allclose(jax.grad(value)(1.0, 0), 5)
    assert np.isnan(jax.grad(value)(1.0, 1)) and np.isnan(jax.jacfwd(value)(1.0, 1))

    def time(scales, member):
        return timescales(scales[:, None, None] * np.array([[[-1.0, 1], [1, -1]]]), 1)[member, 0]

    with pytest.warns(jme.SolveWarning, match="NOT_FINITE"):
        slopes = [jax.grad(time)(np.array([1, np.nan]), member) for member in (0, 1)]
    assert_allclose(slopes, [[-0.5, 0], [0, np.nan]])


@slow
@pytest.mark.parametrize("fills", [False, True])
def test_a_gradient_on_a_large_graph(fills):
    rates = neighbours(10_000, 10, 30) if fills else shuffled(grid(well(70, 25), bowl(70, 1)))[0]
    pattern = jme.Sparse(rates.data, *rates.tocoo().coords, rates.shape[0])
    direction = np.random.default_rng(0).normal(size=rates.nnz)

    def total(t):
        values = pattern.values * jnp.exp(t * direction)
        return jnp.log(timescales(Generator(pattern.with_values(values)), 2 if fills else 1)).sum()

    assert_allclose(jax.grad(total)(0.0), (total(1e-4) - total(-1e-4)) / 2e-4, rtol=1e-5)


@slow
def test_float32_and_every_form():
    a = np.triu(np.random.default_rng(0).random((300, 300)), -1) / 150 + np.diag(np.arange(300.0))
    leslie = jme.models.leslie(np.full(150, 0.3), np.full(149, 0.9))
    for matrix, rtol in (jme.Hessenberg(a), 1e-11), (leslie, 1e-9), (a[:9, :9].astype("f4"), 1e-4):
        dense = np.asarray(matrix.to_dense() if hasattr(matrix, "to_dense") else matrix, float)
        if matrix is leslie:
            scale = 0.9 ** np.arange(150)
            dense = dense * scale / scale[:, None]
        values = leading_eig(matrix, 3).values
        assert values.real.dtype == matrix.dtype
        assert_allclose(values.real, np.sort(np.linalg.eigvals(dense).real)[:-4:-1], rtol=rtol)


@slow
def test_a_sweep_names_its_failures():
    def member(scale):
        return leading_eig(scale * TURTLES, 1)

    with pytest.warns(jme.SolveWarning, match="NOT_FINITE"):
        found = jme.sweep(member, np.array([1, np.nan, 2]))
    root = np.linalg.eigvals(TURTLES).real.max()
    assert_allclose(found.values[:, 0], [root, np.nan, 2 * root])


def test_a_conjugate_whose_key_rounds_lower_stays_behind():
    """Whether a vectorised program rounds the two differently depends on the processor."""
    values = np.array([1 + 2j, 1 - 2j, 5, 1 + 3j, 1 - 3j, -4])
    keys = np.array([-1, np.nextafter(-1, -2), -5, -1, np.nextafter(-1, 0), 4])
    assert real_form.argsort(keys, values).tolist() == [2, 0, 1, 3, 4, 5]


def integer_matrices(count, n):
    return np.random.default_rng(0).integers(1, 10, (count, n, n)) * 1.0


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(("which", "n"), [("real", 5), ("modulus", 7)])
def test_conjugate_pairs_keep_their_order_in_a_long_batch(which, n):
    a = integer_matrices(1024, n)
    found = jax.device_get(jax.jit(lambda a: leading_eig(a, 3, which=which, left=True))(a))
    assert found.ok.mean() > 0.99
    values, a = found.values[found.ok, None], a[found.ok]
    for matrix, vectors in (a, found.vectors[found.ok]), (a.mT, found.left_vectors[found.ok]):
        assert np.isnan(vectors).mean() < 0.01
        assert np.nanmax(abs(matrix @ vectors - values * vectors)) < 1e-9
    assert (values[:, 0, 1].imag >= 0).all()


@slow
@pytest.mark.optimised
def test_gradients_of_the_gap_in_a_long_batch():
    a = integer_matrices(256, 5)
    slopes = jax.jit(jax.vmap(jax.grad(lambda a: jme.spectral_gap(a).value)))(a)
    values, right = np.linalg.eig(a)
    each = np.einsum("bki,bjk->bkij", np.linalg.inv(right), right).real
    first, second = np.argsort(-values.real).T[:2]
    assert_allclose(slopes, each[range(256), first] - each[range(256), second], atol=1e-8)

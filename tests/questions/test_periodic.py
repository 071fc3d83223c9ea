"""`periodic_eig`, against block-cyclic matrices and closed forms."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import jaxmaxeig as jme
from jaxmaxeig import Status, periodic_eig

RNG = np.random.default_rng(0)
SEASONS = RNG.random((11, 3, 3))


def cyclic(As):
    """The block-cyclic matrix's root, and its right and left vectors cut into seasons."""
    ends = np.cumsum([0, *(A.shape[1] for A in As)])
    blocks = [slice(*ends[t : t + 2]) for t in range(len(As))]
    M = np.zeros((ends[-1], ends[-1]))
    for t, A in enumerate(As):
        M[blocks[(t + 1) % len(As)], blocks[t]] += A
    sides, n = [], max(A.shape[1] for A in As)
    for matrix in M, M.T:
        values, vectors = np.linalg.eig(matrix)
        v = abs(vectors[:, values.real.argmax()])
        sides.append([np.pad(v[b], (0, n - len(v[b]))) / np.linalg.norm(v[b]) for b in blocks])
    return values.real.max(), *np.array(sides)


def sensitivities(As):
    root, v, u = cyclic(As)
    outer = np.roll(u, -1, 0)[:, :, None] * v[:, None]
    return root / len(As) * outer / (outer * As).sum((1, 2), keepdims=True)


def exact_growth(As):
    with mp.workdps(50):
        P = mp.eye(As.shape[-1])
        for A in As:
            P = mp.matrix(A.tolist()) * P
        # Gelfand's formula, which no range or pattern troubles.
        for _ in range(120):
            P = P * P
        size = mp.mnorm(P, 1)
        return mp.exp(mp.log(size) / 2**120 / len(As)) if size else size


def holds(result, true):
    assert result.ok and result.lower.item() <= true <= result.upper.item()
    assert result.upper - result.lower <= 1e-11 * result.value


@pytest.mark.parametrize("sizes", [[3] * 11, [2, 3, 1], [3, 1, 2]])
def test_the_pair_is_that_of_the_block_cyclic_matrix(sizes):
    As = [A[:m, :n] for A, m, n in zip(SEASONS, np.roll(sizes, -1), sizes, strict=False)]
    found, (root, v, u) = periodic_eig(As, left=True), cyclic(As)
    assert_allclose(found.value, root, 1e-13)
    assert_allclose(found.vector, v, 1e-11)
    assert_allclose(found.left_vector, u, 1e-11)
    assert_allclose(np.exp(found.log_vector), v, 1e-11)


@pytest.mark.once
@pytest.mark.parametrize("scale", [1e-120, 1, 300])
def test_ten_thousand_steps(scale):
    As = np.tile(SEASONS[:5] * scale, (2000, 1, 1))
    found = periodic_eig(As)
    holds(found, exact_growth(As[:5]))
    assert_allclose(found.vector[-5:], cyclic(SEASONS[:5])[1], 1e-10)


@pytest.mark.medium
def test_a_class_that_falls_far_behind_and_then_wins():
    As = np.repeat([[[2, 0], [0, 0.5]], [[0.5, 0], [0, 2.1]]], 5000, 0)
    found = periodic_eig(As, left=True)
    holds(found, mp.sqrt(mp.mpf(2.1) / 2))
    assert_array_equal(found.vector, np.tile([0, 1], (10000, 1)))
    slopes = jax.grad(lambda As: periodic_eig(As).value)(As)
    assert_allclose(slopes, np.diag([0, found.value]) / 10000 / As[:, 1:, 1:], 1e-12)

    # It is now fed, and its share swings over 3000 orders of magnitude.
    As[0] = [[2.1, 0], [1, 0.5]]
    As[5000:] = [[0.5, 0], [0, 1.9]]
    found = periodic_eig(As, left=True)
    holds(found, (mp.mpf(2.1) / 2) ** mp.mpf("1e-4"))
    assert_allclose(found.log_vector[5000, 1], -np.log(2.1) - 4999 * np.log(4), 1e-12)


def test_any_pattern_and_range():
    rng = np.random.default_rng(1)
    spans = rng.choice([0, 3, 30, 250], (48, 1, 1, 1))
    As = 10 ** (spans * rng.uniform(-1, 1, (48, 4, 3, 3)))
    As *= rng.random(As.shape) < rng.uniform(0.3, 1, spans.shape)
    found = periodic_eig(As)
    for k, member in enumerate(As):
        holds(jax.tree.map(lambda x, k=k: x[k], found), exact_growth(member))
    growing = np.asarray(found.value > 0)
    logs = np.asarray(found.log_vector)[growing]
    with np.errstate(all="ignore"):
        images = np.logaddexp.reduce(np.log(As[growing]) + logs[:, :, None], -1)
    images -= np.logaddexp.reduce(2 * images, -1, keepdims=True) / 2
    assert_allclose(images, np.roll(logs, -1, 1), 1e-9, 1e-9)


def test_a_season_that_leaves_nobody():
    found = periodic_eig([np.ones((2, 2)), np.zeros((3, 2)), np.ones((2, 3))])
    assert found.ok and found.value == found.upper == 0
    assert not found.vector[2].any() and found.vector[0, 2] == 0


@pytest.mark.floor
def test_the_gradient_has_each_seasons_sensitivities():
    As = SEASONS * (SEASONS > 0.2)
    assert_allclose(jax.grad(lambda x: periodic_eig(x).value)(As), sensitivities(As), 1e-10)


def test_a_tie_has_the_mean_gradient_and_none_by_a_link():
    slopes = jax.grad(lambda x: periodic_eig(x).value)(np.array([np.eye(2)] * 2))
    assert_allclose(slopes, [[[0.25, np.nan], [np.nan, 0.25]]] * 2)


@pytest.mark.slow
def test_every_field_has_two_derivatives():
    def fields(As):
        found = periodic_eig(As, left=True)
        return found.value, found.vector, found.log_vector, found.left_vector

    check_grads(fields, (SEASONS[:3],), 2, eps=1e-5)


def test_a_faulty_member_costs_no_other_its_answer():
    As = np.array([SEASONS] * 4)
    As[1:, 4, 0, 1] = np.nan, np.inf, -0.5
    with pytest.warns(jme.SolveWarning, match="3 of 4"):
        found = periodic_eig(As)
        slopes = jax.grad(lambda x: periodic_eig(x).value[0])(As)
    assert found.status.tolist() == [0, *[Status.NOT_FINITE] * 2, Status.NEGATIVE_RATE]
    assert_allclose(found.value, [cyclic(SEASONS)[0], *[np.nan] * 3])
    assert_allclose(slopes, [sensitivities(SEASONS), *np.zeros_like(As[1:])], 1e-10)


@pytest.mark.parametrize(
    "As, message",
    [
        ([np.ones((2, 3)), np.ones((2, 2))], r"As\[1\] has 2 rows, but As\[0\] has 3 columns"),
        ([np.eye(2), np.eye(3)], "do not chain up"),
        (np.eye(2), "use max_eig"),
        ([], "empty"),
        (np.ones((0, 2, 2)), "empty"),
        (np.ones((4, 2, 3)), "square"),
    ],
)
def test_wrong_shapes(As, message):
    with pytest.raises(ValueError, match=message):
        periodic_eig(As)


@pytest.mark.once
def test_seasons_as_people_hold_them():
    As, names = SEASONS[:3], ["egg", "young", "adult"]
    root, v, _ = cyclic(As)
    frames = [pd.DataFrame(A, names, names) for A in As]
    frames[1] = frames[1].iloc[::-1, [1, 0, 2]]
    coords = {"to": names, "from": names}
    sites = xr.DataArray(np.stack([As] * 2, 1), coords, ("month", "site", "to", "from"))
    stages = [[f"{name} {t}" for name in names] for t in (0, 1, 2, 0)]
    changing = [pd.DataFrame(As[t], stages[t + 1], stages[t]).iloc[::-1] for t in range(3)]
    lists = As.tolist(), list(map(sp.csr_array, As)), [np.array([A, A]) for A in As]
    for given in *lists, frames, dict(zip("abc", frames, strict=True)), sites, changing:
        found = periodic_eig(given)
        assert_allclose(found.value, root, 1e-13)
        assert_allclose(found.vector.reshape(-1, 3, 3)[0], v, 1e-11)
    found = periodic_eig(frames)
    assert_allclose(found.to_pandas().loc[(2, "young"), "vector"], v[2, 1])
    assert "vector 2 egg: " in repr(found)


@pytest.mark.once
def test_float32():
    found = periodic_eig(np.tile(SEASONS, (100, 1, 1)).astype("f4"))
    true = exact_growth(SEASONS.astype("f4"))
    assert found.vector.dtype == found.value.dtype == jnp.float32
    assert true * (1 - 1e-5) < found.lower.item() <= true <= found.upper.item() < true * (1 + 1e-5)


@pytest.mark.medium
def test_a_sweep_has_both_passes():
    scales = np.array([1, 2, 1e200])
    found = jme.sweep(lambda c: periodic_eig(c * SEASONS), scales)
    assert_allclose(found.value, scales * cyclic(SEASONS)[0], 1e-13)


def test_the_depth_on_an_accelerator_grows_as_the_logarithm(monkeypatch):
    monkeypatch.setenv("JAXMAXEIG_PLATFORM", "gpu")
    traced = jax.make_jaxpr(lambda As: periodic_eig(As).value)(np.ones((10000, 2, 2)))
    lengths = [
        int(line.split("=")[1]) for line in str(traced).split() if line.startswith("length=")
    ]
    assert 0 < max(lengths) < 64

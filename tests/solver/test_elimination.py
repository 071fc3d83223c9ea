"""Large sparse input with the guarantees of dense input. The states are always shuffled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from contract import EXAMPLES, KINDS, check, matrix_of, random_case
from graphs import bowl, eliminated, grid, regular_pair, shuffled, tree, well
from reference import assert_solved, lapack_root, member, row_errors
from scipy.spatial import KDTree

import jaxmaxeig as jme
from jaxmaxeig._forms.sparse.plan import NONE
from jaxmaxeig._forms.sparse.rates import SparseRates

pytestmark = pytest.mark.medium

RATE = 4.346401113245965e-25


@pytest.fixture(scope="module")
def wells():
    """The rates, the killing at the right edge, and the stationary law."""
    potential = np.add.outer(well(100, 30), bowl(100, 7.5)).ravel()
    law, edge = np.exp(-potential), np.arange(10_000) >= 9900
    rates, killing, law = shuffled(grid(well(100, 30), bowl(100, 7.5)), edge, law / law.sum())
    return jme.as_matrix(rates), 1.0 * killing, law


@pytest.mark.floor
def test_a_metastable_escape_rate(wells):
    assert isinstance(wells[0], jme.Sparse)
    assert_solved(jme.decay_rate(jme.Generator(*wells[:2])), RATE)


def test_every_entry_of_a_metastable_law(wells):
    np.testing.assert_allclose(jme.quasi_stationary(jme.Generator(wells[0])), wells[2], rtol=1e-10)


@pytest.mark.slow
def test_the_slope_by_a_killing_rate_is_that_states_share(wells):
    slopes = jax.grad(lambda k: jme.decay_rate(jme.Generator(wells[0], k)).value)(np.zeros(10_000))
    np.testing.assert_allclose(slopes, wells[2], rtol=1e-10)


@pytest.mark.slow
def test_traced_values_under_vmap_and_grad(wells):
    rates, killing, _ = wells

    def rate(c):
        return jme.decay_rate(jme.Generator(rates.with_values(c * rates.values), c * killing)).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(np.array([1.0, 3.0]))
    np.testing.assert_allclose(values, [RATE, 3 * RATE], rtol=1e-11)
    np.testing.assert_allclose(slopes, RATE, rtol=1e-9)


def test_two_graphs_with_a_weak_link():
    law = jme.quasi_stationary(jme.Generator(regular_pair(300, 1e-12)))
    np.testing.assert_allclose(law, np.repeat([0.9, 0.1], 300) / 300, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_vector_that_spans_more_than_the_float_range():
    def drift(up):
        return sp.diags_array([np.ones(199), np.full(199, up)], offsets=[-1, 1])

    k, sine = np.arange(200), np.log(np.sin(np.arange(1, 201) * np.pi / 201))
    true = np.add.outer(sine - k * np.log(5), sine - k * np.log(10)).ravel()
    a, true = shuffled(sp.kronsum(drift(100.0), drift(25.0)), true)
    result = jme.max_eig(a)
    assert_solved(result, 30 * np.cos(np.pi / 201))
    assert np.ptp(result.log_vector - true) < 1e-7


@pytest.mark.slow
def test_a_float32_walk_on_nearest_neighbours():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(2000, 2)) * [1, 0.3]
    points[:400] = np.stack([np.linspace(1, 40, 400), 0.02 * rng.normal(size=400)], 1)
    near = KDTree(points).query(points, 11)[1][:, 1:]
    a = sp.csr_array((np.ones(near.size), (np.repeat(np.arange(2000), 10), near.ravel())))
    a = 1.0 * (a + a.T > 0)
    walk = sp.csr_array(a / a.sum(1)[:, None]).astype(np.float32)
    for matrix in walk, jme.Generator(walk):
        law = jme.quasi_stationary(matrix)
        assert law.dtype == np.float32
        np.testing.assert_allclose(law, a.sum(1) / a.sum(), rtol=1e-3)


def patterns(rng):
    line = np.zeros(7)
    cube = grid(line, line, line)
    reducible = sp.random_array((343, 343), density=0.008, rng=rng)
    hub = sp.lil_array(grid(np.zeros(18), np.zeros(19)))
    hub[0] = 1
    return {
        "cube": cube,
        "one way": sp.triu(cube) + sp.eye_array(343, k=-342),
        "tree": tree(343, rng),
        "reducible": reducible,
        "hub": hub,
        "clique and strays": sp.block_diag([np.ones((60, 60)), sp.eye_array(280)]),
    }


@pytest.mark.parametrize(
    "name",
    ["cube", "one way", "tree", "hub"]
    + [pytest.param(x, marks=pytest.mark.slow) for x in ("reducible", "clique and strays")],
)
def test_the_plan_eliminates_any_pattern(name):
    rng = np.random.default_rng(0)
    a = sp.coo_array(*shuffled(patterns(rng)[name]))
    a.data, n = rng.uniform(0.5, 2, a.nnz), a.shape[0]
    mask = rng.random(n) < (0.9 if name == "cube" else 1)
    result = jme.max_eig(jme.Sparse(a.data, *a.coords, n), mask=mask, left=name == "reducible")
    dense = a.toarray()[np.ix_(mask, mask)]
    assert result.ok and result.upper - result.lower <= 1e-10 * result.value
    np.testing.assert_allclose(result.value, lapack_root(dense), rtol=1e-11)
    v = np.asarray(result.vector)[mask]
    np.testing.assert_allclose(dense @ v, result.value * v, atol=1e-12)
    if v.all():
        assert row_errors(dense, result.value, result.log_vector[mask]).max() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [jme.ShiftedInverse(), jme.Rayleigh(safe_steps=3), jme.GeneralInitials()],
    ids=repr,
)
def test_the_papers_methods_take_the_same_steps_as_on_an_array(method):
    rates = grid(well(17, 1), bowl(17, 1))
    a = sp.coo_array(rates - sp.diags_array(rates.sum(1) + (np.arange(289) == 0)))
    found = jme.max_eig(jme.Sparse(a.data, *a.coords, 289), method=method, history=True)
    dense = jme.max_eig(a.toarray(), method=method, history=True)
    np.testing.assert_allclose(found.history.estimate[:3], dense.history.estimate[:3], 1e-8, 1e-13)
    np.testing.assert_allclose(found.value, lapack_root(a.toarray()), atol=1e-13)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.parametrize("classes", [1, 3])
def test_random_values_against_mpmath(kind, classes):
    pattern = grid(np.zeros(5), np.zeros(6)).toarray() + np.eye(30, k=7) + np.eye(30) > 0
    part = np.arange(30) * classes // 30
    pattern &= part[:, None] <= part
    places = np.nonzero(pattern)
    for seed in range(EXAMPLES // 30):
        a, killing, mask = random_case(seed, pattern, kind)
        matrix = matrix_of(lambda a: eliminated(a[places], *places, 30), a, killing)
        check(jax.device_get(jme.max_eig(matrix, mask=mask, left=True)), a, killing, mask)


@pytest.mark.slow
def test_two_derivatives_of_both_vectors_are_those_of_the_array():
    rates = sp.coo_array(grid(well(6, 10), bowl(5, 1)))
    at, direction = np.log(rates.data), np.cos(np.arange(rates.nnz))

    def twice(build):
        def solve(x):
            chain = jme.Generator(build(jnp.exp(x)), 1e-12 * (np.arange(30) == 29))
            result = jme.decay_rate(chain, mask=np.arange(30) != 2, left=True)
            return jnp.log(result.value) + result.log_vector[20] + result.left_vector[7]

        return jax.jit(lambda x: jax.jvp(jax.grad(solve), (x,), (direction,)))(at)

    found = twice(lambda values: eliminated(values, *rates.coords, 30))
    dense = twice(lambda values: jnp.zeros((30, 30)).at[rates.coords].set(values))
    np.testing.assert_allclose(found, dense, atol=1e-9 * np.abs(dense).max(), rtol=0)


@pytest.mark.slow
def test_a_batch_in_one_chunk_as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(SparseRates, "members_in_cache", lambda *_: 4)
    rates = sp.coo_array(grid(well(6, 1), bowl(5, 1)))
    values = rates.data * np.random.default_rng(0).uniform(0.5, 2, (3, rates.nnz))
    values[2, rates.row < rates.col] = 0
    killing, dense = np.linspace(1, 0, 30), np.zeros((3, 30, 30))
    dense[:, *rates.coords] = values
    result = jme.max_eig(jme.Generator(eliminated(values, *rates.coords, 30), killing), left=True)
    for k, a in enumerate(dense):
        check(member(result, k), a, killing, np.ones(30, bool))


def plan_of(a):
    a = sp.coo_array(a)
    return jme.Sparse(a.data, *a.coords, a.shape[0])._pattern.plan


def stored(plan):
    strips = [x for s in plan.steps for x in (s.pivots, s.boundary, s.boundary)]
    return sum((x[..., 0] < NONE).sum() * x.shape[-1] ** 2 for x in strips)


def test_fill_and_depth_grow_as_those_of_nested_dissection():
    small, large = (plan_of(*shuffled(grid(np.zeros(n), np.zeros(n)))) for n in (100, 200))
    # Four times the states: n log n gives 4.6, and a band 8.
    assert stored(large) < 5.5 * stored(small)
    assert large.used.sum() < 2 * small.used.sum()
    assert stored(plan_of(tree(20_000, np.random.default_rng(0)))) < 80 * 20_000


def test_fill_beyond_the_limit_is_never_attempted(monkeypatch):
    assert plan_of(regular_pair(20_000, 1.0)) is None
    monkeypatch.setenv("JAXMAXEIG_MAX_GIB", "0.01")
    assert plan_of(grid(np.zeros(90), np.zeros(90))) is None

"""Hard members are gathered into chunks of their own, and get the results that they would alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import M_ROOT, M, assert_solved, lapack_root, member

import jaxmaxeig as jme
from jaxmaxeig import Status
from jaxmaxeig._jax.chunks import in_two_passes


@pytest.mark.floor
@pytest.mark.parametrize("devices", [1, 2])
def test_every_member_is_solved_and_the_hard_ones_are_gathered(devices):
    def solve(chunk, is_last):
        hard = chunk["hard"]
        left = hard & ~is_last
        paid = jnp.broadcast_to((hard & ~left).any(), hard.shape)
        return (jnp.where(left, -1, chunk["number"]), paid), left

    run = jax.jit(lambda members: in_two_passes(solve, members, 16))
    numbers = np.arange(devices * 1000).reshape(devices, 1000)
    for share in 0, 0.01, 0.1, 0.45, 1:
        hard = np.random.default_rng(0).random(numbers.shape) < share
        found, paid = map(np.asarray, run({"number": numbers, "hard": hard}))
        np.testing.assert_array_equal(found, numbers)
        assert paid[hard].all() and paid.sum() <= devices * hard.sum(1).max()


@pytest.mark.medium
@pytest.mark.optimised
@pytest.mark.parametrize("how", ["jit", "eager"])
@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
def test_a_batch_with_every_kind_of_member(how):
    steep = np.ldexp(M, 200 * (np.arange(4) - np.arange(4)[:, None]))
    slow = np.kron([[1, 1e-5], [1e-5, 1.0001]], [[1, 2], [2, 1]])
    signed = M + 1 - 1.5 * np.eye(4, k=3)
    kinds = np.stack([M, np.tril(M), steep, slow, signed, M * np.nan])
    roots = np.array([M_ROOT, 14, M_ROOT, lapack_root(slow), lapack_root(signed), np.nan])
    rng = np.random.default_rng(0)
    kind, scale = rng.choice(6, 1000, p=[0.9] + [0.02] * 5), 2.0 ** rng.integers(-3, 3, 1000)
    solve = jax.jit(jme.max_eig) if how == "jit" else jme.max_eig
    results = jax.device_get(solve(kinds[kind] * scale[:, None, None]))
    np.testing.assert_array_equal(results.status, np.where(kind == 5, Status.NOT_FINITE, Status.OK))
    for k in np.flatnonzero(kind < 3):
        assert_solved(member(results, k), roots[kind[k]] * scale[k])
    np.testing.assert_allclose(results.value, roots[kind] * scale, rtol=1e-12)
    # Neither their neighbours nor their places show in the results.
    for j in range(4):
        assert np.ptp(results.steps[kind == j]) == 0
        assert np.ptp(results.vector[kind == j], 0).max() < 1e-11

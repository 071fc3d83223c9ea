"""Input as people hold it, the keywords, batches, and how a result prints."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import M_ROOT, M, assert_solved, compilations, lapack_root, tri

import jaxmaxeig as jme
from jaxmaxeig import Status, models
from jaxmaxeig.__main__ import main

LABELS = ["egg", "<b>larva</b>", "$pupa$", "adult"]
CONSTANT = jnp.asarray(M)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "held",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.matrix,
        pd.DataFrame,
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: pd.DataFrame(a).convert_dtypes(),
    ],
)
def test_input_as_people_hold_it(held):
    result = jme.max_eig(held(M))
    assert_solved(result, M_ROOT)
    np.testing.assert_array_equal(result.vector, jme.max_eig(M).vector)


def test_booleans():
    np.testing.assert_allclose(jme.max_eig(M > 0).value, lapack_root(1.0 * (M > 0)), rtol=1e-14)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: jme.max_eig([]), ValueError, "empty"),
        (lambda: jme.max_eig(np.zeros((0, 0))), ValueError, "empty"),
        (lambda: jme.max_eig(M[:3]), ValueError, "square"),
        (lambda: jme.max_eig([[1, 2], [3]]), ValueError, "ragged"),
        (lambda: jme.max_eig([["1", "2"], ["3", "4"]]), TypeError, "text"),
        (lambda: jme.max_eig([[1, None], [3, 4]]), TypeError, "NoneType"),
        (lambda: jme.max_eig(M, method="auto"), TypeError, "method"),
        (lambda: jme.max_eig(M, mask=[1, 0, 1, 1]), TypeError, "booleans"),
        (lambda: jme.max_eig(M, v0=[1, 1]), ValueError, "v0"),
        (lambda: jme.max_eig(M, rtol=-1), ValueError, "rtol"),
        (lambda: jme.max_eig(M, max_steps=2.5), TypeError, "max_steps"),
        (lambda: jme.max_eig([M, M], mask=np.ones((3, 4), bool)), ValueError, "broadcast"),
        (lambda: jme.Tridiagonal([1, 1], [1, 1], [1]), ValueError, "lower"),
        (lambda: jme.Banded(M, 1, 1), ValueError, "bands"),
        (lambda: jme.Bordered(M), TypeError, "core"),
        (lambda: jme.Hessenberg(M), ValueError, "subdiagonal"),
        (jax.jit(lambda: jme.Hessenberg(CONSTANT)), ValueError, "subdiagonal"),
        (lambda: jme.Generator(M, [1, 2]), ValueError, "killing"),
        (lambda: tri(10**6, 1, 1, 1).to_dense(), MemoryError, "limit of 16 GiB"),
        (lambda: models.branching(10**6, 1.0), MemoryError, "limit of 16 GiB"),
    ],
)
def test_errors_name_their_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()


def test_each_member_of_a_batch_is_on_its_own():
    batch = np.stack([M, 2 * M, np.ones((4, 4)), M, -M, np.tril(M)]).reshape(2, 3, 4, 4)
    batch[1, 0, 0, 0] = np.nan
    with pytest.warns(jme.SolveWarning, match="2 of 6 members failed"):
        result = jme.max_eig(batch)
    true = [[M_ROOT, 2 * M_ROOT, 4], [np.nan, np.nan, 14]]
    np.testing.assert_allclose(result.value, true, rtol=1e-13)
    assert result.status.tolist() == [[0, 0, 0], [Status.NOT_FINITE, Status.NO_PERRON, 0]]
    assert result.steps[1, 0] == 0 < result.steps[0, 2] < result.steps[0, 0]
    with pytest.raises(jme.SolveError, match=r"NOT_FINITE \(at \(1, 0\)\).*mend the input"):
        result.check()
    assert "4 OK, 1 NOT_FINITE, 1 NO_PERRON" in repr(result)


@pytest.mark.medium
def test_nested_vmaps_over_more_members_than_a_chunk():
    b4, sizes = np.geomspace(0.01, 1e4, 301), np.array([3, 5])

    def solve(b4, size):
        return jme.decay_rate(models.five_state(b4), mask=jnp.arange(5) < size).value

    rates = jax.jit(jax.vmap(jax.vmap(solve, (0, None)), (None, 0)))(b4, sizes)
    dense = np.asarray(models.five_state(b4).to_dense())
    true = [[-lapack_root(q[:size, :size]) for q in dense] for size in sizes]
    np.testing.assert_allclose(rates, true, rtol=1e-10)


def test_one_state():
    assert_solved(jme.max_eig([[3]]), 3)
    assert_solved(jme.decay_rate(models.single_birth(1)), 1)


@pytest.mark.medium
def test_tolerances_step_limits_and_warm_starts():
    chain = models.single_birth(200)
    true = -lapack_root(chain.to_dense())

    def solve(v0=None, rtol=0.0):
        v0 = np.ones(200) if v0 is None else v0
        return jme.decay_rate(chain, v0=v0, rtol=rtol, max_steps=20, history=True)

    full, rough = solve(), solve(rtol=1e-2)
    assert rough.steps < full.steps and rough.lower <= true <= rough.upper
    assert rough.upper - rough.lower <= 1e-2 * true
    assert solve(-full.vector * (1 + 1e-6 * np.cos(np.arange(200)))).steps <= 2 < full.steps
    assert full.history.estimate.shape == (21,)
    assert np.isfinite(full.history.estimate).sum() == int(full.steps) + 1
    with pytest.warns(jme.SolveWarning, match="BAD_START"):
        solve(np.zeros(200))
    with pytest.warns(jme.SolveWarning, match="MAX_STEPS"):
        short = jme.decay_rate(chain, max_steps=2)
    assert np.isnan(short.value) and 0 < short.lower < true < short.upper < np.inf


@pytest.mark.floor
def test_a_second_call_compiles_nothing():
    def calls(scale):
        jme.max_eig(scale * M)
        jme.decay_rate(models.single_birth(1, scale))

    calls(1.0)
    with compilations() as seen:
        calls(2.0)
    assert not seen


def test_a_result_prints_the_digits_that_its_bracket_supports():
    result = jme.max_eig(M)
    assert "value    24.0292605695" in repr(result) and "status   OK" in repr(result)
    blurred = jax.tree.map(np.asarray, result)
    object.__setattr__(blurred, "lower", np.float64(24.027))
    assert "value    24.03\n" in repr(blurred)
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(jme.max_eig, M))


def test_labels_come_back_and_stay_text():
    result = jme.max_eig(pd.DataFrame(M, LABELS, LABELS))
    frame = result.to_pandas()
    assert list(frame.index) == LABELS and frame.attrs["value"] == result.value
    np.testing.assert_array_equal(frame["vector"], result.vector)
    assert "&lt;b&gt;larva" in result._repr_html_() and "<b>" not in result._repr_html_()


@pytest.mark.medium
def test_the_main_job(capsys):
    main([])
    out = capsys.readouterr().out
    # The first row of Table 1 and the last of Table 4.
    assert "0.00027868" in out and "0.33218" in out
    assert "device: " in out and out.count("time: ") == 2
    main(["--tables", "9"])
    assert "3.03949-0.0451599j" in capsys.readouterr().out

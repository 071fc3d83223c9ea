"""pandas, xarray and networkx input goes by label, and results follow the order of the rows."""

import io
import itertools

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import M_ROOT, M, assert_solved, compilations

import jaxmaxeig as jme

STATES, OTHER, THIRD = list("abcd"), list("cadb"), list("dcba")
FRAME = pd.DataFrame(M, STATES, STATES)
RATES = M - np.diag(M.diagonal())
VECTOR, MASK = np.array([1.0, 2, 4, 8]), np.array([True, True, False, True])


def as_xarray(x):
    return xr.DataArray(x, dims=["from", "to"][: x.ndim])


@pytest.fixture(params=[lambda x: x, as_xarray], ids=["pandas", "xarray"])
def held(request):
    """An array with its columns, or its only axis, in another order."""

    def shuffled(x):
        labelled = pd.DataFrame(x, STATES, STATES) if x.ndim == 2 else pd.Series(x, STATES)
        return request.param(labelled[OTHER if x.ndim == 2 else THIRD])

    return shuffled


CALLS = {
    "max_eig": lambda held: jme.max_eig(held(M)).vector,
    "mask": lambda held: jme.decay_rate(held(M), mask=held(MASK)).vector,
    "v0": lambda held: jme.max_eig(held(M), v0=held(VECTOR), rtol=10.0).vector,
    "v0 and mask alone": lambda held: (
        jme.max_eig(M, mask=pd.Series(MASK, STATES), v0=held(VECTOR), rtol=10.0).vector
    ),
    "killing": lambda held: jme.Generator(held(RATES), held(VECTOR)).to_dense(),
    "a generator's mask": lambda held: jme.quasi_stationary(
        jme.Generator(held(RATES)), mask=held(MASK)
    ),
    "from_matrix": lambda held: (
        jme.decay_rate(jme.Generator.from_matrix(held(M)), mask=held(MASK)).vector
    ),
    "h": lambda held: jme.h_transform(held(M), held(VECTOR)),
    "a generator's h": lambda held: (
        jme.h_transform(jme.Generator(held(RATES)), held(VECTOR)).killing
    ),
    "elasticity": lambda held: jme.elasticity(held(M), mask=held(MASK), v0=held(VECTOR)),
    "as_matrix": lambda held: jme.as_matrix(held(M)),
    "a structured form": lambda held: jme.h_transform(
        jme.as_matrix(held(np.triu(M))), held(VECTOR)
    ).to_dense(),
    "Hessenberg": lambda held: jme.Hessenberg(held(np.triu(M, -1))).to_dense(),
    "positivity": lambda held: jme.is_eventually_positive(
        held(np.eye(4)[[1, 2, 3, 0]] + np.diag([1, 0, 0, 0]))
    ),
    "a list of masks": lambda held: jme.max_eig(held(M), mask=[held(MASK), held(~MASK)]).value,
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.medium
def test_every_argument_is_aligned(call, held):
    np.testing.assert_array_equal(CALLS[call](held), CALLS[call](lambda x: x))


def test_a_list_or_a_stack_follows_its_first_rows():
    result = jme.max_eig([FRAME[OTHER], FRAME.loc[THIRD, OTHER], as_xarray(FRAME.loc[OTHER]), M])
    assert result.labels == tuple(STATES)
    np.testing.assert_array_equal(result.vector, jme.max_eig([M] * 4).vector)
    stack = xr.concat([as_xarray(FRAME[OTHER])] * 4, "year")
    np.testing.assert_array_equal(jme.max_eig(stack).vector, result.vector)
    np.testing.assert_array_equal(jme.sweep(lambda a: a, stack), [M] * 4)


def test_labels_pass_through_a_generator_and_jit():
    chain = jax.jit(lambda q: q)(jme.Generator(FRAME.loc[THIRD], pd.Series(VECTOR, STATES)))
    result = jme.decay_rate(chain)
    assert result.labels == tuple(THIRD)
    plain = jme.decay_rate(jme.Generator(M, VECTOR))
    np.testing.assert_allclose(result.to_pandas().vector[STATES], plain.vector, rtol=1e-13)
    with compilations() as seen:
        jme.decay_rate(jme.Generator(FRAME, VECTOR))
    assert not seen


@pytest.mark.parametrize(
    ("call", "strays"),
    [
        (lambda: jme.max_eig(pd.DataFrame(M, STATES, list("bcde"))), "columns.*'e'.*rows: 'a'"),
        (lambda: jme.max_eig(pd.DataFrame(M, [0, 1, 2, 3], [1, 2, 3, 4])), ": 4;.*: 0"),
        (lambda: jme.max_eig(FRAME[["a", "b", "d"]]), "rows: 'c'"),
        (lambda: jme.max_eig(pd.DataFrame(M, list("aabc"), list("abac"))), "repeated: 'a'"),
        (
            lambda: jme.max_eig([FRAME, FRAME.rename(index={"a": "x"}, columns={"a": "x"})]),
            "member 1.*'x'",
        ),
        (lambda: jme.Generator(FRAME, pd.Series(VECTOR, list("abcx"))), "killing: 'x'.*'d'"),
        (lambda: jme.max_eig(FRAME, mask=pd.Series(True, list("abc"))), "states: 'd'"),
    ],
)
def test_labels_that_partly_match_are_named(call, strays):
    with pytest.raises(ValueError, match=strays):
        call()


@pytest.mark.parametrize(
    ("frame", "labels"),
    [
        (pd.DataFrame(M, STATES, list("wxyz")), STATES),
        (pd.DataFrame(M, columns=STATES), STATES),
        (pd.DataFrame(M, columns=[1, 2, 3, 4]), [1, 2, 3, 4]),
        (pd.DataFrame(M, index=[4, 3, 2, 1]), [4, 3, 2, 1]),
        (pd.DataFrame(M)[[2, 0, 3, 1]], [0, 1, 2, 3]),
        (pd.DataFrame(M, list("aabc"), list("aabc")), list("aabc")),
        (
            pd.read_csv(
                io.StringIO(
                    pd.DataFrame(M)[[2, 0, 3, 1]]
                    .set_axis(pd.Index([0, 1, 2, 3], name="age"))
                    .rename(index=lambda k: k + 5, columns=lambda k: k + 5)
                    .to_csv()
                ),
                index_col=0,
            ),
            [5, 6, 7, 8],
        ),
    ],
)
def test_labels_that_need_not_match(frame, labels):
    result = jme.max_eig(frame)
    assert_solved(result, M_ROOT)
    assert result.labels == tuple(labels)


@pytest.mark.medium
def test_a_graph_is_its_weighted_adjacency_matrix():
    graph = nx.DiGraph()
    graph.add_nodes_from(THIRD)
    graph.add_weighted_edges_from((i, j, w) for (i, j), w in FRAME.stack().items() if w)
    result = jme.max_eig(graph, mask=pd.Series(MASK, STATES))
    true = jme.max_eig(M, mask=MASK).vector
    np.testing.assert_allclose(result.to_pandas().vector[STATES], true, rtol=1e-13)
    assert_solved(jme.max_eig(nx.star_graph(4)), 2)
    assert_solved(jme.max_eig(nx.MultiGraph([(0, 1), (0, 1)])), 2)
    law = jme.quasi_stationary(jme.Generator(nx.Graph([("x", "y"), ("y", "z")])))
    np.testing.assert_allclose(law, [1 / 3] * 3)
    with pytest.raises(ValueError, match="no nodes"):
        jme.max_eig(nx.Graph())


def from_csv(rows, columns, order):
    frame = pd.DataFrame(M[:, order], rows, [columns[k] for k in order])
    return pd.read_csv(io.StringIO(frame.to_csv()), index_col=0)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ([1, 2, 3, 4], ["1.0", "02", " 3e0", "4,0"]),
        (["AA", "Aa", "aA", "aa"], [" AA", " Aa", " aA", " aa"]),
        (["age 1", "Été", "x", "y"], ["Age1", "ÉTÉ", "'x'", "\ufeffy"]),
    ],
)
def test_another_spelling_is_the_same_label(rows, columns):
    assert_solved(jme.max_eig(from_csv(rows, columns, [2, 0, 3, 1])), M_ROOT)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ([1, 2, 3, 4], ["X1", "X2", "X3", "X4"]),
        ([f"from {x}" for x in STATES], [f"to_{x}" for x in STATES]),
        (["0-4", "5-9", "10+", "dead"], ["X0.4", "X5.9", "X10.", "dead"]),
        (list("SEIR"), ["susceptible", "exposed", "infectious", "recovered"]),
        (["São", "José", "Köln", "Åre"], ["Sao", "Jose", "Koln", "Are"]),
        (["A+", "A", "A-", "B"], ["to A+", "to A", "to A-", "to B"]),
        ([-1, 0, 1, 2], ["X.1", "X0", "X1", "X2"]),
        (["s0", "s1", "s2", "s3"], ["V1", "V2", "V3", "V4"]),
        ([f"{k} t+1" for k in range(4)], [f"{k} t" for k in range(4)]),
        (["Farming", "Mining", "Retail", "Transport"], ["AGR", "MIN", "RET", "TRA"]),
        (["[0,5)", "[5,15)", "[15,65)", "[65,Inf)"], ["0-4", "5-14", "15-64", "65+"]),
        (["ra", "rb", "rc", "rd"], ["ca", "cb", "cc", "cd"]),
        (["a 1", "a 2", "b 1", "b 2"], ["1 a", "2 a", "1 b", "2 b"]),
    ],
)
def test_labels_that_are_only_alike_go_by_position_or_raise(rows, columns):
    assert_solved(jme.max_eig(from_csv(rows, columns, [0, 1, 2, 3])), M_ROOT)
    for order in list(itertools.permutations(range(4)))[1:]:
        with pytest.raises(ValueError, match="labels of the columns"):
            jme.max_eig(from_csv(rows, columns, list(order)))


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (["egg", "chick", "adult", "old"], list("ABCD")),
        (["[0,5)", "[15,Inf)", "[5,10)", "[10,15)"], ["V1", "V2", "V3", "V4"]),
        (["infant", "1-4", "5-9", "old"], ["V1", "V2", "V3", "V4"]),
        ([0.5, 1.5, 2.5, 3.5], [1, 2, 3, 4]),
        (["Total loss", "b", "c", "Allied"], list("wxyz")),
    ],
)
def test_unlike_labels_go_by_position(rows, columns):
    assert_solved(jme.max_eig(from_csv(rows, columns, [0, 1, 2, 3])), M_ROOT)


def test_numbers_in_another_order_are_named():
    with pytest.raises(ValueError, match=r"another order, with 's2'"):
        jme.max_eig(pd.DataFrame(M, columns=["s2", "s0", "s3", "s1"]))
    F, V = ["[0,5)", "[15,Inf)", "[5,15)"], ["0-4", "5-14", "15+"]
    with pytest.raises(ValueError, match=r"another order, with '5-14' for '\[15,Inf\)'"):
        jme.reproduction_number(pd.DataFrame(M[1:, 1:], F, F), pd.DataFrame(np.eye(3), V, V))


@pytest.mark.parametrize("a", [M + 0.25, M + M.T, np.eye(4, dtype=int)])
def test_numbers_are_not_taken_for_labels(a):
    text = pd.DataFrame(a).to_csv(header=False, index=False)
    with pytest.raises(ValueError, match="header=None"):
        jme.max_eig(pd.read_csv(io.StringIO(text), index_col=0))


@pytest.mark.parametrize("name", ["Total", "All", "Sum", "Grand Total", "Gesamt"])
def test_totals_are_no_state(name):
    table = FRAME.assign(**{name: FRAME.sum(axis=1)})
    table.loc[name] = table.sum()
    with pytest.raises(ValueError, match=f"{name}.*totals"):
        jme.max_eig(table)


@pytest.mark.parametrize("index", [0, None])
@pytest.mark.parametrize("separator", ";\t")
def test_another_separator_is_suggested(separator, index):
    with pytest.raises(ValueError, match="separator"):
        jme.max_eig(pd.read_csv(io.StringIO(FRAME.to_csv(sep=separator)), index_col=index))


@pytest.mark.parametrize(
    ("dims", "coords"),
    [
        (("i", "j", "year"), {}),
        (("age", "contact_age", "year"), {}),
        (("a", "b", "year"), {"year": [2000, 2001, 2002, 2003]}),
        (("a", "b", "year"), {"a": STATES, "b": STATES}),
    ],
)
def test_the_states_are_found_among_the_dimensions(dims, coords):
    stack = xr.DataArray(M[..., None] * VECTOR, coords, dims)
    for order in dims, (dims[2], *dims[:2]), (dims[0], dims[2], dims[1]):
        np.testing.assert_allclose(jme.max_eig(stack.transpose(*order)).value, M_ROOT * VECTOR)


def test_batch_dimensions_go_by_name():
    years = xr.DataArray([1.0, 2], {"year": [2000, 2001]})
    stack = years * xr.DataArray(RATES, dims=["i", "j"])
    killing = xr.DataArray(VECTOR, dims="i") * years[::-1] * xr.DataArray([1, 3, 5], dims="case")
    found = jme.Generator(stack, killing).killing
    np.testing.assert_array_equal(found, np.einsum("c,y,i", [1, 3, 5], [1, 2], VECTOR).mT)


def test_dimensions_of_one_size_go_by_name_or_warn():
    stack = M[..., None] * np.arange(1, 5)
    for dims in ("dst", "src", "k"), ("stage", "next", "year"), ("contactor", "contactee", "k"):
        found = jme.max_eig(xr.DataArray(stack, dims=dims))
        np.testing.assert_allclose(found.value, M_ROOT * np.arange(1, 5), rtol=1e-12)
    with pytest.warns(jme.ConventionWarning, match="could lie along"):
        jme.max_eig(xr.DataArray(stack, dims=("a", "b", "c")))

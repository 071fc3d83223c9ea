"""Export and debugging. The strict modes are on in every test, and meshes are in on_devices.py."""

import jax
import numpy as np
import pytest
from reference import M_ROOT, M, lapack_root

import jaxmaxeig as jme

pytestmark = pytest.mark.floor


@pytest.mark.medium
def test_export_with_a_symbolic_batch_length():
    def root_and_slopes(a):
        return jax.value_and_grad(lambda a: jme.max_eig(a, method=jme.Auto(False)).value)(a)

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members, 3, 3"), float)
    exported = jax.export.export(jax.jit(jax.vmap(root_and_slopes)))(shape)
    batch = np.random.default_rng(0).random((300, 3, 3))
    values, slopes = exported.call(batch)
    np.testing.assert_allclose(values, [*map(lapack_root, batch)], rtol=1e-12)
    # The root is homogeneous of degree 1.
    np.testing.assert_allclose((slopes * batch).sum((1, 2)), values, rtol=1e-12)


@pytest.mark.medium
@pytest.mark.parametrize("build", [np.asarray, jme.Generator])
def test_export_of_the_whole_program_with_leading_axes(build):
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 2, 4, 4"), float)
    solve = jax.jit(lambda a: jme.max_eig(a if build is np.asarray else build(a, 1.0)).value)
    assert str(jax.export.export(solve)(shape).out_avals[0].shape) == "(rows, 2)"


def test_different_patterns_are_never_taken_for_one():
    def root(columns):
        return jme.max_eig(jme.Sparse(np.ones(300), np.arange(300), columns, 300)).value

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members, 300"), np.int32)
    with pytest.raises(TypeError, match="traced sparse patterns"):
        jax.export.export(jax.jit(jax.vmap(root)))(shape)


def test_debug_nans_sees_no_fault_in_a_sound_solve():
    with jax.debug_nans(True):
        result = jme.max_eig(M, history=True)
        reducible = jme.max_eig(np.triu(M))
        slopes = jax.grad(lambda a: jme.max_eig(a).value)(M)
    np.testing.assert_allclose([result.value, (slopes * M).sum()], M_ROOT, rtol=1e-13)
    np.testing.assert_allclose(reducible.value, 14, rtol=1e-13)

"""A form that is written as docs/contributing.md says gets everything, with no other change."""

import numpy as np
import pytest
from example_form import Star
from reference import assert_solved, member

import jaxmaxeig as jme

OUT, BACK = np.array([1.0, 2, 3, 4]), np.array([4.0, 1, 2, 1])
# With a zero diagonal, root^2 = out . back.
STAR = Star(np.zeros(5), OUT, BACK)


def test_auto_with_a_batch_of_masks_a_reducible_member_and_left_vectors():
    batch = Star(np.zeros(5), [OUT, OUT, OUT * [1, 1, 0, 0]], BACK)
    result = jme.max_eig(batch, mask=np.arange(5) < [[5], [4], [5]], left=True)
    for k, root in enumerate(np.sqrt([16, 12, 6])):
        assert_solved(member(result, k), root)
    u = np.array([np.sqrt(6), 1, 2, 0, 0])
    np.testing.assert_allclose(result.left_vector[2], u / np.linalg.norm(u), rtol=1e-13)


@pytest.mark.medium
def test_a_generator_keeps_a_tiny_rate_and_its_gradient():
    slopes = jme.sensitivity(jme.Generator(STAR, 1e-200 * np.eye(5)[0]))
    law = np.append(1, OUT / BACK)
    np.testing.assert_allclose(slopes.killing, -law / law.sum(), rtol=1e-12)
    np.testing.assert_allclose(slopes.rates.out, 1e-200 / BACK / law.sum() ** 2, rtol=1e-9)


def test_a_method_of_the_paper():
    assert_solved(jme.max_eig(STAR, method=jme.Rayleigh(safe_steps=2)), 4)


def test_conversions():
    h = np.arange(1.0, 6)
    dense = np.zeros((5, 5))
    dense[0, 1:], dense[1:, 0] = OUT, BACK
    np.testing.assert_allclose(jme.h_transform(STAR, h).to_dense(), dense * h / h[:, None])

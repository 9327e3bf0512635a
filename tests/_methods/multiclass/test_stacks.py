"""Stacks of matrices against LAPACK, on both sides of the switch between the two."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrobustgee._methods.multiclass.stacks import MatrixStack


@pytest.mark.parametrize("count", [3, 100])
def test_solving_and_definiteness(count):
    rng = np.random.default_rng(0)
    roots, values = rng.normal(size=(count, 6, 9)), rng.normal(size=(6, 2, count))
    matrices = roots @ roots.swapaxes(1, 2)
    stack = MatrixStack(matrices.transpose(1, 2, 0))
    expected = np.linalg.solve(matrices, values.transpose(2, 0, 1)).transpose(1, 2, 0)
    assert_allclose(stack.solve(values), expected, atol=1e-10)
    assert_allclose(stack.multiply(expected), values, atol=1e-10)
    pivots = np.linalg.cholesky(matrices).diagonal(axis1=1, axis2=2)
    assert stack.least_pivot() == pytest.approx(pivots.min() ** 2)
    matrices[1, 4, 4] = 0
    assert not MatrixStack(matrices.transpose(1, 2, 0)).least_pivot() > 0

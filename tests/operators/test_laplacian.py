import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

import nonlocal_ops as nl

SIDES = st.sampled_from(["DD", "NN", "PP", "DN", "ND"])


@given(st.lists(st.tuples(st.integers(3, 7), SIDES), min_size=1, max_size=3), st.integers(0, 16))
def test_agrees_with_the_definition(axes, extra):
    shape, sides = map(list, zip(*axes, strict=True))
    shape[0] += extra * (len(shape) < 3)
    grid = nl.Grid(shape, spacing=(0.3, 0.2, 0.7)[: len(shape)])
    laplacian = nl.FiniteDifferenceLaplacian(grid, truth.boundary(sides))
    expected = truth.laplacian_matrix(grid, sides)
    truth.assert_close(laplacian.to_dense(), expected)
    top = np.linalg.eigvals(expected).real.min()
    assert laplacian.eigenvalues(1) == pytest.approx(top)
    assert laplacian.norm_estimate() == pytest.approx(-top)


@given(st.integers(7, 25), st.integers(7, 9), SIDES, SIDES)
def test_fourth_order_adjoint_and_norm(n, m, first, second):
    grid = nl.Grid((n, m), spacing=(0.3, 0.2))
    A = nl.FiniteDifferenceLaplacian(grid, truth.boundary([first, second]), order=4)
    dense, w = A.to_dense(), truth.trapezoid(grid)
    truth.assert_close(A.adjoint().to_dense(), dense.T * w / w[:, None])
    assert A.is_self_adjoint() == (first == second == "PP")
    assert np.linalg.norm(np.sqrt(w)[:, None] * dense / np.sqrt(w), 2) <= A.norm_estimate()
    assert np.linalg.eigvals(dense).real.max() < 1e-9


def test_fourth_order_is_exact_for_quintics():
    grid = nl.Grid(21)
    x = grid.axes[0]
    result = nl.FiniteDifferenceLaplacian(grid, order=4) @ (x**5 - x**2)
    truth.assert_close(result[1:-1], (20 * x**3 - 2)[1:-1], 1e-11)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"order": 3}, ValueError, "2 or 4"),
        ({"order": 4}, ValueError, "at least 7"),
        ({"boundary": nl.Neumann}, TypeError, "boundary must be"),
        ({"boundary": [nl.Neumann()]}, ValueError, "each of the 2 axes"),
        ({"boundary": [(nl.Periodic(), nl.Neumann()), nl.Neumann()]}, ValueError, "on both"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        nl.FiniteDifferenceLaplacian(truth.GRIDS[2], **arguments)

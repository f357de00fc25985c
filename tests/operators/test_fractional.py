import math

import numpy as np
import pytest
import scipy.fft
import scipy.special
import truth

import nonlocal_ops as nl


@pytest.mark.parametrize("s", [0.1, 0.5, 0.97])
@pytest.mark.parametrize("ndim", truth.GRIDS)
def test_weights_are_the_fourier_coefficients_of_the_symbol(ndim, s):
    grid = truth.GRIDS[ndim]

    def coefficients(m):
        angles = np.meshgrid(*[np.linspace(0, np.pi, m + 1)] * ndim, indexing="ij", sparse=True)
        mu = sum(4 * np.sin(t / 2) ** 2 / h**2 for t, h in zip(angles, grid.spacing, strict=True))
        return scipy.fft.idctn(mu**s, 1)[tuple(slice(n) for n in grid.shape)]

    m, gain = {1: 2**14, 2: 512, 3: 64}[ndim], 2 ** (ndim + 2 * s)
    w = (gain * coefficients(2 * m) - coefficients(m)) / (gain - 1)  # removes the leading alias
    index = np.argwhere(np.ones(grid.shape))
    keep = truth.interior(grid)
    expected = w[tuple(np.abs(index[:, None] - index).T)] * keep * keep[:, None]
    truth.assert_close(nl.FractionalLaplacian(grid, s).to_dense(), expected, 1e-9)


@pytest.mark.parametrize(("ndim", "sizes"), [(1, (129, 513)), (2, (33, 129)), (3, (17, 49))])
@pytest.mark.parametrize("s", [0.3, 0.75])
def test_getoor(ndim, sizes, s):
    errors = []
    for n in sizes:
        grid = nl.Grid((n,) * ndim, [(-1, 1)] * ndim, region=lambda *x: sum(c**2 for c in x) - 1)
        solution = nl.Problem(grid, 1.0, local=nl.FractionalLaplacian(grid, s)).solve()
        height = math.gamma(ndim / 2) / (4**s * math.gamma(1 + s) * math.gamma(ndim / 2 + s))
        r2 = sum(x**2 for x in grid.coordinates)
        error = solution.u / height - np.maximum(1 - r2, 0) ** s
        errors.append(np.abs(error[r2 < 0.3]).max())
        assert solution.error_bound < 1e-6
    # First order, with a constant that jumps about as the staircase changes.
    assert (np.array(errors) < 1.5 / np.array(sizes)).all()
    assert ndim > 1 or errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("ndim", [1, 2])
def test_second_order_on_a_gaussian(ndim):
    errors, s = [], 0.6
    for n in (49, 97, 193):
        grid = nl.Grid((n,) * ndim, [(-6, 6)] * ndim)
        r2 = sum(x**2 for x in grid.coordinates)
        exact = 4**s * math.gamma(s + ndim / 2) / math.gamma(ndim / 2)
        exact = exact * scipy.special.hyp1f1(s + ndim / 2, ndim / 2, -r2)
        errors.append(np.abs(nl.FractionalLaplacian(grid, s) @ np.exp(-r2) - exact)[r2 < 9].max())
    assert truth.orders(errors) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("s", [0, 1, -0.5, 2])
def test_bad_exponent(s):
    with pytest.raises(ValueError, match="s must lie strictly between"):
        nl.FractionalLaplacian(nl.Grid(5), s)

import math

import numpy as np
import pytest
import scipy.fft
import scipy.special
import truth

import nonlocal_ops as nl


def on_a_half_line(s, k, far=20_000):
    """The sum of ``w_j (k + j)₊^s`` over all j, with the tail as an integral."""
    j = np.arange(far)
    w = (
        math.gamma(2 * s + 1)
        / math.gamma(s + 1) ** 2
        * np.cumprod(np.append(1, (j - s) / (j + s + 1)))
    )
    j = np.arange(-k, far + 1)
    c, end = math.gamma(2 * s + 1) * math.sin(math.pi * s) / math.pi, far + 0.5
    return w[abs(j)] @ (k + j) ** s - c * end**-s * (1 / s + s * k / (1 + s) / end)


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
    matrix = nl.FractionalLaplacian(grid, s).to_dense()
    # Each face adds the diagonal that annihilates k^s on a half-line.
    k, d = np.arange(1, max(grid.shape)), 0.0
    line = -np.array([on_a_half_line(s, depth) for depth in k]) / k**s
    for i, n, h in zip(index.T, grid.shape, grid.spacing, strict=True):
        d = d + (line[i - 1] + line[n - 2 - i]) / h ** (2 * s)
    truth.assert_close(matrix, expected + np.diag(d * keep), 3e-6)
    truth.assert_close(np.triu(matrix, 1), np.triu(expected, 1), 1e-9)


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

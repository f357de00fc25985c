import numpy as np
import pytest
import truth

import nonlocal_ops as nl


@pytest.mark.parametrize("ndim", truth.GRIDS)
@pytest.mark.parametrize("padding", truth.PADDINGS)
@pytest.mark.parametrize(
    "kernel", [nl.GaussianKernel(0.7), truth.Bell(0.3), truth.Drift()], ids=repr
)
def test_agrees_with_the_definition(kernel, padding, ndim):
    grid = truth.GRIDS[ndim]
    mass = truth.weights(kernel, grid).sum()
    expected = mass * np.eye(grid.size) - truth.nonlocal_matrix(grid, kernel, padding)
    L = nl.NonlocalDiffusion(grid, kernel, truth.PADDINGS[padding])
    truth.assert_close(L.to_dense(), expected)
    f = (expected @ truth.random(grid.size)).reshape(grid.shape)
    if padding in ("zero", "odd") or L.is_self_adjoint():
        u = nl.Problem(grid, f, local=L).solve().u
        truth.assert_close(expected @ u.ravel(), f.ravel(), 1e-7)


def test_tends_to_the_laplacian_as_the_kernel_narrows():
    grid = nl.Grid((129, 129))
    u = grid.sample(lambda x, y: np.sin(np.pi * x) * np.sin(2 * np.pi * y))
    errors = []
    for sigma in (0.08, 0.04, 0.02):
        L = 2 / sigma**2 * nl.NonlocalDiffusion(grid, nl.GaussianKernel(sigma), nl.OddPadding())
        errors.append(grid.norm(L @ u - 5 * np.pi**2 * u))
    assert truth.orders(errors) == pytest.approx(2, abs=0.1)


def test_the_volume_constraint_tends_to_the_dirichlet_condition():
    grid = nl.Grid(2049)
    x, errors = grid.axes[0], []
    for radius in (0.04, 0.02, 0.01):
        L = 6 / radius**2 * nl.NonlocalDiffusion(grid, nl.TopHatKernel(radius))
        errors.append(grid.norm(nl.Problem(grid, 1.0, local=L).solve().u - x * (1 - x) / 2))
    assert truth.orders(errors) == pytest.approx(1, abs=0.15)


def test_second_order_against_a_closed_form():
    # With the kernel exp(-|z| / ℓ) / 2ℓ, the solution of u - G u = 1 on (0, 1) is a parabola.
    errors, scale = [], 0.2
    for n in (33, 65, 129):
        grid = nl.Grid(n)
        x = grid.axes[0]
        L = nl.NonlocalDiffusion(grid, nl.ExponentialKernel(scale))
        solution = nl.Problem(grid, 1.0, local=L).solve()
        errors.append(grid.norm(solution.u - 1 - (x * (1 - x) + scale) / (2 * scale**2)))
    assert truth.orders(errors) == pytest.approx(2, abs=0.05)
    assert solution.error_bound < 1e-6


def test_a_general_kernel_is_refused():
    with pytest.raises(ValueError, match="must be a ConvolutionKernel"):
        nl.NonlocalDiffusion(truth.GRIDS[1], truth.Wavy())

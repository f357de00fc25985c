"""A symbol is the factor by which the operator multiplies a wave, far from the boundary."""

import warnings

import numpy as np
import pytest
import truth

import nonlocal_ops as nl
from nonlocal_ops import testing

GRID = nl.Grid((81, 71), [(0, 2), (0, 2.2)])
L, D = nl.FiniteDifferenceLaplacian(GRID, nl.Robin(2.0)), nl.Derivative(GRID, 1)
G = nl.NonlocalOperator(GRID, truth.Drift(0.06), nl.ReplicatePadding())


@pytest.mark.parametrize(
    "operator",
    [
        L,
        D,
        G,
        G.adjoint(),
        nl.FiniteDifferenceLaplacian(GRID, order=4),
        nl.DivergenceForm(GRID, 3.0, nl.Robin(1.0)),
        nl.Derivative(GRID, 0, [(nl.Dirichlet(), None), None]),
        nl.Derivative(GRID, 0, [(None, nl.Dirichlet()), None]),
        nl.NonlocalOperator(GRID, nl.GaussianKernel((0.05, 0.08))),
        nl.NonlocalDiffusion(GRID, nl.TopHatKernel(0.2)),
        nl.NonlocalDiffusion(GRID, truth.Drift(0.06), regional=True),
        2 * D @ G - L + nl.Identity(GRID),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_a_wave_is_multiplied_by_the_symbol(operator):
    angles = np.array([[0.3], [-1.1]]), np.array([0.2, 0.9, 2.0])
    symbol, (i, j) = np.broadcast_to(operator.symbol(angles), (2, 3)), np.indices(GRID.shape)
    for a, b in np.ndindex(2, 3):
        wave = np.exp(1j * (angles[0][a] * (i - 40) + angles[1][b] * (j - 35)))
        image = operator.apply(wave.real) + 1j * operator.apply(wave.imag)
        assert image[40, 35] == pytest.approx(symbol[a, b], rel=1e-9, abs=1e-11)


def test_the_symbol_sums_a_kernel_that_is_wider_than_the_box():
    grid, k = nl.Grid(101), np.array([0.0, 1.3, 7.0])
    symbol = nl.NonlocalOperator(grid, nl.ExponentialKernel(2.0)).symbol((k * grid.spacing[0],))
    truth.assert_close(symbol, 1 / (1 + 4 * k**2), 1e-5)


def test_a_part_without_a_symbol_leaves_the_whole_without_one():
    general, angles = nl.NonlocalOperator(truth.GRIDS[2], truth.Wavy()), (np.ones(1),) * 2
    assert (general + nl.Identity(general.grid)).symbol(angles) is None
    assert (general @ nl.Derivative(general.grid)).symbol(angles) is None


@pytest.mark.parametrize("mixed", [False, True])
def test_a_subclass_may_give_a_complex_or_uneven_symbol(mixed):
    grid = nl.Grid((13, 12))
    Dx, Dy = (nl.Derivative(grid, axis, nl.Periodic()) for axis in (0, 1))
    inner = nl.Identity(grid) - nl.FiniteDifferenceLaplacian(grid, nl.Periodic())
    inner += Dx @ Dy if mixed else Dx

    class Own(nl.Operator):
        def apply(self, u):
            return inner.apply(u)

        def adjoint(self):
            return inner.adjoint()

        def facts(self):
            return nl.Facts(mixed, lower=1.0)

        def symbol(self, angles):
            return np.real_if_close(inner.symbol(angles))

    own, f = Own(grid, boundary=nl.Periodic()), truth.random(grid.shape)
    with warnings.catch_warnings(action="error"):
        testing.check_operator(own)
        solution = nl.Problem(grid, f, local=own).solve()
    truth.assert_close(
        solution.u, nl.Problem(grid, f, local=inner).solve(nl.DirectSolver()).u, 1e-7
    )
    assert solution.error_bound is not None


def test_a_symbol_that_ignores_the_angles_takes_any():
    assert nl.Identity(nl.Grid(9)).symbol(np.zeros(3)) == 1.0

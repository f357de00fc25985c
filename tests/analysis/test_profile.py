"""`solve_continuum` on fractional equations whose solutions do not behave like ``distance^s``."""

import math

import numpy as np
import pytest
import scipy.special

import nonlocal_ops as nl

GRID = nl.Grid(17, (-1, 1))


@pytest.mark.parametrize(("s", "diffusion"), [(0.25, 0.0), (0.75, 0.0), (0.25, 1.0)])
def test_a_smooth_solution_alone_and_beside_a_laplacian(s, diffusion):
    def source(x):  # for u = (1 - x²)⁴
        scale = 24 * 4**s * math.gamma(s + 0.5) / (math.gamma(0.5) * math.gamma(5 - s))
        fractional = scale * scipy.special.hyp2f1(s + 0.5, s - 4, 0.5, x**2)
        return fractional + diffusion * 8 * (1 - x**2) ** 2 * (1 - 7 * x**2)

    A = nl.FractionalLaplacian(GRID, s) - diffusion * nl.FiniteDifferenceLaplacian(GRID)
    problem = nl.Problem(GRID, source, local=A)
    solution = problem.solve_continuum()
    assert np.abs(solution.u - (1 - GRID.axes[0] ** 2) ** 4).max() < solution.discretization_error
    assert solution.problem is problem


@pytest.mark.parametrize("s", [0.25, 0.75])
def test_a_solution_that_continues_its_exterior(s):
    def hill(x):
        return np.exp(-((x - 0.5) ** 2))

    def source(x):
        scale = 4**s * math.gamma(s + 0.5) / math.gamma(0.5)
        return scale * scipy.special.hyp1f1(s + 0.5, 0.5, np.log(hill(x)))

    problem = nl.Problem(GRID, source, local=nl.FractionalLaplacian(GRID, s), exterior=hill)
    solution = problem.solve_continuum()
    assert np.abs(solution.u - GRID.sample(hill)).max() < solution.discretization_error


def test_a_solution_with_the_profile_keeps_the_correction():
    # The plain weights reach 1e-6 at best, on two million nodes.
    solution = nl.Problem(GRID, 1.0, local=nl.FractionalLaplacian(GRID, 0.5)).solve_continuum(1e-6)
    assert np.abs(solution.u - np.sqrt(1 - GRID.axes[0] ** 2)).max() < solution.discretization_error

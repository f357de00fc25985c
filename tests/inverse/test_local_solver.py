import math

import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl
from nonlocal_ops.inverse import elimination, multigrid
from nonlocal_ops.structure.bands import Bands, step

D, L, M = nl.Derivative, nl.FiniteDifferenceLaplacian, nl.Multiplication
INFLOW = (nl.Dirichlet(1.0), None)
SHAPES = st.lists(st.integers(2, 7), min_size=1, max_size=3).map(tuple)


def random_bands(shape, lengths):
    offsets = [step(axis, k, len(shape)) for axis in range(len(shape)) for k in lengths]
    weights = {o: -np.exp(truth.random(shape, seed) / 2) for seed, o in enumerate(offsets)}
    return Bands(shape, weights).plus_diagonal(20.0)


def matrix_of(function, shape):
    return np.array([function(e.reshape(shape)).ravel() for e in np.eye(math.prod(shape))]).T


@settings(max_examples=25)
@given(SHAPES, st.data())
def test_the_coarse_matrix_is_the_galerkin_product(shape, data):
    B = random_bands(shape, (-1, 1))
    for axis in data.draw(st.permutations(range(len(shape)))):
        R, P = (multigrid.Interpolation.of(b, axis) for b in (B.transposed(), B))
        coarse = multigrid._galerkin(R, B, P)
        r, p = (matrix_of(t.spread, coarse.shape) for t in (R, P))
        truth.assert_close(matrix_of(R.gather, B.shape), r.T)
        truth.assert_close(coarse.entries().toarray(), r.T @ matrix_of(B.multiply, B.shape) @ p)
        B = coarse


@settings(max_examples=25)
@given(SHAPES)
def test_elimination_inverts_a_matrix_that_wraps_around(shape):
    B, u = random_bands(shape, (-1, 1)), truth.random(shape)
    truth.assert_close(elimination.factorise(B)(B.multiply(u)), u)


def iterations(grid, local, **options):
    return nl.Problem(grid, 1 + truth.random(grid.shape), local=local, **options).solve().iterations


class Memory(nl.Operator):
    def apply(self, u):
        return (np.cumsum(u) - (u + u[0]) / 2) * self.grid.spacing[0]

    def adjoint(self):
        raise NotImplementedError


def test_a_first_order_equation_with_memory_on_a_long_line():
    grid = nl.Grid(100_001, (0, 5))
    local = D(grid, boundary=(nl.Dirichlet(), None)) + 2 * nl.Identity(grid) + 5 * Memory(grid)
    solution, x = nl.Problem(grid, 1.0, local=local).solve(), grid.axes[0]
    assert solution.iterations <= 25
    truth.assert_close(solution.u, np.exp(-x) * np.sin(2 * x) / 2, 1e-6)


def checkerboard(x, y):
    return np.where((np.floor(7 * x) + np.floor(7 * y)) % 2, 1e4, 1.0)


def smooth(x, y):
    return 10 ** (2 + 2 * np.sin(6 * x) * np.cos(4 * y))


CASES = {
    "smooth contrast": (lambda g: -nl.DivergenceForm(g, smooth), 12),
    "checkerboard": (lambda g: -nl.DivergenceForm(g, checkerboard), 30),
    "noise": (lambda g: -nl.DivergenceForm(g, 10 ** truth.random(g.shape)), 30),
    "negative": (lambda g: nl.DivergenceForm(g, smooth, nl.Periodic()) - nl.Identity(g), 15),
    "indefinite": (lambda g: -nl.DivergenceForm(g, lambda x, y: 1 + 30 * x * y) - M(g, 500.0), 20),
    "Robin": (lambda g: -L(g, nl.Robin(1e3)), 12),
    "Robin at order 4": (lambda g: -L(g, nl.Robin(30.0), 4), 20),
    "drift": (lambda g: -L(g) + 100 * D(g) - 50 * D(g, 1), 15),
    "transport": (lambda g: D(g, 0, [INFLOW, None]) - D(g, 1, [None, INFLOW[::-1]]), 2),
    "transport on a ring": (lambda g: D(g, 1, [nl.Periodic(), INFLOW]) + D(g), 2),
}


@pytest.mark.parametrize("case", CASES)
def test_iterations_do_not_grow_with_the_grid(case):
    build, most = CASES[case]
    for grid in (nl.Grid((65, 66)), nl.Grid((200, 129))):
        assert iterations(grid, build(grid)) <= most


def test_a_stretched_grid_and_a_strong_kernel():
    grid = nl.Grid((129, 129), [(0, 1), (0, 0.05)])
    local = -nl.DivergenceForm(grid, checkerboard, nl.Neumann())
    assert iterations(grid, local, kernel=nl.GaussianKernel(0.02), lam=1e4) <= 25


def test_a_ball_needs_no_more_iterations_on_a_finer_grid():
    for n in (33, 65):
        grid = nl.Grid((n,) * 3, [(-1, 1)] * 3, region=lambda x, y, z: x * x + y * y + z * z - 0.9)
        assert iterations(grid, -L(grid)) <= 12


def test_transport_in_three_dimensions():
    grid = nl.Grid((40, 38, 36))
    local = D(grid, 0, [INFLOW, None, None]) + D(grid, 1, [None, INFLOW, None])
    assert iterations(grid, local - D(grid, 2, [None, None, INFLOW[::-1]])) <= 2

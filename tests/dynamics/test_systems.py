"""A problem whose operator is a block, in time and with a reaction."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import nonlocal_ops as nl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FD, Block = nl.FiniteDifferenceLaplacian, nl.BlockOperator
LINE, CIRCLE = nl.Grid(33), nl.Grid(33, periodic=True)
DISC = nl.Grid((11, 13), region=lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.2)
ONE, L, N = nl.Identity(LINE), FD(LINE), FD(LINE, nl.Neumann())
BLOCKS = {
    "wave": [[None, -ONE], [-L, 0 * L]],
    "wave with free ends": [[None, -ONE], [-N, None]],
    "wave with a varying speed": [[None, -ONE], [-nl.DivergenceForm(LINE, np.exp), 0 * L]],
    "acoustics": [[None, nl.Derivative(CIRCLE)], [nl.Derivative(CIRCLE), None]],
    "cross-diffusion": [[-L, -3 * L], [-0.1 * L, -L]],
    "unstable, with two kinds of side": [[-0.01 * L, 9 * ONE], [9 * ONE, -0.01 * N]],
    "very different units": [[-0.01 * L, 5e9 * ONE], [-5e-9 * ONE, -0.01 * N]],
    "diagonal": [[-L, None], [None, -N]],
    "region": [[-0.1 * FD(DISC), nl.Identity(DISC)], [-nl.Identity(DISC), -0.01 * FD(DISC)]],
}


def bump(x, y=0.0):
    return np.exp(-30 * (x - 0.4) ** 2)


@pytest.mark.parametrize("step", [None, 2e-3])
@pytest.mark.parametrize("name", BLOCKS)
def test_a_linear_system_agrees_with_the_matrix_exponential(name, step):
    A = Block(BLOCKS[name])
    start = A.domain.project(A.domain.sample([bump, 0.0], "start"))
    run = nl.Evolution(nl.Problem(A.grid, [0.0, 0.0], local=A)).run(start, [0.3], 1e-4, step=step)
    matrix, scaling = scipy.linalg.matrix_balance(A.to_dense(), permute=False)
    exact = scaling @ scipy.linalg.expm(-0.3 * matrix) @ np.linalg.solve(scaling, start.ravel())
    for field, right in zip(run.u[0], exact.reshape(start.shape), strict=True):
        assert A.grid.norm(field - right) <= 1e-4 * A.grid.norm(right)


@pytest.mark.parametrize("grid", [nl.Grid(61), nl.Grid(61, periodic=True)])
def test_a_wave_in_a_peridynamic_bar_keeps_its_energy(grid):
    bonds = nl.NonlocalDiffusion(grid, 600 * nl.TopHatKernel(0.1))
    bar = nl.Problem(grid, [0.0, 0.0], local=Block([[None, -nl.Identity(grid)], [bonds, None]]))
    run = nl.Evolution(bar).run([bump, 0.0], np.linspace(0, 2, 5), tol=1e-4)
    energies = [grid.inner(v, v) + grid.inner(bonds @ u, u) for u, v in run.u]
    np.testing.assert_allclose(energies, energies[0], rtol=1e-4)


def test_a_driven_string_converges_at_second_order():
    def error(n):
        grid = nl.Grid(n)
        shape = FD(grid, nl.Dirichlet(lambda x, t: np.sin(x + t)))
        speed = FD(grid, nl.Dirichlet(lambda x, t: np.cos(x + t)))
        string = Block([[None, -nl.Identity(grid)], [-shape, 0 * speed]])
        run = nl.Evolution(nl.Problem(grid, [0.0, 0.0], local=string)).run([np.sin, np.cos], [1.0])
        return np.abs(run.u[0, 0] - np.sin(grid.axes[0] + 1)).max()

    assert error(9) / error(17) == pytest.approx(4, rel=0.1)


def test_a_soliton_of_the_schroedinger_equation_turns_its_phase():
    grid = nl.Grid(513, (-20, 20), periodic=True)
    free = nl.Problem(grid, [0.0, 0.0], local=Block([[None, FD(grid)], [-FD(grid), None]]))
    flow = nl.Evolution(free, lambda u: 2 * (u[0] ** 2 + u[1] ** 2) * np.array([-u[1], u[0]]))
    real, imaginary = flow.run([lambda x: 1 / np.cosh(x), 0.0], [1.0], tol=1e-4).u[0]
    np.testing.assert_allclose(real + 1j * imaginary, np.exp(1j) / np.cosh(grid.axes[0]), atol=3e-3)


@pytest.mark.parametrize(
    "rows",
    [
        [[-L, -ONE], [None, -L]],
        [[-L, 1e4 * ONE], [-1e4 * ONE, -N]],
        [[-nl.DivergenceForm(LINE, np.exp), -0.5 * L], [-0.5 * L, -L]],
    ],
)
def test_newton_agrees_with_a_dense_root(rows):
    def reaction(u):
        return np.array([0 * u[0], np.cos(5 * u[0]) - u[1] ** 3])

    A = Block(rows)
    u = nl.SemilinearProblem(nl.Problem(LINE, [0.0, 2.0], local=A), reaction).solve().u
    matrix, free = A.to_dense(), A.domain.unknown

    def defect(x):
        v = x.reshape(2, -1)
        image = (matrix @ x).reshape(2, -1) - reaction(v) - [[0.0], [2.0]]
        return np.where(free, image, v).ravel()

    root = scipy.optimize.root(defect, np.zeros(u.size), tol=1e-13).x.reshape(u.shape)
    for field, right in zip(u, root, strict=True):
        assert LINE.norm(field - right) <= 1e-6 * LINE.norm(right)


def test_a_list_of_problems_is_the_diagonal_block():
    ends, source = nl.Dirichlet(lambda x, t: x * np.cos(t)), [1.0, 2.0]
    parts = [-FD(LINE, ends), -N]
    listed = [nl.Problem(LINE, f, local=A) for f, A in zip(source, parts, strict=True)]
    block = nl.Problem(LINE, source, local=Block([[parts[0], None], [None, parts[1]]]))
    runs = [nl.Evolution(p, lambda u: -u * u[::-1]).run(1.0, [1.0], 1e-5) for p in (listed, block)]
    np.testing.assert_allclose(runs[0].u, runs[1].u, atol=1e-5)


def test_a_system_inside_a_list_is_refused():
    system = nl.Problem(LINE, [0.0, 0.0], local=Block(BLOCKS["diagonal"]))
    with pytest.raises(ValueError, match=r"problem\[1\] is a linear system"):
        nl.Evolution([nl.Problem(LINE, 0.0), system])

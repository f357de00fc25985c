"""Blocks against dense matrices that are put together from their entries, and closed forms."""

import pickle

import attrs
import numpy as np
import pytest
import scipy.linalg
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl
from nonlocal_ops import BlockOperator, Problem
from nonlocal_ops.testing import check_operator


def stiffness(grid, sides="DD"):
    return -nl.FiniteDifferenceLaplacian(grid, truth.boundary([sides] * grid.ndim))


def assembled(grid, sides, matrices):
    """The block over all nodes, and the projection onto its fields."""
    p = scipy.linalg.block_diag(*(truth.projection(grid, [s] * grid.ndim) for s in sides))
    return p @ np.block(matrices) @ p, p


def dense_solve(matrix, p, f):
    return np.linalg.solve(matrix + np.eye(len(p)) - p, p @ np.ravel(f)).reshape(np.shape(f))


def example(grid, sides, coupling, strength=30.0):
    """A block, and its matrix from the definitions."""
    one, x = np.eye(grid.size), truth.points(grid)[:, 0]
    wavy = 1 + np.sin(2 * np.pi * x) ** 2
    C, c = {
        "identity": lambda: (nl.Identity(grid), one),
        "varying": lambda: (nl.Multiplication(grid, wavy.reshape(grid.shape)), np.diag(wavy)),
        "uneven": lambda: (
            nl.NonlocalOperator(grid, truth.Drift()),
            truth.nonlocal_matrix(grid, truth.Drift()),
        ),
        "general": lambda: (
            nl.NonlocalOperator(grid, truth.Wavy()),
            truth.nonlocal_matrix(grid, truth.Wavy()),
        ),
    }[coupling]()
    a, d = (one - truth.laplacian_matrix(grid, [s] * grid.ndim) for s in sides)
    A, D = (stiffness(grid, s) + nl.Identity(grid) for s in sides)
    block = BlockOperator([[A, strength * C], [-0.5 * strength * C, 2 * D]])
    return block, *assembled(grid, sides, [[a, strength * c], [-0.5 * strength * c, 2 * d]])


SIDES = st.sampled_from(["DD", "NN", "DN", "PP"])


@settings(max_examples=40)
@given(
    sides=st.tuples(SIDES, SIDES),
    coupling=st.sampled_from(["identity", "varying", "uneven", "general"]),
    shape=st.sampled_from([(17,), (7, 6), (9, 10), (4, 5, 4)]),
)
def test_a_block_agrees_with_its_dense_matrix(sides, coupling, shape):
    grid = nl.Grid(shape)
    block, matrix, p = example(grid, sides, coupling)
    truth.assert_close(block.to_dense(), matrix, 1e-9)
    weights = np.tile(truth.trapezoid(grid), 2)
    truth.assert_close(block.adjoint().to_dense(), matrix.T * weights / weights[:, None], 1e-9)
    f = truth.random((2, *shape))
    expected, solution = dense_solve(matrix, p, f), Problem(grid, f, local=block).solve()
    truth.assert_close(solution.u, expected, 1e-6)
    truth.assert_close(block.inverse() @ f, expected, 1e-6)
    truth.assert_close(block @ f, (matrix @ f.ravel()).reshape(f.shape), 1e-9)
    if solution.error_bound is not None:
        assert np.hypot(*map(grid.norm, solution.u - expected)) <= solution.error_bound + 1e-11


@pytest.mark.parametrize("sides", [("DD", "DD"), ("DD", "NN"), ("PP", "PP")])
@pytest.mark.parametrize("coupling", ["identity", "uneven"])
def test_blocks_and_their_algebra_pass_the_check(sides, coupling):
    block, matrix, p = example(nl.Grid((6, 5)), sides, coupling)
    inverse = p @ np.linalg.inv(matrix + np.eye(len(p)) - p) @ p
    for operator, expected in [
        (block, matrix),
        (block @ block - 3 * block, matrix @ matrix - 3 * matrix),
        (block**3, matrix @ matrix @ matrix),
        (block + 1e3 * block.inverse(1e-12), matrix + 1e3 * inverse),
    ]:
        check_operator(operator)
        truth.assert_close(operator.to_dense(), expected, 1e-9)
        f = truth.random((2, 6, 5))
        u = Problem(block.grid, f, local=operator).solve().u
        truth.assert_close(u, dense_solve(expected, p, f), 1e-6)


def test_the_root_of_a_symmetric_block_squares_to_it():
    grid = nl.Grid(12)
    L, one = stiffness(grid), nl.Identity(grid)
    block = BlockOperator([[L, 3 * one], [3 * one, 2 * L]])
    root = (block**0.5).to_dense()
    truth.assert_close(root @ root, block.to_dense(), 1e-10)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_the_modes_invert_a_block_of_constant_coefficients(m):
    grid, mix = nl.Grid((33, 17)), truth.random((m, m)) * 1e3
    L, one = stiffness(grid, "DN"), nl.Identity(grid)
    rows = [[mix[i, j] * one + float(i == j) * L for j in range(m)] for i in range(m)]
    u = BlockOperator(rows).domain.project(truth.random((m, 33, 17)))
    f = np.tensordot(mix, u, 1) + np.array([L @ field for field in u])
    solution = Problem(grid, f, local=BlockOperator(rows)).solve()
    assert (solution.iterations, solution.method) == (1, "a small system for each mode")
    truth.assert_close(solution.u, u, 1e-9)


def test_waves_invert_a_periodic_block_with_first_derivatives():
    grid = nl.Grid((32, 25), [(0, 2 * np.pi)] * 2, periodic=True)
    D, one = nl.Derivative(grid, 0), nl.Identity(grid)
    x, h = grid.coordinates[0], grid.spacing[0]
    block = BlockOperator([[one, 50 * D], [50 * D, one]])
    solution = Problem(grid, [np.cos(x), 0.0], local=block).solve()
    k = 50 * np.sin(h) / h
    assert solution.iterations == 1
    expected = [grid.sample(np.cos(x) / (1 + k * k)), grid.sample(k * np.sin(x) / (1 + k * k))]
    truth.assert_close(solution.u, np.array(expected), 1e-10)


@pytest.mark.parametrize("case", ["kernel", "exchange", "mixed sides", "gradient", "disc"])
def test_iterations_grow_neither_with_the_grid_nor_with_the_coupling(case):
    def iterations(n, c):
        disc = (lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.45) if case == "disc" else None
        grid = nl.Grid((n, n), region=disc)
        L, one = stiffness(grid), nl.Identity(grid)
        G, D = nl.NonlocalOperator(grid, nl.GaussianKernel(0.05)), nl.Derivative(grid, 0)
        rows = {
            "kernel": lambda: [[L + G, c * G], [-c * G, L]],
            "exchange": lambda: [[L + G + c * one, -c * one], [-c * one, L + c * one]],
            "mixed sides": lambda: [[L, c * one], [-c * one, stiffness(grid, "NN")]],
            "gradient": lambda: [[L, c**0.5 * D], [c**0.5 * D, L]],
            "disc": lambda: [[L, c * one], [-c * one, L]],
        }[case]()
        return Problem(grid, [1.0, lambda x, y: x], local=BlockOperator(rows)).solve().iterations

    assert max(iterations(n, c) for n in (33, 97) for c in (1.0, 1e3, 1e5)) <= 30


@pytest.mark.parametrize("case", ["order 4", "disc"])
def test_sparse_factors_are_not_tried_on_a_strong_nonlocal_coupling(case):
    disc = (lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.45) if case == "disc" else None
    grid = nl.Grid((33, 33), region=disc)
    L = -nl.FiniteDifferenceLaplacian(grid, order=2 if disc else 4)
    G = (1e4 if disc else 1e6) * nl.NonlocalOperator(grid, nl.GaussianKernel(0.05))
    assert Problem(grid, [1.0, 2.0], local=BlockOperator([[L, G], [-G, L]])).solve().iterations < 35


def test_boundary_data_of_each_field_reach_every_equation_at_second_order():
    def u(x):
        return np.exp(x)

    def v(x):
        return np.cos(x) + x

    errors = []
    for n in (33, 65, 129):
        grid = nl.Grid(n)
        x, D, one = grid.axes[0], nl.Derivative(grid, 0), nl.Identity(grid)
        ends = [(nl.Neumann(-1.0), nl.Robin(2.0, 1 - np.sin(1) + 2 * v(1)))]
        Lu, Lv = (-nl.FiniteDifferenceLaplacian(grid, b) for b in (nl.Dirichlet(u), ends))
        block = BlockOperator([[Lu, 0.5 * Lv + D], [3 * one + D, Lv]])
        f = [-u(x) + 0.5 * np.cos(x) + 1 - np.sin(x), 4 * u(x) + np.cos(x)]
        errors.append(np.abs(Problem(grid, f, local=block).solve().u - [u(x), v(x)]).max())
    assert truth.orders(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("sides", [nl.Neumann(1.0), nl.Robin(2.0, 1.0), nl.Dirichlet(1.0)])
def test_a_sum_of_blocks_is_the_block_of_the_sums(sides):
    grid = nl.Grid(17)
    one, D = nl.Identity(grid), nl.Derivative(grid)
    L = one - nl.FiniteDifferenceLaplacian(grid, sides)
    total = BlockOperator([[L, None], [None, L]]) + BlockOperator([[None, D], [one, None]])
    whole, u = BlockOperator([[L, D], [one, L]]), truth.random((2, 17))
    check_operator(total)
    truth.assert_close(total.apply(u), whole.apply(u), 1e-12)
    first, second = (Problem(grid, [1.0, 0.0], local=A).solve().u for A in (total, whole))
    truth.assert_close(first, second, 1e-7)


def test_a_sawtooth_that_a_periodic_system_leaves_free_is_named():
    def solve(n):
        grid = nl.Grid(n, (0, 2 * np.pi), periodic=True)
        D = nl.Derivative(grid)
        block = BlockOperator([[None, D], [D, -nl.Identity(grid)]])
        return Problem(grid, [np.cos, 0.0], local=block).solve().u

    with pytest.raises(nl.IllPosedError, match=r"alternates.*use 34 nodes"):
        solve(33)
    assert solve(34)[0, 0] == pytest.approx(-1, abs=0.02)


def test_each_field_has_its_own_exterior():
    grid = nl.Grid(81)
    N, one = nl.NonlocalDiffusion(grid, nl.TopHatKernel(0.1)), nl.Identity(grid)
    x, block = grid.axes[0], BlockOperator([[N, one + N], [-N, 2 * N]])
    problem = Problem(grid, [2.0, 0.0], local=block, exterior=[lambda x: x, 2.0])
    truth.assert_close(problem.solve().u, np.array([x, 2 + 0 * x]), 1e-7)


class TestFreeConstants:
    grid = nl.Grid((17, 13))
    L, one = stiffness(grid, "NN"), nl.Identity(grid)
    wave = grid.sample(lambda x, y: np.cos(np.pi * x))
    mu = 4 * 16**2 * np.sin(np.pi / 32) ** 2

    def solve(self, rows, f):
        return Problem(self.grid, f, local=BlockOperator(rows)).solve().u

    def test_each_such_field_gets_mean_zero(self):
        u = self.solve([[self.L, None], [self.L, self.L + self.one]], [self.wave, 3.0])
        expected = [self.wave / self.mu, 3 - self.wave / (1 + self.mu)]
        truth.assert_close(u, np.array(expected), 1e-9)

    def test_another_equation_may_hold_the_condition(self):
        u = self.solve([[self.L, -self.one], [None, self.L]], [2.0, self.wave])
        truth.assert_close(u, np.array([self.wave / self.mu**2, self.wave / self.mu - 2]), 1e-9)

    def test_an_uneven_exchange_conserves_the_total(self):
        rows = [[self.L + 2 * self.one, -self.one], [-2 * self.one, self.L + self.one]]
        u = self.solve(rows, [5.0, -5.0])
        truth.assert_close(u[:, 3, 3], np.array([2.0, -1.0]), 1e-9)
        with pytest.raises(nl.IllPosedError, match=r"equation 0 \+ equation 1.* mean is 1"):
            self.solve(rows, [5.0, -4.0])

    def test_the_inverse_is_the_pseudo_inverse(self):
        grid = nl.Grid(9)
        L, one = stiffness(grid, "NN"), nl.Identity(grid)
        for rows in ([[L, -one], [None, L]], [[L + one, -one], [-one, L + one]]):
            block, root = BlockOperator(rows), np.tile(truth.trapezoid(grid), 2) ** 0.5
            scaled = np.linalg.pinv(root[:, None] * block.to_dense() / root, 1e-10)
            truth.assert_close(block.inverse().to_dense(), scaled * root / root[:, None], 1e-9)
            check_operator(block.inverse())

    def test_a_weak_absorption_is_no_free_constant(self):
        u = self.solve([[self.L + 1e-6 * self.one, None], [None, 1e8 * self.one]], [1e-6, 1e8])
        truth.assert_close(u, np.ones_like(u), 1e-5)


@pytest.mark.parametrize("shape", [(9, 9), (41, 41)])
@pytest.mark.parametrize("varying", [False, True])
def test_a_singular_block_is_refused(shape, varying):
    grid = nl.Grid(shape)
    L = -nl.DivergenceForm(grid, lambda x, y: 1 + x) if varying else stiffness(grid)
    with pytest.raises(nl.IllPosedError, match="singular"):
        Problem(grid, [1.0, 2.0], local=BlockOperator([[L, L], [2 * L, 2 * L]])).solve()


@pytest.mark.parametrize("coupling", ["identity", "varying"])
@pytest.mark.parametrize("which", ["smallest", "largest"])
def test_eigenpairs_of_a_large_block_are_those_of_its_matrix(coupling, which):
    grid = nl.Grid((27, 24))
    block, matrix, p = example(grid, ("DD", "DD"), coupling, 5.0)
    keep = np.diag(p) > 0
    mu = np.linalg.eigvals(matrix[keep][:, keep])
    expected = mu[np.argsort(mu.real if which == "smallest" else -np.abs(mu))[:4]]
    values, functions = block.eigenpairs(4, which)
    assert functions.shape == (4, 2, 27, 24)
    truth.assert_close(np.sort_complex(values), np.sort_complex(expected), 1e-8)


@pytest.mark.parametrize("n", [9, 26])
def test_the_analysis_of_a_system(n):
    grid = nl.Grid((n, n))
    L, one = stiffness(grid), nl.Identity(grid)
    least = 8 * (n - 1) ** 2 * np.sin(np.pi / 2 / (n - 1)) ** 2
    report = Problem(grid, [1, 1], local=BlockOperator([[L, 5 * one], [5 * one, L]])).analyze()
    assert (report.self_adjoint, report.coercive) == (True, True)
    assert report.coercivity_constant == pytest.approx(least - 5, rel=1e-3)
    assert least - 5.001 < report.coercivity_bound <= least - 5


@pytest.mark.parametrize(
    "solver", [nl.ConjugateGradientSolver, nl.GMRESSolver, nl.DirectSolver, nl.FixedPointSolver]
)
def test_the_named_solvers_take_a_system(solver):
    grid = nl.Grid(12)
    L, G = stiffness(grid), nl.NonlocalOperator(grid, nl.GaussianKernel(0.2))
    problem = Problem(grid, [1.0, np.sin], local=BlockOperator([[L, 4 * G], [4 * G, L]]))
    u = problem.solve(solver(), initial=0.5).u
    truth.assert_close(u, problem.solve().u, 1e-7)
    assert problem.residual(u) < 1e-7
    assert problem.energy(u) < problem.energy(1.01 * u)


def test_a_subclass_of_a_block_is_judged_by_its_own_apply():
    class Damped(BlockOperator):
        def apply(self, u):
            return super().apply(u) + 7 * self.domain.project(u)[::-1]

    grid = nl.Grid((21, 21))
    L, one = stiffness(grid), nl.Identity(grid)
    own, plain = Damped([[L, None], [None, L]]), BlockOperator([[L, 7 * one], [7 * one, L]])
    first, second = (Problem(grid, [1.0, 0.0], local=A).solve().u for A in (own, plain))
    truth.assert_close(first, second, 1e-7)


def test_a_system_is_saved_pickled_plotted_and_refined(tmp_path):
    def build(grid):
        L, one = stiffness(grid), nl.Identity(grid)
        return Problem(grid, [lambda x, y: x, 1.0], local=BlockOperator([[L, one], [None, L]]))

    problem = build(nl.Grid((9, 9)))
    solution = problem.solve()
    solution.save(tmp_path / "u.npz")
    assert np.array_equal(nl.Solution.load(tmp_path / "u.npz").u, solution.u)
    assert np.array_equal(pickle.loads(pickle.dumps(problem)).solve().u, solution.u)
    assert np.allclose(attrs.evolve(problem, source=[0, 1]).solve().u[1], solution.u[1])
    assert sum(bool(ax.images) for ax in solution.plot().figure.axes) == 2
    assert solution(0.5, 0.5) == pytest.approx(solution.u[:, 4, 4])
    assert nl.refinement_study(build, problem.grid).order == pytest.approx(2, abs=0.2)


GRID = nl.Grid(9)
L, N, ONE = stiffness(GRID), stiffness(GRID, "NN"), nl.Identity(GRID)
PAIR = BlockOperator([[L, ONE], [ONE, L]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BlockOperator([[L, ONE], [L]]), "row 1 has 1 column"),
        (lambda: BlockOperator([L, L]), "list of rows"),
        (lambda: BlockOperator([[L, 0], [0, L]]), "row 0, column 1.*None for zero"),
        (lambda: BlockOperator([[L, None], [nl.Identity(nl.Grid(5)), L]]), "row 1, column 0 is on"),
        (lambda: BlockOperator([[L, None], [N, L]]), "row 1, column 0 conflicts"),
        (lambda: BlockOperator([[L, None], [L, N]]), "row 1, column 0 fixes"),
        (lambda: BlockOperator([[PAIR]]), "itself a block"),
        (lambda: BlockOperator([[None]]), "no operator"),
        (lambda: PAIR + L, "cannot be combined"),
        (lambda: PAIR @ L, "cannot be combined"),
        (lambda: PAIR @ np.ones(9), r"shape \(2, 9\)"),
        (lambda: Problem(GRID, [1, 2, 3], local=PAIR), "2 fields.*got 3 entries"),
        (lambda: Problem(GRID, 1.0, local=PAIR), "each of the 2 fields"),
        (lambda: Problem(GRID, [1, 2], local=PAIR, exterior=1.0), "exterior must have one"),
        (lambda: Problem(GRID, [1, 2], local=PAIR, kernel=truth.Wavy()), "kernel must be None"),
        (lambda: Problem(GRID, [1, 2], local=PAIR).solve_continuum(), "refinement_study"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("sides", ["DD", "NN", "DN"])
@pytest.mark.parametrize(("shape", "m"), [((33, 28), 2), ((19, 22), 3), ((300,), 2)])
def test_smooth_kernels_couple_the_fields_in_one_small_system(shape, m, sides):
    grid, rng = nl.Grid(shape), np.random.default_rng(m)
    G = nl.NonlocalOperator(grid, nl.GaussianKernel(0.2))
    rows = [[300 * rng.normal() * G for _ in range(m)] for _ in range(m)]
    for i in range(m):
        rows[i][i] += (1 + i) * stiffness(grid, sides)
    block, f = BlockOperator(rows), truth.random((m, *shape))
    solution, free = Problem(grid, f, local=block).solve(), block.domain.unknown.ravel()
    expected = np.linalg.solve(block.to_dense()[np.ix_(free, free)], f.ravel()[free])
    assert "Galerkin" in solution.method
    truth.assert_close(solution.u.ravel()[free], expected, 1e-6)


def test_a_singular_coupling_by_a_smooth_kernel_is_refused():
    grid = nl.Grid((33, 33))
    L, G = stiffness(grid), nl.NonlocalOperator(grid, nl.GaussianKernel(0.2))
    c = 1 / (L.inverse() @ G).eigenvalues(1)[0].real
    with pytest.raises(nl.IllPosedError):
        Problem(grid, [1.0, 0.0], local=BlockOperator([[L, c * G], [c * G, L]])).solve()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("n", [21, 41])
def test_bond_based_peridynamics_is_exact_on_a_quadratic_displacement(n):
    grid, horizon = nl.Grid((n, n)), 0.15

    class Bond(nl.ConvolutionKernel):
        def __init__(self, a, b):
            self.a, self.b = a, b

        def at(self, z):
            r = np.linalg.norm(z, axis=-1)
            return 3 / (np.pi * horizon**3) * (r < horizon) * z[..., self.a] * z[..., self.b] / r**3

    plate = BlockOperator(
        [[nl.NonlocalDiffusion(grid, Bond(a, b)) for b in (0, 1)] for a in (0, 1)]
    )
    exact = [lambda x, y: x * x, lambda x, y: x * y]
    solution = Problem(grid, [-1.0, 0.0], local=plate, exterior=exact).solve()
    np.testing.assert_allclose(solution.u, [grid.sample(g) for g in exact], atol=1e-7)
    assert solution.iterations <= 20
    assert solution.error_bound < 1e-6  # the symbol proves coercivity, so no trial solve is needed


@pytest.mark.parametrize("shape", [(14,), (9, 6), (4, 5, 4)])
@pytest.mark.parametrize("m", [2, 3])
def test_a_block_of_convolutions_has_the_product_and_the_bound_of_its_matrix(shape, m):
    grid, rng = nl.Grid(shape), np.random.default_rng(m)

    def entry(i, j):
        table = rng.normal(size=2 * rng.integers(1, np.add(shape, 2)) + 1)
        kernel = nl.TabulatedKernel(np.abs(table) if i == j else table, grid.spacing)
        A = nl.NonlocalDiffusion(grid, kernel)
        return A.adjoint() + nl.Multiplication(grid, 0.1 * rng.random(shape)) if i > j else A

    rows = [[entry(i, j) for j in range(m)] for i in range(m)]
    block, matrix = BlockOperator(rows), np.block([[A.to_dense() for A in row] for row in rows])
    u, roots = truth.random((m, *shape)), np.tile(truth.trapezoid(grid), m) ** 0.5
    truth.assert_close((block @ u).ravel(), matrix @ u.ravel(), 1e-12)
    scaled = roots[:, None] * matrix / roots
    assert block.facts().lower <= np.linalg.eigvalsh(scaled + scaled.T)[0] / 2


def test_a_jump_at_a_seam_is_reported_in_a_block_too():
    class InverseRoot(nl.RadialKernel):
        def profile(self, r):
            return (r < 0.3) / np.sqrt(r)

    grid = nl.Grid(33)
    G = nl.NonlocalOperator(grid, InverseRoot(), nl.PeriodicPadding())
    with pytest.warns(UserWarning, match="with a jump"):
        BlockOperator([[None, G], [nl.Identity(grid), None]]) @ np.array([grid.axes[0]] * 2)


@pytest.mark.filterwarnings("error")
def test_a_free_plate_warns_if_it_turns():
    grid = nl.Grid((13, 13), [(-1, 1)] * 2)

    class Bond(nl.ConvolutionKernel):
        reach = 0.5

        def __init__(self, a, b):
            self.a, self.b = a, b

        def at(self, z):
            r = np.linalg.norm(z, axis=-1)
            return (r < self.reach) * z[..., self.a] * z[..., self.b] / r**3

    rows = [[nl.NonlocalDiffusion(grid, Bond(a, b), regional=True) for b in (0, 1)] for a in (0, 1)]
    torque, tension = [lambda x, y: -y, lambda x, y: x], [lambda x, y: x, 0.0]
    with pytest.warns(UserWarning, match="rigid rotation"):
        Problem(grid, torque, local=BlockOperator(rows)).solve()
    with pytest.warns(UserWarning, match="rigid rotation"):
        BlockOperator(rows).inverse().apply(np.array([grid.sample(f) for f in torque]))
    # A symmetric load does not turn the plate, and two diffusing species have no rigid motion.
    assert Problem(grid, tension, local=BlockOperator(rows)).solve().converged
    species = BlockOperator([[rows[0][0], None], [None, rows[0][0]]])
    assert Problem(grid, torque, local=species).solve().converged

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
import truth

import nonlocal_ops as nl

GRID = truth.GRIDS[2]


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(("ndim", "value"), [(1, 0.010011565475108), (2, 0.010021867156000)])
def test_continuum_values(ndim, value, order):
    errors = []
    for n in (65, 129, 257):
        grid = nl.Grid((n,) * ndim)
        local = -nl.FiniteDifferenceLaplacian(grid, order=order)
        problem = nl.Problem(grid, 1.0, kernel=nl.GaussianKernel(0.1), lam=100.0, local=local)
        errors.append(problem.solve(nl.AutomaticSolver(tol=1e-12)).u[(n // 2,) * ndim] - value)
    assert truth.orders(errors) == pytest.approx(order, abs=0.05 * order)


@pytest.mark.parametrize("general", [False, True])
def test_loves_equation(general):
    class Love(nl.Kernel if general else nl.RadialKernel):
        def profile(self, r):
            return 1 / (np.pi * (1 + r**2))

        def evaluate(self, x, y):
            return self.profile((x - y)[..., 0])

    grid = nl.Grid(4097, (-1, 1))
    u = nl.Problem(grid, 1.0, kernel=Love(), lam=-1.0, local=nl.Identity(grid)).solve().u
    assert u[[0, 2048, -1]] == pytest.approx([1.6396952, 1.9190320, 1.6396952], abs=1e-7)


def test_a_general_kernel_is_second_order():
    class Product(nl.Kernel):
        def evaluate(self, x, y):
            return x[..., 0] * y[..., 1]

    errors = []
    for n in (33, 65, 129):
        grid = nl.Grid((n, n))
        x, y = grid.coordinates
        u = np.sin(np.pi * x) * np.sin(np.pi * y)
        f = 2 * np.pi**2 * u + 50 * x * 2 / np.pi**2
        errors.append(grid.norm(nl.Problem(grid, f, kernel=Product(), lam=50.0).solve().u - u))
    assert truth.orders(errors) == pytest.approx(2, abs=0.05)


class Conduction(nl.Operator):
    """-(a u')' with a = 1 + x, under its own Dirichlet data."""

    def __init__(self, grid):
        super().__init__(grid, boundary=nl.Dirichlet(lambda x: np.log(1 + x)))

    def apply(self, u):
        x, h = self.grid.axes[0], self.grid.spacing[0]
        return np.pad(-np.diff((1 + (x[1:] + x[:-1]) / 2) * np.diff(u)) / h**2, 1)

    def adjoint(self):
        return self


@pytest.mark.parametrize("form", ["subclass", "product", "sum"])
def test_other_local_operators_converge_in_few_iterations(form):
    errors = []
    for n in (65, 129, 257):
        grid = nl.Grid(n)
        x = grid.axes[0]
        laplacian = nl.FiniteDifferenceLaplacian(grid, nl.Dirichlet(lambda x: np.log(1 + x)))
        local, f = {
            "subclass": (Conduction(grid), 0.0),
            "product": (-nl.Multiplication(grid, (1 + x) ** 2) @ laplacian, 1.0),
            "sum": (
                -3 * laplacian + nl.Multiplication(grid, x),
                3 / (1 + x) ** 2 + x * np.log(1 + x),
            ),
        }[form]
        solution = nl.Problem(grid, f, local=local).solve(nl.AutomaticSolver(tol=1e-10))
        errors.append(grid.norm(solution.u - np.log(1 + x)))
        assert solution.iterations < 30
    assert truth.orders(errors) == pytest.approx(2, abs=0.05)


def test_constant_coefficients_keep_the_fast_path():
    local = -3 * nl.FiniteDifferenceLaplacian(GRID) + nl.Multiplication(GRID, 2.0)
    assert nl.Problem(GRID, 1.0, local=local).solve().iterations == 1


@pytest.mark.parametrize("kernel", [nl.GaussianKernel(0.2), truth.Drift()], ids=repr)
@pytest.mark.parametrize("boundary", [nl.Dirichlet(), nl.Dirichlet(1.0), nl.Neumann(2.0)], ids=repr)
def test_gradient_matches_differences_of_the_energy(kernel, boundary):
    local = -nl.FiniteDifferenceLaplacian(GRID, boundary)
    problem = nl.Problem(GRID, truth.random(GRID.shape), kernel=kernel, lam=30.0, local=local)
    u, v = truth.random(GRID.shape, 1), truth.random(GRID.shape, 2)
    slope = (problem.energy(u + v) - problem.energy(u - v)) / 2
    assert slope == pytest.approx(GRID.inner(problem.gradient(u), v), rel=1e-10)
    if boundary == nl.Dirichlet():
        symmetric = attrs.evolve(problem, kernel=kernel.symmetrized())
        truth.assert_close(problem.gradient(u), -symmetric.defect(u))


def test_energy_of_a_sine():
    grid = nl.Grid(513)
    assert nl.Problem(grid, 1.0).energy(np.sin(np.pi * grid.axes[0])) == pytest.approx(
        np.pi**2 / 4 - 2 / np.pi, rel=1e-5
    )


def test_a_problem_is_immutable_and_leaves_arrays_alone():
    f, lam = np.ones(GRID.shape), 1 + np.abs(truth.random(GRID.shape))
    problem = nl.Problem(GRID, f, kernel=nl.GaussianKernel(0.2), lam=lam)
    expected = problem.solve().u
    assert (f == 1).all()
    f[:], lam[:] = 5, 0
    assert np.array_equal(attrs.evolve(problem).solve().u, expected)
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        problem.lam = 2.0


def test_evolve_moves_a_problem_to_another_grid():
    problem = attrs.evolve(nl.Problem(nl.Grid(5), lambda x: 6 * x), grid=nl.Grid(9))
    x = problem.grid.axes[0]
    truth.assert_close(problem.solve().u, x - x**3)


def test_objects_pickle_and_have_short_reprs():
    local = -nl.FiniteDifferenceLaplacian(GRID, nl.Neumann(1.0)) + nl.Multiplication(GRID, 2.0)
    kernel = nl.GaussianKernel(0.2) - 0.1 * truth.Tent(0.3)
    problem = nl.Problem(
        GRID,
        lambda x, y: x * y,
        kernel=kernel,
        lam=lambda x, y: x + y,
        local=local,
        solver=nl.GMRESSolver(),
    )
    solution = problem.solve()
    error = nl.ConvergenceError("stopped", solution)
    others = [
        nl.FractionalLaplacian(GRID, 0.5),
        nl.NonlocalDiffusion(GRID, kernel),
        nl.OddPadding().on(GRID, 2),
    ]
    for item in (GRID, kernel, local, problem.solver, solution, error, *others):
        assert repr(pickle.loads(pickle.dumps(item))) == repr(item)
        assert len(repr(item)) < 220
    assert np.array_equal(pickle.loads(pickle.dumps(problem)).solve().u, solution.u)
    assert pickle.loads(pickle.dumps(error)).solution.iterations == solution.iterations
    assert len(repr(problem)) < 400


def test_threads_can_share_a_problem():
    def build():
        return nl.Problem(nl.Grid((400, 400)), 1.0, kernel=nl.GaussianKernel(0.05), lam=1e3)

    shared = build()
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda _: shared.solve().u, range(12)))
    for u in results:
        truth.assert_close(u, results[0])
    truth.assert_close(results[0], build().solve().u)


def test_import_loads_no_heavy_library():
    code = (
        "import sys, nonlocal_ops; print({'matplotlib', 'dask', 'tqdm', 'PIL'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"source": np.ones((6, 9))}, ValueError, r"source has shape \(6, 9\)"),
        ({"source": np.ones(6)}, ValueError, "source has shape"),
        ({"source": np.nan}, ValueError, "source contains NaN"),
        ({"source": lambda x, y: 1 / x}, ValueError, r"first at index \(0, 0\)"),
        ({"source": 1j}, TypeError, "source is complex"),
        ({"source": "one"}, TypeError, "source must hold real numbers"),
        ({"source": np.ma.masked_all(GRID.shape)}, ValueError, "masked"),
        ({"lam": np.inf}, ValueError, "lam must be finite"),
        ({"lam": 1j}, TypeError, "lam must be a real number"),
        ({"kernel": nl.GaussianKernel}, TypeError, "kernel must be an instance"),
        ({"extension": "zero"}, TypeError, "extension must be an instance"),
        ({"local": nl.Identity(nl.Grid(5))}, ValueError, "local acts on"),
        (
            {
                "local": nl.NonlocalOperator(GRID, truth.Drift())
                @ nl.FiniteDifferenceLaplacian(GRID)
            },
            ValueError,
            "does not preserve",
        ),
        ({"grid": (9, 6)}, TypeError, "grid must be an instance"),
        ({"grid": nl.Grid((4096,) * 3)}, ValueError, "past the limit"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        nl.Problem(**({"grid": GRID, "source": 1.0} | changes))


def test_fourth_order_says_where_it_cannot_deliver():
    grid = nl.Grid(17)
    local = -nl.FiniteDifferenceLaplacian(grid, nl.Neumann(), 4)
    with pytest.warns(UserWarning, match="second order"):
        nl.Problem(grid, 1.0, kernel=nl.TopHatKernel(0.2), local=local)
    with pytest.raises(ValueError, match="not made of copies"):
        nl.Problem(
            grid, 1.0, kernel=nl.GaussianKernel(0.2), local=local, extension=nl.ReplicatePadding()
        )


def test_a_problem_keeps_the_kernel_that_it_was_built_with():
    kernel = truth.Tent(0.3)
    problem = nl.Problem(GRID, 1.0, kernel=kernel - 0.1 * nl.GaussianKernel(0.2), lam=50.0)
    G, expected = nl.NonlocalOperator(GRID, kernel), problem.solve().u
    kernel.width = 0.6
    assert np.array_equal(pickle.loads(pickle.dumps(problem)).solve().u, expected)
    assert "Tent(width=0.3) - 0.1 * Gauss" in problem.solve().description
    truth.assert_close(
        pickle.loads(pickle.dumps(G)).to_dense(), truth.nonlocal_matrix(GRID, truth.Tent(0.3))
    )


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_lose_nothing(duplicate):
    problem = nl.Problem(nl.Grid(5), lambda x: 6 * x)
    assert attrs.evolve(duplicate(problem), grid=nl.Grid(9)).solve(initial=0).u.shape == (9,)
    assert duplicate(problem.solve()).check_bounds()


@attrs.frozen
class Wrapped(nl.Operator):
    grid: nl.Grid
    boundary: object

    def apply(self, u):
        return -nl.FiniteDifferenceLaplacian(self.grid).apply(u)

    def adjoint(self):
        return self


def test_a_field_can_declare_conditions_and_their_absence_is_explained():
    truth.assert_close(
        nl.Problem(GRID, 1.0, local=Wrapped(GRID, nl.Dirichlet())).solve().u,
        nl.Problem(GRID, 1.0).solve().u,
        1e-7,
    )
    for grid in (GRID, nl.Grid((17, 13))):
        with pytest.raises(nl.IllPosedError, match="boundary="):
            nl.Problem(grid, 1.0, local=Wrapped(grid, None)).solve()
    grid = nl.Grid((17, 13))
    with pytest.raises(nl.IllPosedError):
        nl.Problem(grid, 1.0, local=nl.Multiplication(grid, lambda x, y: x)).solve()


def test_a_scalar_function_is_explained():
    with pytest.raises(ValueError, match=r"array\(s\) of coordinates at once"):
        nl.Problem(GRID, lambda x, y: 1 if x < 0.5 else 0)

"""A periodic grid: periodicity is said once, and everything follows it."""

import math
import pickle
import warnings

import attrs
import numpy as np
import pytest
import scipy.special
import truth

import nonlocal_ops as nl
from nonlocal_ops import testing

FLAGS = [(True,), (True, True), (True, False), (False, True), (False, True, True), (True,) * 3]
L = nl.FiniteDifferenceLaplacian
GAUSSIAN = nl.GaussianKernel(0.2)


def circle(n):
    return nl.Grid(n, (0, 2 * np.pi), periodic=True)


def setting(flags):
    grid = attrs.evolve(truth.GRIDS[len(flags)], periodic=flags)
    free = truth.projection(grid, ["PP" if p else "NN" for p in flags])
    return grid, free, ["periodic" if p else "zero" for p in flags]


@pytest.mark.parametrize("flags", FLAGS)
@pytest.mark.parametrize("kernel", [GAUSSIAN, truth.Drift(), truth.Wavy()])
def test_omitted_conditions_and_paddings_are_periodic(flags, kernel):
    (grid, P, paddings), sides = setting(flags), ["PP" if p else "DD" for p in flags]
    G, f = nl.NonlocalOperator(grid, kernel), truth.random(grid.shape)
    truth.assert_close(G.to_dense(), P @ truth.nonlocal_matrix(grid, kernel, paddings) @ P, 1e-9)
    testing.check_operator(G)
    for local in (L(grid), nl.DivergenceForm(grid, 1.0)):
        u = nl.Problem(grid, f, kernel=kernel, lam=3.0, local=-local).solve().u
        truth.assert_close(u, truth.solve(grid, f, kernel, 3.0, paddings, sides), 1e-6)


@pytest.mark.parametrize("flags", FLAGS[:4])
def test_every_operator_acts_on_periodic_functions(flags):
    grid, P, _ = setting(flags)
    M, D = nl.Multiplication(grid, lambda *x: 1 + sum(x) ** 2), nl.Derivative(grid)
    G = nl.NonlocalOperator(grid, truth.Drift())
    diffusions = [nl.NonlocalDiffusion(grid, GAUSSIAN, regional=r) for r in (False, True)]
    for A in (nl.Identity(grid), M, D, M @ D, D @ M, M @ G, G @ M, D @ G @ D, *diffusions):
        truth.assert_close(P @ A.to_dense() @ P, A.to_dense())
        testing.check_operator(A)


def test_a_single_condition_or_padding_is_for_the_sides_of_a_channel():
    box, channel = truth.GRIDS[2], setting((True, False))[0]
    wall, reflect = nl.Robin(2.0, lambda x, y: y), nl.ReflectPadding()

    def solve(grid, boundary, extension):
        local = -L(grid, boundary) + nl.Derivative(grid, 1)
        f = truth.random(grid.shape)
        return nl.Problem(grid, f, kernel=GAUSSIAN, local=local, extension=extension).solve().u

    spelt_out = solve(box, [nl.Periodic(), wall], [nl.PeriodicPadding(), reflect])
    truth.assert_close(solve(channel, wall, reflect), spelt_out, 1e-7)
    truth.assert_close(solve(channel, [None, wall], reflect), spelt_out, 1e-7)


def test_exterior_values_beside_a_channel():
    grid = nl.Grid((9, 33), periodic=(True, False))
    local = nl.NonlocalDiffusion(grid, nl.GaussianKernel(0.1))
    u = nl.Problem(grid, 0.0, local=local, exterior=lambda x, y: 1 + y).solve().u
    truth.assert_close(u, grid.sample(lambda x, y: 1 + y), 1e-6)


def test_a_general_kernel_diffuses_over_one_period():
    class Ring(nl.Kernel):
        def evaluate(self, x, y):
            return 1 + np.cos(x - y)[..., 0]

    grid = circle(17)
    u = nl.Problem(grid, np.cos, local=nl.NonlocalDiffusion(grid, Ring())).solve().u
    truth.assert_close(u, np.cos(*grid.axes) / np.pi, 1e-7)


def test_an_operator_of_your_own_is_periodic():
    class Shift(nl.Operator):  # it reads the last node, and leaves the two ends unequal
        def apply(self, u):
            return np.append(2 * u[-2], np.append(u[:-2], 0.0))

        def adjoint(self):
            raise NotImplementedError

    grid = circle(12)
    x, (h,) = grid.axes[0], grid.spacing
    local = 3 * nl.Identity(grid) + Shift(grid)
    u = nl.Problem(grid, 3 * np.cos(x) + np.cos(x - h), local=local).solve().u
    truth.assert_close(u, np.cos(x), 1e-7)


def test_a_derivative_in_a_reaction_conserves_mass():
    grid = circle(33)
    D, problem = nl.Derivative(grid), nl.Problem(grid, 0.0, local=-0.1 * L(grid))
    u = nl.Evolution(problem, lambda u: -D(u * u)).run(lambda x: 1 + np.sin(x) / 4, [1.0]).u[-1]
    assert grid.integrate(u) == pytest.approx(2 * np.pi, rel=1e-6)


def test_the_fractional_laplacian_on_a_circle():
    grid = circle(129)
    local = nl.Identity(grid) + nl.FractionalLaplacian(grid, 0.75)
    solution = nl.Problem(grid, lambda x: 2 + 2 * np.cos(x), local=local).solve()
    truth.assert_close(solution.u, 2 + np.cos(*grid.axes), 1e-4)
    assert solution.iterations == 1


@pytest.mark.parametrize("flags", [f for f in FLAGS if all(f)])
def test_on_a_torus_the_fractional_laplacian_is_a_power_of_the_matrix(flags):
    grid = setting(flags)[0]
    root = np.sqrt(truth.trapezoid(grid))
    matrix = -truth.laplacian_matrix(grid, ["PP"] * grid.ndim) * root[:, None] / root
    values, vectors = np.linalg.eigh(matrix)
    power = (vectors * np.where(values > 1e-9, values, 0) ** 0.3) @ vectors.T
    A = nl.FractionalLaplacian(grid, 0.3)
    truth.assert_close(A.to_dense(), power * root / root[:, None], 1e-11)
    testing.check_operator(A)
    u = grid.sample(lambda x, *_: np.sin(2 * np.pi * x / np.ptp(grid.bounds[0])))
    truth.assert_close(nl.Problem(grid, A @ u, local=A).solve().u, u, 1e-9)


@pytest.mark.parametrize("s", [0.05, 0.6])
def test_the_fractional_laplacian_in_a_channel(s):
    grid, line = nl.Grid((8, 65), [(0, 2), (-6, 6)], periodic=(True, False)), nl.Grid(65, (-6, 6))
    A = nl.FractionalLaplacian(grid, s)
    testing.check_operator(A)
    across = nl.Problem(line, 1.0, local=nl.FractionalLaplacian(line, s), exterior=2.0).solve().u
    u = nl.Problem(grid, 1.0, local=A, exterior=2.0).solve().u
    truth.assert_close(u, np.broadcast_to(across, grid.shape), 1e-7)
    # A wave along the channel makes the kernel decay so fast that the walls are not felt.
    packet = grid.sample(lambda x, y: np.cos(np.pi * x) * np.exp(-2 * y**2))
    torus = attrs.evolve(grid, periodic=True)
    plain = math.gamma(2 * s + 1) / math.gamma(s + 1) ** 2 / line.spacing[0] ** (2 * s)
    walls = nl.FractionalLaplacian(line, s).to_dense().diagonal() - plain  # the added diagonal
    truth.assert_close(A @ packet - walls * packet, nl.FractionalLaplacian(torus, s) @ packet, 1e-6)


RING, CHANNEL = circle(9), nl.Grid((9, 9), periodic=(True, False))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: L(RING, nl.Dirichlet()), "axis 0, which the grid makes periodic"),
        (lambda: L(CHANNEL, [nl.Neumann(), nl.Neumann()]), "axis 0, which"),
        (lambda: nl.Derivative(RING, 0, (nl.Dirichlet(), None)), "axis 0, which"),
        (lambda: nl.DivergenceForm(RING, 1.0, nl.Robin(1.0)), "axis 0, which"),
        (lambda: nl.NonlocalOperator(RING, GAUSSIAN, nl.ZeroPadding()), "does not wrap"),
        (lambda: nl.NonlocalDiffusion(CHANNEL, GAUSSIAN, [nl.OddPadding()] * 2), "does not wrap"),
        (lambda: nl.Problem(RING, 1, kernel=GAUSSIAN, extension=nl.ReflectPadding()), "not wrap"),
        (lambda: nl.Problem(RING, 1, extension=nl.ZeroPadding()), "does not wrap"),
        (lambda: nl.Problem(RING, 1, exterior=1.0), "nothing lies outside"),
        (lambda: nl.NonlocalOperator(RING, nl.VolterraKernel(GAUSSIAN)), "has no ends"),
        (lambda: nl.NonlocalOperator(RING, GAUSSIAN + nl.VolterraKernel(truth.Wavy())), "no ends"),
        (lambda: nl.Grid(9, periodic=True, region=lambda x: x - 0.5), "both a region"),
        (lambda: nl.Grid((9, 9), periodic=[True]), "each of the 2 axes"),
        (lambda: nl.Identity(RING) + nl.Identity(nl.Grid(9, RING.bounds)), "different grids"),
    ],
)
def test_conflicts_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("periodic", [1, "x", None, (0, 1)])
def test_periodic_takes_only_truth_values(periodic):
    with pytest.raises(TypeError, match="periodic must be True, False"):
        nl.Grid((9, 9), periodic=periodic)


def test_periodicity_belongs_to_the_grid():
    assert CHANNEL != nl.Grid((9, 9), periodic=True) == nl.Grid((9, 9), periodic=np.ones(2, bool))
    for grid in (RING, CHANNEL):
        assert pickle.loads(pickle.dumps(grid)) == grid == eval(repr(grid), vars(nl))


def test_periodicity_survives_refinement():
    def build(grid):
        return nl.Problem(grid, np.cos, kernel=nl.GaussianKernel(0.5))

    exact = np.cos(*circle(17).axes) / (1 + np.exp(-0.125))
    truth.assert_close(build(circle(17)).solve_continuum(1e-8).u, exact, 1e-8)
    assert nl.refinement_study(build, circle(17)).orders[-1] == pytest.approx(2, abs=0.05)


def test_calculus_crosses_the_seam():
    grid = circle(65)
    x, (h,) = grid.axes[0], grid.spacing
    truth.assert_close(grid.gradient(np.sin)[0], np.cos(x) * np.sin(h) / h)
    assert grid.interpolate(np.sin, [-1.0, 8.0]) == pytest.approx(np.sin([-1.0, 8.0]), abs=1e-5)
    truth.assert_close(grid.point_source(-h / 4)[[0, -2, -1]], np.array([3, 1, 3]) / (4 * h))


@pytest.mark.parametrize(("grid", "version"), [(RING, 2), (CHANNEL, 2), (nl.Grid(9), 1)])
def test_only_a_periodic_grid_is_saved_in_version_2(grid, version, tmp_path):
    problem, path = nl.Problem(grid, 1.0, local=nl.Identity(grid)), tmp_path / "u.npz"
    for result in (problem.solve(), nl.Evolution(problem).run(0.0, [0.1])):
        result.save(path)
        with np.load(path) as members:
            assert members["nonlocal_ops_format"] == version
        assert type(result).load(path).grid == grid


def test_xarray_is_told_the_period():
    pytest.importorskip("xarray")
    solution = nl.Problem(CHANNEL, 1.0).solve()
    labelled = solution.to_xarray()
    assert (labelled.x.attrs, labelled.y.attrs) == ({"period": 1.0}, {})
    assert np.array_equal(CHANNEL.sample(labelled), solution.u)


def test_an_extension_that_reaches_no_operator_is_reported():
    grid, wrap = nl.Grid(33), nl.PeriodicPadding()
    local = nl.Identity(grid) - 0.01 * L(grid, nl.Periodic())
    for rest in (nl.NonlocalDiffusion(grid, GAUSSIAN), nl.Identity(grid)):
        with pytest.warns(UserWarning, match="extension has no effect.*periodic=True"):
            nl.Problem(grid, 1.0, local=local + rest, extension=wrap)
    with warnings.catch_warnings(action="error"):
        local += nl.NonlocalDiffusion(grid, GAUSSIAN, wrap)
        assert nl.Problem(grid, 1.0, local=local, extension=wrap).solve().u == pytest.approx(1)


@pytest.mark.parametrize("n", [128, 129, 4001])
def test_a_first_order_equation_solves_on_any_number_of_nodes(n):
    class Skewed(nl.Kernel):
        def evaluate(self, x, y):
            return np.exp(-np.sin(x - y)[..., 0])

    grid = circle(n)
    sin, cos, tolerance = np.sin(*grid.axes), np.cos(*grid.axes), 12 / n**2
    D, B = nl.Derivative(grid), nl.Multiplication(grid, 2 + sin)
    u = nl.Problem(grid, cos, kernel=Skewed(), local=D).solve().u
    truth.assert_close(u, sin / (1 + 2 * np.pi * scipy.special.i1(1)), tolerance)
    G, mean = nl.NonlocalOperator(grid, nl.GaussianKernel(0.5)), np.exp(-0.125) * sin
    for local, f in (
        (B @ D, (2 + sin) * cos),
        (G - D @ B, mean - (2 + 2 * sin) * cos),
        (G + B @ (D @ B), mean + (2 + sin) * (2 + 2 * sin) * cos),
    ):
        truth.assert_close(nl.Problem(grid, f, local=local).solve().u, sin, tolerance)


def test_a_kink_in_the_source_leaves_no_sawtooth():
    """The kernel damps the sawtooth by O(h²), which is also the source's part in it."""
    grid, k = circle(257), np.arange(0, 300, 2)[:, None]
    waves = (4 - 2 * (k == 0)) / (np.pi * (1 - k**2)) * np.exp(1j * k * grid.axes[0])
    source, kernel = np.abs(np.sin(*grid.axes)), nl.ExponentialKernel(1.0)
    u = nl.Problem(grid, source, kernel=kernel, local=nl.Derivative(grid)).solve().u
    truth.assert_close(u, (waves / (1j * k + 1 / (1 + k**2))).real.sum(axis=0), 1e-3)


@pytest.mark.parametrize("n", [64, 65])
def test_a_product_with_a_derivative_leaves_the_constant_free(n):
    ring = nl.Grid(n, (0, 2 * np.pi), periodic=True)
    D, G = nl.Derivative(ring), nl.NonlocalOperator(ring, nl.GaussianKernel(0.5))
    right = np.sin(ring.axes[0]) / (1 + np.exp(-0.125))
    for local, source in (
        (D + G @ D, np.cos),
        (-nl.FiniteDifferenceLaplacian(ring) - D @ G @ D, np.sin),
    ):
        assert nl.Problem(ring, source, local=local).solve().u == pytest.approx(right, abs=2e-3)
        with pytest.raises(nl.IllPosedError, match="no solution exists"):
            nl.Problem(ring, 1.0, local=local).solve()


@pytest.mark.parametrize("n", [64, 65])
def test_a_derivative_as_a_factor_solves_on_any_number_of_nodes(n):
    ring = nl.Grid(n, (0, 2 * np.pi), periodic=True)
    D, G = nl.Derivative(ring), nl.NonlocalOperator(ring, nl.ExponentialKernel(0.5))
    a = nl.Multiplication(ring, lambda x: 2 + np.cos(x))
    for local, source in (
        (1.25 * D @ G, np.cos),
        (-D @ nl.FiniteDifferenceLaplacian(ring), np.cos),
        (-D @ a @ D, lambda x: 2 * np.sin(x) + np.sin(2 * x)),
    ):
        u = nl.Problem(ring, source, local=local).solve().u
        assert u == pytest.approx(np.sin(ring.axes[0]), abs=0.01)


@pytest.mark.parametrize("mine", [True, property(lambda self: True)], ids=["value", "property"])
def test_subclasses_keep_the_names_periodic_and_kernel(mine):
    grid = type("Ring", (nl.Grid,), {"periodic": mine})(11)
    condition = type("Wall", (nl.Dirichlet,), {"kernel": mine})(1.0)
    assert grid.periodic is True and condition.kernel is True
    u = nl.Problem(grid, 2.0, local=-nl.FiniteDifferenceLaplacian(grid, condition)).solve().u
    assert np.allclose(u, 1 + grid.axes[0] * (1 - grid.axes[0]))

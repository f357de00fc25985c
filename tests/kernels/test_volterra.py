import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.special
import truth
from hypothesis import given
from hypothesis import strategies as st

import nonlocal_ops as nl


class Lag(nl.ConvolutionKernel):
    def __init__(self, formula):
        self.formula = formula

    def at(self, offset):
        return self.formula(offset[..., 0])


class General(nl.Kernel):
    def __init__(self, formula):
        self.formula = formula

    def evaluate(self, x, y):
        return self.formula(x[..., 0], y[..., 0])


def both_bases(formula):
    return [Lag(formula), General(lambda x, y: formula(x - y))]


def dense(grid, kernel, above):
    x, n = truth.points(grid), grid.size
    weights = np.tril(np.ones((n, n))) - np.eye(n) / 2
    weights[:, 0] -= 0.5
    weights = weights[::-1, ::-1] if above else weights
    return kernel.evaluate(x[:, None], x[None]) * weights * grid.spacing[0]


def second_kind(grid, f, kernel, lam=-1.0, **options):
    return nl.Problem(grid, f, kernel=kernel, lam=lam, local=nl.Identity(grid), **options)


def first_kind(grid, f, kernel):
    return nl.Problem(grid, f, kernel=kernel, local=0 * nl.Identity(grid))


@given(
    st.integers(3, 30),
    st.booleans(),
    st.sampled_from([truth.Drift(), truth.Wavy(), truth.Bell(0.4), truth.Wavy() - truth.Drift()]),
)
def test_agrees_with_the_trapezoid_rule(n, above, kernel):
    grid = nl.Grid(n, (-0.3, 0.4))
    G = nl.NonlocalOperator(grid, nl.VolterraKernel(kernel, above))
    truth.assert_close(G.to_dense(), dense(grid, kernel, above))


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize(
    "kernel",
    [truth.Drift(), truth.Wavy(), nl.ExponentialKernel(0.3), Lag(lambda z: abs(z) ** -0.5)],
    ids=lambda k: type(k).__name__,
)
def test_passes_the_checks_and_is_analysed(kernel, above):
    grid, kernel = truth.GRIDS[1], nl.VolterraKernel(kernel, above)
    nl.testing.check_operator(nl.NonlocalOperator(grid, kernel))
    if not isinstance(kernel.kernel, Lag):
        nl.testing.check_kernel(pickle.loads(pickle.dumps(kernel)), grid)
    report = second_kind(grid, 1.0, kernel, 0.01).analyze()
    assert report.coercive
    assert not report.kernel_symmetric


@pytest.mark.parametrize("kernel", [truth.Drift(), truth.Wavy()], ids=repr)
def test_the_two_sides_add_up_to_the_whole(kernel):
    grid, below = truth.GRIDS[1], nl.VolterraKernel(kernel)
    whole = nl.NonlocalOperator(grid, below + nl.VolterraKernel(kernel, above=True))
    truth.assert_close(whole.to_dense(), truth.nonlocal_matrix(grid, kernel))
    even = nl.VolterraKernel(kernel.symmetrized()).symmetrized()
    expected = nl.NonlocalOperator(grid, kernel.symmetrized() / 2).to_dense()
    truth.assert_close(nl.NonlocalOperator(grid, even).to_dense(), expected)


@pytest.mark.parametrize(
    "kernel", [*both_bases(lambda z: np.exp(-z)), 2 * nl.ExponentialKernel(1.0)]
)
def test_second_kind_at_second_order(kernel):
    errors = []
    for n in (26, 51, 101):
        grid = nl.Grid(n, (0, 2))
        u = second_kind(grid, 1.0, nl.VolterraKernel(kernel)).solve().u
        errors.append(np.abs(u - 1 - grid.axes[0]).max())
    assert u[0] == pytest.approx(1, abs=1e-7)
    assert truth.orders(errors) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("above", [False, True])
def test_a_smooth_general_kernel_is_not_stored(above):
    grid, kernel = nl.Grid(20_001), General(lambda x, y: np.cos(3 * x * y))
    G, x = nl.NonlocalOperator(grid, nl.VolterraKernel(kernel, above)), grid.axes[0]
    below = x * np.sinc(3 * x**2 / np.pi)
    truth.assert_close(
        G @ np.ones(grid.size), np.sinc(3 * x / np.pi) - below if above else below, 1e-8
    )
    u, v = truth.random(grid.size), truth.random(grid.size, 1)
    assert grid.inner(G @ u, v) == pytest.approx(grid.inner(u, G.adjoint() @ v), rel=1e-9)


@pytest.mark.parametrize("formula", [np.sqrt, lambda z: np.exp(-900 * z)])
def test_the_other_side_does_not_matter(formula):
    grid = nl.Grid(2600)
    images = [
        nl.NonlocalOperator(grid, nl.VolterraKernel(k)) @ grid.axes[0] for k in both_bases(formula)
    ]
    truth.assert_close(*images, 1e-10)


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize("p", [0.5, 0.9])
def test_abels_kernel_is_exact_on_lines_and_of_second_order(p, above):
    kernel, errors = nl.VolterraKernel(Lag(lambda z: (-z if above else z) ** -p), above), []
    for n in (65, 129, 257):
        grid = nl.Grid(n)
        G, x = nl.NonlocalOperator(grid, kernel), grid.axes[0][:: -1 if above else 1]
        exact = [scipy.special.beta(k + 1, 1 - p) * x ** (k + 1 - p) for k in range(3)]
        truth.assert_close(G @ (1 + x), exact[0] + exact[1], 1e-9)
        errors.append(np.abs(G @ x**2 - exact[2]).max())
    assert truth.orders(errors) == pytest.approx(2, abs=0.3 if p > 0.5 else 0.05)


@pytest.mark.parametrize("kernel", both_bases(lambda z: 1 + np.exp(-z)))
def test_first_kind_at_second_order(kernel):
    errors = []
    for n in (51, 101, 201):
        grid = nl.Grid(n, (0, 5))
        J = first_kind(grid, lambda t: t, nl.VolterraKernel(kernel)).solve().u
        errors.append(np.abs(J - 1 + np.exp(-grid.axes[0] / 2) / 2).max())
    assert J[0] == pytest.approx(0.5)
    assert truth.orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kernel", both_bases(lambda z: 2.0))
def test_first_kind_from_above_and_as_the_local_part(kernel):
    grid = nl.Grid(101)
    G = nl.NonlocalOperator(grid, nl.VolterraKernel(kernel, above=True))
    u = nl.Problem(grid, lambda x: 1 - x**2, local=0.5 * G).solve().u
    truth.assert_close(u, 2 * grid.axes[0], 1e-7)


@pytest.mark.parametrize(
    ("formula", "f", "reason"),
    [
        (np.cos, np.cos, "must be zero there"),
        (np.sin, np.square, "vanishes at y = x"),
        (lambda z: z**-0.5, np.square, "singular kernel"),
    ],
)
def test_first_kind_says_why_it_cannot(formula, f, reason):
    with pytest.raises(nl.IllPosedError, match=reason):
        first_kind(nl.Grid(51), f, nl.VolterraKernel(Lag(formula))).solve()


def test_the_exterior_is_the_history():
    errors, kernel = [], nl.VolterraKernel(Lag(lambda z: np.exp(-2 * z)))
    for n in (33, 65):
        grid = nl.Grid(n)
        problem = second_kind(grid, lambda x: 2 / 3 * np.exp(x), kernel, exterior=np.exp)
        errors.append(np.abs(problem.solve().u - np.exp(grid.axes[0])).max())
    assert truth.orders(errors) == pytest.approx(2, abs=0.05)
    u = second_kind(grid, 1.0, kernel.normalized(), -0.5, exterior=2.0).solve().u
    assert u == pytest.approx(2, rel=1e-3)


def test_with_fourth_order_differences():
    errors, kernel = [], nl.VolterraKernel(Lag(lambda z: 1.0))
    for n in (33, 65):
        grid = nl.Grid(n)
        x, local = grid.axes[0], -nl.FiniteDifferenceLaplacian(grid, order=4)
        f = math.pi**2 * np.sin(np.pi * x) + (1 - np.cos(np.pi * x)) / np.pi
        with pytest.warns(UserWarning, match="second order"):
            u = nl.Problem(grid, f, kernel=kernel, local=local).solve().u
        errors.append(np.abs(u - np.sin(np.pi * x)).max())
    assert truth.orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("kernel", both_bases(lambda z: np.exp(-abs(z)) * (z >= 0)))
def test_a_jump_at_zero_offset_points_here(kernel):
    with pytest.warns(UserWarning, match="VolterraKernel"):
        nl.NonlocalOperator(nl.Grid(21), kernel)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("formula", [lambda z: np.sqrt(np.maximum(z, 0)), np.sin, np.abs])
def test_a_continuous_kernel_is_not_warned_of(formula):
    for kernel in both_bases(formula):
        nl.NonlocalOperator(nl.Grid(21), kernel)


def test_what_is_refused():
    kernel = nl.VolterraKernel(truth.Drift())
    for inner in truth.Drift(), truth.Wavy():
        with pytest.raises(ValueError, match="needs a 1-D grid"):
            nl.NonlocalOperator(truth.GRIDS[2], nl.VolterraKernel(inner))
    with pytest.raises(ValueError, match="from one end of the interval"):
        nl.NonlocalOperator(truth.GRIDS[1], kernel, nl.PeriodicPadding())
    with pytest.raises(ValueError, match="already a VolterraKernel"):
        nl.VolterraKernel(kernel)
    with pytest.raises(ValueError, match="diverges"):
        nl.NonlocalOperator(truth.GRIDS[1], nl.VolterraKernel(Lag(lambda z: 1 / z)))
    with pytest.raises(TypeError, match="class MyKernel"):
        nl.VolterraKernel(np.exp)


@pytest.mark.parametrize("above", [False, True])
def test_a_long_interval_takes_few_iterations(above):
    grid = nl.Grid(20_001, (0, 100))
    solution = second_kind(grid, 1.0, nl.VolterraKernel(Lag(np.abs), above), 1.0).solve()
    truth.assert_close(solution.u, np.cos(grid.axes[0])[:: -1 if above else 1], 2e-4)
    assert solution.iterations < 10


def test_first_kind_is_refused_where_it_cannot_be_differentiated():
    kernel, grid = nl.VolterraKernel(Lag(np.cos)), nl.Grid(41, region=lambda x: 0.2 - x)
    for problem in (
        first_kind(grid, np.sin, kernel),
        first_kind(nl.Grid(9), 1.0, kernel + Lag(np.cos)),
    ):
        with pytest.raises(nl.IllPosedError, match="first kind"):
            problem.solve()


def test_first_kind_to_many_digits():
    grid, kernel = nl.Grid(33), nl.VolterraKernel(Lag(lambda z: 1 + np.exp(-z)))
    J = first_kind(grid, lambda t: t, kernel).solve_continuum(1e-7).u
    truth.assert_close(J, 1 - np.exp(-grid.axes[0] / 2) / 2, 1e-7)


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize("n", [61, 601])
def test_a_kernel_that_grows_by_many_orders_warns_of_lost_digits(n, above):
    def build(kernel):
        return nl.NonlocalOperator(nl.Grid(n, (0, 30)), nl.VolterraKernel(kernel, above))

    for formula in (lambda z: np.exp(abs(z)), lambda z: np.sinh(z) * np.cos(3 * z)):
        for kernel in both_bases(formula):
            with pytest.warns(UserWarning, match="grows by a factor of"):
                build(kernel)
    harmless = [
        lambda z: z**4,
        lambda z: np.exp(abs(z) / 4),
        lambda z: np.exp(-((abs(z) - 20) ** 2) / 4),
        lambda z: np.maximum(abs(z) - 10, 0),
    ]
    with warnings.catch_warnings(action="error"):
        for formula in harmless:
            for kernel in both_bases(formula):
                build(kernel)


def test_the_first_kind_refuses_boundary_conditions():
    grid, kernel = nl.Grid(33), nl.VolterraKernel(Lag(np.cos))
    problem = nl.Problem(grid, np.sin, kernel=kernel, local=0 * nl.FiniteDifferenceLaplacian(grid))
    with pytest.raises(nl.IllPosedError, match="takes no boundary conditions"):
        problem.solve()


@pytest.mark.parametrize("above", [False, True])
def test_a_normalized_singular_kernel_is_exact_on_lines(above):
    kernel = Lag(lambda z: np.exp(-9 * np.abs(z)) / np.sqrt(np.abs(z))).normalized()
    grid = nl.Grid(33)
    t = 1 - grid.axes[0] if above else grid.axes[0]
    exact = (1 + t) * scipy.special.gammainc(0.5, 9 * t) - scipy.special.gammainc(1.5, 9 * t) / 18
    G = nl.NonlocalOperator(grid, nl.VolterraKernel(kernel, above=above))
    truth.assert_close(G @ (1 + t), exact / 2, 1e-8)

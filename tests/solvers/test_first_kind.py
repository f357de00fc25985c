import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl

pytestmark = pytest.mark.filterwarnings("error")


class Fading(nl.RadialKernel):
    def profile(self, r):
        return np.exp(-2 * r)


class GeneralFading(nl.Kernel):
    def evaluate(self, x, y):
        return np.exp(-2 * np.abs(x - y))[..., 0]


class Ageing(nl.Kernel):
    def evaluate(self, x, y):
        return ((2 + np.sin(x)) * np.exp(2 * (y - x)) * (2 + np.cos(y)))[..., 0]


class One(nl.RadialKernel):
    def profile(self, r):
        return 1.0


def first_kind(grid, f, kernel):
    return nl.Problem(grid, f, kernel=kernel, local=0 * nl.Identity(grid))


def primitive(grid, f, above=False):
    return first_kind(grid, f, nl.VolterraKernel(One(), above))


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize("kernel", [Fading(), GeneralFading()])
def test_the_error_does_not_grow_with_the_interval(kernel, above):
    errors = []
    for length in (8, 64):
        grid = nl.Grid(20 * length + 1, (0, length))
        t = grid.axes[0][:: -1 if above else 1]
        f = (1 - np.exp(-2 * t)) / 2 + (2 * np.cos(t) + np.sin(t) - 2 * np.exp(-2 * t)) / 5
        u = first_kind(grid, f, nl.VolterraKernel(kernel, above)).solve().u
        errors.append(np.abs(u - 1 - np.cos(t)).max())
    assert errors[1] < 1.1 * errors[0] < 0.015


def test_a_memory_that_changes_with_time():
    grid = nl.Grid(1201, (0, 60))
    (t,) = grid.axes
    f = (2 + np.sin(t)) * (1 - np.exp(-2 * t)) / 2
    u = first_kind(grid, f, nl.VolterraKernel(Ageing())).solve().u
    assert u == pytest.approx(1 / (2 + np.cos(t)), abs=0.01)


def test_a_moving_average_is_undone():
    grid = nl.Grid(101, (0, 5))
    kernel = nl.VolterraKernel(nl.TopHatKernel(1.0))
    u = first_kind(grid, lambda t: np.minimum(t, 1), kernel).solve().u
    assert u == pytest.approx(2.0, abs=1e-6)


def test_a_general_kernel_keeps_converging_on_very_fine_grids():
    grid = nl.Grid(40_001)
    (t,) = grid.axes
    f = (2 + np.sin(t)) * (1 - np.exp(-2 * t)) / 2
    u = first_kind(grid, f, nl.VolterraKernel(Ageing())).solve(nl.AutomaticSolver(tol=1e-11)).u
    assert np.abs(u - 1 / (2 + np.cos(t))).max() < 2e-9


def test_a_kernel_between_the_nodes_is_reported():
    problem = first_kind(
        nl.Grid(51, (0, 50)), lambda t: np.tanh(t / 9), nl.VolterraKernel(Fading())
    )
    with pytest.warns(UserWarning, match="misses this equation.*more nodes"):
        problem.solve()


@settings(max_examples=15)
@given(rate=st.floats(1, 12), n=st.integers(100, 400), above=st.booleans())
def test_a_source_must_start_at_zero(rate, n, above):
    grid = nl.Grid(n)
    t = grid.axes[0][:: -1 if above else 1]
    with pytest.raises(nl.IllPosedError, match="no solution exists"):
        primitive(grid, np.exp(rate * t), above).solve()
    u = primitive(grid, np.expm1(rate * t), above).solve().u
    assert u == pytest.approx(rate * np.exp(rate * t), rel=(rate / n) ** 2)


def test_a_small_offset_is_reported_but_noise_and_rounding_are_not():
    grid = nl.Grid(201)
    (t,) = grid.axes
    with pytest.warns(UserWarning, match="only up to a constant"):
        primitive(grid, t + 1e-5).solve()
    for error in (1e-12, 1e-5 * np.random.default_rng(1).standard_normal(201)):
        assert primitive(grid, t**3 + error).solve().u == pytest.approx(3 * t**2, abs=0.02)


def test_a_jump_in_the_source_is_reported_but_a_kink_is_not():
    grid = nl.Grid(201)
    with pytest.warns(UserWarning, match="source jumps"):
        primitive(grid, lambda t: t + 0.05 * (t > 0.402)).solve()
    u = primitive(grid, lambda t: np.minimum(t, 0.402)).solve().u
    assert u[[70, 90]] == pytest.approx([1, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("grid", "kernel"),
    [
        (nl.Grid(151), nl.ExponentialKernel(0.1)),
        (nl.Grid(101), nl.GaussianKernel(0.02)),
        (nl.Grid((25, 25)), nl.ExponentialKernel(0.15)),
    ],
)
def test_amplified_noise_is_reported_and_the_remedy_works(grid, kernel):
    G, u = nl.NonlocalOperator(grid, kernel), grid.sample(lambda *x: np.sin(3 * sum(x)))
    truth.assert_close(first_kind(grid, G @ u, kernel).solve().u, u, 1e-3)
    f = G @ u + 3e-3 * np.random.default_rng(0).standard_normal(grid.shape)
    for problem in (first_kind(grid, f, kernel), nl.Problem(grid, f, local=G)):
        with pytest.warns(UserWarning, match="amplified noise.*Tikhonov"):
            assert grid.norm(problem.solve().u - u) > grid.norm(u)
    local = G.adjoint() @ G + 1e-3 * nl.Identity(grid)
    assert grid.norm(nl.Problem(grid, G.adjoint() @ f, local=local).solve().u - u) < 0.1


def test_products_of_integrals_are_of_the_first_kind():
    grid = nl.Grid(101)
    G, M = nl.NonlocalOperator(grid, nl.ExponentialKernel(0.1)), nl.Multiplication(grid, np.exp)
    f = G @ grid.sample(np.cos) + 3e-3 * np.random.default_rng(0).standard_normal(101)
    for left in (M, G.adjoint()):
        with pytest.warns(UserWarning, match="amplified noise"):
            nl.Problem(grid, left @ f, local=left @ G).solve()


def test_the_continuum_is_refused_where_a_coarse_grid_hides_the_offset():
    with pytest.raises(nl.IllPosedError, match="no solution exists"):
        primitive(nl.Grid(9), lambda t: np.exp(10 * t)).solve_continuum(1e-6)


def test_a_noisy_volterra_equation():
    grid = nl.Grid(401)
    noise = np.append(0, 1e-2 * np.random.default_rng(0).standard_normal(400))
    with pytest.warns(UserWarning, match="amplified noise"):
        primitive(grid, grid.axes[0] + noise).solve()


def test_a_solution_with_deltas_at_the_ends():
    with pytest.warns(UserWarning, match="no bounded solution"):
        first_kind(nl.Grid(101), 1.0, nl.ExponentialKernel(0.1)).solve()


def test_a_singular_system_names_the_remedy():
    with pytest.raises(nl.IllPosedError, match=r"first kind.*Tikhonov"):
        first_kind(nl.Grid(65), 1.0, nl.GaussianKernel(0.2)).solve()


def test_a_rough_solution_of_the_second_kind_is_not_reported():
    grid, f = nl.Grid(101), np.random.default_rng(0).standard_normal(101)
    kernel = nl.GaussianKernel(0.1)
    problem = nl.Problem(grid, f, kernel=kernel, lam=100.0, local=nl.Identity(grid))
    assert problem.residual(problem.solve().u) < 1e-8


class Logarithm(nl.RadialKernel):
    def profile(self, r):
        return -np.log(r)


class Coulomb(nl.RadialKernel):
    def profile(self, r):
        return 1 / r


def test_the_charge_on_a_conductor_is_not_taken_for_noise():
    strip = first_kind(nl.Grid(101, (-1, 1)), 1.0, Logarithm()).solve()
    assert strip(0.0) == pytest.approx(1 / (np.pi * np.log(2)), rel=0.01)
    square = nl.Grid((21, 21))
    assert square.integrate(first_kind(square, 1.0, Coulomb()).solve().u) == pytest.approx(
        0.3668, rel=0.03
    )


def test_the_error_of_the_history_is_not_taken_for_an_offset():
    grid = nl.Grid(101)
    problem = nl.Problem(
        grid,
        lambda t: (t**2 - t + 0.5) / 2,
        kernel=nl.VolterraKernel(Fading()),
        local=0 * nl.Identity(grid),
        exterior=np.square,
    )
    assert problem.solve().u == pytest.approx(grid.axes[0] ** 2, abs=1e-3)


def test_a_tiny_term_outside_a_volterra_integral_is_reported():
    def solve(n):
        grid = nl.Grid(n)
        local = 1e-4 * nl.Identity(grid)
        return nl.Problem(grid, np.sin, kernel=nl.VolterraKernel(One()), local=local).solve()

    with pytest.warns(UserWarning, match="or nearly so.*too coarse"):
        assert abs(solve(41).u[1] - 1) > 0.9
    assert solve(2001)(0.5) == pytest.approx(np.cos(0.5), abs=1e-3)


def test_a_sum_of_volterra_operators_names_the_way_to_write_it():
    grid, kernels = nl.Grid(41), [nl.VolterraKernel(One()), nl.VolterraKernel(Fading())]
    f = grid.sample(lambda t: t - np.expm1(-2 * t) / 2)
    first, second = (nl.NonlocalOperator(grid, kernel) for kernel in kernels)
    with pytest.raises(nl.IllPosedError, match="kernel=VolterraKernel"):
        nl.Problem(grid, f, local=first + second).solve()
    u = first_kind(grid, f, nl.VolterraKernel(One() + Fading())).solve().u
    assert u == pytest.approx(1.0, abs=2e-3)

"""Values outside the domain, and the regional form of nonlocal diffusion."""

import math
import pickle
import warnings

import attrs
import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl


def wave(*x):
    return np.cos(sum((a + 2) * c for a, c in enumerate(x)) + 0.3)


def disc(n, radius=0.4, ndim=2):
    box = [(-0.5, 0.5)] * ndim
    return nl.Grid((n,) * ndim, box, region=lambda *x: np.sqrt(sum(c**2 for c in x)) - radius)


def lattice_sum(grid, kernel, g):
    """The sum of the weights times g over the whole lattice, node by node."""
    w = truth.weights(kernel, grid)
    offsets = (np.argwhere(np.ones(w.shape)) - np.array(w.shape) // 2) * grid.spacing
    sums = [w.ravel() @ g(*(x - offsets).T) for x in truth.points(grid)]
    return np.reshape(sums, grid.shape)


@pytest.mark.parametrize("grid", [*truth.GRIDS.values(), disc(11)], ids=repr)
@pytest.mark.parametrize(
    "kernel", [nl.GaussianKernel(0.13), truth.Tent(1.6), truth.Drift()], ids=repr
)
def test_a_function_continued_by_itself_is_integrated_over_the_whole_lattice(grid, kernel):
    inside = np.ones(grid.shape, bool) if grid.inside is None else grid.inside
    u, lam = grid.sample(wave), grid.sample(lambda *x: 0.1 + x[0] / 9)
    Gu, mass = lattice_sum(grid, kernel, wave), truth.weights(kernel, grid).sum()
    local, f = nl.Identity(grid), u + 2 * lam * Gu
    if not isinstance(kernel, truth.Tent):  # whose weights in diffusion have exact moments
        local += nl.Multiplication(grid, lam) @ nl.NonlocalDiffusion(grid, kernel)
        f += lam * (mass * u - Gu)
    problem = nl.Problem(grid, f, kernel=kernel, lam=2 * lam, local=local, exterior=wave)
    assert np.abs(problem.defect(u)[inside]).max() < 1e-12
    truth.assert_close(problem.solve().u, u, 1e-6)


@settings(max_examples=15)
@given(
    st.floats(-3, 3), st.floats(0.07, 0.6), st.sampled_from([nl.Grid(23), disc(17)]), st.booleans()
)
def test_the_patch_test(value, radius, grid, as_function):
    g = (lambda *x: value + 0 * x[0]) if as_function else value
    for local in (
        nl.NonlocalDiffusion(grid, nl.TopHatKernel(radius)),
        nl.FractionalLaplacian(grid, radius),
    ):
        u = nl.Problem(grid, 0.0, local=local, exterior=g).solve().u
        assert u == pytest.approx(value, rel=1e-3 if as_function else 1e-6, abs=1e-12)


@pytest.mark.parametrize(("order", "region", "rate"), [(2, False, 2), (4, False, 4), (2, True, 2)])
def test_order_with_dirichlet_data(order, region, rate):
    errors, damping = [], math.exp(-0.5 * 13 * 0.15**2)
    for n in (17, 33, 65):
        grid = disc(n) if region else nl.Grid((n, n))
        local = -nl.FiniteDifferenceLaplacian(grid, nl.Dirichlet(wave), order)
        u, options = grid.sample(wave), {"kernel": nl.GaussianKernel(0.15), "lam": 200.0}
        problem = nl.Problem(grid, (13 + 200 * damping) * u, local=local, exterior=wave, **options)
        error = problem.solve(nl.AutomaticSolver(tol=1e-12)).u - u
        errors.append(np.abs(error[grid.inside]).max())
    assert truth.orders(errors).mean() > rate - 0.25


@pytest.mark.parametrize("region", [False, True])
def test_getoor_on_a_smaller_disc(region):
    def exact(x, y):
        return np.maximum(1 - x**2 - y**2, 0) ** 0.75 / (4**0.75 * math.gamma(1.75) ** 2)

    errors = []
    for n in (17, 33, 65):
        grid = disc(n, 0.5) if region else nl.Grid((n, n), [(-0.5, 0.5)] * 2)
        problem = nl.Problem(grid, 1.0, local=nl.FractionalLaplacian(grid, 0.75), exterior=exact)
        u = problem.solve().u
        errors.append(abs(u - grid.sample(exact))[n // 4 : -n // 4, n // 4 : -n // 4].max())
    assert u[32, 32] == pytest.approx(0.418567, abs=3e-5)
    assert errors[-1] < 2e-6
    assert truth.orders(errors)[-1] > 1.4  # on its way to 2


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_linear_function_is_harmonic_for_the_fractional_laplacian(ndim):
    grid = nl.Grid((9,) * ndim, [(1, 2)] * ndim)
    local = nl.FractionalLaplacian(grid, 0.7)
    u = nl.Problem(grid, 0.0, local=local, exterior=lambda *x: 1 + x[0]).solve().u
    truth.assert_close(u, grid.sample(lambda *x: 1 + x[0]), 2e-4)


def test_an_exterior_that_grows_too_fast_is_refused():
    grid = nl.Grid(17)
    with pytest.raises(ValueError, match="diverges"):
        nl.Problem(grid, 0.0, local=nl.FractionalLaplacian(grid, 0.5), exterior=lambda x: x**2)


def test_a_channel_is_periodic_along_one_axis():
    grid, kernel = nl.Grid((13, 9), [(0, np.pi), (0, 1)]), nl.GaussianKernel(0.2)
    paddings = [nl.PeriodicPadding(), nl.ZeroPadding()]
    u = grid.sample(wave)
    f = u - lattice_sum(grid, kernel, wave)
    local = nl.NonlocalDiffusion(grid, kernel, paddings)
    truth.assert_close(nl.Problem(grid, f, local=local, exterior=wave).solve().u, u, 1e-6)


def test_a_long_strip_that_is_thinner_than_the_kernel():
    grid = nl.Grid((8001, 3), spacing=0.05)
    local = nl.NonlocalDiffusion(grid, truth.Drift(0.05))
    assert nl.Problem(grid, 0.0, local=local, exterior=lambda x, y: 1.0).solve().u == pytest.approx(
        1
    )


def test_the_exterior_need_not_be_defined_inside():
    grid = disc(17)
    local = nl.NonlocalDiffusion(grid, nl.TopHatKernel(0.2))
    problem = nl.Problem(
        grid, 0.0, local=local, exterior=lambda x, y: 1 + 0 * np.sqrt(np.hypot(x, y) - 0.39)
    )
    assert problem.solve().u == pytest.approx(1)
    with pytest.raises(ValueError, match="NaN or infinite at"):
        attrs.evolve(problem, exterior=lambda x, y: np.sqrt(x))


def test_data_at_a_time():
    grid = disc(13)
    options = {"kernel": nl.GaussianKernel(0.1), "local": nl.FractionalLaplacian(grid, 0.5)}
    timed = nl.Problem(grid, 1.0, exterior=lambda x, y, t: t * np.exp(-(x**2) - y**2), **options)
    frozen = nl.Problem(grid, 1.0, exterior=lambda x, y: 2 * np.exp(-(x**2) - y**2), **options)
    system = timed.system.at(2.0)
    assert system.A is timed.system.A
    truth.assert_close(system.load, frozen.system.load)
    truth.assert_close(*(s.whole(np.zeros(grid.shape)) for s in (system, frozen.system)))
    with pytest.raises(ValueError, match="steady problem has no time"):
        timed.solve()


def test_an_exterior_that_changes_in_time():
    grid, rate = nl.Grid(33), math.expm1(-0.045)

    def exact(x, t):
        return np.exp(rate * t) * np.cos(3 * x)

    local = nl.NonlocalDiffusion(grid, nl.GaussianKernel(0.1))
    evolution = nl.Evolution(nl.Problem(grid, 0.0, local=local, exterior=exact))
    truth.assert_close(evolution.run(exact(*grid.axes, 0), [1.0]).u[-1], exact(*grid.axes, 1), 1e-5)


def test_the_exterior_is_read_when_the_problem_is_built():
    grid, problems = disc(9), []
    local = nl.NonlocalDiffusion(grid, nl.TopHatKernel(0.3)) - nl.FiniteDifferenceLaplacian(grid)
    for value in (1.0, 2.0):
        problems.append(nl.Problem(grid, 0.0, local=local, exterior=lambda x, y: value + 0 * x))  # noqa: B023
    first, second = (p.solve().u for p in problems)
    truth.assert_close(2 * first, second, 1e-7)
    again = pickle.loads(pickle.dumps(attrs.evolve(problems[0], exterior=1.0)))
    truth.assert_close(again.solve().u, first, 1e-7)


def test_what_cannot_take_an_exterior_says_why():
    class Doubled(nl.NonlocalOperator):
        def apply(self, u):
            return 2 * super().apply(u)

    grid, kernel = nl.Grid(17), nl.GaussianKernel(0.1)
    G = nl.NonlocalOperator(grid, kernel)
    for options, message in [
        ({"kernel": kernel, "extension": nl.ReflectPadding()}, "both say what u is"),
        ({"kernel": truth.Wavy()}, "must be a ConvolutionKernel"),
        ({"local": nl.NonlocalOperator(grid, truth.Drift()).adjoint()}, "holds an adjoint"),
        ({"local": Doubled(grid, kernel)}, "Override boundary_term"),
        ({"local": nl.Identity(grid) + G @ G}, "nonlocal operator on the right"),
    ]:
        with pytest.raises(ValueError, match=message):
            nl.Problem(grid, 1.0, exterior=1.0, **options)
    with pytest.raises(TypeError, match="exterior must be a real number or a function"):
        nl.Problem(grid, 1.0, kernel=kernel, exterior=np.ones(17))
    with pytest.warns(UserWarning, match="exterior has no effect"):
        nl.Problem(grid, 1.0, exterior=1.0)


@pytest.mark.parametrize("grid", [nl.Grid(33), nl.Grid((13, 15)), disc(17)], ids=repr)
def test_a_drift_beside_the_fractional_laplacian_takes_the_exterior_on_the_boundary(grid):
    # The fractional Laplacian of a constant is zero, and so is its slope.
    drift = nl.Multiplication(grid, wave) @ nl.Derivative(grid)
    for term in (nl.Derivative(grid), drift):
        local = nl.FractionalLaplacian(grid, 0.75) + term / 4
        assert nl.Problem(grid, 0.0, local=local, exterior=2.0).solve().u == pytest.approx(2.0)


class Wrapped(nl.Operator):
    def __init__(self, inner):
        super().__init__(inner.grid)
        self.inner = inner

    def apply(self, u):
        return self.inner @ u

    def adjoint(self):
        return Wrapped(self.inner.adjoint())


@pytest.mark.parametrize("grid", [nl.Grid(33), nl.Grid((17, 21)), disc(21)], ids=repr)
def test_an_integral_hidden_in_apply_is_told_that_it_misses_the_exterior(grid):
    class Informed(Wrapped):
        def facts(self):
            return nl.Facts(False)

        def boundary_term(self, data):
            return self.inner.boundary_term(data)

    def solve(term, exterior=1.0):
        local = term - nl.FiniteDifferenceLaplacian(grid)
        return nl.Problem(grid, 1.0, kernel=kernel, local=local, exterior=exterior).solve().u

    kernel = nl.TopHatKernel(2.2 * max(grid.spacing))
    G = nl.NonlocalOperator(grid, kernel)
    near_one_end = nl.Multiplication(grid, lambda *x: x[0] < grid.axes[0][6]) @ G
    for term in (Wrapped(G), Wrapped(near_one_end), nl.Multiplication(grid, wave) @ Wrapped(G)):
        with pytest.warns(UserWarning, match="exterior does not reach Wrapped"):
            solve(term)
    with warnings.catch_warnings(action="error"):
        solve(Wrapped(G), exterior=0)
        solve(Wrapped(nl.Multiplication(grid, wave)))
        solve(Wrapped(-nl.FiniteDifferenceLaplacian(grid)))
        assert solve(Informed(G)) == pytest.approx(solve(G), abs=1e-7)


def test_dirichlet_data_point_to_the_exterior():
    grid = disc(17)
    local = nl.NonlocalDiffusion(grid, nl.TopHatKernel(0.2))
    local += 0 * nl.FiniteDifferenceLaplacian(grid, nl.Dirichlet(1.0))
    with pytest.warns(UserWarning, match="exterior="):
        nl.Problem(grid, 0.0, local=local).solve()


@pytest.mark.parametrize("grid", truth.GRIDS.values(), ids=repr)
@pytest.mark.parametrize(
    "kernel", [nl.GaussianKernel(0.2), truth.Bell(0.6), truth.Drift(), truth.Wavy()], ids=repr
)
def test_the_regional_form_agrees_with_the_definition(grid, kernel):
    G = truth.nonlocal_matrix(grid, kernel)
    L = nl.NonlocalDiffusion(grid, kernel, regional=True)
    truth.assert_close(L.to_dense(), np.diag(G.sum(axis=1)) - G)
    nl.testing.check_operator(L)


def test_the_regional_problem_has_a_solution_of_mean_zero():
    def image(x):
        low, high = np.maximum(x - 0.2, -1.2), np.minimum(x + 0.2, 1.2)
        return 375 * ((high**3 - low**3) / 3 - x**2 * (high - low))

    errors = []
    for n in (49, 97, 193):
        grid = nl.Grid(n, (-1.2, 1.2))
        local = nl.NonlocalDiffusion(grid, 150 * nl.TopHatKernel(0.2), regional=True)
        problem = nl.Problem(grid, image, local=local)
        solution = problem.solve()
        errors.append(solution(0.0) - solution(0.6) - 0.36)
        assert grid.inner(solution.u, np.ones(n)) == pytest.approx(0, abs=1e-12)
        assert solution.error_bound < 1e-5
    assert truth.orders(errors) == pytest.approx(2, abs=0.2)
    assert solution(0.0) - solution(1.0) == pytest.approx(1, abs=7e-3)  # the rim meets the end
    assert problem.analyze().coercive
    with pytest.raises(nl.IllPosedError, match="must balance"):
        attrs.evolve(problem, source=1.0).solve()
    with pytest.raises(ValueError, match="over the domain alone"):
        nl.NonlocalDiffusion(grid, nl.TopHatKernel(0.2), nl.ReflectPadding(), regional=True)


def test_the_regional_problem_on_a_region():
    grid = disc(21)
    L = nl.NonlocalDiffusion(grid, nl.TopHatKernel(0.15), regional=True)
    nl.testing.check_operator(L)
    u = grid.sample(wave) * grid.inside
    solution = nl.Problem(grid, L @ u, local=L).solve()
    truth.assert_close(solution.u, (u - u[grid.inside].mean()) * grid.inside, 1e-6)
    assert solution.problem.analyze().coercive
    with pytest.raises(nl.IllPosedError, match="must balance"):
        nl.Problem(grid, 1.0, local=L).solve()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("shape", "bound"), [((141, 141), 1e-8), ((49, 49, 49), 2e-6)])
def test_a_kernel_that_reaches_across_the_box_is_accurate_and_does_not_warn(shape, bound):
    grid, widths = nl.Grid(shape), np.array([0.1, 0.3, 0.2][: len(shape)])
    G, u = nl.NonlocalOperator(grid, nl.GaussianKernel(tuple(widths))), grid.sample(wave)
    symbol = np.exp(-np.sum((widths * (np.arange(len(shape)) + 2)) ** 2) / 2)
    assert np.abs(nl.Problem(grid, symbol * u, local=G, exterior=wave).defect(u)).max() < bound

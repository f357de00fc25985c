"""Kernels as people have them: samples, any mass, heavy tails, and a padding for each axis."""

import pickle

import numpy as np
import pytest
import scipy.signal
import scipy.special
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl


class Cauchy(nl.RadialKernel):
    """The Poisson kernel of the half-space. It has mass 1, and the transform exp(-width |k|)."""

    def __init__(self, width, ndim):
        self.width, self.power = width, (ndim + 1) / 2

    def profile(self, r):
        c = scipy.special.gamma(self.power) / np.pi**self.power
        return c * self.width / (self.width**2 + r**2) ** self.power


class Shifted(nl.ConvolutionKernel):
    def at(self, offset):
        return Cauchy(0.2, 1).at(offset - 0.3)


@pytest.mark.parametrize("grid", truth.GRIDS.values(), ids=repr)
def test_samples_on_their_own_spacing_are_the_weights(grid):
    values = truth.random((5, 3, 7)[: grid.ndim])
    kernel, u = nl.TabulatedKernel(values, grid.spacing), truth.random(grid.shape, 1)
    expected = scipy.signal.convolve(u * truth.trapezoid(grid).reshape(u.shape), values, "same")
    truth.assert_close(nl.NonlocalOperator(grid, kernel) @ u, expected)
    nl.testing.check_kernel(pickle.loads(pickle.dumps(kernel)), grid)
    assert nl.Problem(grid, 1.0, kernel=kernel, lam=0.1).analyze().coercive


@given(st.floats(0.01, 0.5), st.floats(0.01, 0.5))
def test_samples_keep_their_mass_on_any_grid(dx, dy):
    values = np.arange(15.0).reshape(3, 5)
    G = nl.NonlocalOperator(
        truth.GRIDS[2], nl.TabulatedKernel(values, (dx, dy)), nl.PeriodicPadding()
    )
    assert G @ np.ones((9, 6)) == pytest.approx(105 * dx * dy)


@pytest.mark.parametrize("ratio", [0.37, 2.0])
def test_samples_converge_at_second_order(ratio):
    errors = []
    for n in (65, 257):
        grid, step = nl.Grid(n), ratio / (n - 1)
        z = step * np.arange(-int(0.5 / step), int(0.5 / step) + 1)
        kernel = nl.TabulatedKernel(np.exp(-0.5 * ((z - 0.1) / 0.05) ** 2), step).normalized()
        G, x = nl.NonlocalOperator(grid, kernel, nl.PeriodicPadding()), 2 * np.pi * grid.axes[0]
        errors.append(
            grid.norm(G @ np.sin(x) - np.exp(-0.005 * np.pi**2) * np.sin(x - 0.2 * np.pi))
        )
    assert truth.orders(errors) / 2 == pytest.approx(2, abs=0.05)


def test_bad_tables():
    for values, spacing, message in [
        (np.ones(4), 0.1, "odd number"),
        ([1, np.nan, 1], 0.1, "NaN"),
        (np.ones(3), 0, "spacing must be positive"),
        (np.ones(3), (0.1, 0.1), "one number or 1"),
        (np.ones((3, 3)), 0.1, "2 axes, but the grid has 1"),
        (np.ones(3), 1e12, "past the limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            nl.NonlocalOperator(nl.Grid(9), nl.TabulatedKernel(values, spacing))
    with pytest.raises(TypeError, match="TabulatedKernel"):
        nl.Problem(nl.Grid(9), 1.0, kernel=np.ones(3))


@pytest.mark.parametrize("grid", [truth.GRIDS[1], truth.GRIDS[2]], ids=repr)
@pytest.mark.parametrize("kernel", [truth.Tent(0.8), truth.Drift()], ids=repr)
def test_normalized_divides_by_the_mass(grid, kernel):
    expected = truth.nonlocal_matrix(grid, kernel) / truth.weights(kernel, grid).sum()
    truth.assert_close(nl.NonlocalOperator(grid, kernel.normalized()).to_dense(), expected)
    nl.testing.check_kernel(kernel.normalized(), grid)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_normalized_formula_has_mass_one(ndim):
    class Oval(nl.ConvolutionKernel):
        def at(self, offset):
            return np.exp(-0.5 * np.sum((offset / sigma) ** 2, axis=-1))

    z, sigma = 0.1 * truth.random((5, ndim)), (0.1, 0.2, 0.15)[:ndim]
    for kernel, expected in [
        (Oval(), nl.GaussianKernel(sigma)),
        (truth.Bell(0.2) + 3 * nl.GaussianKernel(0.2), nl.GaussianKernel(0.2)),
        (7 * Cauchy(0.2, ndim), Cauchy(0.2, ndim)),
    ]:
        truth.assert_close(kernel.normalized().at(z), expected.at(z), 1e-8)


def test_what_cannot_be_normalized():
    grid = nl.Grid(33)
    with pytest.raises(ValueError, match="integral is zero"):
        nl.NonlocalOperator(grid, (nl.GaussianKernel(0.1) - nl.GaussianKernel(0.2)).normalized())
    with pytest.raises(ValueError, match="does not decay"):
        nl.NonlocalOperator(grid, Cauchy(0.1, 1e-12 - 0.5).normalized())


@pytest.mark.parametrize(
    ("shape", "tolerance"), [((513,), 1e-8), ((65, 49), 1e-7), ((17, 17, 13), 2e-4)]
)
def test_the_cauchy_kernel_damps_each_mode_exactly(shape, tolerance):
    grid, width = nl.Grid(shape, [(0, 1), (0, 0.7), (0, 0.6)][: len(shape)]), 0.2
    paddings = [nl.PeriodicPadding(), nl.ReflectPadding(), nl.OddPadding()][: grid.ndim]
    G = nl.NonlocalOperator(grid, Cauchy(width, grid.ndim), paddings)
    k = np.array([2 * np.pi, np.pi / 0.7, np.pi / 0.6])[: grid.ndim]
    u = grid.sample(
        lambda *x: np.prod(
            np.broadcast_arrays(
                *(f(a * c) for f, a, c in zip((np.sin, np.cos, np.sin), k, x, strict=False))
            ),
            axis=0,
        )
    )
    truth.assert_close(G @ u, np.exp(-width * np.linalg.norm(k)) * u, tolerance)
    if grid.ndim < 3:
        assert G @ np.ones(shape) == pytest.approx(1, abs=tolerance)
        nl.testing.check_operator(G)


def test_an_uneven_heavy_tail():
    grid = nl.Grid(65)
    x = grid.axes[0]
    wrapped = np.sinh(0.4 * np.pi) / (
        np.cosh(0.4 * np.pi) - np.cos(2 * np.pi * (x[:, None] - x - 0.3))
    )
    G = nl.NonlocalOperator(grid, Shifted(), nl.PeriodicPadding())
    truth.assert_close(G.to_dense(), wrapped * truth.trapezoid(grid), 1e-8)
    beyond = 0.5 + np.arctan((x - 1.3) / 0.2) / np.pi
    G = nl.NonlocalOperator(grid, Shifted(), nl.ReplicatePadding())
    truth.assert_close((G - nl.NonlocalOperator(grid, Shifted())) @ x, beyond, 3e-4)


def test_a_heavy_tail_in_a_channel_and_with_an_exterior():
    grid = nl.Grid((33, 65))
    G = nl.NonlocalOperator(grid, Cauchy(0.2, 2), [nl.PeriodicPadding(), nl.ZeroPadding()])
    expected = grid.sample(
        lambda x, y: (np.arctan(y / 0.2) + np.arctan((1 - y) / 0.2)) / np.pi + 0 * x
    )
    truth.assert_close(G @ np.ones(grid.shape), expected, 2e-4)
    line, g = nl.Grid(129), Cauchy(0.5, 1).profile
    local = nl.NonlocalDiffusion(line, Cauchy(0.2, 1))
    u = (
        nl.Problem(line, lambda x: g(x) - Cauchy(0.7, 1).profile(x), local=local, exterior=g)
        .solve()
        .u
    )
    truth.assert_close(u, line.sample(g), 1e-6)


def test_a_tail_that_is_not_smooth_is_refused():
    class Ringing(nl.RadialKernel):
        def profile(self, r):
            return np.cos(40 * r) ** 2 / (1 + r) ** 1.2

    with pytest.raises(ValueError, match="smoothly enough"):
        nl.NonlocalOperator(nl.Grid(33), Ringing(), nl.PeriodicPadding())


@settings(max_examples=12)
@given(st.lists(st.sampled_from(list(truth.PADDINGS)), min_size=2, max_size=2), st.booleans())
def test_a_padding_for_each_axis(names, even):
    grid, kernel = truth.GRIDS[2], nl.GaussianKernel(0.3) if even else truth.Drift()
    paddings = [truth.PADDINGS[name] for name in names]
    G, expected = (
        nl.NonlocalOperator(grid, kernel, paddings),
        truth.nonlocal_matrix(grid, kernel, names),
    )
    truth.assert_close(G.to_dense(), expected)
    w = truth.trapezoid(grid)
    truth.assert_close(G.adjoint().to_dense(), expected.T * w / w[:, None])
    u = nl.Problem(grid, 1.0, kernel=kernel, lam=9.0, extension=paddings).solve().u
    truth.assert_close(u, truth.solve(grid, 1.0, kernel, 9.0, names), 1e-7)


def test_paddings_for_each_axis_are_checked_and_kept():
    grid, kernel = nl.Grid((17, 17)), nl.GaussianKernel(0.1)
    paddings = [nl.PeriodicPadding(), nl.ZeroPadding()]
    local = -nl.FiniteDifferenceLaplacian(grid, order=4)
    problem = nl.Problem(grid, 1.0, kernel=kernel, extension=paddings, local=local)
    assert "extension=[PeriodicPadding(), ZeroPadding()]" in repr(problem)
    assert pickle.loads(pickle.dumps(problem)).analyze().coercive
    nl.testing.check_extension(problem.extension)
    with pytest.raises(ValueError, match="1 entries for 2 axes"):
        nl.NonlocalOperator(grid, kernel, paddings[:1])
    with pytest.raises(TypeError, match="each entry of extension"):
        nl.NonlocalOperator(grid, kernel, ["wrap", "zero"])


def test_chandrasekhars_h_function():
    class Scattering(nl.Kernel):
        def evaluate(self, x, y):
            return x[..., 0] / np.maximum(x[..., 0] + y[..., 0], 1e-300)

    grid = nl.Grid(401)
    G, problem = (
        nl.NonlocalOperator(grid, Scattering()),
        nl.Problem(grid, 1.0, local=nl.Identity(grid)),
    )
    H = nl.SemilinearProblem(problem, lambda H: 0.45 * H * (G @ H)).solve(1.0).u
    assert H[-1] == pytest.approx(1.8500985, abs=3e-5)


def test_a_wrapper_follows_the_kernel_inside_and_an_operator_does_not():
    tent, origin = truth.Tent(0.5), np.zeros((1, 1))
    unit, G = tent.normalized(), nl.NonlocalOperator(nl.Grid(9), nl.VolterraKernel(tent))
    assert unit.at(origin) == pytest.approx(2)
    tent.width = 0.25
    assert unit.at(origin) == pytest.approx(4)
    truth.assert_close(pickle.loads(pickle.dumps(G)).to_dense(), G.to_dense())


def test_a_coarse_table_has_a_regular_error_wherever_its_kinks_fall():
    values, step, k = np.array([1.0, 5.0, 2.0]), 0.0937, 2 * np.pi
    symbol = step * np.sinc(step) ** 2 * values @ np.exp(-1j * k * step * np.arange(-1, 2))
    for n in (50, 71, 100, 141, 200):
        grid = nl.Grid(n + 1, periodic=True)
        G, x = nl.NonlocalOperator(grid, nl.TabulatedKernel(values, step)), grid.axes[0]
        error = G @ np.cos(k * x) - (symbol * np.exp(1j * k * x)).real
        assert np.abs(error).max() == pytest.approx(abs(symbol) * (k / n) ** 2 / 24, 0.1)

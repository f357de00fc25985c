"""The product a * k of a kernel and a convolution kernel."""

import pickle
import tracemalloc

import dask.array
import numpy as np
import pytest
import truth

import nonlocal_ops as nl


class General(nl.Kernel):
    def __init__(self, formula):
        self.formula = formula

    def evaluate(self, x, y):
        return self.formula(x, y)


class Graded(nl.Kernel):
    def evaluate(self, x, y):
        return 1 + (x[..., 0] + y[..., 0]) / 2


class Power(nl.RadialKernel):
    def __init__(self, p, reach=None):
        self.p, self.reach = p, reach

    def profile(self, r):
        return r**-self.p * (r < (self.reach or np.inf))


class Likeness(nl.Kernel):
    def __init__(self, image):
        self.image = image

    def evaluate(self, x, y):
        here, there = (
            self.image[tuple(np.rint(np.moveaxis(p, -1, 0)).astype(int))] for p in (x, y)
        )
        return np.exp(-25 * (here - there) ** 2)


DISC = nl.Grid((11, 11), [(-0.5, 0.5)] * 2, region=lambda x, y: np.hypot(x, y) - 0.43)


def values(a, grid):
    x = truth.points(grid)
    return a.evaluate(x[:, None], x[None])


def test_a_graded_bar():
    grid = nl.Grid(801)
    L = nl.NonlocalDiffusion(grid, 100 * Graded() * Power(1, 0.1))
    solution = nl.Problem(grid, 1.0, local=L).solve()
    assert solution(0.5) == pytest.approx(0.1870, abs=1e-4)
    assert solution.iterations < 25 and solution.error_bound < 1e-6


def test_nonlocal_means():
    f = np.random.default_rng(0).random((128, 128))
    grid, window = nl.Grid(f.shape, spacing=1.0), nl.TabulatedKernel(np.ones((11, 11)), 1.0)
    L = nl.NonlocalDiffusion(grid, Likeness(f) * window, regional=True)
    u = nl.Problem(grid, f, local=nl.Identity(grid) + 0.1 * L).solve().u
    assert u[64, 64] == pytest.approx(0.675113, abs=1e-6)


@pytest.mark.parametrize("grid", [*truth.GRIDS.values(), DISC], ids=repr)
@pytest.mark.parametrize("k", [truth.Drift(), Power(0.5), Power(0.7, 0.45)], ids=repr)
def test_the_weights_are_those_of_k_times_the_values_of_a(grid, k):
    a, plain = truth.Wavy(), nl.NonlocalOperator(grid, k).to_dense()
    for kernel in a * k, k * a:
        truth.assert_close(nl.NonlocalOperator(grid, kernel).to_dense(), plain * values(a, grid))
    nl.testing.check_kernel(a * k, grid)


@pytest.mark.parametrize("padding", truth.PADDINGS)
def test_a_padding_continues_u_and_not_the_kernel(padding):
    grid, k = truth.GRIDS[1], truth.Tent(1.9)
    x, y = truth.points(grid), -0.3 + 0.1 * np.arange(-20, 34)[:, None]
    K = truth.Wavy().evaluate(x[:, None], y[None]) * k.evaluate(x[:, None], y[None]) * 0.1
    G = nl.NonlocalOperator(grid, truth.Wavy() * k, truth.PADDINGS[padding])
    truth.assert_close(G.to_dense(), K @ truth.padded_axis(padding, 14, 20))
    nl.testing.check_operator(G)


@pytest.mark.parametrize("regional", [False, True])
@pytest.mark.parametrize(
    ("grid", "padding"),
    [
        (DISC, nl.ZeroPadding()),
        (truth.GRIDS[3], nl.ZeroPadding()),
        (truth.GRIDS[2], [nl.ZeroPadding(), nl.PeriodicPadding()]),
    ],
)
def test_diffusion_passes_the_checks(grid, padding, regional):
    k = Power(grid.ndim + 1, 0.4)
    for a, symmetric in (Graded(), True), (truth.Wavy(), False):
        L = nl.NonlocalDiffusion(grid, a * k, padding, regional=regional)
        nl.testing.check_operator(L)
        assert L.facts().self_adjoint == symmetric and (L.facts().lower >= 0) >= symmetric
    one = General(lambda x, y: 1.0)
    L, plain = (nl.NonlocalDiffusion(grid, x, padding, regional=regional) for x in (one * k, k))
    truth.assert_close(L.to_dense(), plain.to_dense())


def test_on_a_circle_symmetry_needs_a_periodic_factor():
    grid, k = nl.Grid(17), nl.TopHatKernel(0.2)
    wave = General(lambda x, y: 2 + np.sin(2 * np.pi * (x + y))[..., 0])
    for a, periodic in (wave, True), (Graded(), False):
        L = nl.NonlocalDiffusion(grid, a * k, nl.PeriodicPadding())
        nl.testing.check_operator(L)
        assert L.facts().self_adjoint == L.facts().annihilates_constants == periodic


def test_second_order_with_an_exterior():
    # For this kernel L exp(x) = exp(2 x) ∫ exp(-z) (1 - exp(-z)) / |z| dz, over |z| < 0.25.
    gain = 2 * sum(
        (1 - 4**n) / 16**n / (2 * n * np.prod(np.arange(1, 2 * n + 1))) for n in range(1, 7)
    )
    kernel, errors = General(lambda x, y: np.exp(y[..., 0])) * Power(1, 0.25), []
    for n in (17, 33, 65):
        grid = nl.Grid(n)
        L = nl.NonlocalDiffusion(grid, kernel)
        u = nl.Problem(grid, lambda x: gain * np.exp(2 * x), local=L, exterior=np.exp).solve().u
        errors.append(np.abs(u - grid.sample(np.exp)).max())
    assert truth.orders(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("grid", "padding"),
    [(DISC, nl.ZeroPadding()), (truth.GRIDS[2], [nl.ZeroPadding(), nl.ReflectPadding()])],
)
@pytest.mark.parametrize("exterior", [2.0, lambda x, y: np.cos(x + y)])
def test_the_exterior_of_a_sum(grid, padding, exterior):
    a, k, other = General(lambda x, y: 2 + x[..., 0]), Power(1, 0.4), nl.GaussianKernel(0.09)
    u, options = truth.random(grid.shape), {"extension": padding, "exterior": exterior}

    def integral(kernel):
        return nl.Problem(grid, 0.0, kernel=kernel, local=0 * nl.Identity(grid), **options).defect(
            u
        )

    expected = integral(other) - 3 * (2 + grid.coordinates[0]) * integral(k)
    truth.assert_close(integral(other - 3 * (a * k)), expected)


def test_the_algebra_is_closed():
    grid, a, b, k = truth.GRIDS[2], truth.Wavy(), Graded(), truth.Drift()

    def dense(kernel):
        return nl.NonlocalOperator(grid, kernel).to_dense()

    A, B, K = values(a, grid), values(b, grid), dense(k)
    truth.assert_close(dense(b * (2 * (a * k))), 2 * A * B * K)
    truth.assert_close(dense((a - b) * k), (A - B) * K)
    truth.assert_close(dense((a + k) * Power(1)), A * dense(Power(1)) + dense(k * Power(1)))
    G = nl.NonlocalOperator(grid, a * k)
    truth.assert_close(dense((a * k).symmetrized()), (G + G.adjoint()).to_dense() / 2)
    truth.assert_close(pickle.loads(pickle.dumps(G)).to_dense(), A * K)
    with pytest.raises(TypeError, match="must be a ConvolutionKernel"):
        a * b


@pytest.mark.parametrize("k", [nl.TopHatKernel(0.3), nl.ExponentialKernel(0.1), Power(1, 0.4)])
def test_two_convolutions_make_a_convolution(k):
    grid, a = truth.GRIDS[2], truth.Drift()
    expected = values(a, grid) * nl.NonlocalOperator(grid, k).to_dense()
    for kernel in a * k, k * a:
        assert isinstance(kernel, nl.ConvolutionKernel)
        truth.assert_close(nl.NonlocalOperator(grid, kernel).to_dense(), expected)
    nl.testing.check_kernel(a * k, grid)


def test_a_window_cuts_off_a_singular_kernel():
    grid = nl.Grid(17)
    L, same = (
        nl.NonlocalDiffusion(grid, k) for k in (Power(2) * nl.TopHatKernel(0.3), Power(2, 0.3))
    )
    truth.assert_close(0.6 * L.to_dense(), same.to_dense(), 1e-10)


def test_a_zero_of_one_factor_may_make_the_other_integrable():
    grid = nl.Grid(17)
    G, same = (nl.NonlocalOperator(grid, k) for k in (Power(-1) * Power(1.5, 0.3), Power(0.5, 0.3)))
    truth.assert_close(G.to_dense(), same.to_dense(), 1e-10)


def test_a_wide_window_on_a_large_grid_is_refused_before_it_is_sampled():
    tracemalloc.start()
    with pytest.raises(ValueError, match="past the limit of 268,435,456"):
        nl.NonlocalOperator(nl.Grid((257, 257, 257)), Graded() * nl.GaussianKernel(0.2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 8 * 257**3  # the window has eight times as many offsets as the grid nodes


@pytest.mark.parametrize("above", [False, True])
def test_a_volterra_kernel_may_be_the_convolution(above):
    grid, abel = nl.Grid(21), nl.VolterraKernel(Power(0.5), above)
    plain = nl.NonlocalOperator(grid, abel).to_dense()
    for a in truth.Wavy(), nl.GaussianKernel(0.3):
        truth.assert_close(nl.NonlocalOperator(grid, a * abel).to_dense(), values(a, grid) * plain)
    with pytest.raises(nl.IllPosedError):
        kernel = Graded() * nl.VolterraKernel(truth.Bell(1.0), above)
        nl.Problem(grid, np.sin, kernel=kernel, local=0 * nl.Identity(grid)).solve()


def test_order_four():
    def solve(kernel):
        local = -nl.FiniteDifferenceLaplacian(grid, order=4)
        return nl.Problem(grid, 1.0, kernel=kernel, lam=9.0, local=local).solve().u

    grid, kernel = nl.Grid(33), Graded() * truth.Bell(0.2)
    truth.assert_close(solve(kernel), solve(General(kernel.evaluate)), 1e-8)
    with pytest.warns(UserWarning, match="singular, which holds order=4"):
        solve(Graded() * Power(0.5))


def test_refusals():
    grid = nl.Grid(17)
    with pytest.raises(ValueError, match=r"needs a finite reach.*regional=True"):
        nl.NonlocalDiffusion(grid, Graded() * Power(2))
    with pytest.raises(ValueError, match=r"NaN or infinite at x = .*a \* k"):
        nl.NonlocalOperator(grid, General(Power(1).evaluate) * nl.TopHatKernel(0.2))
    with pytest.raises(ValueError, match="past the limit of 268,435,456"):
        nl.NonlocalOperator(nl.Grid((513, 513)), Graded() * nl.TopHatKernel(0.1))
    with pytest.raises(ValueError, match=r"source.compute\(\)"):
        square = nl.Grid((17, 17))
        nl.Problem(square, dask.array.ones((17, 17)), kernel=Graded() * truth.Tent(0.2)).solve()


def test_a_subclass_keeps_its_own_product():
    class Mine(Graded):
        def __rmul__(self, other):
            return "mine"

    assert nl.GaussianKernel(0.1) * Mine() == "mine"

import math
import warnings

import numpy as np
import pytest
import scipy.special
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl


class Radial(nl.RadialKernel):
    def __init__(self, formula, reach=None):
        self.formula, self.reach = formula, reach

    def profile(self, r):
        return self.formula(r)


def power(p):
    return Radial(lambda r: r**-p)


def bonds(p, horizon, ndim=1, declared=True):
    """The kernel whose nonlocal diffusion equals -Δ on quadratics."""
    sphere = (2, 2 * np.pi, 4 * np.pi)[ndim - 1]
    c = 2 * ndim * (ndim + 2 - p) / (sphere * horizon ** (ndim + 2 - p))
    return Radial(lambda r: np.where(r <= horizon, c * r**-p, 0), horizon if declared else None)


def paraboloid(*x):
    return 1 - sum((a + 1) * c**2 for a, c in enumerate(x)) + x[0] * (x[-1] if len(x) > 1 else 0)


@pytest.mark.parametrize("p", [0, 1, 1.5, 2.5])
def test_the_peridynamic_bar(p):
    errors = []
    for n in (41, 81, 161):
        grid = nl.Grid(n, (-1, 1))
        local = nl.NonlocalDiffusion(grid, bonds(p, 0.2))
        u = nl.Problem(grid, 2.0, local=local, exterior=paraboloid).solve().u
        errors.append(np.abs(u - grid.sample(paraboloid)).max())
    assert max(errors) < 1e-7


@settings(max_examples=25)
@given(
    st.sampled_from(list(truth.GRIDS.values())),
    st.just(0.0) | st.floats(0.1, 0.97),
    st.floats(0.03, 0.7),
    st.booleans(),
)
def test_nonlocal_diffusion_is_exact_on_quadratics(grid, share, horizon, declared):
    kernel = bonds(share * (grid.ndim + 2), horizon, grid.ndim, declared)
    L, f = nl.NonlocalDiffusion(grid, kernel), grid.ndim * (grid.ndim + 1.0)
    assert (
        nl.Problem(grid, f, local=L, exterior=paraboloid).residual(grid.sample(paraboloid)) < 1e-8
    )
    assert L.facts().off_diagonal == -1


@pytest.mark.parametrize("p", [1.0, 3.0])
def test_unequal_spacings_keep_the_weights_positive(p):
    grid = nl.Grid((161, 17))
    L = nl.NonlocalDiffusion(grid, bonds(p, 0.3, 2))
    assert (
        nl.Problem(grid, 6.0, local=L, exterior=paraboloid).residual(grid.sample(paraboloid)) < 1e-8
    )
    assert L.facts().off_diagonal == -1


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize("s", [0.25, 0.75])
def test_a_power_law_gives_the_fractional_laplacian(ndim, s):
    c = 4**s * math.gamma(ndim / 2 + s) / (np.pi ** (ndim / 2) * -math.gamma(-s))
    errors = []
    for n in (49, 97):
        grid = nl.Grid((n,) * ndim, [(-6, 6)] * ndim)
        r2 = sum(x**2 for x in grid.coordinates)
        exact = 4**s * math.gamma(s + ndim / 2) / math.gamma(ndim / 2)
        exact = exact * scipy.special.hyp1f1(s + ndim / 2, ndim / 2, -r2)
        L = nl.NonlocalDiffusion(grid, c * power(ndim + 2 * s))
        errors.append(np.abs(L @ np.exp(-r2) - exact).max())
    assert truth.orders(errors) == pytest.approx(4 - 2 * s, abs=0.15)


def test_the_coulomb_potential_of_a_gaussian():
    errors = []
    for n in (17, 33):
        grid = nl.Grid((n,) * 3, [(-0.6, 0.6)] * 3)
        charge = np.exp(-sum(x**2 for x in grid.coordinates) / 0.02) / (0.02 * np.pi) ** 1.5
        potential = nl.NonlocalOperator(grid, power(1) / (4 * np.pi)) @ charge
        errors.append(potential[(n // 2,) * 3] - 0.6349364)
    assert abs(errors[-1]) < 2e-4
    assert truth.orders(errors) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(
    ("kernel", "once", "twice", "rate"),
    [
        (power(0.5), lambda d: 2 * d**0.5, lambda d: d**1.5 / 1.5, 1.5),
        (
            Radial(np.log),
            lambda d: scipy.special.xlogy(d, d) - d,
            lambda d: scipy.special.xlogy(d**2, d) / 2 - d**2 / 4,
            2,
        ),
    ],
)
def test_order_up_to_the_ends(kernel, once, twice, rate):
    largest, middle = [], []
    for n in (33, 65, 129):
        grid = nl.Grid(n)
        G, x = nl.NonlocalOperator(grid, kernel), grid.axes[0]
        truth.assert_close((G @ np.ones(n))[:2], (once(x) + once(1 - x))[:2], 1e-6)
        error = G @ x - x * (once(x) + once(1 - x)) - twice(1 - x) + twice(x)
        largest.append(np.abs(error).max())
        middle.append(error[n // 4])
    assert truth.orders(largest) == pytest.approx(rate, abs=0.2)
    assert truth.orders(middle) == pytest.approx(2, abs=0.1)


def test_the_potential_of_a_rectangle():
    grid = nl.Grid((21, 13), [(0, 1), (0, 0.8)])
    exact, _ = potential_of_a_rectangle(grid)
    potential = nl.NonlocalOperator(grid, power(1)) @ np.ones(grid.shape)
    truth.assert_close(potential[0], exact[0], 1e-7)
    truth.assert_close(potential, exact, 5e-3)


def test_the_matrix_holds_the_samples_off_its_diagonal():
    grid, kernel = truth.GRIDS[2], power(1.2)
    x, off = truth.points(grid), ~np.eye(grid.size, dtype=bool)
    with np.errstate(divide="ignore"):
        expected = kernel.evaluate(x[:, None], x[None]) * truth.trapezoid(grid)
    truth.assert_close(nl.NonlocalOperator(grid, kernel).to_dense()[off], expected[off])


def test_a_screened_kernel_with_a_periodic_axis():
    grid = nl.Grid((33, 33))
    kernel = Radial(lambda r: 400 * scipy.special.k0(20 * r) / (2 * np.pi))
    G = nl.NonlocalOperator(grid, kernel, nl.PeriodicPadding())
    u = grid.sample(lambda x, y: np.cos(2 * np.pi * x) + 0 * y)
    truth.assert_close(G @ u, u / (1 + (np.pi / 10) ** 2), 3e-4)
    G = nl.NonlocalOperator(grid, kernel, [nl.PeriodicPadding(), nl.ZeroPadding()])
    exact = grid.sample(lambda x, y: 1 - (np.exp(-20 * y) + np.exp(-20 * (1 - y))) / 2 + 0 * x)
    truth.assert_close(G @ np.ones(grid.shape), exact, 1e-3)


@pytest.mark.parametrize(
    "grid", [*truth.GRIDS.values(), nl.Grid((9, 9), region=lambda x, y: x + y - 1.3)], ids=repr
)
def test_passes_the_checks_and_is_analysed(grid):
    weak, strong = bonds(0.7, 0.45, grid.ndim), bonds(grid.ndim + 1, 0.45, grid.ndim)
    for operator in (
        nl.NonlocalOperator(grid, weak - 0.1 * Radial(np.log)),
        nl.NonlocalOperator(grid, weak),
        nl.NonlocalDiffusion(grid, strong),
        nl.NonlocalDiffusion(grid, strong, regional=True),
    ):
        nl.testing.check_operator(operator)
        assert operator.is_self_adjoint()
    nl.testing.check_kernel(weak, grid)
    assert nl.Problem(grid, 1.0, kernel=Radial(np.log), lam=0.01).analyze().coercive


def test_a_singular_kernel_with_an_exterior():
    grid, kernel = nl.Grid(65), Radial(lambda r: np.exp(-r) / np.sqrt(r))
    gain = 2 * math.sqrt(math.pi) * ((1 - 2j) ** -0.5).real
    u = grid.sample(lambda x: np.cos(2 * x))
    options = {"kernel": kernel, "local": nl.Identity(grid), "exterior": lambda x: np.cos(2 * x)}
    truth.assert_close(nl.Problem(grid, (1 + gain) * u, **options).solve().u, u, 3e-4)


def test_a_removable_singularity_needs_no_value():
    grid = nl.Grid(65)
    G = nl.NonlocalOperator(grid, Radial(lambda r: np.sin(r) / r))
    x = grid.axes[0]
    truth.assert_close(
        G @ np.ones(65), scipy.special.sici(x)[0] + scipy.special.sici(1 - x)[0], 1e-5
    )


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_divergent_integral_is_refused(ndim):
    grid = truth.GRIDS[ndim]
    with pytest.raises(ValueError, match=rf"like r\^-{ndim} .* diverges.*NonlocalDiffusion"):
        nl.NonlocalOperator(grid, power(ndim))
    with pytest.raises(ValueError, match=rf"diverges.*p < {ndim + 2}"):
        nl.NonlocalDiffusion(grid, Radial(lambda r: r ** -(ndim + 2.0), 0.4 + 1e-9))
    with pytest.raises(ValueError, match="diverges"):
        nl.NonlocalOperator(grid, Radial(lambda r: r**-ndim / np.log(99 / r)))
    with pytest.raises(ValueError, match="does not decay"):
        nl.NonlocalDiffusion(grid, power(0.5))


def test_an_overflow_near_the_origin_is_a_divergence():
    with pytest.raises(ValueError, match="diverges"):
        nl.NonlocalOperator(nl.Grid(9), Radial(lambda r: r**-12.0 - r**-6.0))


def test_other_singular_kernels_are_told_what_to_do():
    class Inverse(nl.Kernel):
        def evaluate(self, x, y):
            return 1 / np.linalg.norm(x - y, axis=-1)

    grid = truth.GRIDS[2]
    with pytest.raises(ValueError, match=r"as a product a \* k"):
        nl.NonlocalOperator(grid, Inverse())
    with pytest.warns(UserWarning, match="return infinity"):
        nl.NonlocalOperator(grid, Radial(lambda r: np.where(r > 0, 1 / r, 30.0)))
    with pytest.warns(UserWarning, match="singular, which holds order=4"):
        nl.Problem(
            nl.Grid(9),
            1.0,
            kernel=power(0.5),
            local=nl.FiniteDifferenceLaplacian(nl.Grid(9), order=4),
        )


def potential_of_a_rectangle(grid):
    """The integrals of 1 / r, and of y / r, over the grid's rectangle, which starts at 0."""
    (x, y), (_, length), (_, width) = grid.coordinates, *grid.bounds

    def moment(a, b):  # of the distance across, over a rectangle with a corner at the node
        return (a * np.hypot(a, b) + b**2 * np.arcsinh(a / (b + 1e-300)) - a**2) / 2

    one = sum(
        a * np.arcsinh(b / (a + 1e-300)) + b * np.arcsinh(a / (b + 1e-300))
        for a in (x, length - x)
        for b in (y, width - y)
    )
    return one, y * one + sum(moment(a, width - y) - moment(a, y) for a in (x, length - x))


@pytest.mark.parametrize("width", [2e-2, 2e-4])
def test_a_thin_strip_keeps_the_order_across_it(width):
    errors = []
    for n in (5, 9, 17):
        grid = nl.Grid((2 * n - 1, n), [(0, 2), (0, width)])
        G, (one, ramp) = nl.NonlocalOperator(grid, power(1)), potential_of_a_rectangle(grid)
        truth.assert_close(G @ np.ones(grid.shape), one, 1e-6)
        errors.append(np.abs(G @ grid.sample(lambda x, y: y + 0 * x) - ramp)[n - 1].max())
    assert errors[-1] < 1e-3 * ramp.max()
    assert min(truth.orders(errors)) > 1.5


@pytest.mark.parametrize(
    ("shape", "sides"),
    [((5, 17), (0.002, 1)), ((9, 5, 5), (1, 0.05, 0.003)), ((5, 5, 3), (1, 1, 0.01))],
)
@pytest.mark.parametrize("horizon", [0.03, 0.1, 0.3])
def test_a_thin_box_keeps_the_sign(shape, sides, horizon):
    grid = nl.Grid(shape, [(0, side) for side in sides])
    G = nl.NonlocalOperator(grid, bonds(1, horizon, grid.ndim))
    matrix = G.to_dense()
    assert matrix.min() > -1e-14 * matrix.max()
    assert G.facts().nonnegative and G.facts().self_adjoint


def test_a_thin_periodic_strip():
    grid = nl.Grid((33, 5), [(0, 1), (0, 0.004)])
    kernel = Radial(lambda r: np.exp(-20 * r) / r, None)
    G = nl.NonlocalOperator(grid, kernel, [nl.ZeroPadding(), nl.PeriodicPadding()])
    assert (G @ np.ones(grid.shape))[[0, 16], 2] == pytest.approx([np.pi / 20, np.pi / 10], 1e-3)


def test_regional_diffusion_in_a_thin_strip_counts_the_strip_alone():
    # So thin a strip is a line, with the kernel width / |z|: it maps x² to -width · 0.3².
    grid = nl.Grid((33, 5), [(0, 1), (0, 0.001)])
    L = nl.NonlocalDiffusion(grid, Radial(lambda r: (r < 0.3) / r, 0.3), regional=True)
    assert (L @ grid.sample(lambda x, y: x**2 + 0 * y))[16] == pytest.approx(-9e-5, 0.01)


@pytest.mark.parametrize("padding", [nl.PeriodicPadding(), nl.OddPadding()], ids=repr)
def test_a_jump_at_a_seam_is_reported_and_nothing_else_is(padding):
    grid, kernel = nl.Grid(65), bonds(0.3, 0.2)
    G, x = nl.NonlocalOperator(grid, kernel, padding), grid.axes[0]
    L, one = nl.NonlocalDiffusion(grid, kernel, padding), nl.Identity(grid)
    for image in G, G.apply, L, one - nl.Multiplication(grid, np.cos) @ G:
        with pytest.warns(UserWarning, match="jump at the ends of axis 0.*order 0.7.*exterior"):
            image(np.exp(x))
    for terms in {"kernel": 1e-3 * kernel, "extension": padding}, {"local": one + 1e-3 * L}:
        with pytest.warns(UserWarning, match="jump at the ends"):
            nl.Problem(grid, np.exp, **{"local": one} | terms).solve()
    with warnings.catch_warnings(action="error"):
        G @ np.sin(2 * np.pi * x)
        nl.testing.check_operator(G)
        local = -nl.FiniteDifferenceLaplacian(grid, nl.Dirichlet(np.exp))
        nl.Problem(grid, np.exp, kernel=kernel, extension=padding, local=local).solve()
        nl.NonlocalOperator(grid, nl.TopHatKernel(0.2), padding) @ np.exp(x)
        nl.NonlocalOperator(grid, kernel, nl.ReflectPadding()) @ np.exp(x)


def test_the_remedy_for_a_seam_keeps_the_order():
    errors, kernel = [], Radial(lambda r: r**-0.3 * (r <= 0.25), 0.25)
    for n in (65, 257):
        grid = nl.Grid(n)
        x = grid.axes[0]
        beyond = [np.maximum(0.25**0.7 - d**0.7, 0) / 0.7 for d in (x, 1 - x)]
        f = x + 2 * x * 0.25**0.7 / 0.7 + beyond[0] - beyond[1]

        def sawtooth(x):
            return np.where(x < 0.5, x + 1, x - 1)

        u = nl.Problem(grid, f, kernel=kernel, local=nl.Identity(grid), exterior=sawtooth).solve().u
        errors.append(abs(u[1] - x[1]))
    assert truth.orders(errors) / 2 > 1.6


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("exterior", [None, 1.0])
def test_a_jump_that_takes_its_mean_is_of_second_order_up_to_the_ends(exterior):
    class Lopsided(nl.ConvolutionKernel):
        def at(self, z):
            return (1 + 2 * np.sign(z[..., 0])) * np.exp(-np.abs(z[..., 0]))

    def error(n):
        grid = nl.Grid(n)
        (x,) = grid.axes
        exact = 2.0 if exterior else 3 * (1 - np.exp(-x)) - (1 - np.exp(x - 1))
        problem = nl.Problem(
            grid, 0.0, local=-nl.NonlocalOperator(grid, Lopsided()), exterior=exterior
        )
        return np.abs(problem.defect(np.ones(n)) - exact).max()

    assert error(33) < 1e-3 and error(33) / error(65) > 3.5


@pytest.mark.parametrize("ndim", [1, 2])
def test_an_exterior_that_continues_u_keeps_second_order_at_the_faces(ndim):
    def plane(*x):
        assert not np.all([(c > 0) & (c < 1) for c in np.broadcast_arrays(*x)], axis=0).any()
        return 1 + sum(x)

    kernel = Radial(lambda r: r ** (0.25 - ndim) * np.maximum(1 - 4 * r, 0), 0.25)
    mass, errors = (2, 2 * np.pi)[ndim - 1] * 3.2 * 0.25**0.25, []
    for n in (33, 129):
        grid = nl.Grid((n,) * ndim)
        u = grid.sample(lambda *x: 1 + sum(x))
        problem = nl.Problem(
            grid, mass * u, local=nl.NonlocalOperator(grid, kernel), exterior=plane
        )
        errors.append(np.abs(problem.defect(u)).max())
    assert errors[1] < max(errors[0] / 14, 1e-10)

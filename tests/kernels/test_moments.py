"""Singular kernels that depend on the direction, and the exact moments of nonlocal diffusion."""

import warnings

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import truth
from hypothesis import example, given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl

PERIODIC = nl.PeriodicPadding()


class Directed(nl.ConvolutionKernel):
    """A formula in the distance and the offset's coordinates."""

    def __init__(self, formula, reach=None):
        self.formula, self.reach = formula, reach

    def at(self, z):
        return self.formula(np.linalg.norm(z, axis=-1), *np.moveaxis(z, -1, 0))


HILBERT = Directed(lambda r, z: 1 / (np.pi * z))


def bond(a, b, horizon, declared=True):
    c = 3 / (np.pi * horizon**3)
    return Directed(
        lambda r, *z: c * z[a] * z[b] / r**3 * (r < horizon), declared * horizon or None
    )


def torus(n, ndim=1):
    return nl.Grid((n,) * ndim, [(0, 2 * np.pi)] * ndim)


def image(L, u):
    """L u, where the function u holds outside the box too."""
    return -nl.Problem(L.grid, 0.0, local=L, exterior=u).defect(L.grid.sample(u))


def assert_constant(values, expected, tolerance=1e-9):
    truth.assert_close(values, np.full(values.shape, expected), tolerance)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("cells", [0.3, 1, 1.7, 3, 21.3])
def test_a_top_hat_has_its_local_limit_on_every_grid(ndim, cells):
    grid, radius = nl.Grid((9,) * ndim), cells / 8
    L = nl.NonlocalDiffusion(grid, 2 * (ndim + 2) / radius**2 * nl.TopHatKernel(radius))
    assert_constant(image(L, lambda *x: x[0] ** 2 + 0 * sum(x)), -2.0)
    assert L.facts().off_diagonal == -1


@pytest.mark.parametrize("padding", truth.PADDINGS)
def test_a_top_hat_agrees_with_its_rescaled_cells(padding):
    grid, kernel = nl.Grid((7, 5), spacing=0.1), nl.TopHatKernel(0.53)
    weights = truth.weights(kernel, grid).copy()
    squares = (0.1 * np.arange(-6, 7)) ** 2
    centre = weights[6, 6]
    weights *= 0.53**2 / 4 / (squares @ weights).sum()
    weights[6, 6] = centre
    expected = weights.sum() * np.eye(grid.size) - truth.convolution_matrix(grid, weights, padding)
    L = nl.NonlocalDiffusion(grid, kernel, truth.PADDINGS[padding])
    truth.assert_close(L.to_dense(), expected, 1e-10)


def test_a_top_hat_keeps_second_order():
    errors = []
    for n in (33, 65, 129):
        grid = torus(n)
        L, u = nl.NonlocalDiffusion(grid, nl.TopHatKernel(np.pi / 4), PERIODIC), grid.sample(np.cos)
        errors.append(np.abs(L @ u - (1 - np.sinc(1 / 4)) * u).max())
    assert truth.orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("n", [5, 24])
@pytest.mark.parametrize(
    ("kernel", "normalized"),
    [
        (truth.Tent(0.23), False),
        (truth.Tent(0.23).normalized(), False),
        (nl.GaussianKernel(0.1, truncate=2.3), True),
        (nl.TabulatedKernel([1.0, 5.0, 2.0, 3.0, 1.0], 0.23 / 3), False),
        (nl.TopHatKernel(0.23) - 0.1 * truth.Tent(0.1), False),
        (Directed(lambda r, z: (2 + 5 * z) * (r < 0.23)), False),
        (Directed(lambda r, z: (r > 0.19) * (r < 0.23) + 0.0, 0.9), False),
    ],
)
def test_every_kernel_of_finite_reach_is_exact_on_quadratics(kernel, normalized, n):
    def moment(power):
        def integrand(z):
            return kernel.at(np.array([[z]])).item() * z**power

        kinks = [*np.linspace(-0.23, 0.23, 7), -0.19, -0.1, 0.1, 0.19]
        return scipy.integrate.quad(integrand, -0.3, 0.3, points=kinks)[0]

    grid, mass = nl.Grid(n), moment(0) if normalized else 1.0
    expected = (2 * moment(1) * grid.axes[0] - moment(2)) / mass
    truth.assert_close(image(nl.NonlocalDiffusion(grid, kernel), lambda x: x**2), expected, 1e-9)


def test_a_table_at_the_grids_spacing_keeps_its_samples():
    L = nl.NonlocalDiffusion(nl.Grid(7, spacing=1.0), nl.TabulatedKernel([1, 2, 3], 1.0))
    truth.assert_close(L.to_dense()[3, 2:5], np.array([-3.0, 4.0, -1.0]))


@pytest.mark.parametrize("reach", [None, 1.0])
def test_a_small_distant_bump_keeps_its_weight(reach):
    def formula(r, *z):
        return truth.bump(np.stack(z, -1), (0.62, 0.245), 0.015) + np.maximum(0.02 - r, 0)

    grid, kernel = nl.Grid((201, 201)), Directed(formula, reach)
    impulse = np.zeros(grid.shape)
    impulse[10, 10] = 1.0
    weight = -(nl.NonlocalDiffusion(grid, kernel) @ impulse)[134, 59]
    assert weight == pytest.approx(0.005**2, rel=0.02)


def test_a_bar_with_bonds_of_infinite_mass_has_first_order():
    kernel, errors = Directed(lambda r, z: (r < 0.3) / (0.09 * r), 0.3), []
    for n in (41, 81, 161):
        grid = nl.Grid(n)
        errors.append(nl.Problem(grid, 1.0, local=nl.NonlocalDiffusion(grid, kernel)).solve()(0.5))
    errors = np.array(errors) - 0.32998
    assert abs(errors[-1]) < 2.5e-4
    assert truth.orders(errors) == pytest.approx(1, abs=0.1)


@settings(max_examples=6)
@example(0.0537, False, (9, 41))
@given(st.floats(0.03, 0.6), st.booleans(), st.sampled_from([(9, 9), (9, 13), (9, 41)]))
def test_peridynamic_bonds_are_exact_on_quadratics(horizon, declared, shape):
    grid, u = nl.Grid(shape), [lambda x, y: x**2 + 0 * y, lambda x, y: x * y]
    L = [
        [nl.NonlocalDiffusion(grid, bond(a, b, horizon, declared)) for b in (0, 1)] for a in (0, 1)
    ]
    assert_constant(image(L[0][0], u[0]), -0.75)
    assert_constant(image(L[0][1], u[1]), -0.25)
    assert np.abs(image(L[1][0], u[0])).max() + np.abs(image(L[1][1], u[1])).max() < 1e-9
    assert all(entry.facts().self_adjoint for row in L for entry in row)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_horizon_that_is_a_cube(ndim):
    cube = Directed(lambda r, *z: 1.0 * (np.abs(z).max(axis=0) < 0.3), 0.3 * ndim**0.5)
    L = nl.NonlocalDiffusion(nl.Grid((5,) * ndim), cube)
    assert_constant(image(L, lambda *x: x[0] ** 2 + 0 * sum(x)), -(0.6**ndim) * 0.3**2 / 3)


def test_bonds_in_three_dimensions():
    L = nl.NonlocalDiffusion(truth.GRIDS[3], bond(0, 2, 0.4))
    assert_constant(image(L, lambda x, y, z: x * z + y**2), -0.4 / 5)


@pytest.mark.parametrize("cells", [0.6, 1.5, 3.0])
def test_the_block_of_bonds_is_positive_definite(cells):
    grid = nl.Grid((9, 9))
    L = [[nl.NonlocalDiffusion(grid, bond(a, b, cells / 8)) for b in (0, 1)] for a in (0, 1)]
    assert np.linalg.eigvals(np.block([[x.to_dense() for x in row] for row in L])).real.min() > 1
    assert L[0][0].facts().off_diagonal == -1


def test_a_bond_has_second_order():
    # The angular mean of sin(2θ) cos(k·z) is -J₂(|k| r) sin(2φ), for the angle φ of k.
    radial = scipy.integrate.quad(lambda r: scipy.special.jv(2, 5**0.5 * r), 0, np.pi / 2)[0]
    gain, errors = 3 / (np.pi / 2) ** 3 * 0.8 * radial, []
    for n in (33, 65, 129):
        grid = torus(n, 2)
        u = grid.sample(lambda x, y: np.cos(x + 2 * y))
        L = nl.NonlocalDiffusion(grid, bond(0, 1, np.pi / 2), PERIODIC)
        errors.append(np.abs(L @ u - gain * u).max())
    assert min(truth.orders(errors)) > 1.8


@pytest.mark.parametrize(("kind", "sign"), [(nl.NonlocalOperator, 1), (nl.NonlocalDiffusion, -1)])
def test_the_hilbert_transform_on_a_circle_and_on_the_line(kind, sign):
    errors = []
    for n in (65, 129):
        circle, line = torus(n), nl.Grid(n, (-6, 6))
        (t,), (x,) = circle.axes, line.axes
        wave = sign * (kind(circle, HILBERT, PERIODIC) @ (1 + np.cos(3 * t))) - np.sin(3 * t)
        bell = sign * (kind(line, HILBERT) @ np.exp(-(x**2)))
        bell -= 2 / np.sqrt(np.pi) * scipy.special.dawsn(x)
        errors.append([np.abs(wave).max(), np.abs(bell).max()])
    assert max(errors[-1]) < 2e-4
    assert truth.orders(errors) == pytest.approx(3, abs=0.1)


def test_the_matrix_of_a_principal_value():
    grid = truth.GRIDS[1]
    j = np.arange(-13, 14.0)
    weights = np.where(j, 1 / np.pi / np.where(j, j, 1), 0) * np.where(np.abs(j) == 1, 1.5, 1)
    with pytest.warns(UserWarning, match=r"jump at the ends.*does not converge.*exterior"):
        nl.NonlocalOperator(grid, HILBERT) @ np.ones(14)
    matrix = nl.NonlocalOperator(grid, HILBERT).to_dense()
    truth.assert_close(matrix, truth.convolution_matrix(grid, weights), 1e-9)


def test_a_principal_value_with_an_exterior():
    grid = nl.Grid(65, (-1, 1))
    x, options = grid.axes[0], {"local": nl.Identity(grid), "exterior": lambda x: 1 / (1 + x**2)}
    u = nl.Problem(grid, (1 + x) / (1 + x**2), kernel=HILBERT, **options).solve().u
    truth.assert_close(u, 1 / (1 + x**2), 2e-5)


@pytest.mark.parametrize(
    ("formula", "wave", "order"),
    [
        (lambda r, x, y: x / r**3 / (2 * np.pi), lambda t: np.sin(t) / 5**0.5, 3),
        (lambda r, x, y: x * y / r**4 / np.pi, lambda t: -0.4 * np.cos(t), 2),
    ],
)
def test_riesz_transforms(formula, wave, order):
    errors = []
    for n in (33, 65):
        x, y = (grid := torus(n, 2)).coordinates
        G = nl.NonlocalOperator(grid, Directed(formula), PERIODIC)
        errors.append(np.abs(G @ np.cos(x + 2 * y) - wave(x + 2 * y)).max())
    assert truth.orders(errors) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("index", [0, 0.5, 1.5])
def test_skewed_jumps(index):
    kernel, errors = Directed(lambda r, z: np.exp(-z - 3 * r) / r ** (1 + index)), []
    rates, shifted = np.array([4, 2]), np.array([4 + 1j, 2 - 1j])
    gains = scipy.special.gamma(-index) * (rates**index - shifted**index) if index else None
    gain = np.sum(np.log(shifted / rates) if gains is None else gains)
    for n in (65, 129):
        (x,) = (grid := torus(n)).axes
        L = nl.NonlocalDiffusion(grid, kernel, PERIODIC)
        errors.append(np.abs(L @ np.cos(x) - (gain * np.exp(1j * x)).real).max())
    assert truth.orders(errors) == pytest.approx(4 - index, abs=0.1)


def test_a_lopsided_weak_singularity_up_to_the_ends():
    kernel, errors = Directed(lambda r, z: (2 + np.sign(z)) / r**0.5), []
    for n in (33, 65, 129):
        (x,) = (grid := nl.Grid(n)).axes
        exact = 4 * x**1.5 + 2 * x * (1 - x) ** 0.5 + (1 - x) ** 1.5 / 1.5
        errors.append(np.abs(nl.NonlocalOperator(grid, kernel) @ x - exact).max())
    assert truth.orders(errors) == pytest.approx(1.5, abs=0.1)


def test_a_value_made_up_for_the_origin_does_no_harm_in_diffusion():
    guarded = Directed(lambda r, *z: z[0] ** 2 / np.where(r, r, 1) ** 3 * (r < 0.4), 0.4)
    L = nl.NonlocalDiffusion(truth.GRIDS[2], guarded)
    assert_constant(image(L, lambda x, y: y**2 + 0 * x), -np.pi * 0.4**3 / 12)


@pytest.mark.parametrize("kind", [nl.NonlocalOperator, nl.NonlocalDiffusion])
def test_a_principal_value_that_diverges_is_refused(kind):
    grid = nl.Grid(17)
    with pytest.raises(ValueError, match=r"diverges, even as a principal value.*odd part.*p < 2"):
        kind(grid, Directed(lambda r, z: z / r**3))
    with pytest.raises(ValueError, match="diverges"):
        kind(grid, Directed(lambda r, z: (2 + np.sign(z)) * np.exp(-r) / r**2.2))
    for kernel, padding in (
        (HILBERT, nl.ReplicatePadding()),
        (Directed(lambda r, z: z / r), PERIODIC),
    ):
        with pytest.raises(ValueError, match="does not decay"):
            kind(grid, kernel, padding)


@pytest.mark.parametrize(
    ("grid", "padding"),
    [
        (nl.Grid((9, 9), region=lambda x, y: x + y - 1.3), nl.ZeroPadding()),
        (truth.GRIDS[2], [PERIODIC, nl.ZeroPadding()]),
        (truth.GRIDS[2], nl.ReflectPadding()),
    ],
)
def test_passes_the_checks(grid, padding):
    fibres = Directed(lambda r, x, y: (x + y) ** 2 / r**3 * (r < 0.45), 0.45)
    dipole = Directed(lambda r, x, y: (x + r * y) / r**3 * (r < 0.45), 0.45)
    for kernel in bond(0, 1, 0.45), fibres, dipole:
        for kind in nl.NonlocalOperator, nl.NonlocalDiffusion:
            A = kind(grid, kernel, padding)
            nl.testing.check_operator(A)
            mirrored = isinstance(padding, nl.ReflectPadding)
            assert A.facts().self_adjoint == (kernel is not dipole and not mirrored)
        if isinstance(padding, nl.ZeroPadding):
            nl.testing.check_kernel(kernel, grid)
            nl.testing.check_operator(nl.NonlocalDiffusion(grid, kernel, regional=True))


def test_bounds_hold_for_a_kernel_that_is_symmetric_but_not_even():
    grid = nl.Grid((11, 11))
    fibres = Directed(lambda r, x, y: np.exp(-400 * (x - y) ** 2) * (r < 0.35), 0.35)
    L = nl.NonlocalDiffusion(grid, fibres, regional=True)
    assert L.facts().gap <= np.sort(np.linalg.eigvals(L.to_dense()).real)[1]
    # The cosine transform of this kernel vanishes, and proves nothing.
    with warnings.catch_warnings(action="ignore"):
        report = nl.Problem(grid, 1.0, kernel=bond(0, 1, 0.35), lam=300.0).analyze()
    assert not report.coercive


def test_a_principal_value_holds_order_four_back():
    local = -nl.FiniteDifferenceLaplacian(nl.Grid(9), order=4)
    with pytest.warns(UserWarning, match="singular, which holds order=4"):
        nl.Problem(local.grid, 1.0, kernel=HILBERT, local=local)


@pytest.mark.parametrize("horizon", [0.05, 0.3, 0.49, 0.9])
def test_the_mass_does_not_depend_on_whether_the_reach_is_stated(horizon):
    grid = nl.Grid((17, 9), [(0, 1), (0, 0.5)])
    stated, found = (nl.NonlocalDiffusion(grid, bond(0, 0, horizon, d)) for d in (True, False))
    truth.assert_close(stated.to_dense(), found.to_dense(), 1e-9)

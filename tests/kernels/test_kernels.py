import gc
import weakref

import attrs
import numpy as np
import pytest
import truth

import nonlocal_ops as nl

BUILT_IN = [nl.GaussianKernel, nl.ExponentialKernel, nl.TopHatKernel]


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("kind", BUILT_IN)
def test_formulas_have_mass_one(kind, ndim):
    r = (np.arange(200_000) + 0.5) * 1e-4
    sphere = (2, 2 * np.pi, 4 * np.pi)[ndim - 1] * r ** (ndim - 1)
    values = kind(0.3).evaluate(r[:, None] * np.eye(ndim)[0], np.zeros(ndim))
    assert (values * sphere).sum() * 1e-4 == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("width", [1e-3, 1e-30, 1e-300])
@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("kind", BUILT_IN)
def test_a_tiny_width_gives_the_identity_and_a_warning(kind, ndim, width):
    grid = truth.GRIDS[ndim]
    with pytest.warns(UserWarning, match="below half the grid spacing") as caught:
        G = nl.NonlocalOperator(grid, kind(width), nl.ReflectPadding())
    assert caught[0].filename == __file__
    truth.assert_close(G.to_dense(), np.eye(grid.size))


@pytest.mark.parametrize("kind", BUILT_IN)
@pytest.mark.parametrize(
    ("width", "error"),
    [(0, ValueError), (-1, ValueError), (np.nan, ValueError), (1j, TypeError), ("1", TypeError)],
)
def test_bad_widths(kind, width, error):
    with pytest.raises(error, match=attrs.fields(kind)[0].name):
        kind(width)


def test_sigma_needs_one_entry_per_axis():
    with pytest.raises(ValueError, match="2 entries for 3 axes"):
        nl.NonlocalOperator(truth.GRIDS[3], nl.GaussianKernel((0.1, 0.2)))


@pytest.mark.parametrize("padding", truth.PADDINGS)
def test_algebra_keeps_each_kernels_own_weights(padding):
    grid, parts = truth.GRIDS[2], [nl.GaussianKernel(0.5), nl.TopHatKernel(0.27), truth.Drift()]
    a, b, c = (truth.nonlocal_matrix(grid, k, padding) for k in parts)
    kernel = parts[0] - np.float64(0.5) * parts[1] + parts[2] / 4
    assert isinstance(kernel, nl.ConvolutionKernel)
    G = nl.NonlocalOperator(grid, kernel, truth.PADDINGS[padding])
    truth.assert_close(G.to_dense(), a - b / 2 + c / 4, 1e-10)


def test_symmetrized():
    kernel, x, y = truth.Drift(), np.array([0.1, 0.2]), np.array([0.0, 0.3])
    mean = (kernel.evaluate(x, y) + kernel.evaluate(y, x)) / 2
    assert kernel.symmetrized().evaluate(x, y) == pytest.approx(mean)
    G, S = (nl.NonlocalOperator(truth.GRIDS[2], k) for k in (kernel, kernel.symmetrized()))
    truth.assert_close(S.to_dense(), (0.5 * (G + G.adjoint())).to_dense())


@pytest.mark.parametrize("base", [nl.RadialKernel, nl.ConvolutionKernel])
def test_a_kernel_that_does_not_decay(base):
    class Growing(base):
        def profile(self, r):
            return 1 + r**2

        if base is nl.ConvolutionKernel:

            def at(self, offset):
                return self.profile(np.linalg.norm(offset, axis=-1))

    grid, x = truth.GRIDS[2], truth.points(truth.GRIDS[2])
    expected = Growing().evaluate(x[:, None], x[None]) * truth.trapezoid(grid)
    truth.assert_close(nl.NonlocalOperator(grid, Growing()).to_dense(), expected)
    with pytest.raises(ValueError, match=r"does not decay.*ZeroPadding"):
        nl.NonlocalOperator(grid, Growing(), nl.PeriodicPadding())


def test_a_ring_beyond_a_gap_is_found():
    class Ring(nl.RadialKernel):
        def profile(self, r):
            return np.exp(-((r / 0.05) ** 2)) + np.exp(-(((r - 3) / 0.05) ** 2))

    G = nl.NonlocalOperator(nl.Grid(101), Ring(), nl.PeriodicPadding())
    assert G @ np.ones(101) == pytest.approx(3 * 0.05 * np.sqrt(np.pi))


def test_a_stated_reach_gives_covered_volumes():
    class Disc(nl.RadialKernel):
        reach = 0.27

        def profile(self, r):
            return (r <= 0.27) / (np.pi * 0.27**2)

    expected = truth.nonlocal_matrix(truth.GRIDS[2], nl.TopHatKernel(0.27))
    truth.assert_close(nl.NonlocalOperator(truth.GRIDS[2], Disc()).to_dense(), expected, 1e-10)


def test_a_reach_that_cuts_the_kernel_warns():
    kernel = truth.Tent(0.5)
    kernel.reach = 0.2
    with pytest.warns(UserWarning, match="not zero beyond its reach"):
        nl.NonlocalOperator(truth.GRIDS[2], kernel)


def test_top_hat_is_second_order():
    import scipy.special

    errors = []
    for n in (33, 65, 129, 257):
        grid = nl.Grid((n, n))
        u = grid.sample(lambda x, y: np.cos(3 * np.pi * x) * np.cos(4 * np.pi * y))
        G, z = nl.NonlocalOperator(grid, nl.TopHatKernel(0.13), nl.ReflectPadding()), 0.65 * np.pi
        errors.append(grid.norm(G @ u - 2 * scipy.special.j1(z) / z * u))
    assert np.mean(truth.orders(errors)) > 1.8


def test_a_pole_or_a_misshapen_result_is_explained():
    class Pole(nl.RadialKernel):
        def profile(self, r):
            return 1 / (r - 0.25)

    class Forgetful(nl.ConvolutionKernel):
        def at(self, offset):
            return np.exp(-(offset**2))

    with pytest.raises(ValueError, match=r"infinite at offset \[0.25, 0.0\]"):
        nl.NonlocalOperator(truth.GRIDS[2], Pole())
    with pytest.raises(ValueError, match="one value per point"):
        nl.NonlocalOperator(truth.GRIDS[2], Forgetful())


def test_an_unresolved_custom_kernel_warns():
    with pytest.warns(UserWarning, match="narrower than the grid spacing"):
        nl.NonlocalOperator(nl.Grid(11), truth.Tent(0.01))


def test_overriding_a_built_in_formula_takes_effect():
    class Doubled(nl.GaussianKernel):
        def at(self, offset):
            return 2 * super().at(offset)

    G = nl.NonlocalOperator(nl.Grid(41), Doubled(0.1), nl.ReflectPadding())
    assert G @ np.ones(41) == pytest.approx(2)
    with pytest.raises(TypeError, match="never calls"):
        type("Ignored", (nl.ExponentialKernel,), {"profile": lambda self, r: r})


def test_set_up_is_reused_until_the_kernel_changes_or_dies():
    class Keyed(truth.Tent):
        def cache_key(self):
            return self.width

    grid, kernel = nl.Grid((33, 33)), Keyed(0.2)
    problem = nl.Problem(grid, 1.0, kernel=kernel)

    def plan(p):
        return p._G._convolution

    assert plan(attrs.evolve(problem, source=2.0, lam=7.0)) is plan(problem)
    before = problem.solve().u
    kernel.width = 0.2001
    fresh = nl.Problem(grid, 1.0, kernel=truth.Tent(0.2001)).solve().u
    assert np.array_equal(attrs.evolve(problem).solve().u, fresh)
    assert np.array_equal(problem.solve().u, before)
    watcher = weakref.ref(plan(attrs.evolve(problem)))
    del problem, kernel
    gc.collect()
    assert watcher() is None


def test_a_change_in_a_captured_variable_is_noticed():
    height = 1.0

    class Captured(nl.RadialKernel):
        def profile(self, r):
            return height * np.exp(-50 * r**2)

    grid, kernel = nl.Grid(17), Captured()
    first = nl.NonlocalOperator(grid, kernel).to_dense()
    height = 3.0
    truth.assert_close(nl.NonlocalOperator(grid, kernel).to_dense(), 3 * first)


class Bump(nl.ConvolutionKernel):
    def __init__(self, centre, radius):
        self.centre, self.radius = centre, radius

    def at(self, offset):
        return HEIGHT * truth.bump(offset, self.centre, self.radius)


HEIGHT = 1.0


@pytest.mark.parametrize(
    ("shape", "kernel", "mass"),
    [
        ((129, 129), Bump((1.28, 0.1), 0.03), np.pi * 0.03**2 / 3),
        ((33, 33, 33), Bump((1.12, 0.12, 0.12), 0.15), 32 * np.pi * 0.15**3 / 105),
    ],
)
def test_a_bump_beyond_the_box_is_found(shape, kernel, mass):
    G = nl.NonlocalOperator(nl.Grid(shape), kernel, nl.PeriodicPadding())
    assert G @ np.ones(shape) == pytest.approx(mass, rel=0.01)


def test_a_kernel_that_is_never_seen_warns():
    with pytest.warns(UserWarning, match="zero at every offset"):
        nl.NonlocalOperator(nl.Grid((33, 33)), Bump((40.1, 0.3), 0.05), nl.PeriodicPadding())


def test_a_change_in_a_global_is_noticed(monkeypatch):
    grid, kernel = nl.Grid((65, 65)), Bump((0.2, -0.2), 0.02)
    first = nl.NonlocalOperator(grid, kernel) @ np.ones(grid.shape)
    monkeypatch.setitem(globals(), "HEIGHT", 5.0)
    truth.assert_close(nl.NonlocalOperator(grid, kernel) @ np.ones(grid.shape), 5 * first)


def test_terms_of_very_different_scales_keep_their_symmetry_apart():
    class Pair(nl.ConvolutionKernel):
        def at(self, offset):
            x, y = offset[..., 0] / 0.03, offset[..., 1] / 0.03
            return np.exp(-((x - 3) ** 2) / 2) * (
                np.exp(-((y - 10) ** 2) / 2) + np.exp(-((y + 10) ** 2) / 2)
            )

    grid, parts = nl.Grid((129, 129)), [nl.GaussianKernel(0.05), Pair()]
    u = truth.random(grid.shape)
    a, b, total = (
        nl.NonlocalOperator(grid, k, nl.ReflectPadding()) for k in (*parts, parts[0] + parts[1])
    )
    truth.assert_close(total @ u, a @ u + b @ u)
    assert not total.is_self_adjoint()


@pytest.mark.parametrize("base", [nl.RadialKernel, nl.GaussianKernel])
def test_a_kernel_without_a_key_of_its_own_is_sampled_anew(base):
    config = {"centre": 0.0}

    class Spike(base):
        def at(self, offset):
            r = np.linalg.norm(offset, axis=-1)
            return np.where(r > 0, np.exp(-9 * r), config["centre"])

        if base is nl.RadialKernel:
            profile = at

    grid, kernel = nl.Grid((9, 9)), Spike(0.1) if base is nl.GaussianKernel else Spike()
    for config["centre"] in (0.0, 64.0):
        assert nl.NonlocalOperator(grid, kernel).to_dense()[40, 40] == pytest.approx(
            config["centre"] / 64
        )


@pytest.mark.parametrize("factor", [1, -2.5])
@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize(
    ("kind", "arguments"),
    [*((kind, (0.1,)) for kind in BUILT_IN), (nl.GaussianKernel, (0.11, 2.0))],
)
def test_a_subclass_that_calls_super_keeps_the_mass(kind, arguments, ndim, factor):
    class Same(kind):
        def at(self, offset):
            return factor * super().at(offset)

    grid = truth.GRIDS[ndim]
    ours, theirs = (
        nl.NonlocalOperator(grid, k(*arguments), nl.ReflectPadding()) for k in (kind, Same)
    )
    assert theirs @ np.ones(grid.shape) == pytest.approx(factor, rel=1e-13)
    truth.assert_close(theirs.to_dense(), factor * ours.to_dense())


def test_a_subclass_with_another_formula_is_not_rescaled():
    class Leaning(nl.GaussianKernel):
        def at(self, offset):
            return super().at(offset) * (1 + offset[..., 0])

    grid, x = truth.GRIDS[2], truth.points(truth.GRIDS[2])
    expected = Leaning(0.07).evaluate(x[:, None], x[None]) * truth.trapezoid(grid)
    truth.assert_close(nl.NonlocalOperator(grid, Leaning(0.07)).to_dense(), expected)


def test_the_weights_come_from_the_formulas(monkeypatch):
    grid, formula = truth.GRIDS[2], nl.GaussianKernel.at
    monkeypatch.setattr(nl.GaussianKernel, "at", lambda self, z: formula(self, 2 * z) * 2)
    monkeypatch.setattr(nl.ReflectPadding, "fold", nl.OddPadding.fold)
    G = nl.NonlocalOperator(grid, nl.GaussianKernel(0.6), nl.ReflectPadding())
    truth.assert_close(G.to_dense(), truth.nonlocal_matrix(grid, nl.GaussianKernel(0.3), "odd"))


@pytest.mark.parametrize("separable", [False, True])
def test_a_subclass_can_state_its_own_weights(separable):
    class Binomial(truth.Tent):
        def quadrature_weights(self, lattice):
            lines = (np.array([1, 2, 1]) / 4, np.ones(self.width))
            return lines if separable else np.outer(*lines)

    u = truth.random((9, 6))
    G = nl.NonlocalOperator(truth.GRIDS[2], Binomial(1))
    truth.assert_close((G @ u)[2:-2, 1:-1], ((u[1:-3] + 2 * u[2:-2] + u[3:-1]) / 4)[:, 1:-1])
    with pytest.raises(ValueError, match="odd number of weights"):
        nl.NonlocalOperator(truth.GRIDS[2], Binomial(2))


def test_a_bump_many_short_sides_away_is_found():
    class Two(nl.ConvolutionKernel):
        def at(self, z):
            bumps = (np.exp(-((z - c) ** 2).sum(-1) / 0.02**2) for c in ([0, 0], [0.3, 0.4]))
            return sum(bumps) / (np.pi * 0.02**2)

    grid = nl.Grid((129, 5), [(0, 1), (0, 1 / 32)])
    G = nl.NonlocalOperator(grid, Two(), nl.PeriodicPadding())
    assert G @ np.ones(grid.shape) == pytest.approx(2)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_exponentials_weights_are_right_to_rounding(ndim):
    grid, kernel = nl.Grid((9,) * ndim), nl.ExponentialKernel(0.1)
    impulse, w = np.zeros(grid.shape), truth.weights(kernel, grid)
    impulse[(4,) * ndim] = 1
    middle = (slice(len(w) // 2 - 4, len(w) // 2 + 5),) * ndim
    assert np.abs(nl.NonlocalOperator(grid, kernel) @ impulse - w[middle]).sum() < 1e-14


def test_a_tiny_skew_reaches_the_adjoint():
    G = nl.NonlocalOperator(nl.Grid(11), truth.Bell(0.0142), nl.ReplicatePadding())
    assert G.adjoint().to_dense()[0, 1] == pytest.approx(2 * G.to_dense()[1, 0], rel=1e-3, abs=0)


@pytest.mark.parametrize("padding", truth.PADDINGS)
def test_a_table_that_is_wider_than_the_box(padding):
    grid = nl.Grid((6, 5), spacing=(0.25, 0.5))
    kernel = nl.TabulatedKernel(truth.random((9, 7)), 1.0)
    lines = [h * np.arange(-20, 21) for h in grid.spacing]
    samples = kernel.at(np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1))
    expected = truth.convolution_matrix(grid, samples * 0.125, padding)
    G = nl.NonlocalOperator(grid, kernel, truth.PADDINGS[padding])
    truth.assert_close(G.to_dense(), expected)


def test_a_table_far_wider_than_the_box_is_cropped_first():
    grid, ones = nl.Grid((257, 257)), np.ones((257, 257))
    kernel = nl.TabulatedKernel(np.ones((999, 999)), 1.0)
    truth.assert_close(nl.NonlocalOperator(grid, kernel) @ ones, ones, 1e-11)
    G = nl.NonlocalOperator(grid, kernel, nl.ReflectPadding())
    truth.assert_close(G @ ones, 999**2 * ones, 1e-11)
    with pytest.raises(ValueError, match="in the grid's units"):
        nl.NonlocalOperator(nl.Grid(9), nl.TabulatedKernel([1, 2, 1], 1e9))

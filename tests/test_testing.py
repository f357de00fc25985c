import attrs
import numpy as np
import pytest
import truth

import nonlocal_ops as nl
from nonlocal_ops import testing

GRID, KERNEL = nl.Grid((11, 9), [(0, 1), (0, 0.7)]), nl.GaussianKernel(0.15)
DISC = nl.Grid((13, 13), region=lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.44)


@pytest.mark.parametrize(
    "operator",
    [
        *(
            nl.FiniteDifferenceLaplacian(GRID, truth.boundary([s, "DN"]), order)
            for s in ("DD", "NN", "PP")
            for order in (2, 4)
        ),
        *(
            kind(GRID, k, p)
            for kind in (nl.NonlocalOperator, nl.NonlocalDiffusion)
            for k in (KERNEL, truth.Drift())
            for p in truth.PADDINGS.values()
        ),
        *(
            build(grid)
            for grid in (GRID, DISC, truth.GRIDS[1], truth.GRIDS[3])
            for build in (
                nl.Identity,
                nl.FiniteDifferenceLaplacian,
                lambda g: nl.Multiplication(g, truth.random(g.shape)),
                lambda g: nl.FractionalLaplacian(g, 0.4),
                lambda g: nl.NonlocalDiffusion(g, KERNEL),
                lambda g: nl.NonlocalOperator(g, truth.Wavy()),
                lambda g: nl.ZeroPadding().on(g, 2),
                lambda g: nl.Restriction(g, 2),
                lambda g: (
                    nl.Problem(g, 1.0, kernel=truth.Drift(), lam=truth.random(g.shape)).operator
                ),
            )
        ),
        nl.NonlocalOperator(nl.Grid((60, 61)), truth.Wavy()),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_built_in_operators_pass(operator):
    assert testing.check_operator(operator) is None


@pytest.mark.parametrize(
    "kernel",
    [
        KERNEL,
        nl.ExponentialKernel(0.1),
        nl.TopHatKernel(0.2),
        KERNEL - truth.Wavy(),
        truth.Drift().symmetrized(),
        truth.Tent(0.3),
    ],
    ids=repr,
)
def test_built_in_kernels_pass(kernel):
    assert testing.check_kernel(kernel) is None


@pytest.mark.parametrize("extension", truth.PADDINGS.values(), ids=repr)
def test_built_in_extensions_pass(extension):
    assert testing.check_extension(extension) is None


@pytest.mark.parametrize(
    "kind",
    [
        nl.AutomaticSolver,
        nl.ConjugateGradientSolver,
        nl.GMRESSolver,
        nl.FixedPointSolver,
        nl.DirectSolver,
        nl.MonotoneSolver,
        nl.PoissonSupersolution,
    ],
)
def test_built_in_solvers_pass(kind):
    assert testing.check_solver(kind()) is None


def subclass(base, **members):
    return type("Broken", (base,), members)


def doubled_in_place(self, u):
    u *= 2
    return u


def shifted(u, step):
    return np.roll(u, step, axis=0)


@pytest.mark.parametrize(
    ("members", "explanation"),
    [
        ({"apply": lambda self, u: u + 1}, "not linear"),
        ({"apply": lambda self, u: np.abs(u)}, "not linear"),
        ({"apply": lambda self, u: u.T}, "returned shape"),
        ({"apply": doubled_in_place}, "changed its argument"),
        ({"apply": lambda self, u: shifted(u, 1) + shifted(u, -1)}, "adjoint is wrong.*trapezoid"),
        ({"adjoint": lambda self: None}, "must return an Operator"),
        ({"norm_estimate": lambda self: 2.9}, "norm_estimate"),
        ({"is_self_adjoint": lambda self: False}, "probes say True"),
    ],
)
def test_broken_operators_fail(members, explanation):
    sound = {"apply": lambda self, u: 3 * u, "adjoint": lambda self: self}
    with pytest.raises(AssertionError, match=f"Broken: .*{explanation}"):
        testing.check_operator(subclass(nl.Operator, **(sound | members))(GRID))


@pytest.mark.parametrize(
    ("base", "members", "explanation"),
    [
        (nl.Kernel, {"evaluate": lambda self, x, y: np.exp(-((x - y) ** 2))}, "last axis"),
        (
            nl.Kernel,
            {"evaluate": lambda self, x, y: np.exp(-np.mean((x - y) ** 2))},
            "other points",
        ),
        (
            nl.RadialKernel,
            {"profile": lambda self, r: np.exp(-r) / np.exp(-r).sum()},
            "other points",
        ),
        (nl.RadialKernel, {"profile": lambda self, r: r * np.nan}, "NaN"),
        (nl.RadialKernel, {"profile": lambda self, r: np.exp(-r), "reach": 0.1}, "reach"),
        (
            nl.RadialKernel,
            {"profile": lambda self, r: r, "at": lambda self, z: z[..., 0]},
            "not radial",
        ),
        (truth.Drift, {"evaluate": truth.Wavy.evaluate}, "not a convolution"),
    ],
)
def test_broken_kernels_fail(base, members, explanation):
    with pytest.raises(AssertionError, match=f"Broken: .*{explanation}"):
        testing.check_kernel(subclass(base, **members)())


@pytest.mark.parametrize(
    ("fold", "explanation"),
    [
        (lambda self, t, length: (np.where(t < 0, -t, 2 * length - t), 1.0), "as often as needed"),
        (lambda self, t, length: (np.clip(t, 0, length), 1 / len(t)), "disagree"),
    ],
)
def test_broken_extensions_fail(fold, explanation):
    with pytest.raises(AssertionError, match=f"Broken: .*{explanation}"):
        testing.check_extension(subclass(nl.ExtensionOperator, fold=fold)())


def scribbling(self, problem, initial=None):
    if initial is not None:
        initial += 1
    return problem.solve()


@pytest.mark.parametrize(
    ("solve", "explanation"),
    [
        (lambda self, p, initial: p.solve().u, "must return a Solution"),
        (
            lambda self, p, initial: attrs.evolve(p.solve(), u=p.supersolution()),
            "reports the residual",
        ),
        (lambda self, p, initial: p.solve(nl.FixedPointSolver(tol=0.01)), "differs from the dense"),
        (
            lambda self, p, initial: attrs.evolve(p.solve(nl.FixedPointSolver()), error_bound=0),
            "error_bound",
        ),
        (scribbling, "changed the caller's"),
    ],
)
def test_broken_solvers_fail(solve, explanation):
    with pytest.raises(AssertionError, match=f"Broken: .*{explanation}"):
        testing.check_solver(subclass(nl.Solver, solve=solve)())


def wrapped(A, term=lambda A, data: A.boundary_term(data)):
    """Return A as a user's operator, with another boundary term."""

    class Wrapped(nl.Operator):
        domain = A.domain

        def apply(self, u):
            return A.apply(u)

        def adjoint(self):
            return A.adjoint()

        def facts(self):
            return nl.Facts(False, A.norm_estimate(), order=A.facts().order)

        def boundary_term(self, data):
            return term(A, data)

    return Wrapped(A.grid)


def with_data(grid, side):
    sides = [(side, nl.Dirichlet()), *[(nl.Neumann(), side)] * (grid.ndim - 1)]
    laplacian = nl.FiniteDifferenceLaplacian(grid, sides)
    return [
        laplacian,
        nl.FiniteDifferenceLaplacian(grid, sides, 4),
        nl.DivergenceForm(grid, lambda *x: 2 + sum(x), sides),
        3 * nl.Derivative(grid) - laplacian + nl.NonlocalOperator(grid, KERNEL),
    ]


SIDES = [nl.Dirichlet(lambda *x: 1 + sum(x) ** 2), nl.Neumann(-2.0), nl.Robin(3.0, 1.0)]


@pytest.mark.parametrize("side", SIDES, ids=lambda side: type(side).__name__)
@pytest.mark.parametrize("grid", [nl.Grid(21), nl.Grid((13, 11), GRID.bounds)], ids=repr)
def test_a_boundary_term_must_fit_apply(grid, side):
    for A in with_data(grid, side):
        testing.check_operator(wrapped(A))
        for factor in (-1.0, 0.0, 0.5, 2.0):
            with pytest.raises(AssertionError, match="boundary_term does not fit apply"):
                testing.check_operator(wrapped(A, lambda A, d, c=factor: c * A.boundary_term(d)))


@pytest.mark.parametrize(
    ("grid", "value"),
    [
        (nl.Grid((13, 13), periodic=(False, True)), lambda x, y: np.sin(2 * np.pi * y)),
        (nl.Grid((15, 15), region=lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.4), lambda x, y: x),
    ],
    ids=["data that vanish in the middle", "region"],
)
def test_the_sign_of_a_boundary_term(grid, value):
    laplacian = nl.FiniteDifferenceLaplacian(grid, nl.Dirichlet(value))
    for A in (laplacian, laplacian + 400 * nl.Identity(grid), laplacian + 90 * nl.Derivative(grid)):
        testing.check_operator(wrapped(A))
    with pytest.raises(AssertionError, match="boundary_term does not fit apply"):
        testing.check_operator(wrapped(laplacian, lambda A, data: -A.boundary_term(data)))


@pytest.mark.parametrize("side", SIDES, ids=lambda side: type(side).__name__)
def test_a_right_boundary_term_passes_beside_strong_or_rough_terms(side):
    grid = nl.Grid(15)
    laplacian = nl.FiniteDifferenceLaplacian(grid, side)
    for term in (
        nl.Multiplication(grid, 1e4 * truth.random(grid.shape)),
        nl.Multiplication(grid, lambda x: 1e4 * (x < 0.1)),
        1e3 * nl.NonlocalOperator(grid, nl.GaussianKernel(0.04)),
        1e3 * nl.NonlocalOperator(grid, nl.TopHatKernel(0.1)),
        300 * nl.Derivative(grid),
        1e3 * nl.NonlocalOperator(grid, nl.GaussianKernel(0.07)),
    ):
        testing.check_operator(wrapped(term - laplacian))


def test_the_boundary_term_of_an_operator_without_conditions_is_its_action():
    G = nl.NonlocalOperator(GRID, KERNEL)
    testing.check_operator(wrapped(G))
    with pytest.raises(AssertionError, match=r"must equal apply\(data.values\)"):
        testing.check_operator(wrapped(G, lambda A, data: -A.boundary_term(data)))

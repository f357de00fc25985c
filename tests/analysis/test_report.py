import numpy as np
import pytest
import threadpoolctl
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl
from nonlocal_ops._base import threads
from nonlocal_ops.inverse import plan
from nonlocal_ops.inverse.refinement import Inverse
from nonlocal_ops.theory import spectrum


@settings(max_examples=120)
@given(
    ndim=st.integers(1, 2),
    sides=st.lists(st.sampled_from(["DD", "DD", "NN", "PP", "DN"]), min_size=2, max_size=2),
    padding=st.sampled_from(list(truth.PADDINGS)),
    kernel=st.sampled_from(
        [
            nl.GaussianKernel(0.2),
            nl.GaussianKernel(1.0),
            nl.TopHatKernel(0.27),
            nl.TopHatKernel(1.1),
            truth.Tent(0.5),
            truth.Bell(0.5),
            truth.Drift(),
        ]
    ),
    lam=st.sampled_from([-60.0, -3.0, 0.5, 40.0, 900.0, 1e5]),
)
def test_bounds_hold_against_dense_eigenvalues(ndim, sides, padding, kernel, lam):
    grid, sides = truth.GRIDS[ndim], sides[:ndim]
    local = -nl.FiniteDifferenceLaplacian(grid, truth.boundary(sides))
    report = nl.Problem(
        grid, 1.0, kernel=kernel, lam=lam, extension=truth.PADDINGS[padding], local=local
    ).analyze()
    root = np.sqrt(truth.trapezoid(grid))
    values, vectors = np.linalg.eigh(truth.projection(grid, sides))
    q = vectors[:, values > 0.5]
    G = root[:, None] * truth.nonlocal_matrix(grid, kernel, padding) / root
    A = q.T @ (lam * G - root[:, None] * truth.laplacian_matrix(grid, sides) / root) @ q
    alpha, size = np.linalg.eigvalsh(A + A.T)[0] / 2, np.linalg.norm(A, 2)
    assert report.kernel_bound >= np.linalg.norm(G, 2) - 1e-12
    assert report.coercivity_constant == pytest.approx(alpha, abs=1e-9 * size)
    assert report.operator_norm == pytest.approx(size)
    assert report.self_adjoint == (np.abs(A - A.T).max() < 1e-13 * size)
    if report.coercivity_bound is not None:
        assert report.coercive
        assert 0 < report.coercivity_bound <= alpha + 1e-13 * size
    if report.tau_sufficient is not None:
        assert abs(lam) < report.lam_sufficient
        assert report.tau_sufficient <= report.tau_max * (1 + 1e-12)
    if report.tau_max is not None:
        assert np.abs(1 - report.tau_max * np.linalg.eigvals(A)).max() == pytest.approx(1)


@given(
    size=st.floats(1, 3000),
    wave=st.floats(0, 30),
    padding=st.sampled_from(list(truth.PADDINGS)),
    kernel=st.sampled_from([nl.GaussianKernel(0.1), nl.TopHatKernel(0.27), truth.Tent(0.3)]),
)
def test_the_bound_for_a_varying_lambda_holds(size, wave, padding, kernel):
    grid = truth.GRIDS[1]
    lam = size * (1 + np.sin(wave * grid.axes[0] + 1) ** 3 + grid.axes[0] ** 2)
    problem = nl.Problem(grid, 1.0, kernel=kernel, lam=lam, extension=truth.PADDINGS[padding])
    A = truth.unknowns_matrix(grid, kernel, lam, padding)
    assert problem.system.A.facts.lower <= np.linalg.eigvalsh(A + A.T)[0] / 2


def test_a_slowly_varying_lambda_has_an_error_bound():
    grid, kernel = nl.Grid(65), nl.GaussianKernel(0.05)
    lam = 1000 + 500 * grid.axes[0]
    solution = nl.Problem(grid, 1.0, kernel=kernel, lam=lam).solve(nl.GMRESSolver(tol=1e-4))
    assert grid.norm(solution.u - truth.solve(grid, 1.0, kernel, lam)) <= solution.error_bound


@pytest.mark.parametrize(
    ("kernel", "lam"),
    [
        (nl.GaussianKernel(0.05), 1e3),
        (nl.GaussianKernel(0.1), 1e5),
        (nl.TopHatKernel(0.2), 2e3),
        (nl.GaussianKernel(0.1), -300.0),
        (truth.Drift(), 200.0),
    ],
    ids=repr,
)
def test_matrix_free_estimates_are_sharp(kernel, lam):
    grid = nl.Grid((37, 34))
    report = nl.Problem(grid, 1.0, kernel=kernel, lam=lam).analyze()
    A = truth.unknowns_matrix(grid, kernel, lam)
    assert report.basis["coercivity_constant"] == "estimate"
    assert report.coercivity_constant == pytest.approx(np.linalg.eigvalsh(A + A.T)[0] / 2, rel=1e-3)
    assert report.condition_number == pytest.approx(np.linalg.cond(A), rel=0.03)
    mu = np.linalg.eigvalsh(A) if report.self_adjoint else np.linalg.eigvals(A)
    if mu.real.min() > 0:
        assert 0.99 <= report.tau_max / (2 * mu.real / np.abs(mu) ** 2).min() <= 1
    else:
        assert report.tau_max is None


def test_the_papers_experiment_breaks_its_condition_and_contracts_as_predicted():
    problem = truth.paper_problem()
    report = problem.analyze()
    assert report.poincare_constant**-2 == pytest.approx(0.008218428998654631, rel=1e-12)
    assert report.lam_sufficient == pytest.approx(0.008218428998654631, rel=1e-9)
    assert report.tau_sufficient is None
    assert report.tau_max > 0.1
    for tau in (0.02, 0.1):
        history = problem.solve(nl.FixedPointSolver(tau, tol=1e-12)).history
        assert history[-2] / history[-3] == pytest.approx(report.contraction(tau), rel=0.01)


def test_the_fastest_step_contracts_by_the_reported_factor():
    problem = nl.Problem(nl.Grid(17), 1.0, kernel=nl.GaussianKernel(0.1), lam=100.0)
    report = problem.analyze()
    history = problem.solve(nl.FixedPointSolver(report.tau_optimal, tol=1e-11)).history
    assert history[-2] / history[-3] == pytest.approx(report.contraction_factor, rel=0.01)
    kappa = report.condition_number
    assert report.contraction_factor == pytest.approx((kappa - 1) / (kappa + 1), rel=1e-6)


@pytest.mark.parametrize(("lam", "coercive"), [(1897.5, True), (1899.1, False)])
def test_the_top_hat_loses_coercivity(lam, coercive):
    report = nl.Problem(nl.Grid(2049), 1.0, kernel=nl.TopHatKernel(0.25), lam=lam).analyze()
    assert (report.kernel_nonnegative, report.kernel_definite) == (True, False)
    assert report.coercive == coercive


@pytest.mark.parametrize(
    ("kernel", "facts"),
    [
        (nl.GaussianKernel(0.1), (True, True, True)),
        (nl.ExponentialKernel(0.1), (True, True, True)),
        (truth.Bell(0.3), (True, True, True)),
        (nl.GaussianKernel(0.1) - 0.9 * nl.GaussianKernel(0.2), (True, False, True)),
        (-nl.GaussianKernel(0.1), (True, False, False)),
        (truth.Drift(), (False, True, False)),
        (truth.Wavy(), (False, True, False)),
        (None, (None, None, None)),
    ],
    ids=repr,
)
def test_kernel_facts(kernel, facts):
    report = nl.Problem(nl.Grid((53, 51)), 1.0, kernel=kernel).analyze()
    assert (report.kernel_symmetric, report.kernel_nonnegative, report.kernel_definite) == facts


def test_tables_tell_proofs_from_estimates():
    report = nl.Problem(nl.Grid((65, 65)), 1.0, kernel=nl.GaussianKernel(0.1), lam=5.0).analyze()
    rows = {line[:32].strip(): line.split()[-1] for line in str(report).splitlines()}
    assert (rows["α is at least"], rows["coercivity constant α"]) == ("bound", "estimate")
    assert report._repr_html_().count("<tr>") == len(rows) + 1


def test_pure_neumann_is_analysed_on_mean_zero_functions():
    grid = nl.Grid((129, 129))
    report = nl.Problem(
        grid, 0.0, local=-nl.FiniteDifferenceLaplacian(grid, nl.Neumann())
    ).analyze()
    assert report.poincare_constant == pytest.approx(1 / np.pi, rel=1e-4)


@pytest.mark.parametrize("lam", [-10.0, 100.0, 700.0])
def test_the_error_bound_holds_for_a_rough_iterate(lam):
    grid, kernel = nl.Grid(65), nl.TopHatKernel(0.25)
    solution = nl.Problem(grid, 1.0, kernel=kernel, lam=lam / 2).solve(
        nl.FixedPointSolver(max_iter=300, strict=False)
    )
    error = grid.norm(solution.u - truth.solve(grid, 1.0, kernel, lam / 2))
    assert 1e-7 < error <= solution.error_bound


@pytest.mark.parametrize(("fredholm", "lam", "least"), [(False, 1000.0, 0.99), (True, 1.5, 0.98)])
def test_tau_max_of_an_operator_far_from_normal(fredholm, lam, least):
    class Shifted(nl.ConvolutionKernel):
        def at(self, offset):
            return np.exp(-np.sum((offset - 0.15) ** 2, axis=-1) / 0.005) / (np.pi * 0.005)

    grid = nl.Grid((35, 35))
    A = truth.unknowns_matrix(grid, Shifted(), lam)
    if fredholm:
        A = np.eye(grid.size) + lam * truth.nonlocal_matrix(grid, Shifted())
    mu, local = np.linalg.eigvals(A), nl.Identity(grid) if fredholm else None
    report = nl.Problem(grid, 1.0, kernel=Shifted(), lam=lam, local=local).analyze()
    # Without -Δ this G is nearly nilpotent, and a Krylov method sees its pseudospectrum.
    assert least <= report.tau_max / (2 * mu.real / np.abs(mu) ** 2).min() <= 1.005
    assert report.basis["tau_max"] == "estimate"


@pytest.mark.parametrize(("lam", "basis"), [(10.0, "exact"), (1e5, "estimate")])
def test_ill_conditioned_eigenvalues_are_not_called_exact(lam, basis):
    class Shifted(nl.ConvolutionKernel):
        def at(self, z):
            return np.exp(-(((z[..., 0] - 0.07) / 0.04) ** 2)) / 0.04

    problem = nl.Problem(nl.Grid(61), 1.0, kernel=Shifted(), lam=lam)
    report = problem.analyze()
    assert {report.basis[name] for name in ("tau_max", "contraction_factor")} == {basis}
    assert report.basis["condition_number"] == "exact"
    if basis == "estimate":  # computed with 60 digits; plain eigenvalues allow no step at all
        assert report.tau_max == pytest.approx(3.2563701727e-5, rel=1e-6)
    with pytest.raises(nl.StabilityError) as caught:
        problem.solve(nl.FixedPointSolver(1.0))
    assert ("only an estimate" in str(caught.value)) == (basis == "estimate")


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": nl.GaussianKernel(0.05), "lam": 1e3},
        {"kernel": nl.GaussianKernel(0.1), "lam": lambda x, y: 300 * x * y},
        {"kernel": nl.GaussianKernel(0.01), "lam": -5.0},  # too narrow for the coarse grid
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_start_from_a_coarse_grid_changes_no_estimate(options, monkeypatch):
    problem = nl.Problem(nl.Grid((65, 65)), 1.0, **options)
    direct = problem.analyze()
    monkeypatch.setattr(spectrum, "LARGE", 2_000)
    monkeypatch.setattr(spectrum, "COARSE", 1_100)
    assert spectrum.Spectrum(problem.system.A)._coarse.A.grid.shape == (41, 41)
    started = problem.analyze()
    assert started.coercivity_constant == pytest.approx(direct.coercivity_constant, rel=2e-3)
    assert started.condition_number == pytest.approx(direct.condition_number, rel=0.02)
    assert started.tau_optimal == pytest.approx(direct.tau_optimal, rel=0.01)


def test_small_analyses_run_on_one_blas_thread():
    seen = set()

    class Watcher(nl.Operator):
        def apply(self, u):
            seen.update(threads.blas_threads())
            return 2 * u

        def adjoint(self):
            return self

    A = Watcher(nl.Grid((9, 9)))
    problem = nl.Problem(A.grid, 1.0, local=A)
    seen.clear()
    with threadpoolctl.threadpool_limits(2):
        problem.analyze(), A.eigenvalues(), A.eigenpairs(), nl.testing.check_operator(A)
    assert seen == {1}


def test_a_derivative_on_a_ring_has_no_symmetric_part():
    grid = nl.Grid(1025)
    D = nl.Derivative(grid, 0, nl.Periodic())
    assert nl.Problem(grid, 0.0, local=D + D.adjoint()).analyze().tau_max is None


def test_the_largest_ritz_value_is_kept_although_it_is_complex_and_has_not_converged():
    rng = np.random.default_rng(0)
    for _ in range(40):
        matrix = rng.normal(size=(30, 30))
        found = spectrum._arnoldi((np.eye(30) + matrix - matrix.T).dot, matrix[0], 4)
        assert len(found.values) == 2


def test_a_stalled_iteration_does_not_stand_in_for_the_inverse(monkeypatch):
    stalls = Inverse.direct("a stalled iteration", lambda b: 1e-4 * b)
    monkeypatch.setattr(plan, "STRATEGIES", [lambda *_: stalls, plan.by_dense_elimination])
    A = nl.Problem(nl.Grid(21), 1.0, kernel=truth.Drift(), lam=50.0).system.A
    x = np.cos(np.arange(19.0))
    truth.assert_close(spectrum._inverse(A, 1e-12)(x), np.linalg.solve(A.dense(), x), 1e-9)


def test_kernels_that_cancel_leave_a_self_adjoint_operator():
    kernel = nl.ExponentialKernel(0.24) - nl.ExponentialKernel(0.24)
    options = {"kernel": kernel, "lam": lambda x, y: 1 + x * y, "extension": nl.ReplicatePadding()}
    grid = nl.Grid((8, 9))
    assert nl.Problem(grid, 1.0, local=nl.Identity(grid), **options).analyze().self_adjoint


def test_a_stray_ritz_value_does_not_rule_out_every_step(monkeypatch):
    problem = nl.Problem(nl.Grid((13, 14)), 1.0, kernel=truth.Drift(), lam=300.0)
    expected = spectrum.Spectrum(problem.system.A).tau_max
    monkeypatch.setattr(spectrum, "CHEAP_DENSE", 0)
    stray = spectrum._Found(np.array([-1.0 + 0j]), np.zeros((0, 0)), False)
    monkeypatch.setattr(spectrum, "_arnoldi", lambda *_: stray)
    assert spectrum.Spectrum(problem.system.A).tau_max == pytest.approx(expected, rel=1e-6)

"""Nonlocal Fisher-KPP, u_t = D Δu + u (1 - G u), on a periodic square, against other integrators.

Stability, not the tolerance, sets the step of the explicit methods. Ours is run at several
tolerances, to give a time at each error. A second table gives the cost of coupled fields, and of
boundary data that change in time, in fast Poisson solves.
"""

import os

import numpy as np
import scipy.fft
import scipy.integrate
import scipy.sparse
import threadpoolctl
from measure import against_unit, header, name, row, shrink, timed

import nonlocal_ops as nl

D, SIGMA, END = 0.01, 0.05, 1.0


def start(x, y):
    return 0.2 + 0.1 * np.exp(np.sin(2 * np.pi * x) + np.cos(4 * np.pi * y))


def ours(m, tol):
    grid = nl.Grid((m + 1, m + 1), periodic=True)
    G = nl.NonlocalOperator(grid, nl.GaussianKernel(SIGMA))
    problem = nl.Problem(grid, 0.0, local=-D * nl.FiniteDifferenceLaplacian(grid))
    trajectory = nl.Evolution(problem, lambda u: u * (1 - G @ u)).run(start, [END], tol)
    return trajectory.u[0, :-1, :-1], trajectory.steps


def ingredients(m):
    x, k = np.arange(m) / m, 2 * np.pi * scipy.fft.fftfreq(m, 1 / m)
    spectrum = np.exp(-0.5 * SIGMA**2 * (k[:, None] ** 2 + k[: m // 2 + 1] ** 2))

    def growth(u):
        return u * (1 - scipy.fft.irfft2(scipy.fft.rfft2(u, workers=-1) * spectrum, workers=-1))

    return start(x[:, None], x), growth


def with_scipy(m, method, tol):
    u, growth = ingredients(m)
    line = scipy.sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - m, -1, 0, 1, m - 1], (m, m))
    L = D * m**2 * scipy.sparse.kronsum(line, line, "csr")
    # The true Jacobian is dense. The stiff, sparse part is all that the implicit methods need.
    options = {"jac": L.tocsc()} if method in ("BDF", "Radau") else {}
    result = scipy.integrate.solve_ivp(
        lambda t, y: L @ y + growth(y.reshape(m, m)).ravel(),
        (0, END),
        u.ravel(),
        method,
        [END],
        rtol=tol,
        atol=tol / 10,
        **options,
    )
    return result.y.reshape(m, m), result.nfev


def with_py_pde(m):
    import pde  # only this row needs it

    u, growth = ingredients(m)

    class FisherKPP(pde.PDEBase):
        def evolution_rate(self, state, t=0):
            return D * state.laplace("periodic") + growth(state.data)

    field = pde.ScalarField(pde.CartesianGrid([(0, 1)] * 2, m, periodic=True), u)
    dt = END / np.ceil(END * D * m**2 / 0.24)  # Euler's method, just inside its stability limit
    return FisherKPP().solve(
        field, END, dt, tracker=None, backend="numpy", adaptive=False
    ).data, round(END / dt)


def predator_and_prey(shape):
    """Return two fields under different conditions, and a nonlocal reaction between them."""
    grid = nl.Grid(shape)
    G = nl.NonlocalOperator(grid, nl.GaussianKernel(SIGMA), nl.ReflectPadding())
    prey = nl.Problem(grid, 1.0, local=-D * nl.FiniteDifferenceLaplacian(grid, nl.Neumann()))
    predator = nl.Problem(grid, 0.0, local=-10 * D * nl.FiniteDifferenceLaplacian(grid))
    return [prey, predator], lambda u: [-u[0] * (1 + u[1]), G @ u[0] - u[1]]


def bump(x, y):
    return np.sin(np.pi * x) * np.sin(np.pi * y)


def coupled_evolution(shape):
    return nl.Evolution(*predator_and_prey(shape)).run([start, bump], [0.1], 1e-4).steps


def coupled_steady_state(shape):
    return nl.SemilinearProblem(*predator_and_prey(shape)).solve([1.0, 0.0]).iterations


def data_in_time(shape):
    grid, wave = nl.Grid(shape), nl.Dirichlet(lambda x, y, t: np.cos(x + y - t))
    problem = nl.Problem(grid, 0.0, local=-D * nl.FiniteDifferenceLaplacian(grid, wave))
    return nl.Evolution(problem).run(lambda x, y: np.cos(x + y), [0.1], 1e-4).steps


def features(quick):
    shape = shrink((1025, 1025), quick)
    header("Problem", "Grid", "Steps or iterations", "Poisson solves", "For each step")
    for label, method in (
        ("two coupled fields, `Evolution`", coupled_evolution),
        ("two coupled fields, `SemilinearProblem`", coupled_steady_state),
        ("boundary data in time", data_in_time),
    ):
        unit, spent, steps = against_unit(shape, lambda method=method: method(shape))
        row(label, name(shape), steps, spent / unit, spent / unit / steps)


def run(quick):
    against_others(quick)
    print()
    features(quick)


def against_others(quick):
    m = 32 if quick else 512
    reference = ours(m, 1e-11)[0]
    runs = [(f"**nonlocal_ops**, tol {tol:g}", ours, (m, tol)) for tol in (1e-4, 1e-6, 1e-8)]
    settings = [("BDF", 1e-4), ("BDF", 1e-6), ("Radau", 1e-4), ("RK23", 1e-6)]
    runs += [(f"`solve_ivp` {s[0]}, tol {s[1]:g}", with_scipy, (m, *s)) for s in settings]
    runs.append(("py-pde, Euler", with_py_pde, (m,)))
    header("Method", "Steps or evaluations", "Time (s)", "Error")
    for label, method, arguments in runs:
        implicit = "BDF" in label or "Radau" in label
        with threadpoolctl.threadpool_limits(os.cpu_count() if implicit else 1):
            spent, (u, count) = timed(lambda method=method, arguments=arguments: method(*arguments))
        row(label, count, spent, f"{np.linalg.norm(u - reference) / np.linalg.norm(reference):.1e}")

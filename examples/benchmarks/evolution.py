"""Nonlocal Fisher-KPP, u_t = D Δu + u (1 - G u), on a periodic square, against other integrators.

Stability, not the tolerance, sets the step of the explicit methods. Ours is run at several
tolerances, to give a time at each error.
"""

import os

import numpy as np
import pde
import scipy.fft
import scipy.integrate
import scipy.sparse
import threadpoolctl
from measure import header, row, timed

import nonlocal_ops as nl

D, SIGMA, END = 0.01, 0.05, 1.0


def start(x, y):
    return 0.2 + 0.1 * np.exp(np.sin(2 * np.pi * x) + np.cos(4 * np.pi * y))


def ours(m, tol):
    grid = nl.Grid((m + 1, m + 1))
    G = nl.NonlocalOperator(grid, nl.GaussianKernel(SIGMA), nl.PeriodicPadding())
    problem = nl.Problem(grid, 0.0, local=-D * nl.FiniteDifferenceLaplacian(grid, nl.Periodic()))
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
    u, growth = ingredients(m)

    class FisherKPP(pde.PDEBase):
        def evolution_rate(self, state, t=0):
            return D * state.laplace("periodic") + growth(state.data)

    field = pde.ScalarField(pde.CartesianGrid([(0, 1)] * 2, m, periodic=True), u)
    dt = END / np.ceil(END * D * m**2 / 0.24)  # Euler's method, just inside its stability limit
    return FisherKPP().solve(
        field, END, dt, tracker=None, backend="numpy", adaptive=False
    ).data, round(END / dt)


def run(quick):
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

"""The same problem by other tools, to the same true residual, with the answers compared.

The peers work on the interior unknowns, with a sparse Laplacian and the kernel cut where its tail
no longer affects the tolerance. Those that can use all cores do, and their set-up is timed too.
"""

import os
import statistics
from functools import partial

import numpy as np
import pyamg
import pylops
import scipy.fft
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import threadpoolctl
from measure import against_unit, header, name, row, source, timed, whole_solve

import nonlocal_ops as nl

SIGMA, LAM, TOL, TRUNCATE = 0.05, 1e3, 1e-8, 6.3


def laplacian(m):
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (m, m)) * (m + 1) ** 2
    return scipy.sparse.kronsum(line, line, "csr")


def weights(m):
    s = SIGMA * (m + 1)
    w = np.exp(-0.5 * (np.arange(-int(TRUNCATE * s), int(TRUNCATE * s) + 1) / s) ** 2)
    return w / w.sum()


def fft_blur(m):
    """Return the convolution with its spectrum cached, on the shortest fast length."""
    w = weights(m)
    reach = len(w) // 2
    length = scipy.fft.next_fast_len(m + reach, real=True)
    line = np.roll(np.pad(w, (0, length - len(w))), -reach)
    spectrum = np.outer(scipy.fft.fft(line).real, scipy.fft.rfft(line).real)

    def blur(u):
        transform = scipy.fft.rfft2(u, (length, length), workers=-1)
        transform *= spectrum
        return scipy.fft.irfft2(transform, (length, length), workers=-1, overwrite_x=True)[:m, :m]

    return blur


def scipy_cg(f, L, blur, preconditioner=None):
    count = []
    A = scipy.sparse.linalg.LinearOperator(
        L.shape, lambda x: L @ x + LAM * blur(x.reshape(f.shape)).ravel(), dtype=float
    )
    u, _ = scipy.sparse.linalg.cg(
        A, f.ravel(), rtol=0.9 * TOL, M=preconditioner, callback=lambda _: count.append(1)
    )
    return u, len(count)


def with_ndimage(f):
    blur = partial(
        scipy.ndimage.gaussian_filter,
        sigma=SIGMA * (len(f) + 1),
        mode="constant",
        truncate=TRUNCATE,
    )
    return scipy_cg(f, laplacian(len(f)), blur)


def with_pylops(f):
    w = weights(len(f))
    blur = pylops.signalprocessing.Convolve2D(
        f.shape, np.outer(w, w), (len(w) // 2,) * 2, method="fft"
    )
    A = pylops.MatrixMult(laplacian(len(f))) + LAM * blur
    with scipy.fft.set_workers(os.cpu_count()):
        limit = (0.9 * TOL * np.linalg.norm(f)) ** 2  # PyLops compares the squared residual
        u, count, _ = pylops.optimization.basic.cg(A, f.ravel(), np.zeros(f.size), 10**5, tol=limit)
    return u, count


def with_pyamg(f):
    L = laplacian(len(f))
    # A shift stands in for the nonlocal term, and saves iterations.
    multigrid = pyamg.ruge_stuben_solver((L + 0.3 * LAM * scipy.sparse.identity(f.size)).tocsr())
    return scipy_cg(f, L, fft_blur(len(f)), multigrid.aspreconditioner())


def with_poisson(f, shift=0.0):
    m = len(f)
    mu = (2 * (m + 1) * np.sin(np.pi * np.arange(1, m + 1) / (2 * m + 2))) ** 2
    eigenvalues = mu[:, None] + mu + shift

    def invert(r):
        modes = scipy.fft.dstn(r.reshape(f.shape), 1, workers=-1)
        modes /= eigenvalues
        return scipy.fft.idstn(modes, 1, workers=-1, overwrite_x=True).ravel()

    M = scipy.sparse.linalg.LinearOperator((f.size, f.size), invert, dtype=float)
    return scipy_cg(f, laplacian(m), fft_blur(m), M)


def paper_iteration(f):
    m = len(f)
    L, blur, u, count = laplacian(m), fft_blur(m), np.zeros(f.size), 0
    tau = 2 / (8 * (m + 1) ** 2 + 0.7 * LAM)  # close to the fastest step
    while np.linalg.norm(
        r := f.ravel() - L @ u - LAM * blur(u.reshape(m, m)).ravel()
    ) > 0.9 * TOL * np.linalg.norm(f):
        u, count = u + tau * r, count + 1
    return u, count


PEERS = [  # with the largest grid that each finishes in about a minute
    ("SciPy `cg`, FFT, shifted fast Poisson", partial(with_poisson, shift=0.3 * LAM), 2049),
    ("SciPy `cg`, FFT, fast Poisson", with_poisson, 2049),
    ("SciPy `cg`, FFT, PyAMG", with_pyamg, 1025),
    ("PyLops `cg`, FFT", with_pylops, 513),
    ("SciPy `cg`, ndimage", with_ndimage, 513),
    ("the paper's iteration", paper_iteration, 129),
]


def run(quick):
    header("Grid", "Method", "Iterations", "Time (ms)", "Times ours", "Residual", "Difference")
    for n in (33,) if quick else (129, 513, 1025, 2049):
        f = source((n, n))
        _, ours, solution = against_unit(
            f.shape, whole_solve(f, partial(nl.GaussianKernel, SIGMA), LAM)
        )
        row(
            name(f.shape),
            "**nonlocal_ops**",
            solution.iterations,
            1e3 * ours,
            1,
            f"{solution.residual:.0e}",
            "",
        )
        for label, method, largest in PEERS:
            if n > largest:
                continue
            times = []
            with threadpoolctl.threadpool_limits(1):  # spinning BLAS threads would slow its FFTs
                while len(times) < 7 and sum(times) < 4:
                    spent, (x, count) = timed(partial(method, f[1:-1, 1:-1].copy()))
                    times.append(spent)
            u, spent = np.pad(x.reshape(n - 2, n - 2), 1), statistics.median(times)
            residual = solution.problem.residual(u)
            difference = np.abs(u - solution.u).max() / solution.u.max()
            if residual > TOL or difference > 1e-6:
                raise SystemExit(f"{label} disagrees: residual {residual}, difference {difference}")
            row(
                name(f.shape),
                label,
                count,
                1e3 * spent,
                spent / ours,
                f"{residual:.0e}",
                f"{difference:.0e}",
            )

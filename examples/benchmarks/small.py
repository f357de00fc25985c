"""Problems on 101 nodes, against NumPy scripts that assemble a dense matrix and solve."""

import time
import timeit

import numpy as np
import threadpoolctl
from measure import header, row

import nonlocal_ops as nl

N, LAM, WIDTH = 101, 100.0, 0.1


class Tent(nl.RadialKernel):
    def profile(self, r):
        return tent(r)


def gaussian(r):
    return np.exp(-(r**2) / (2 * WIDTH**2)) / (np.sqrt(2 * np.pi) * WIDTH)


def exponential(r):
    return np.exp(-r / WIDTH) / (2 * WIDTH)


def top_hat(r):
    return np.clip((WIDTH - r) * (N - 1) + 0.5, 0, 1) / (2 * WIDTH)  # the rim counts by half


def tent(r):
    return np.maximum(WIDTH - r, 0) / WIDTH**2


def elliptic(profile):
    """Solve -u'' + λ G u = 1, with u = 0 at the ends."""
    x, h = np.linspace(0, 1, N, retstep=True)
    K = profile(np.abs(x[1:-1, None] - x[1:-1]))
    T = 2 * np.eye(N - 2) - np.eye(N - 2, k=1) - np.eye(N - 2, k=-1)
    return np.linalg.solve(T / h**2 + LAM * h * K, np.ones(N - 2))


def diffusion():
    """Solve u - G u = 1, with u = 0 outside."""
    x, h = np.linspace(0, 1, N, retstep=True)
    W = h * top_hat(np.abs(x[:, None] - x))
    W[:, [0, -1]] /= 2
    return np.linalg.solve(np.eye(N) - W, np.ones(N))


def with_kernel(kernel):
    return nl.Problem(nl.Grid(N), 1.0, kernel=kernel, lam=LAM).solve().u


def with_local(kind, argument):
    grid = nl.Grid(N)
    return nl.Problem(grid, 1.0, local=kind(grid, argument)).solve().u


CASES = {
    "Gaussian": (lambda: with_kernel(nl.GaussianKernel(WIDTH)), lambda: elliptic(gaussian)),
    "exponential": (
        lambda: with_kernel(nl.ExponentialKernel(WIDTH)),
        lambda: elliptic(exponential),
    ),
    "top-hat": (lambda: with_kernel(nl.TopHatKernel(WIDTH)), lambda: elliptic(top_hat)),
    "custom tent": (lambda: with_kernel(Tent()), lambda: elliptic(tent)),
    "top-hat in `NonlocalDiffusion`": (
        lambda: with_local(nl.NonlocalDiffusion, nl.TopHatKernel(WIDTH)),
        diffusion,
    ),
}


def processor_time(action):
    """Run an action five times in a row, so that the script finds its code in the cache."""
    return timeit.timeit(action, "gc.enable()", time.process_time, number=5) / 5


@threadpoolctl.threadpool_limits.wrap(1)  # on so small a matrix, threads only slow the script
def run(quick):
    header("Kernel", "Time (ms)", "Times the script's")
    for label, actions in CASES.items():
        if not np.isclose(*(action().max() for action in actions), rtol=0.01):
            raise SystemExit(f"{label}: the two solutions disagree")
        rounds = [list(map(processor_time, actions)) for _ in range(1 if quick else 41)]
        ours, theirs = np.median(rounds, axis=0)
        row(label, 1e3 * ours, ours / theirs)

"""Other kernels, widths and shapes, the slow ones among them."""

from functools import partial

import numpy as np
from measure import against_unit, header, name, peak_bytes, row, shrink, source, whole_solve

import nonlocal_ops as nl

SQUARE = (1025, 1025)


class OwnGaussian(nl.RadialKernel):
    def profile(self, r):
        return np.exp(-0.5 * (r / 0.05) ** 2) / (2 * np.pi * 0.05**2)


class OwnExponential(nl.RadialKernel):
    def profile(self, r):
        return np.exp(-r / 0.05) / (2 * np.pi * 0.05**2)


def gaussian(shape, sigma, lam=1e3):
    return shape, f"Gaussian {sigma}", partial(nl.GaussianKernel, sigma), lam


CASES = [
    gaussian(SQUARE, 0.05),
    (SQUARE, "custom Gaussian 0.05", OwnGaussian, 1e3),
    (SQUARE, "Gaussian 0.05, `truncate=4`", partial(nl.GaussianKernel, 0.05, 4.0), 1e3),
    (SQUARE, "top-hat 0.05", partial(nl.TopHatKernel, 0.05), 1e3),
    (SQUARE, "exponential 0.05", partial(nl.ExponentialKernel, 0.05), 1e3),
    (SQUARE, "custom exponential 0.05", OwnExponential, 1e3),
    gaussian(SQUARE, 0.3, 1e4),
    gaussian(SQUARE, 0.004, 1e5),
    gaussian(SQUARE, 0.05, -10.0),
    gaussian(SQUARE, 0.05, -1e3),
    gaussian((513, 2049), 0.03),
    gaussian((65, 16385), 0.05),
    gaussian((1022, 1022), 0.05),
    gaussian((65, 129, 257), 0.1),
    gaussian((129, 129, 129), 0.02, 1e4),
    gaussian((2**20 + 1,), 0.05),
    gaussian((50, 50), 0.05),
]


def run(quick):
    header("Grid", "Kernel", "λ", "Iterations", "Time (ms)", "Poisson solves", "Peak arrays")
    for shape, label, kernel, lam in CASES:
        f = source(shrink(shape, quick))
        action = whole_solve(f, kernel, lam)
        unit, spent, solution = against_unit(f.shape, action, seconds=3)
        memory = peak_bytes(action) / f.nbytes
        row(
            name(f.shape), label, f"{lam:g}", solution.iterations, 1e3 * spent, spent / unit, memory
        )

"""Six Gaussian problems, in units of one Poisson solve."""

import statistics
from functools import partial

from measure import against_unit, header, name, peak_bytes, row, shrink, source, whole_solve

import nonlocal_ops as nl


def run(quick):
    h = 1 / (shrink((1025, 1025), quick)[0] - 1)
    cases = [
        ((1025, 1025), 0.05, 1e3, nl.ZeroPadding),
        ((1025, 1025), 0.05, 1e5, nl.ZeroPadding),
        ((2049, 2049), 0.05, 1e3, nl.ReflectPadding),
        ((1025, 1025), 0.01, 1e4, nl.PeriodicPadding),
        ((1025, 1025), h / 2, 5 / h**2, nl.ZeroPadding),
        ((129, 129, 129), 0.05, 1e3, nl.ZeroPadding),
    ]
    header("Grid", "σ", "λ", "Padding", "Iterations", "Time (ms)", "Poisson solves", "Peak arrays")
    ratios = []
    for shape, sigma, lam, padding in cases:
        f = source(shrink(shape, quick))
        action = whole_solve(f, partial(nl.GaussianKernel, sigma), lam, padding)
        unit, spent, solution = against_unit(f.shape, action)
        ratios.append(spent / unit)
        settings = f"{sigma:.2g}", f"{lam:.2g}", padding.__name__.removesuffix("Padding").lower()
        memory = peak_bytes(action) / f.nbytes
        row(name(f.shape), *settings, solution.iterations, 1e3 * spent, ratios[-1], memory)
    print(f"\nGeometric mean: {statistics.geometric_mean(ratios):.2f}")

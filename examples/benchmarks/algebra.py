"""Adjoints, subclasses, inverses and powers, each against the plain solve of ``-Δ + 1000 G``."""

import statistics

from features import Shifted, laplacian
from measure import against_unit, header, name, row, shrink, source, timed

import nonlocal_ops as nl


class PassThrough(nl.NonlocalOperator):
    def apply(self, u):
        return super().apply(u)


def plain(grid, kernel=None, integral=nl.NonlocalOperator):
    return laplacian(grid) + 1e3 * integral(grid, kernel or nl.GaussianKernel(0.05))


# Each operator stands beside the plain one that it is compared with.
CASES = {
    "the adjoint, with an uneven kernel": (
        lambda g: plain(g, Shifted()).adjoint(),
        lambda g: plain(g, Shifted()),
    ),
    "a subclass whose `apply` calls its parent's": (
        lambda g: plain(g, integral=PassThrough),
        plain,
    ),
    "`-Δ + 1000 (-Δ)⁻¹`": (lambda g: laplacian(g) + 1e3 * laplacian(g).inverse(), plain),
    "`(-Δ) ** 0.5`": (lambda g: laplacian(g) ** 0.5, plain),
}


def run(quick):
    header("Operator", "Grid", "Iterations", "Plain solves")
    f = source(shrink((513, 513), quick))

    def solve(build):
        grid = nl.Grid(f.shape)
        return nl.Problem(grid, f, local=build(grid)).solve()

    for label, pair in CASES.items():
        times = [[timed(lambda b=b: solve(b))[0] for b in pair] for _ in range(3 if quick else 21)]
        spent, unit = map(statistics.median, zip(*times, strict=True))
        row(label, name(f.shape), solve(pair[0]).iterations, spent / unit)
    print()
    header("Operator", "Grid", "Poisson solves")
    f = source(shrink((1025, 1025), quick))
    kept = plain(nl.Grid(f.shape)).inverse()
    unit, spent, _ = against_unit(f.shape, lambda: kept @ f)
    row("applying a kept inverse of `-Δ + 1000 G`", name(f.shape), spent / unit)

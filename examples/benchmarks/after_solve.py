"""What `solve_continuum`, `eigenpairs` and `interpolate` cost, with σ = 0.05 and λ = 1000."""

import tracemalloc

import numpy as np
from measure import against_unit, header, name, row, shrink, timed

import nonlocal_ops as nl


def bump(x, y):
    return np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.01)


def build(shape, source=bump):
    return nl.Problem(nl.Grid(shape), source, kernel=nl.GaussianKernel(0.05), lam=1e3)


def continuum(quick):
    plain = shrink((1025, 1025), quick)
    header("Source", "Grid", "Accuracy", "Found by", "Time (ms)", f"Plain solves at {name(plain)}")
    cases = [("bump", bump, n, 1e-10) for n in (33, 65, 129)] + [("1", 1.0, 33, 1e-8)]
    for label, source, n, accuracy in cases[: 1 if quick else None]:

        def action(source=source, n=n, accuracy=accuracy):
            return build((n, n), source).solve_continuum(accuracy)

        runs = [(timed(action), timed(lambda: build(plain).solve())[0]) for _ in range(5)]
        spent, unit = min(run[0][0] for run in runs), min(run[1] for run in runs)
        row(label, name((n, n)), f"{accuracy:g}", runs[0][0][1].solver, 1e3 * spent, spent / unit)


def eigenpairs(quick):
    header("Six eigenpairs of", "End", "Grid", "Time (s)", "Poisson solves")
    shape = shrink((513, 513), quick)
    A = build(shape).operator
    for label, operator, which in (
        ("`-Δ + λ G`", A, "smallest"),
        ("`-Δ + λ G`", A, "largest"),
        ("`G`", nl.NonlocalOperator(A.grid, nl.GaussianKernel(0.05)), "largest"),
    ):
        unit, spent, _ = against_unit(shape, lambda A=operator, end=which: A.eigenpairs(6, end), 0)
        row(label, which, name(shape), spent, spent / unit)


def interpolation(quick):
    header("Points", "Time per point, relative to the first row", "Memory beside the result (MB)")
    grid, unit = nl.Grid((257, 257)), None
    u = grid.sample(bump)
    for count in (10**4, 10**5) if quick else (10**5, 10**6, 10**7):
        points = np.random.default_rng(0).random((2, count))
        spent = timed(lambda points=points: grid.interpolate(u, *points))[0] / count
        tracemalloc.start()
        grid.interpolate(u, *points)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(f"{count:,}", spent / (unit := unit or spent), (peak - 8 * count) / 1e6)


def run(quick):
    continuum(quick)
    print()
    eigenpairs(quick)
    print()
    interpolation(quick)

"""The steady population of an island with a lethal shore: -D Δu = u (1 - G u)."""

import numpy as np

import nonlocal_ops as nl


def island(x, y):
    lake = 0.22 - np.hypot(x - 0.1, y - 0.45)
    return np.maximum(np.hypot(x / 0.9, y / 1.4) - 1, lake)


grid = nl.Grid((129, 193), [(-1, 1), (-1.5, 1.5)], region=island)
G = nl.NonlocalOperator(grid, nl.GaussianKernel(0.2))
problem = nl.Problem(grid, 0.0, local=-0.004 * nl.FiniteDifferenceLaplacian(grid))


def growth(u):
    return u * (1 - G @ u)


# Extinction is a steady state too. A short run brings Newton's method near the stable one.
guess = nl.Evolution(problem, growth).run(0.5, [5.0], tol=1e-2).u[-1]
solution = nl.SemilinearProblem(problem, growth).solve(guess)
print(f"{solution}\ntotal population {grid.inner(solution.u, grid.inside):.4f}")
solution.plot().figure.savefig("habitat.png", dpi=80)

"""A flower-shaped domain from a level set, with Dirichlet data, and the order that it reaches."""

import numpy as np

import nonlocal_ops as nl


def flower(x, y):
    return np.hypot(x, y) - 0.75 - 0.2 * np.cos(5 * np.arctan2(y, x))


def build(grid):
    local = -nl.FiniteDifferenceLaplacian(grid, nl.Dirichlet(lambda x, y: 0.01 * x))
    return nl.Problem(grid, 1.0, kernel=nl.GaussianKernel(0.15), lam=100.0, local=local)


study = nl.refinement_study(build, nl.Grid((65, 65), [(-1, 1), (-1, 1)], region=flower), levels=4)
print(study)
study.solutions[-1].plot(orientation="cartesian").figure.savefig("irregular_domain.png", dpi=80)

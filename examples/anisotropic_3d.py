"""A 3-D slab with a flattened kernel, and another boundary condition on each axis."""

import numpy as np

import nonlocal_ops as nl

grid = nl.Grid((97, 129, 49), [(0, 1.5), (0, 2), (0, 1)])
boundary = [nl.Dirichlet(), nl.Periodic(), (nl.Neumann(), nl.Dirichlet())]
problem = nl.Problem(
    grid,
    source=lambda x, y, z: np.exp(-60 * ((x - 0.75) ** 2 + (y - 1) ** 2 + (z - 0.5) ** 2)),
    kernel=nl.GaussianKernel((0.05, 0.3, 0.1)),
    lam=400.0,
    local=-nl.FiniteDifferenceLaplacian(grid, boundary),
)
solution = problem.solve()
print(solution)
solution.plot().figure.savefig("anisotropic_3d.png", dpi=90)

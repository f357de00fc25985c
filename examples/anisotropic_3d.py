"""-Δu + λ G(u) = f in a box, with its own kernel width and boundary condition on each axis.

G is the convolution with a Gaussian that is long in y and short in x, and f is a small bump.
"""

import numpy as np

import nonlocal_ops as nl

grid = nl.Grid((97, 129, 49), [(0, 1.5), (0, 2), (0, 1)], periodic=(False, True, False))
boundary = [nl.Dirichlet(), None, (nl.Neumann(), nl.Dirichlet())]  # x, y, z
problem = nl.Problem(
    grid,
    source=lambda x, y, z: np.exp(-60 * ((x - 0.75) ** 2 + (y - 1) ** 2 + (z - 0.5) ** 2)),
    kernel=nl.GaussianKernel((0.05, 0.3, 0.1)),
    lam=400.0,
    local=-nl.FiniteDifferenceLaplacian(grid, boundary),
)
solution = problem.solve()
print(f"u ranges from {solution.u.min():.5f} to {solution.u.max():.5f}")
solution.plot(orientation="cartesian").figure.savefig("anisotropic_3d.png", dpi=150)

"""D u'' + u (1 - G u) = 0 between walls: patterns leave the state u = 1 as D falls."""

import numpy as np

import nonlocal_ops as nl

grid = nl.Grid(129, (0, 2))
laplacian = nl.FiniteDifferenceLaplacian(grid, nl.Neumann())
G = nl.NonlocalOperator(grid, nl.TopHatKernel(0.5), nl.ReflectPadding())


def build(D):
    problem = nl.Problem(grid, 0.0, local=-D * laplacian)
    return nl.SemilinearProblem(problem, lambda u: u * (1 - G @ u))


uniform = nl.continuation(build, 0.0035, 0.0012, initial=1.0)
print("bifurcations at D =", np.round(uniform.bifurcations, 5))

ax = uniform.plot(label="uniform")
for index, waves in enumerate(("2½", "3")):
    uniform.switch(index).plot(ax, label=f"{waves} waves")
ax.set(xlabel="diffusivity D", ylabel="greatest density")
ax.figure.savefig("bifurcation_diagram.png", dpi=150)

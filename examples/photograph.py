"""A photograph as the source: the nonlocal term keeps the detail that -Δ alone would lose."""

import matplotlib.cbook
import matplotlib.pyplot as plt

import nonlocal_ops as nl

# A public-domain portrait of Grace Hopper that ships with Matplotlib.
f = nl.read_field(matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
grid = nl.Grid(f.shape, spacing=1.0)
problem = nl.Problem(grid, f, kernel=nl.GaussianKernel(3.0), lam=0.5, extension=nl.ReflectPadding())
solution = problem.solve()
print(solution)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
left.imshow(f, cmap="gray")
left.set_title("the source f")
problem.solve(nl.PoissonSupersolution()).plot(middle, cmap="gray").set_title("-Δw = f")
solution.plot(right, cmap="gray").set_title("-Δu + λ G(u) = f")
figure.savefig("photograph.png", dpi=80)

"""`Evolution` beside the short spectral script that a researcher would write in its place.

The script is Cox and Matthews' ETDRK4 on the same periodic grid, with the fewest equal steps that
meet TOL; the search for them is not timed. A checked run is set against the script run twice, the
second time with half the step. A run with a fixed step is set against one run of the script.
"""

import numpy as np
import scipy.fft
from measure import header, name, row, timed

import nonlocal_ops as nl

TOL = 1e-4


class Box:
    """A periodic grid, with the transforms and the symbols that the script needs."""

    def __init__(self, cells, ndim, length):
        self.grid = nl.Grid((cells + 1,) * ndim, [(0, length)] * ndim, periodic=True)
        self.period, self.axes = (..., *[slice(-1)] * ndim), tuple(range(-ndim, 0))
        self.laplacian, self.one = nl.FiniteDifferenceLaplacian(self.grid), nl.Identity(self.grid)
        rough = np.random.default_rng(1).uniform(-1, 1, (cells,) * ndim)
        self.noise = np.pad(rough, (0, 1), "wrap")
        lines = [np.fft.fftfreq(cells)] * (ndim - 1) + [np.fft.rfftfreq(cells)]
        self.angles = np.ix_(*(2 * np.pi * line for line in lines))
        self.forth = scipy.fft.rfft if ndim == 1 else scipy.fft.rfft2
        self.back = scipy.fft.irfft if ndim == 1 else scipy.fft.irfft2

    def symbol(self, A):
        return np.real(A.symbol(self.angles)) + 0 * sum(self.angles)

    def model(self, operators, reaction, in_waves, start, end):
        problems = [nl.Problem(self.grid, 0.0, local=A) for A in operators]
        flow = nl.Evolution(problems if len(problems) > 1 else problems[0], reaction)
        rates = np.squeeze([self.symbol(A) for A in operators])
        return self, flow, rates, in_waves, start, end


def phase_separation(cells):
    box = Box(cells, 2, 10)
    A = nl.NonlocalDiffusion(box.grid, 1.5 * nl.GaussianKernel(0.2))

    def well(u):
        return u * (1 - u * u)

    return box.model([A], well, lambda c: box.forth(well(box.back(c))), 0.2 * box.noise, 25)


def competition(cells):
    box = Box(cells, 2, 8)
    G = nl.NonlocalOperator(box.grid, nl.TopHatKernel(0.6))
    g = box.symbol(G)

    def in_waves(c):
        return box.forth(box.back(c) * (1 - box.back(g * c)))

    return box.model(
        [-4e-4 * box.laplacian], lambda u: u * (1 - G @ u), in_waves, 1 + 0.2 * box.noise, 80
    )


def neural_field(cells):
    box = Box(25 * cells, 1, 200)
    W = nl.NonlocalOperator(box.grid, 3 * nl.GaussianKernel(1.0) - 2.8 * nl.GaussianKernel(2.0))
    w = box.symbol(W)

    def in_waves(c):
        return w * box.forth(np.tanh(box.back(c)))

    return box.model([box.one], lambda u: W @ np.tanh(u), in_waves, 0.5 * box.noise, 40)


def copolymer(cells):
    box = Box(cells, 2, 12)
    L, mu = box.laplacian, box.symbol(box.laplacian)

    def in_waves(c):
        return mu * box.forth((u := box.back(c)) * (u * u - 1))

    A = 0.03 * (L @ L) + 2 * box.one
    return box.model([A], lambda u: L @ (u * (u * u - 1)), in_waves, 0.1 * box.noise, 2)


def predator_and_prey(cells):
    box = Box(cells, 2, 30)
    hops = nl.NonlocalDiffusion(box.grid, nl.GaussianKernel(0.5))

    def hunt(u):
        meals = u[0] * u[1] / (0.4 + u[0])
        return np.array([u[0] * (1 - u[0]) - meals, 2 * meals])

    start = np.array([0.3 + 0.2 * box.noise, 0.4 + 0 * box.noise])
    operators = [-0.05 * box.laplacian, hops + 0.8 * box.one]
    return box.model(operators, hunt, lambda c: box.forth(hunt(box.back(c))), start, 60)


MODELS = phase_separation, competition, neural_field, copolymer, predator_and_prey


def script(box, rates, in_waves, start, end, steps):
    h = end / steps
    z = -h * rates[..., None] + np.exp(1j * np.pi * np.arange(0.5, 8) / 8)  # a mean on a circle

    def weight(values):
        return h * values.mean(axis=-1).real

    half, ez = np.exp(-h * rates / 2), np.exp(z)
    whole, kick = half**2, weight(np.expm1(z / 2) / z)
    w1 = weight((ez * (z**2 - 3 * z + 4) - z - 4) / z**3)
    w2 = weight(2 * (ez * (z - 2) + z + 2) / z**3)
    w3 = weight((ez * (4 - z) - z**2 - 3 * z - 4) / z**3)
    c = box.forth(start[box.period])
    for _ in range(steps):
        k1 = in_waves(c)
        k2 = in_waves(first := half * c + kick * k1)
        k3 = in_waves(half * c + kick * k2)
        k4 = in_waves(half * first + kick * (2 * k3 - k1))
        c = whole * c + w1 * k1 + w2 * (k2 + k3) + w3 * k4
    return box.back(c)


def compare(box, flow, rates, in_waves, start, end):
    def by_script(steps):
        with np.errstate(all="ignore"):
            return script(box, rates, in_waves, start, end, steps)

    def best(action):
        return min(timed(action)[0] for _ in range(3))

    def error(u):
        return np.linalg.norm(u - truth) / np.linalg.norm(truth)

    truth, steps = flow.run(start, [end], TOL / 100).u[0][box.period], 20
    while not error(by_script(steps)) < TOL:
        steps = 10 * round(0.115 * steps + 0.5)
    times, once = np.linspace(0, end, 11), best(lambda: by_script(steps))
    checked = best(lambda: flow.run(start, times, TOL)) / (
        once + best(lambda: by_script(2 * steps))
    )
    fixed = best(lambda: flow.run(start, times, step=end / steps)) / once
    return steps, error(flow.run(start, times, TOL).u[-1][box.period]), checked, fixed


def run(quick):
    header("Model", "Grid", "Script's steps", "Our error", "Checked run", "Fixed step")
    ratios = []
    with nl.set_threads(1):
        for build in MODELS:
            model = build(32 if quick else 160)
            steps, error, *ratio = compare(*model)
            ratios.append(ratio)
            label = build.__name__.replace("_", " ")
            row(label, name(model[0].grid.shape), steps, f"{error:.0e}", *ratio)
    row("geometric mean", "", "", "", *np.exp(np.log(ratios).mean(axis=0)))

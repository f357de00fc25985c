"""Timing against the unit, one fast Poisson solve on the same grid."""

import statistics
import time
import tracemalloc

import numpy as np
import scipy.fft

import nonlocal_ops as nl


def source(shape):
    return 1 + np.random.default_rng(0).random(shape)


def shrink(shape, quick):
    return (
        tuple(max((n - 1) // (4 if len(shape) == 3 else 16), 8) + 1 for n in shape)
        if quick
        else shape
    )


def timed(action):
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def poisson(shape):
    """Return the unit: two sine transforms on all cores, and the division."""
    f = source([n - 2 for n in shape])
    eigenvalues = 1 + f
    return lambda: scipy.fft.dstn(scipy.fft.dstn(f, 1, workers=-1) / eigenvalues, 1, workers=-1)


def against_unit(shape, action, seconds=6.0):
    """Alternate the unit and the action; return both medians, and the action's last result."""
    unit, units, times = poisson(shape), [], []
    while len(times) < 3 or (sum(times) < seconds and len(times) < 21):
        result = None
        units.append(timed(unit)[0])
        spent, result = timed(action)
        times.append(spent)
    return statistics.median(units), statistics.median(times), result


def whole_solve(f, kernel, lam, padding=nl.ZeroPadding):
    """Return the action that builds everything anew, kernel included, and solves."""
    return lambda: nl.Problem(
        nl.Grid(f.shape), f, kernel=kernel(), lam=lam, extension=padding()
    ).solve()


def peak_bytes(action):
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def name(shape):
    if len(shape) > 1 and len(set(shape)) == 1:
        return f"{shape[0]}{' ²³'[len(shape) - 1]}"
    return " × ".join(map(str, shape))


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    def text(cell):
        if isinstance(cell, float):
            return f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"
        return str(cell)

    print("| " + " | ".join(map(text, cells)) + " |", flush=True)

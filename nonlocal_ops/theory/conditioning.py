"""How far rounding moves a dense matrix's eigenvalues, and a scaling that steadies them."""

import math

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import EPS, Array, noise

Values = NDArray[np.inexact]
"""Eigenvalues or eigenvectors, which may be real or complex."""

ROUNDING = 8 * EPS  # of an entry that a fast transform has computed, as a share of the largest
NEWTON_STEPS = 20  # a matrix that can be balanced takes about 8; a triangular one never ends


def perturbed(matrix: Array) -> Array:
    """Return a matrix that differs from this one by a little more than its own rounding."""
    size = ROUNDING * np.linalg.norm(matrix, 1) / math.sqrt(len(matrix))
    return np.asarray(matrix + size * noise(matrix.shape))


def balanced(matrix: Array) -> Array:
    """Return ``D⁻¹ A D``, with the diagonal D that brings it nearest to a normal matrix.

    It has the eigenvalues of A. Under a drift or a shifted kernel, D grows exponentially across the
    domain, which LAPACK's own balancing does not find. Entries of A that are only rounding are set
    to zero first, since D would magnify them.
    """
    peak = np.abs(matrix).max()
    B = np.where(np.abs(matrix) > ROUNDING * peak, matrix / peak, 0.0)
    for _ in range(NEWTON_STEPS):  # the Frobenius norm is a convex function of log D
        squares = B * B
        np.fill_diagonal(squares, 0.0)
        rows, columns = squares.sum(axis=1), squares.sum(axis=0)
        if rows.sum() < EPS:
            break
        hessian = np.diag(rows + columns + 1e-10 * rows.max()) - squares - squares.T
        step = np.linalg.solve(hessian, rows - columns) / 2
        with np.errstate(over="ignore", invalid="ignore"):
            while True:
                trial = np.where(B != 0, B * np.exp(step - step[:, None]), 0.0)
                if np.ptp(step) < 1e-3 or np.linalg.norm(trial) <= np.linalg.norm(B):
                    break
                step /= 2
        B = trial
        if np.ptp(step) < 0.1:
            break
    return np.asarray(peak * B)

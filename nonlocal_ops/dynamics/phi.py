"""The φ-functions of exponential integrators, for a number or a small matrix in each mode.

They are ``φ_0(z) = exp(z)`` and ``φ_(k+1)(z) = (φ_k(z) - 1 / k!) / z``. With them, the solution of
``c′ = -λ c + t^k / k!`` that starts from zero is ``t^(k+1) φ_(k+1)(-λ t)``.

An array of shape ``(m, n)`` holds one number for each of m fields and n modes. An array of shape
``(m, m, n)`` holds, for each mode, a matrix that couples the fields.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..structure.mode_matrices import least_real_part

Coefficients = NDArray[Any]  # real or complex; the stubs of NumPy lose that union in arithmetic

NEAR_ZERO, TERMS = 0.25, 10  # below this |z| the recurrence cancels; so many terms give 16 digits


def times(factor: Coefficients, c: Coefficients) -> Coefficients:
    """Multiply `c`, coefficients or another factor, by a number or a matrix in each mode."""
    return factor * c if factor.ndim == 2 else np.einsum("ijk,j...k->i...k", factor, c)


def resolvent(symbol: Coefficients, shift: float) -> Coefficients:
    """Return ``(symbol + shift)⁻¹``."""
    if symbol.ndim == 2:
        return np.asarray(1 / (symbol + shift))
    return np.linalg.inv(symbol.T + shift * np.eye(len(symbol))).T


def least_damping(symbol: Coefficients) -> NDArray[np.float64]:
    """Return, for each field, the least real part of an eigenvalue that it may take part in."""
    if symbol.ndim == 2:
        return np.asarray(symbol.real.min(axis=1))
    return np.full(len(symbol), least_real_part(symbol.T))


def phi_functions(z: Coefficients) -> list[Coefficients]:
    """Return ``φ_0(z)`` to ``φ_3(z)``."""
    return _of_numbers(z) if z.ndim == 2 else _of_matrices(z)


def doubled(phi: list[Coefficients]) -> list[Coefficients]:
    """Return the φ-functions of ``2 z`` from those of z."""
    exp, first, second, third = phi
    return [
        times(exp, exp),
        (times(exp, first) + first) / 2,
        (times(exp, second) + second + first) / 4,
        (times(exp, third) + third + second + first / 2) / 8,
    ]


def _near_zero(z: Coefficients, one: Coefficients | float) -> list[Coefficients]:
    """Run the recurrence backwards, which is Horner's rule for the Taylor series."""
    phi = [np.zeros_like(z)]
    for k in range(TERMS + 2, -1, -1):
        phi = [times(z, phi[0]) + one / math.factorial(k), *phi[:3]]
    return phi


def _of_numbers(z: Coefficients) -> list[Coefficients]:
    small = np.abs(z) < NEAR_ZERO
    if small.all():
        return _near_zero(z, 1.0)
    reciprocal, phi = 1 / np.where(small, 1.0, z), [np.exp(z)]
    for k in range(3):
        phi.append((phi[k] - 1 / math.factorial(k)) * reciprocal)
    for whole, part in zip(phi, _near_zero(z[small][None], 1.0), strict=True):
        whole[small] = part[0]
    return phi


def _of_matrices(z: Coefficients) -> list[Coefficients]:
    """Halve each matrix until it is small, and double the result. That needs no eigenvectors.

    SciPy's `expm` does the same for one matrix at a time, which is too slow for a grid's modes.
    """
    # The norm of z itself would depend on the fields' units, and each halving too many costs a bit.
    size = np.sqrt(np.abs(times(z, z)).sum(axis=1).max(axis=0))
    halvings = np.frexp(2 * size / NEAR_ZERO)[1].clip(0)
    phi = _near_zero(z * 0.5**halvings, np.eye(len(z))[..., None])
    for done in range(halvings.max()):
        left = np.flatnonzero(halvings > done)
        for whole, part in zip(phi, doubled([f.take(left, axis=2) for f in phi]), strict=True):
            whole[..., left] = part
    return phi

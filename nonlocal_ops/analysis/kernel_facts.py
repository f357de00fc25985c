"""The symmetry, sign, definiteness and size of a kernel, as the grid sees it."""

import math
from typing import Any

import attrs
import numpy as np

from ..operators.algebra import restricted
from ..operators.nonlocal_operator import NonlocalOperator
from ..quadrature.compression import KernelMatrix
from ..theory.spectrum import Spectrum


@attrs.frozen
class Finding:
    """A value, and how it is known: "exact", "proved", "bound", "probed" or "estimate"."""

    value: Any
    basis: str = "exact"


def kernel_facts(G: NonlocalOperator | None) -> dict[str, Finding]:
    """Return the findings that concern the kernel and G alone."""
    if G is None:
        names = ("kernel_symmetric", "kernel_nonnegative", "kernel_definite")
        return {**dict.fromkeys(names, Finding(None, "")), "kernel_bound": Finding(0.0)}
    # The kernel's own properties show on the box alone, whatever the padding.
    on_box = G.extension._lattice(G.grid).vanishes
    plain = G if on_box else NonlocalOperator(G.grid, G.as_built["kernel"])
    known, parts = plain.facts(), G._integrals
    rows, columns = np.sum([abs(c) * np.array(part.schur_sums) for c, part in parts], axis=0)
    shift_invariant = G._convolution is not None
    # A compressed matrix has its sums from a coarser quadrature.
    exact = not any(isinstance(part, KernelMatrix) and part.bases for _, part in parts)
    return {
        "kernel_symmetric": Finding(
            plain.is_self_adjoint(), "exact" if len(parts) == 1 else "probed"
        ),
        "kernel_nonnegative": (
            Finding(known.nonnegative) if known.nonnegative or shift_invariant else _sampled_sign(G)
        ),
        "kernel_definite": _definiteness(plain),
        "kernel_bound": Finding(math.sqrt(rows * columns), "bound" if exact else "estimate"),
    }


def _sampled_sign(G: NonlocalOperator) -> Finding:
    rng = np.random.default_rng(0)
    x, y = (np.stack([rng.choice(a, 100_000) for a in G.grid.axes], axis=-1) for _ in range(2))
    nonnegative = bool(np.min(G.as_built["kernel"].evaluate(x, y)) >= 0)
    return Finding(nonnegative, "probed" if nonnegative else "proved")


def _definiteness(operator: NonlocalOperator) -> Finding:
    """Tell whether ``⟨G u, u⟩ ≥ 0`` for all u, to within 1e-9 of the norm."""
    G = restricted(operator)
    slack = 1e-9 * G.scale
    if G.facts.lower >= -slack:
        return Finding(True, "proved")
    (c, term), *others = operator._integrals
    alone = not others and G.grid.region is None and not any(G.grid.__periodic__)
    if alone and isinstance(term, KernelMatrix) and len(core := term.core) <= 3_000:
        return Finding(bool(np.linalg.eigvalsh(c * (core + core.T))[0] >= -2 * slack))
    spectrum = Spectrum(G)
    if spectrum.reaches_below(-slack):
        return Finding(False, "proved")
    return Finding(True, "exact" if spectrum.is_exact else "estimate")

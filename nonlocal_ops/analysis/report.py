"""The paper's hypotheses and conclusions, evaluated for one problem."""

import html
import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from .._base import checks
from .._base.arrays import Array
from .._base.threads import serial_blas
from ..operators.algebra import restricted
from ..operators.base import Operator
from ..operators.nonlocal_operator import NonlocalOperator
from ..solvers.system import LinearSystem
from ..structure.restricted import Restricted
from ..theory.coercivity import coercivity
from ..theory.spectrum import Spectrum, contraction
from .kernel_facts import Finding, kernel_facts


def _row(label: str) -> Any:
    return attrs.field(metadata={"label": label})


@attrs.frozen(repr=False, eq=False, kw_only=True)
class Analysis:
    """What `Problem.analyze` finds. It prints as a table, in a terminal and in a notebook.

    All quantities are those of the discrete problem, on its unknowns. With a `local` other than
    ``-Δ``, its least eigenvalue stands for ``1 / C_P²`` and its norm for ``‖Δ‖``. With a varying
    λ, the paper's conditions use ``max |λ|``.

    Attributes
    ----------
    kernel_symmetric, kernel_nonnegative, kernel_definite : bool or None
        ``K(x, y) = K(y, x)``; ``K ≥ 0``; ``∬ K u u ≥ 0``. `None` without a kernel.
    kernel_bound : float
        Schur's bound ``M = sup ∫ |K(x, y)| dy ≥ ‖G‖``, which serves as ``L_G``. Where rows and
        columns differ, it is the geometric mean of their two suprema.
    poincare_constant : float
        ``C_P``, the least constant with ``‖u‖ ≤ C_P ‖∇u‖``; infinite if there is none.
    self_adjoint : bool
    coercive : bool
        Whether ``⟨A u, u⟩ ≥ α ‖u‖²`` with α > 0.
    coercivity_constant : float
        The best such α, negative where A is indefinite.
    coercivity_bound : float or None
        A proved lower bound on α, if a positive one is found.
    operator_norm, condition_number : float
        ``‖A‖`` and ``‖A‖ ‖A⁻¹‖``.
    lam_sufficient : float
        The paper's condition is ``|λ| < 1 / (L_G C_P²)``.
    tau_sufficient : float or None
        The paper's bound ``2 (1 / C_P² - λ L_G) / (‖Δ‖ + λ L_G)²``, where its condition holds.
    tau_max, tau_optimal : float or None
        The sharp limit, ``2 / λ_max`` if A is self-adjoint, and the fastest step. `None` if no
        step is stable.
    contraction_factor : float or None
        The predicted rate at `tau_optimal`.
    basis : dict
        How each of the above is known: "exact" (to rounding), "proved", "bound" (a proved bound),
        "probed" (with seeded vectors) or "estimate". The steps τ are estimates also on a small grid
        if rounding moves the eigenvalues, as it does for an operator that is far from normal.
    """

    kernel_symmetric: bool | None = _row("kernel is symmetric")
    kernel_nonnegative: bool | None = _row("kernel is nonnegative")
    kernel_definite: bool | None = _row("kernel is positive semidefinite")
    kernel_bound: float = _row("Schur's bound M")
    poincare_constant: float = _row("Poincaré constant C_P")
    self_adjoint: bool = _row("A is self-adjoint")
    coercive: bool = _row("A is coercive")
    coercivity_constant: float = _row("coercivity constant α")
    coercivity_bound: float | None = _row("α is at least")
    operator_norm: float = _row("norm of A")
    condition_number: float = _row("condition number")
    lam_sufficient: float = _row("paper: |λ| below")
    tau_sufficient: float | None = _row("paper: τ below")
    tau_max: float | None = _row("sharp: τ below")
    tau_optimal: float | None = _row("fastest τ")
    contraction_factor: float | None = _row("contraction at that τ")
    basis: dict[str, str]
    _eigenvalues: NDArray[np.inexact]

    def contraction(self, tau: float) -> float:
        """Return the predicted rate ``max |1 - τ μ|`` of the fixed-point iteration."""
        return contraction(checks.positive(tau, "tau"), self._eigenvalues)

    def _rows(self) -> list[tuple[str, str, str]]:
        return [
            (f.metadata["label"], _show(getattr(self, f.name)), self.basis[f.name])
            for f in attrs.fields(Analysis)
            if f.metadata
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{a:<32}{b:>14}  {c}".rstrip() for a, b, c in self._rows())

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._rows())
        head = "<tr><th>quantity</th><th>value</th><th>basis</th></tr>"
        return f"<table>{head}{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _show(value: float | None) -> str:
    if value is None or isinstance(value, bool):
        return {None: "none", True: "yes", False: "no"}[value]
    return f"{value:.10f}" if 1e-10 < 1 - value < 1e-4 else f"{value:.6g}"


@serial_blas
def analyze(
    system: LinearSystem, local: Operator, G: NonlocalOperator | None, lam: float | Array
) -> Analysis:
    """Return the analysis of a system whose nonlocal term is ``lam · G``."""
    system.grid._require_fit()
    facts = kernel_facts(G)
    spectrum = Spectrum(system.A)
    alone = spectrum if G is None else Spectrum(restricted(local, system.A.domain))
    facts |= _sufficient_conditions(alone, local, facts["kernel_bound"], float(np.abs(lam).max()))
    facts |= _sharp_conditions(system.A, spectrum)
    return Analysis(
        **{name: fact.value for name, fact in facts.items()},
        basis={name: _basis(fact) for name, fact in facts.items()},
        eigenvalues=spectrum.eigenvalues,
    )


def _basis(fact: Finding) -> str:
    """Return how a value is known. An absent one needs no label, unless its absence is in doubt."""
    return "" if fact.value is None and fact.basis != "estimate" else fact.basis


def _sufficient_conditions(
    local: Spectrum, operator: Operator, M: Finding, lam: float
) -> dict[str, Finding]:
    L = local.A
    least = local.least if local.least > L.resolution else 0.0
    norm = max(local.greatest, -least) if L.is_self_adjoint else operator.norm_estimate()
    how = "exact" if local.is_exact else "estimate"
    both = "bound" if local.is_exact and M.basis != "estimate" else "estimate"
    margin = least - lam * M.value
    return {
        "poincare_constant": Finding(least**-0.5 if least else math.inf, how),
        "lam_sufficient": Finding(least / M.value if M.value else math.inf, both),
        "tau_sufficient": Finding(
            2 * margin / (norm + lam * M.value) ** 2 if margin > 0 else None, both
        ),
    }


def _sharp_conditions(A: Restricted, spectrum: Spectrum) -> dict[str, Finding]:
    how = "exact" if spectrum.is_exact else "estimate"
    proved, alpha = coercivity(A, best=True), spectrum.least
    coercive = bool(proved is not None or alpha > A.resolution)
    # An estimate of α is a value that some u attains, so a negative one is a proof.
    certain = proved is not None or alpha < -A.resolution
    smallest, largest = spectrum.singular_values
    tau = spectrum.tau_optimal
    rate = tau and contraction(tau, spectrum.eigenvalues)
    by_eigenvalues = "exact" if spectrum.has_exact_eigenvalues else "estimate"
    return {
        "self_adjoint": Finding(
            A.is_self_adjoint,
            "exact" if A.facts.self_adjoint and math.isfinite(A.facts.norm) else "probed",
        ),
        "coercive": Finding(coercive, "proved" if certain else how),
        "coercivity_constant": Finding(alpha, how),
        "coercivity_bound": Finding(proved, "bound"),
        "operator_norm": Finding(largest, how),
        "condition_number": Finding(
            largest / smallest if smallest > A.resolution else math.inf, how
        ),
        "tau_max": Finding(spectrum.tau_max, by_eigenvalues),
        "tau_optimal": Finding(tau, by_eigenvalues),
        "contraction_factor": Finding(rate, by_eigenvalues),
    }

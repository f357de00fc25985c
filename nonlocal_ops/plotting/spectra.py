"""Pictures of spectra, stability and convergence."""

from typing import Any

import attrs
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from .._base import checks
from .._base.linear import eigvals
from ..operators.block import BlockOperator
from ..problem import Problem
from ..solvers.solution import Solution
from ..structure.restricted import Restricted
from ..theory.conditioning import perturbed
from ..theory.spectrum import Spectrum
from .canvas import axes, literal
from .fields import require_solution

MAX_EXACT = 2_500  # unknowns up to which all eigenvalues are drawn
VISIBLE = 1e-3  # a shift by this share of an eigenvalue's size could show in a figure


def plot_history(
    solution: Solution, *, rate: float | None = None, ax: Axes | None = None, **options: Any
) -> Axes:
    """Draw the residual against the iteration, and the line ``rate^k`` if a rate is predicted.

    For the fixed-point iteration the prediction is ``problem.analyze().contraction(tau)``.
    """
    require_solution(solution)
    ax, history = axes(ax), np.maximum(solution.history, 1e-17)
    style = {"label": literal(solution.solver), "marker": "." * (len(history) < 20)}
    (curve,) = ax.semilogy(history, **(style | options))
    if rate is not None:
        k = np.arange(len(history))
        predicted = history[0] * checks.positive(rate, "rate") ** k
        ax.semilogy(k, predicted, ":", color=curve.get_color(), label=f"predicted, {rate:.4g}ᵏ")
    ax.set(xlabel="iteration k", ylabel="‖f - A u‖ / ‖f‖")
    ax.legend()
    return ax


def plot_spectrum(problem: Problem, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw the eigenvalues of A: in rising order if real, and else in the complex plane.

    Past 2,500 unknowns it draws the symbol, which approximates them, and says so in the legend.
    If A is far from normal, as under a strong drift, rounding alone can move its eigenvalues
    visibly. A warning and the legend then say that they are ill-conditioned.
    """
    checks.instance(problem, "problem", Problem, "Problem(grid, 1.0)")
    A, ax = problem.system.A, axes(ax)
    A.grid._require_fit()
    values: NDArray[np.inexact]
    if A.diagonal.exact or A.domain.size > MAX_EXACT:
        values = np.sort(A.best_modes[1].values(), axis=None)
        label = "eigenvalues" if A.diagonal.exact else "symbol (approximates the eigenvalues)"
        if not A.diagonal.exact and isinstance(problem.local, BlockOperator):
            label = "symbols of the diagonal blocks (without their coupling)"
    elif A.is_self_adjoint:
        values, label = np.linalg.eigvalsh(A.dense()), "eigenvalues"
    else:
        values, label = _general_eigenvalues(A)
    if A.domain.mean_zero and not np.iscomplexobj(values):
        label += " on mean-zero functions"
    options = {"label": label, "marker": ".", "linestyle": "none"} | options
    if np.iscomplexobj(values):
        ax.plot(values.real, values.imag, **options)
        ax.set(xlabel="real part", ylabel="imaginary part")
    else:
        values = np.sort(values)
        shown = np.unique(np.geomspace(1, len(values), 2000).round().astype(int))
        ax.plot(shown, values[shown - 1], **options)
        ax.set(xscale="log", yscale="log" if values[0] > 0 else "symlog")
        ax.set(xlabel="index", ylabel="eigenvalue of A")
    ax.legend()
    return ax


def _general_eigenvalues(A: Restricted) -> tuple[NDArray[np.inexact], str]:
    """Return all eigenvalues and their label, and warn if rounding moves them visibly."""
    matrix = A.dense()
    values, others = eigvals(matrix), eigvals(perturbed(matrix))
    moved = np.array([np.abs(others - value).min() for value in values])
    if np.all(moved <= VISIBLE * np.abs(values) + 1e3 * A.resolution):
        return values, "eigenvalues"
    checks.warn(
        "the eigenvalues in this plot are ill-conditioned, because the operator is far from "
        f"normal: rounding alone moves them by about {moved.max():.1g}, and their error can be "
        "larger. Read them as points of the pseudospectrum: each belongs to an operator within "
        "rounding of this one"
    )
    return values, "ill-conditioned eigenvalues"


def plot_stability(
    problem: Problem, lams: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Shade the (τ, λ) at which the fixed-point iteration contracts, and the paper's part of them.

    Parameters
    ----------
    problem : Problem
        It needs a kernel. Its own λ is replaced by each of `lams`.
    lams : array_like, optional
        Positive values. By default they run from well inside the paper's condition to where
        ``λ G`` outweighs the local operator.
    ax : matplotlib.axes.Axes, optional
    """
    checks.instance(problem, "problem", Problem, "Problem(grid, 1.0)")
    if problem.kernel is None:
        raise ValueError("problem has no kernel, so λ has no effect; give it one")
    local = attrs.evolve(problem, lam=0.0).analyze()
    M, least = local.kernel_bound, local.poincare_constant**-2
    if lams is None:
        lams = (
            np.geomspace(0.01 * (least or 1e-3 * local.operator_norm), 30 * local.operator_norm, 25)
            / M
        )
    lams = np.sort([checks.positive(lam, "each of lams") for lam in np.ravel(lams)])
    sharp = [Spectrum(attrs.evolve(problem, lam=lam).system.A).tau_max or np.nan for lam in lams]
    fine = np.geomspace(lams[0], lams[-1], 2000)
    paper = 2 * (least - fine * M) / (local.operator_norm + fine * M) ** 2
    left = 0.03 * np.nanmin([*sharp, paper[0] if paper[0] > 0 else np.inf, 2 / local.operator_norm])
    ax = axes(ax)
    ax.fill_betweenx(lams, left, sharp, alpha=0.35, label="contracts")
    ax.fill_betweenx(
        fine, left, paper, where=paper > left, alpha=0.6, label="the paper's condition"
    )
    ax.set(xscale="log", yscale="log", xlabel="step τ", ylabel="λ", ylim=(lams[0], lams[-1]))
    ax.set_xlim(left, 20 / local.operator_norm)
    ax.legend()
    return ax

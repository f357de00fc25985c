"""The table of strategies, which turns a structure into its inverse.

A strategy is a function. It is shown a `Plan`, and the factor by which a residual must fall, and it
returns an `Inverse` or declines. The first one in `STRATEGIES` that does not decline is used, and
the next one takes over if the true residual stops falling.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import attrs

from .._base.arrays import Array, Map
from .._base.objects import lazy
from .._base.threads import serial_blas
from ..errors import IllPosedError
from ..structure.restricted import Restricted
from . import coupled, dense, elimination
from .fairness import refine_fairly
from .krylov import Krylov, conjugate_gradients, preconditioned_gmres
from .monitor import Breakdown, Monitor, NotApplicable
from .preconditioner import preconditioner
from .refinement import Inverse, Outcome, refine
from .woodbury.corrections import Correction, Corrections, run

# No source lies wholly at the frequency where a kernel is cut, so the cut may be this much coarser.
SPREAD = 10.0
COARSEST = 1e-2  # with a larger truncation, repeated corrections are slower than a Krylov method
PATIENCE = 200  # iterations of GMRES, after which a dense factorisation is the better bet
TRIAL = 12  # iterations in which the modes must gain four digits, or give way to sparse factors
DENSE = "dense elimination"
GALERKIN = "a fast Poisson solve with a Galerkin correction"


def on_a_short_line(plan: "Plan", reduction: float) -> Inverse | None:
    """Factorise the matrix, where that takes less time than setting up any other strategy."""
    return Inverse.direct(DENSE, plan.factors) if plan.is_factorised else None


def by_division(plan: "Plan", reduction: float) -> Inverse | None:
    """Transform, divide by the symbol and transform back, if the modes diagonalise A."""
    return _by_transforms("division by the symbol", plan, plan.corrections.division)


def by_galerkin(plan: "Plan", reduction: float) -> Inverse | None:
    """Solve on a small space for what a smooth kernel sees; a Poisson solve gives the rest."""
    truncation = min(SPREAD * reduction, COARSEST)
    return _by_transforms(GALERKIN, plan, plan.corrections.galerkin(truncation))


def by_faces(plan: "Plan", reduction: float) -> Inverse | None:
    """Divide by the symbol, and correct for the rows near the faces of the box."""
    name = "division by the symbol with a correction at the faces"
    return _by_transforms(name, plan, plan.corrections.faces)


def by_repeated_galerkin(plan: "Plan", reduction: float) -> Inverse | None:
    """Use a smaller space two or three times: each round meets only what the last left out."""
    truncations = (min((SPREAD * reduction) ** (1 / rounds) / 2, COARSEST) for rounds in (2, 3))
    found = next(filter(None, map(plan.corrections.galerkin, truncations)), None)
    return _by_transforms(GALERKIN, plan, found)


def _by_transforms(name: str, plan: "Plan", correction: Correction | None) -> Inverse | None:
    return Inverse(name, partial(run, plan.A, correction)) if correction else None


def or_refuse_dask(plan: "Plan", reduction: float) -> None:
    """End the table for Dask arrays, on which only the strategies above can run."""
    if not plan.A.in_memory:
        raise ValueError(
            "source is a Dask array, but neither Woodbury correction applies to this operator on "
            "this grid; pass source.compute() instead"
        )


def by_mode_matrices(plan: "Plan", reduction: float) -> Inverse | None:
    """Solve a small system for each mode, if that is what the modes turn a block into."""
    S = plan.A.exact_modal
    if not (S and S.inverse.exact):
        return None
    return Inverse.direct("a small system for each mode", S.inverse.multiply)


def by_banded_elimination(plan: "Plan", reduction: float) -> Inverse | None:
    """Factorise the matrix of a local operator on a line."""
    return Inverse.direct("banded elimination", plan.banded) if plan.banded else None


def by_parent_class(plan: "Plan", reduction: float) -> Inverse | None:
    """Precondition a subclass of a built-in operator by its parent's strategy, while that pays."""
    if not plan.of_parents:
        return None
    name = "GMRES preconditioned by the parent class's strategy"
    gmres = Inverse(name, partial(preconditioned_gmres, plan.A, plan.of_parents))
    return gmres.on_trial(6, 0.03, plan.A)


def by_modes_if_quick(plan: "Plan", reduction: float) -> Inverse | None:
    """Give the modes a short trial on a block whose local terms they do not fit."""
    if not plan.misfits_locally or plan.A.grid.ndim == 1:
        return None
    gmres = _iteration("GMRES preconditioned in the modes", plan, lambda: plan.approximation)
    return gmres.on_trial(TRIAL, 1e-4, plan.A)


def by_sparse_factors(plan: "Plan", reduction: float) -> Inverse | None:
    """Precondition such a block by the sparse factors of its local terms."""
    name = "GMRES preconditioned by sparse elimination"
    gmres = _iteration(name, plan, lambda: plan.sparse_inverse)
    return gmres.on_trial(PATIENCE, 1.0, plan.A) if plan.misfits_locally else None


def by_conjugate_gradients(plan: "Plan", reduction: float) -> Inverse | None:
    """Iterate with a definite preconditioner, if A is self-adjoint and may be positive."""
    A = plan.A
    indefinite = A.facts.upper <= 0 or (A.facts.lower < 0 and A.diagonal.extent()[0] < 0)
    if indefinite or not A.is_self_adjoint or not coupled.suits_conjugate_gradients(A):
        return None
    name = "preconditioned conjugate gradients"
    cg = _iteration(name, plan, lambda: plan.definite_approximation, conjugate_gradients)
    return cg.on_trial(10 * PATIENCE, 0.0, A) if A.domain.size <= dense.FACTORISABLE else cg


def by_gmres(plan: "Plan", reduction: float) -> Inverse:
    """Iterate on any operator, but not for long on one that is small enough to factorise."""
    gmres = _iteration("preconditioned GMRES", plan, lambda: plan.approximation)
    small = plan.A.domain.size <= dense.FACTORISABLE
    return gmres.on_trial(PATIENCE, 0.0, plan.A) if small else gmres


def _iteration(
    name: str, plan: "Plan", M: Callable[[], Map], method: Krylov = preconditioned_gmres
) -> Inverse:
    """Return a Krylov method, whose preconditioner is set up only when it runs."""
    return Inverse(name, lambda b, target, monitor: method(plan.A, M(), b, target, monitor))


def by_dense_elimination(plan: "Plan", reduction: float) -> Inverse | None:
    """Factorise the dense matrix of a small operator."""
    small = plan.A.domain.size <= dense.FACTORISABLE
    return Inverse.direct(DENSE, lambda b: plan.factors(b)) if small else None


STRATEGIES: tuple[Callable[["Plan", float], Inverse | None], ...] = (
    on_a_short_line,
    by_division,
    by_galerkin,
    by_faces,
    by_repeated_galerkin,
    or_refuse_dask,
    by_mode_matrices,
    by_banded_elimination,
    by_parent_class,
    by_modes_if_quick,
    by_sparse_factors,
    by_conjugate_gradients,
    by_gmres,
    by_dense_elimination,
)


@attrs.frozen(slots=False, eq=False)
class Plan:
    """The inverse of `A`. It keeps the set-up of each strategy for all later solves."""

    A: Restricted
    _unfit: set[str] = attrs.field(factory=set, init=False)

    def offers(self, reduction: float) -> Iterator[Inverse]:
        """Yield the inverses that the table has for reducing a residual by this factor."""
        for strategy in STRATEGIES:
            with contextlib.nullcontext() if strategy is on_a_short_line else serial_blas:
                inverse = strategy(self, reduction)
            if inverse and inverse.name not in self._unfit:
                yield inverse

    def solve(
        self, b: Array, share: float, max_iter: int = 500, *, fairly: bool = False
    ) -> Outcome:
        """Reduce the true residual to `share` of ``‖b‖``, without asking whether A is singular."""
        loop = refine_fairly if fairly else refine
        outcome = loop(self.A, b, share * self.A.norm(b), self.offers, Monitor(max_iter))
        if outcome.failure is None:  # the next solve starts with what worked
            self._unfit.update(name for name in outcome.unfit if not outcome.method.endswith(name))
        return outcome

    # The rest is the strategies' set-up.

    @lazy
    def corrections(self) -> Corrections:
        """The fast solves."""
        return Corrections(self.A)

    @lazy
    def banded(self) -> Map | None:
        """The exact inverse of a local operator on a line. It spreads no rounding error."""
        A, domain = self.A, self.A.domain
        on_a_line = A.grid.ndim == 1 and A.grid.region is None and not domain.mean_zero
        if on_a_line and A.facts.order != 4 and A.bands:
            with contextlib.suppress(NotApplicable):
                solve = elimination.factorise(A.bands)
                return lambda b: domain.from_box(solve(b[domain.box]))
        return None

    @lazy
    def misfits_locally(self) -> bool:
        """Whether A is a block for which sparse factors may beat the modes."""
        return bool(self.A.block and coupled.misfits_locally(self.A.block))

    @lazy
    def sparse_inverse(self) -> Map:
        """The inverse of a block's local terms."""
        assert self.A.block
        return coupled.sparse_inverse(self.A.block)

    @lazy
    def of_parents(self) -> Map | None:
        """A map near the inverse of A, with each subclass in it replaced by its built-in parent."""
        terms = [(c, term.likeness) for c, term in self.A.live_terms]
        if terms == self.A.live_terms:
            return None
        plan = Plan(Restricted(self.A.domain, terms))
        fast = by_division(plan, 1e-8) or by_galerkin(plan, 1e-8) or by_faces(plan, 1e-8)
        if fast is None:
            return plan.banded or plan.approximation
        return lambda r: fast.solve(r, 1e-8 * plan.A.norm(r), Monitor(PATIENCE, history=[1.0]))

    @lazy
    def approximation(self) -> Map:
        """A linear map near ``A⁻¹``: what GMRES, and Newton's method, precondition with."""
        return preconditioner(self.A, definite=False)

    @lazy
    def definite_approximation(self) -> Map:
        """The same for conjugate gradients, which needs it positive definite."""
        return preconditioner(self.A, definite=True)

    @lazy
    def is_factorised(self) -> bool:
        """Whether A has a matrix on a short line, and its `factors` show it to be invertible."""
        if self.A.in_memory and self.A.has_a_matrix:
            with contextlib.suppress(Breakdown), serial_blas:
                return self.factors is not None
        return False

    @lazy
    def factors(self) -> Map:
        """The dense inverse."""
        try:
            return dense.factorise(self.A)
        except IllPosedError as error:
            raise Breakdown(str(error)) from None

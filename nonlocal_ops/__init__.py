"""Fast, checked solvers for nonlocal elliptic equations, ``-Δu + λ G(u) = f``.

Figures are in `nonlocal_ops.plotting`, and checks for subclasses in `nonlocal_ops.testing`.
"""

from importlib import import_module
from types import ModuleType

from ._base.signatures import simplify as _simplify
from ._base.threads import set_threads
from ._version import __version__
from .analysis.convergence import refinement_study
from .analysis.report import Analysis
from .dynamics.evolution import Evolution
from .dynamics.semilinear import SemilinearProblem
from .dynamics.trajectory import Trajectory
from .errors import (
    ConvergenceError,
    IllPosedError,
    NonlocalError,
    NotSelfAdjointError,
    StabilityError,
)
from .io.fields import read_field
from .kernels.base import ConvolutionKernel, Kernel, RadialKernel
from .kernels.exponential import ExponentialKernel
from .kernels.gaussian import GaussianKernel
from .kernels.tabulated import TabulatedKernel
from .kernels.tophat import TopHatKernel
from .kernels.volterra import VolterraKernel
from .operators.base import Operator
from .operators.block import BlockOperator
from .operators.derivative import Derivative
from .operators.diagonal import Identity, Multiplication
from .operators.diffusion import NonlocalDiffusion
from .operators.divergence_form import DivergenceForm
from .operators.extensions import (
    ExtensionOperator,
    OddPadding,
    PeriodicPadding,
    ReflectPadding,
    ReplicatePadding,
    ZeroPadding,
)
from .operators.fractional import FractionalLaplacian
from .operators.laplacian import FiniteDifferenceLaplacian
from .operators.nonlocal_operator import NonlocalOperator
from .operators.resizing import Restriction
from .problem import Problem
from .solvers.automatic import AutomaticSolver
from .solvers.base import Solver
from .solvers.conjugate_gradient import ConjugateGradientSolver
from .solvers.direct import DirectSolver
from .solvers.fixed_point import FixedPointSolver
from .solvers.gmres import GMRESSolver
from .solvers.monotone import MonotoneSolver
from .solvers.solution import Solution
from .solvers.supersolution import PoissonSupersolution
from .space.conditions import Dirichlet, Neumann, Periodic, Robin
from .space.grid import Grid
from .structure.facts import Facts
from .sweep import sweep


def __getattr__(name: str) -> ModuleType:
    """Import `plotting` and `testing` on first use; the first would load Matplotlib."""
    if name in ("plotting", "testing"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "Analysis",
    "AutomaticSolver",
    "BlockOperator",
    "ConjugateGradientSolver",
    "ConvergenceError",
    "ConvolutionKernel",
    "Derivative",
    "DirectSolver",
    "Dirichlet",
    "DivergenceForm",
    "Evolution",
    "ExponentialKernel",
    "ExtensionOperator",
    "Facts",
    "FiniteDifferenceLaplacian",
    "FixedPointSolver",
    "FractionalLaplacian",
    "GMRESSolver",
    "GaussianKernel",
    "Grid",
    "Identity",
    "IllPosedError",
    "Kernel",
    "MonotoneSolver",
    "Multiplication",
    "Neumann",
    "NonlocalDiffusion",
    "NonlocalError",
    "NonlocalOperator",
    "NotSelfAdjointError",
    "OddPadding",
    "Operator",
    "Periodic",
    "PeriodicPadding",
    "PoissonSupersolution",
    "Problem",
    "RadialKernel",
    "ReflectPadding",
    "ReplicatePadding",
    "Restriction",
    "Robin",
    "SemilinearProblem",
    "Solution",
    "Solver",
    "StabilityError",
    "TabulatedKernel",
    "TopHatKernel",
    "Trajectory",
    "VolterraKernel",
    "ZeroPadding",
    "__version__",
    "read_field",
    "refinement_study",
    "set_threads",
    "sweep",
]

for _name in __all__:
    _simplify(globals()[_name])

"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from .fields import plot_bounds, plot_field, plot_modes, plot_solution
from .kernels import plot_kernel, plot_paddings, plot_symbol
from .spectra import plot_history, plot_spectrum, plot_stability
from .trajectories import plot_trajectory

__all__ = [
    "plot_bounds",
    "plot_field",
    "plot_history",
    "plot_kernel",
    "plot_modes",
    "plot_paddings",
    "plot_solution",
    "plot_spectrum",
    "plot_stability",
    "plot_symbol",
    "plot_trajectory",
]

"""Nonlinear and time-dependent problems."""

"""Solvers, and the solution that they return."""

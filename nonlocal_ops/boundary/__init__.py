"""Boundary conditions, and the space of functions that meet them."""

"""Kernels, and their quadrature weights on a lattice."""

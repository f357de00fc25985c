"""Bases in which constant-coefficient operators are diagonal, and solves in those bases."""

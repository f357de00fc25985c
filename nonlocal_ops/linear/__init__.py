"""Linear algebra on an operator restricted to its domain, shared by solvers and analysis."""

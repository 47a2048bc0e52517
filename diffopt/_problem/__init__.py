"""The user's problem as solvers see it, and what a solve returns."""

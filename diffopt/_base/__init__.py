"""Inputs, options, flat vectors, linear algebra, control flow and tolerances."""

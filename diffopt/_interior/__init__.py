"""The interior-point method, on the host and in float64. No JAX.

It solves a batch of problems as one. Each member has its own steps, barrier and status, so what
would be a number is here a vector over the members.
"""

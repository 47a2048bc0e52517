"""Derivatives through a solve, by the implicit function theorem."""

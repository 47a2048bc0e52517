"""Gradient verification."""

"""Benchmarks: run each as `python -m benchmarks.NAME` on an idle machine."""

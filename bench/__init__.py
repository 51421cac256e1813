"""Benchmarks against other solvers, and of whole processes. Run them from the checkout."""

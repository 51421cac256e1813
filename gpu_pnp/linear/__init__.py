"""Solvers for the one operator: a diagonal plus face weights."""

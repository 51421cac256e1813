"""Plots and exports. They read a result and nothing else."""

"""This process's share of the grid, and its link to the other ranks."""

"""Transport and Poisson on the grid, in dimensionless arrays."""

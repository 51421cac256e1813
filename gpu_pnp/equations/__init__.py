"""The discrete equations, in dimensionless arrays. `System` combines them."""

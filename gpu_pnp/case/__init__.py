"""The case: validated data, formulas and units. It knows nothing of the solver."""

"""What solves the equations: Newton, GMRES, preconditioners, continuation, linear response."""

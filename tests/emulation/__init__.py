"""A GPU made of a CPU: the CUDA execution model, and a strict stand-in for CuPy."""

"""The CUDA backend: the only code that imports CuPy."""

"""Where kernels run: CUDA, compiled host code, or plain NumPy."""

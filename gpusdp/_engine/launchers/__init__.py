"""The backends that run traced programs, on a CPU or a CUDA device."""

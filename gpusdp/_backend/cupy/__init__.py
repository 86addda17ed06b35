"""The CuPy backend: CUDA kernels for small blocks, and cuBLAS and cuSOLVER for large ones."""

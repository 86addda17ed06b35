"""The NumPy backend: the CPU's SIMD kernels, and BLAS and LAPACK for large blocks."""

"""Whether NumPy's and SciPy's BLAS thread pools slow each other down when used in turn.

python benchmarks/blas_pools.py
"""

import time

import numpy as np
from common import heading, print_machine, row, timed
from scipy.linalg import blas

if __name__ == "__main__":
    print_machine()
    heading("Two matrix products", "Order", "Alternating pools over one pool")
    for order in (250, 500, 1000):
        a = np.asfortranarray(np.random.default_rng(0).random((order, order)))
        time.sleep(0.5)  # until idle threads have stopped spinning
        one, _ = timed(lambda a=a: (blas.dgemm(1.0, a, a), blas.dgemm(1.0, a, a)), 15)
        both, _ = timed(lambda a=a: (blas.dgemm(1.0, a, a), a @ a), 15)
        row(order, f"{both / one:.1f}")

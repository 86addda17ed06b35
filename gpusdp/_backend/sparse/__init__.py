"""Sparsity patterns, elimination orders and the layout of sparse factors, all found on the host."""

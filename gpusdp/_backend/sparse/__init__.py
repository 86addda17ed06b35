"""Sparsity patterns, elimination orders and the layout of sparse factors, computed on the host."""

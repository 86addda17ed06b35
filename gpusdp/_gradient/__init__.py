"""Gradients of a solution with respect to the problem's arrays."""

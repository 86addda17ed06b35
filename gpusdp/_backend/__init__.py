"""Batched array operations: their interface, a portable implementation, and compiled ones."""

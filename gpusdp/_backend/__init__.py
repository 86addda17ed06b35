"""Batched array operations: a portable form of each, and the compiled forms that replace it."""

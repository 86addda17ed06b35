"""Batched operations: a portable form of each, and the tuned forms that replace it."""

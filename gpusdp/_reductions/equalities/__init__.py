"""Eliminates the equality constraints, so that no method meets them."""

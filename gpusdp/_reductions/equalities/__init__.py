"""Eliminates the equality constraints, so that no method has to handle them."""

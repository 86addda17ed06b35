"""Runs a Python function on arrays that record each operation as an instruction."""

"""Presolve: the reductions from the caller's problem to the methods', each with its postsolve."""

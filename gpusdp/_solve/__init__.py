"""From a problem to a result: presolve, split into chunks, run a method, restore, verify."""

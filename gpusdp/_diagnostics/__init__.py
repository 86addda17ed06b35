"""What this machine can run, and how its backends compare."""

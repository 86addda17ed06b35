"""The options of a solve: their types, their checks, and the deadline."""

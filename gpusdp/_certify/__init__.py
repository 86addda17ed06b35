"""Judges an answer on the caller's own arrays. It knows nothing of how the answer was found."""

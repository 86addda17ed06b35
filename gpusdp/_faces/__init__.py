"""Faces of the cone to which a problem's data confines its solutions, and the proof of that."""

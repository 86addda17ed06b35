"""Facial reduction: finds a face of the cone that holds all feasible points, and proves it."""

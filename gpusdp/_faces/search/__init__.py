"""Searches the data for a face. Nothing here is trusted, since `proof` verifies each step."""
